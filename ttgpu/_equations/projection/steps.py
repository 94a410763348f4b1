"""Galerkin projection (after Powell, Silvester and Simoncini, 2017; Kressner and Tobler, 2010).

Each step solves the equation on the bases, samples its residual, and adds to the bases a sparse
solve with the residual's leading directions.
"""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from ..._backend.arrays import Array, quotient
from ..._backend.forecast import seconds
from ..._certify.cancellation import search_steps, with_cancellation
from ..._certify.certificate import Certificate
from ..._certify.condition import ConditionEstimate
from ..._certify.estimators import BoundingEstimator
from ..._certify.evidence import Evidence
from ..._certify.spectrum import Spectrum, spectrum_of
from ..._methods.protocol import Goal, Status, Step, Steps
from ..._operators.normal import Normal
from ..._operators.operator import Operator
from ..._problem.equation import Equation
from ..._problem.problem import Problem
from ..._problem.rhs import RightHandSide
from ..._tensors.cores import Cores, left_orthogonalised, ranks_of
from ..._tensors.forms import transformed
from ..._tensors.truncation import Accuracy, trimmed
from ..._transforms.preconditioner import Preconditioner
from ..._transforms.prepared import Reduced, prepare
from ..._transforms.rank import is_clear
from ..adi.probe import has_cancelling_eigenvalues
from .basis import CALLS_A_MODE
from .forms import GalerkinForm
from .subspace import Subspace

_LARGEST_BASIS, _TRIED_BASIS = 2048, 256  # Below the second, slow progress says little.
_INNER_SHARE = 0.4  # of the residual that a step is expected to leave, allowed to its small solve
_SLOW = 0.7  # A step that leaves more of the residual may have been held back by its small solve.
_IDLE_STEPS = 3  # So many steps that are slow together call for closer shifts; twice, for an end.
_FIRST_STEPS = 8  # in which a Galerkin residual may well rise
_UNUSED = 0.01  # of the residual: what dropping a direction from a basis may add to it
_REACHED, _FILLED = 0.8, 0.9  # of the tolerance: where to end, and how much truncation may use up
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


class _Record(NamedTuple):
    size: int  # of the largest basis
    inside: float  # the residual within the bases
    residual: float


def projection_steps(
    problem: Problem, goal: Goal, form: GalerkinForm, solver: SmallSolver
) -> Steps:
    subspace = Subspace(form, goal)
    cores, size = form.start and subspace.restricted(form.start), RightHandSide(form.rhs).norm
    aim = max(goal.tolerance(problem), 10 * problem.place.eps) * size
    counted, best, idle = subspace.seconds, None, 0

    history = [_Record(0, size, size)]
    while True:
        small = Equation(subspace.operator(), RightHandSide(subspace.restricted(form.rhs)))
        allowed = max(_allowed_inside(history), aim / 10)
        cores, inside, work = solved(solver, small, cores, allowed, goal)
        residuals = subspace.residuals(small.operator, small.rhs.tensor, cores)
        norms = subspace.norms_outside(residuals)
        outside, estimate = math.hypot(*norms), math.hypot(inside, *norms)
        history.append(_Record(subspace.size, inside, estimate))

        spare = math.sqrt(max((_FILLED * aim) ** 2 - outside**2, 0))
        solution = functools.cache(
            functools.partial(_x, form, subspace.columns, small, cores, spare)
        )
        # Until a sparse solve has been made, the bases know nothing of L's least singular value.
        has_grown = len(history) > 2
        estimator = functools.cache(functools.partial(_estimator, problem, form, small.operator))
        work += dense_seconds(form.prepared.operator, subspace.size)
        before, counted = counted, subspace.seconds
        step = Step(
            "projection" if form.is_squared else "projection-square",
            solution,
            work + counted - before,
            estimate / aim,
            residual=None if form.is_normal else estimate,
            normal=estimate / size if form.is_normal else None,
            rank=max(ranks_of(cores)),
            evidence=Evidence(
                estimator if has_grown else None,
                is_regular=not form.is_squared,
                has_least_norm=form.has_least_norm,
            ),
        )
        yield step
        if has_grown and estimate < _REACHED * aim:
            return step.attempt(Status.CONVERGED)
        if best is None or len(history) == 3 or step.shortfall < 0.98 * best.shortfall:
            best, idle = step, 0
        elif _is_idle(history, 2 * _IDLE_STEPS) and (idle := idle + 1) == _IDLE_STEPS:
            return best.attempt(Status.STALLED)
        if _is_out_of_reach(history, aim, problem):
            return best.attempt(Status.RANK_LIMIT)
        for basis in subspace.bases if _is_idle(history, _IDLE_STEPS) else ():
            basis.shifts.narrow()
        if outside > inside / 2 or inside > allowed or not has_grown:
            least = max(min(record.residual for record in history), aim)
            unused = _UNUSED * least / (small.operator.typical_value or math.inf)
            cores = subspace.extend(residuals, norms, aim / 20, unused)


def dense_seconds(operator: Operator, size: int) -> float:
    """Of one step's products with bases of so many columns."""
    rows = sum(mode.rows for mode in operator.all_modes if mode.is_large)
    products, passes = 3 * rows * size**2, 12 * operator.terms * rows * size
    return seconds(operator.place, CALLS_A_MODE * len(operator.columns), 2 * products, 2 * passes)


def _x(
    form: GalerkinForm, bases: list[Array | None], small: Equation, cores: Cores, spare: float
) -> Cores:
    return form.to_x(transformed(least_rank(small, cores, spare), bases))


def _estimator(problem: Problem, form: GalerkinForm, small: Operator) -> BoundingEstimator:
    """The bases hold the weakest directions, so the small operator has nearly L's spectrum."""
    spectrum = spectrum_of(small)
    if form.is_squared:
        # Without damping, terms may cancel on a tensor that no mode reveals.
        if not problem.prepared.damp and not spectrum.has_kernel and (steps := search_steps(small)):
            scales = quotient(1.0, abs(Normal(small).diagonal()) ** 0.5)
            spectrum = with_cancellation(spectrum, Preconditioner(small), scales, steps)
        is_lost = not is_clear(spectrum.least, problem.place.eps * spectrum.typical)
        has_kernel = spectrum.has_kernel or is_lost or problem.prepared.lacks_equations
        spectrum = Spectrum(spectrum.typical**0.5, spectrum.least**0.5, has_kernel)
    elif not spectrum.has_kernel and has_cancelling_eigenvalues(problem):
        spectrum = replace(spectrum, has_kernel=True)
    return BoundingEstimator(problem, ConditionEstimate(form.preconditioner, spectrum))


def _allowed_inside(history: list[_Record]) -> float:
    """The tolerance of the projected solve. It tightens after a slow step, since an error within
    the bases causes a residual several times as large outside them."""
    before, last = history[max(len(history) - 2, 0)], history[-1]
    rate = last.residual / before.residual if before.residual else 1.0
    allowed = _INNER_SHARE * min(max(rate, 0.03), 0.5) * min(last.residual, history[0].residual)
    return min(allowed, max(last.inside, allowed / 10) / 3) if rate > _SLOW else allowed


def _is_idle(history: list[_Record], steps: int) -> bool:
    if len(history) <= _FIRST_STEPS:
        return False
    return history[-1].residual >= _SLOW * history[-1 - steps].residual


def _is_out_of_reach(history: list[_Record], aim: float, problem: Problem) -> bool:
    """Whether the aim needs too large a basis, at the rate since its size last doubled."""
    last = history[-1]
    if last.size < _TRIED_BASIS or last.residual <= aim:
        return False
    # Bases of over half the rows gain nothing over dense factors.
    largest = min(_LARGEST_BASIS, max(problem.operator.columns) // 2)
    before = [record for record in history if 2 * record.size <= last.size][-1]
    decay = math.log(before.residual / last.residual) / (last.size - before.size)
    return 2 * decay * (largest - last.size) < math.log(last.residual / aim)
