"""The projected equation, handed to the solvers for dense modes."""

import bisect
import itertools
import math

from ..._operator.equation import Equation
from ..._operator.nearby.frame import Frame
from ..._operator.system import System
from ..._problem.certificate import Certificate
from ..._problem.problem import Problem
from ..._tensors.cores import Cores, contracted, left_orthogonalised
from ..._tensors.truncation import Accuracy, trimmed
from ..amen.options import AMEn
from ..amen.steps import amen_steps
from ..gcr import gcr_steps
from ..task import Task

_DENSE_UNKNOWNS = 2**18  # with three modes
_MOST_STEPS, _MOST_SWEEPS = 200, 6
_BISECTIONS = 6


class _ResidualTask(Task):
    """Only the residual counts, and the rank is left to the caller."""

    wants_least_rank = False

    def shortfall(self, certificate: Certificate) -> float:
        return certificate.residual / (self.rtol * self.problem.rhs.norm)

    def _is_better(self, candidate: Certificate) -> bool:
        return candidate.residual < self.best.residual


def solved(
    small: Equation, start: Cores | None, allowed: float, outer: Task
) -> tuple[Cores, float]:
    """A solution with a residual of `allowed` if that can be had, and its residual."""
    system = System(small.operator)
    system.may_cancel = False  # Its gains only steer the sweeps, so they are worth no search.
    modes = len(small.operator.modes)
    is_dense = modes <= 2 or (modes == 3 and system.unknowns <= _DENSE_UNKNOWNS)
    if modes <= 2:
        system.balanced = Frame(system.operator)  # A pencil brings its own balance.
    problem = Problem(system, contracted(small.rhs.tensor) if is_dense else small.rhs.tensor)
    rtol = allowed / small.rhs.norm
    task = _ResidualTask(problem, problem.from_user(start), rtol, outer.max_rank, outer.gaussians)
    if is_dense and system.triangular is not None and not task.cap_binds:
        steps = itertools.islice(gcr_steps(task), _MOST_STEPS)
    else:
        steps = itertools.islice(amen_steps(task, AMEn(), on_system=system.is_onto), _MOST_SWEEPS)
    for step in steps:
        task.unchecked = step
    task.check_last_step()
    best = task.best
    return problem.train_for_user(best.tensor).cores, problem.residual_in_user_units(best.residual)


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
