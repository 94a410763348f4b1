"""Iterative refinement in mixed precision (Carson and Higham, 2018). A method solves for a
correction in single precision. The driver takes the residual in double, and restarts it."""

import functools
import math
from collections.abc import Generator
from dataclasses import dataclass, replace

from .._backend.arrays import Array, reshape
from .._backend.forecast import Cost, best_forecast, bounded, seconds
from .._backend.scaling import log2, norm
from .._certify.certificate import Certificate, cheapest_estimator
from .._certify.estimators import Estimator
from .._certify.evidence import Evidence
from .._operators.normal import Normal
from .._problem.correction import Correction
from .._problem.problem import Problem, Solution
from .._problem.residual import Residual
from .._tensors.forms import as_row
from .protocol import Attempt, Goal, Method, Status, Step, Steps

_REACH, _SURE_REACH = 5e-7, 1e-5  # what one correction may leave: the last, and any other
_LEAST_GAIN = 0.1  # what it must leave, at most
_CALLS = 2000  # that a pass adds
_STEPS_A_DIGIT = 2  # a guess for a well-conditioned problem
_CERTIFYING = 4  # steps of a search or a probe
_SLOWEST = 30  # steps for a digit. More show a condition number whose square is too large.
_RISK = 0.3  # of a factorisation in double precision: what one that may break down can cost


def corrected_in_single(method: Method, problem: Problem, goal: Goal, start: Certificate) -> Steps:
    """One correction of the start."""
    is_regular, r = problem.prepared.is_square, start.r
    needed = goal.missed
    if not needed:
        left = (
            1.0
            if start.x is None
            else _size(r, is_regular) / _size(problem.equation.zero, is_regular)
        )
        needed = left / goal.tolerance(problem)
    asked = min(1 / needed, _LEAST_GAIN) if needed * _REACH < 1 else _SURE_REACH
    rough = replace(goal, rtol=asked, is_rtol_given=True, is_inner=True, head_start=0.0, missed=0.0)
    single = Correction(problem, r, keeps_gradient=not is_regular)
    x = None if start.tensor is None else as_row(start.tensor)
    attempt = yield from _Pass(problem, single, x, max(needed * asked, 1.0)).steps(method, rough)
    return attempt if attempt and norm(attempt.x, strict=False) < math.inf else None


@dataclass(frozen=True)
class _Pass:
    """One correction of X, reported in the terms of the problem itself."""

    problem: Problem
    single: Correction
    x: Array | None
    beyond: float  # the factor that will still be missing afterwards

    def steps(self, method: Method, goal: Goal) -> Generator[Step, None, Attempt | None]:
        steps, count = method.steps(self.single, goal, Certificate(self.single, None)), 0
        try:
            while True:
                step, count = next(steps), count + 1
                yield (carried := self._carried(step))
                gained = max(-log2(step.shortfall * goal.rtol) / math.log2(10), 0.0)
                if count > _SLOWEST * (1 + gained):
                    return carried.attempt(Status.STALLED)
        except StopIteration as end:
            own = end.value
        return own and Attempt(self._sum(own.x), self._in_double(own.evidence), own.status)

    def _carried(self, step: Step) -> Step:
        return replace(
            step,
            solution=lambda: self._sum(step.solution()),
            shortfall=step.shortfall * self.beyond,
            residual=step.residual and step.residual * self.single.scale,
            evidence=Evidence(is_regular=step.evidence.is_regular),
        )

    def _sum(self, correction: Solution) -> Array:
        change = self.problem.place.put(as_row(correction)) * self.single.scale
        return reshape(
            change if self.x is None else self.x + change, *self.problem.operator.columns
        )

    def _in_double(self, evidence: Evidence) -> Evidence:
        problem, own = self.problem, Certificate(self.single, None, evidence)

        def estimator() -> Estimator:
            return own.estimator.in_double(problem) or cheapest_estimator(problem)

        return Evidence(functools.cache(estimator), is_regular=evidence.is_regular)


def _size(r: Residual, is_regular: bool) -> float:
    return r.norm if is_regular else r.normal


def pays_in_single(method: Method, problem: Problem, goal: Goal) -> bool:
    """Whether single precision saves more than the calls and the residuals that it adds."""
    place = problem.place
    is_plain = goal.rtol and not (goal.is_singular or goal.is_inner or goal.cap_binds(problem))
    if place.is_single or not is_plain or problem.operator.is_matrix_free:
        return False
    if method.limit is None and not _is_worth_the_risk(1.0, place.double_slowdown):
        return False
    if _saving(problem, goal) <= 0:
        return False
    if method.limit is not None:
        return True
    single = Correction(problem, problem.equation.zero, keeps_gradient=False)
    rough, exact = (best_forecast(method.cost(each, goal)) for each in (single, problem))
    if not isinstance(rough, Cost) or not isinstance(exact, Cost):
        return False
    return _is_worth_the_risk(rough.seconds, exact.seconds)


def _is_worth_the_risk(rough: float, exact: float) -> bool:
    return rough < _RISK * exact


def _saving(problem: Problem, goal: Goal) -> float:
    place, operator, digits = problem.place, problem.operator, goal.digits(problem)
    product = operator.product.seconds if problem.prepared.is_square else Normal(operator).seconds
    passes = math.ceil(digits / -math.log10(_SURE_REACH))
    step = product + seconds(place, entries=8 * bounded(operator.unknowns))
    work = (_STEPS_A_DIGIT * digits + _CERTIFYING) * step
    return work * (1 - 1 / place.double_slowdown) - passes * (product + seconds(place, _CALLS))
