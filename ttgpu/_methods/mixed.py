"""Mixed precision: a method solves for corrections in single precision, and the residual is taken
in double (Carson and Higham, 2018). The method knows nothing of it.

If a pass does not contract, or converges as slowly as only an ill-conditioned problem does, the
method goes on in double precision from the best X.
"""

import contextlib
import functools
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

from .._backend.arrays import Array, reshape
from .._backend.forecast import Cost, Forecast, best_forecast, bounded, seconds
from .._backend.scaling import log2, norm, relative
from .._certify.certificate import Certificate, Findings, cheapest_estimator
from .._certify.condition import quick_estimate
from .._certify.estimators import Estimator
from .._operators.normal import Normal
from .._problem.correction import Correction
from .._problem.problem import Problem
from .._problem.residual import Residual
from .._tensors.forms import as_row
from .._transforms.preconditioner import Preconditioner
from .compact import claim_compactly
from .protocol import Aim, Batching, Claim, Goal, Method, Status, Step, Steps, Verdict

_REACH = 1e-5  # what one pass is asked to leave, at least
_CONTRACTION = 0.1  # what it must leave, at most
_CALLS = 700  # that a pass adds
_STEPS_A_DIGIT = 2  # a guess for a well-conditioned problem
_CERTIFYING = 4  # steps of a search or a probe
_SLOWEST = 30  # steps for a digit. More show a condition number whose square is too large.
_RISK = 0.3  # of a factorisation in double precision: what one that may break down can cost
_LARGEST_CONDITION = 300  # of a change of variables, whose square single precision must hold


@dataclass(frozen=True)
class Mixed:
    method: Method

    @property
    def title(self) -> str:
        return self.method.title

    @property
    def limit(self) -> int | None:
        return self.method.limit

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        own = self.method.cost(problem, goal)
        if not isinstance(own, Cost) or not self._has_a_chance(problem, goal):
            return own
        least = self._hedge * own.seconds / problem.place.double_slowdown
        return Cost(
            _refining_seconds(problem, goal) + least,
            bytes=own.bytes / 2,
            refined=lambda: self._bid(
                problem, goal, own, self.method.cost(_first_correction(problem), goal)
            ),
        )

    def _bid(self, problem: Problem, goal: Goal, own: Cost, rough: Forecast) -> Forecast:
        """Whether single precision can serve takes work to find out, so that is asked last."""
        if not isinstance(rough, Cost):
            return own
        setup = self._hedge * rough.setup + _refining_seconds(problem, goal)
        cost = replace(rough, setup=setup, step=self._hedge * rough.step, is_mixed=True)

        def refined() -> Forecast:
            if rough.refined is not None:
                return self._bid(problem, goal, own, rough.refined())
            return cost if self._starts_in_single(problem, goal) else own

        return replace(cost, refined=refined)

    @property
    def _hedge(self) -> float:
        """An iteration bids on a guess that holds only if L is well conditioned, and otherwise
        starts again in double precision. So a mere halving must not win it a turn."""
        return 1.0 if self.limit is None else 2.0

    def _has_a_chance(self, problem: Problem, goal: Goal) -> bool:
        at_best = Cost(1.0), Cost(problem.place.double_slowdown)
        return (self.limit is not None or _is_worth_the_risk(*at_best)) and _may_pay(problem, goal)

    def _starts_in_single(self, problem: Problem, goal: Goal) -> bool:
        if not self._has_a_chance(problem, goal):
            return False
        single = _first_correction(problem)
        if self.limit is None:
            costs = [best_forecast(self.method.cost(each, goal)) for each in (single, problem)]
            return _is_worth_the_risk(*costs)
        if goal.takes_as_regular(problem):
            return True
        estimate = quick_estimate(single.prepared)
        return estimate.is_unique and _holds(estimate.preconditioner)

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        """In double precision."""
        return self.method.batch(problems, goal, limit) if isinstance(self.method, Batching) else []

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        if self._starts_in_single(problem, goal):
            if isinstance(ending := (yield from self._refined(problem, goal, start)), Status):
                return ending
            start = ending
        return (yield from self.method.steps(problem, goal, start))

    def _refined(
        self, problem: Problem, goal: Goal, start: Certificate
    ) -> Generator[Step | Claim, Verdict, Status | Certificate]:
        """Its end, or the X from which to go on in double precision."""
        is_regular, is_direct = goal.takes_as_regular(problem), self.limit is None
        r, aim, best, spent = start.r, Aim(problem, goal, 1.0, 0.9), start, 0.0
        x = (
            None
            if start.tensor is None
            else reshape(as_row(start.tensor), *problem.operator.columns)
        )
        left = 1.0 if x is None else _size(r, is_regular) / _size(problem.equation.zero, is_regular)
        while True:
            single = Correction(problem, r, keeps_gradient=x is not None and not is_regular)
            asked = min(max(aim.value / left, _REACH), _CONTRACTION / 3)
            inner = replace(goal, rtol=asked, is_inner=True, head_start=0.0)
            work = _Pass(self.method, problem, single, x, inner, left * asked / aim.value)
            last = yield from work.steps()
            if last is None or not norm(last.solution(), strict=False) < math.inf:
                return best
            before = _size(single.equation.zero, is_regular) * single.scale
            r, spent = problem.equation.residual(x := last.solution()), spent + work.spent
            left *= (drop := relative(_size(r, is_regular), before))
            is_on_course = work.is_finished and drop < _CONTRACTION
            if is_on_course and (left > aim.value or (is_direct and left > problem.place.eps)):
                continue
            if left > aim.value:  # To judge it would cost as much as double precision needs.
                return Certificate(problem, x, start.findings) if drop < 1 else best
            if last.estimator is None or last.estimator().has_kernel:
                return start  # X may have strayed into it.
            plain = Preconditioner(problem.operator)
            verdict = yield from claim_compactly(
                problem, goal, plain, x, math.inf if is_direct else spent
            )
            if verdict.is_done:
                return Status.CONVERGED
            if is_direct or not is_on_course or aim.ends(verdict, left):
                return verdict.best
            best = verdict.best


class _Pass:
    """The method on one correction, up to its first claim."""

    def __init__(
        self,
        method: Method,
        problem: Problem,
        single: Correction,
        x: Array | None,
        goal: Goal,
        beyond: float,
    ) -> None:
        """`beyond` is the factor that will still be missing afterwards."""
        self._method, self._problem, self._single = method, problem, single
        self._x, self._goal, self._beyond = x, goal, max(beyond, 1.0)
        self.spent, self.is_finished = 0.0, False

    def steps(self) -> Generator[Step | Claim, Verdict, Step | None]:
        """In the terms of the problem itself. Returns the last, if there was one."""
        method, single, last = self._method, self._single, None
        zero = Certificate(single, None, Findings(cheapest_estimator(single)))
        with contextlib.closing(method.steps(single, self._goal, zero)) as steps:
            for number, said in enumerate(steps, 1):
                if isinstance(said, Claim):
                    self.is_finished = True
                    break
                yield (last := self._carried(said, zero))
                self.spent, self.is_finished = self.spent + said.seconds, method.limit is None
                gained = max(-log2(said.shortfall * self._goal.rtol) / math.log2(10), 0.0)
                if self.is_finished or number > _SLOWEST * (1 + gained):
                    break
        return last

    def _carried(self, step: Step, zero: Certificate) -> Step:
        problem, scale, x = self._problem, self._single.scale, self._x

        def solution() -> Array:
            change = problem.place.put(as_row(step.solution())) * scale
            change = reshape(change, *problem.operator.columns)
            return change if x is None else x + change

        def estimator() -> Estimator:
            own = (step.estimator or zero.findings.estimator)()
            own = own.after(step.steps, has_least_norm=False) if step.steps else own
            return own.in_double(problem) or cheapest_estimator(problem)()

        return replace(
            step,
            solution=functools.cache(solution),
            shortfall=step.shortfall * self._beyond,
            residual=step.residual and step.residual * scale,
            estimator=functools.cache(estimator),
            has_least_norm=False,
            steps=0,
        )


def _first_correction(problem: Problem) -> Correction:
    return Correction(problem, problem.equation.zero, keeps_gradient=False)


def _size(r: Residual, is_regular: bool) -> float:
    return r.norm if is_regular else r.normal


def _is_worth_the_risk(rough: Forecast, exact: Forecast) -> bool:
    if not isinstance(rough, Cost) or not isinstance(exact, Cost):
        return False
    return rough.seconds < _RISK * exact.seconds


def _holds(preconditioner: Preconditioner) -> bool:
    condition = math.prod(change.condition for change in preconditioner.changes)
    return not preconditioner.drops_kernel and condition < _LARGEST_CONDITION


def _product_seconds(problem: Problem) -> float:
    operator = problem.operator
    return operator.product.seconds if problem.prepared.is_square else Normal(operator).seconds


def _refining_seconds(problem: Problem, goal: Goal) -> float:
    passes = goal.digits(problem) / -math.log10(_REACH) + 1
    return passes * (_product_seconds(problem) + seconds(problem.place, _CALLS))


def _may_pay(problem: Problem, goal: Goal) -> bool:
    """Whether single precision saves more than the calls and the residuals that it adds."""
    place, operator = problem.place, problem.operator
    is_plain = goal.rtol and not (goal.is_singular or goal.is_inner or goal.cap_binds(problem))
    if place.is_single or not is_plain or operator.is_matrix_free:
        return False
    return _saving(problem, goal) > 0


def _saving(problem: Problem, goal: Goal) -> float:
    place, size, digits = problem.place, bounded(problem.operator.unknowns), goal.digits(problem)
    passes, product = math.ceil(digits / -math.log10(_REACH)), _product_seconds(problem)
    work = (_STEPS_A_DIGIT * digits + _CERTIFYING) * (product + seconds(place, entries=8 * size))
    return work * (1 - 1 / place.double_slowdown) - passes * (product + seconds(place, _CALLS))
