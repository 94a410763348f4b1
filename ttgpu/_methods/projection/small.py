"""The projected equation: its solution, and the least rank that serves."""

import bisect
import math
from collections.abc import Callable
from typing import TypeAlias

from ..._certify.certificate import Certificate
from ..._problem.equation import Equation
from ..._problem.problem import Problem
from ..._tensors.cores import Cores, left_orthogonalised
from ..._tensors.truncation import Accuracy, trimmed
from ..._transforms.prepared import Reduced, prepare
from ..protocol import Goal

# Solves a square system with dense modes from a start. Also gives the seconds that it counted.
SmallSolver: TypeAlias = Callable[[Problem, Goal, Cores | None], tuple[Certificate, float]]

_BISECTIONS = 6


def solved(
    solver: SmallSolver, small: Equation, start: Cores | None, allowed: float, outer: Goal
) -> tuple[Cores, float, float]:
    """A solution with a residual of `allowed` if that can be had, its residual, and its work."""
    problem = Problem(prepare(Reduced(small.operator)), small.rhs.tensor)
    goal = Goal(allowed / small.rhs.norm, outer.max_rank, outer.gaussians, is_inner=True)
    best, work = solver(problem, goal, problem.from_user(start))
    cores = problem.train_for_user(best.tensor).cores
    return cores, problem.residual_in_user_units(best.residual), work


def least_rank(small: Equation, cores: Cores, allowed: float) -> Cores:
    """The coarsest truncation whose residual is within `allowed`, found by bisection."""
    eps, cores = small.operator.place.eps, left_orthogonalised(cores)
    best = trimmed(cores, (2 * eps) ** 2, None, by_gram=False)
    if not allowed or len(cores) == 1:
        return best
    if len(cores) == 2:  # One SVD has ordered the bond, so a truncation is a slice.
        first, second = best
        candidates = [[first[..., :r], second[:r, ...]] for r in range(second.shape[0], 0, -1)]
        fitting = bisect.bisect(candidates, allowed, key=lambda c: small.residual(c).norm)
        return candidates[max(fitting - 1, 0)]
    low, high = math.log(eps), math.log(10 * max(allowed / small.rhs.norm, eps))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        share = Accuracy(math.exp(middle)).share(len(cores) - 1, cores[0])
        candidate = trimmed(cores, share, None, by_gram=False)
        if small.residual(candidate).norm <= allowed:
            best, low = candidate, middle
        else:
            high = middle
    return best
