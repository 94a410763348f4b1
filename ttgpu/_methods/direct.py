"""The direct methods: a factorisation of L with iterative refinement, or of a single term."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .._backend.arrays import Array, adjoint, own_rows, reshape
from .._backend.caching import cached
from .._backend.dense.linalg import svd
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.scaling import norm, relative
from .._certify.certificate import Certificate
from .._certify.condition import quick_estimate
from .._certify.estimators import ExactEstimator
from .._certify.evidence import Bounds, Evidence
from .._inverses.inverse import Factorisation, Inverse
from .._operators.costs import dense_entries
from .._problem.problem import Problem
from .._tensors.cores import ranks_of
from .._tensors.forms import stored_entries, transformed
from .._tensors.rounding import round_by_qr
from .._tensors.sums import as_stack
from .._tensors.truncation import Accuracy
from .._transforms.preconditioner import Preconditioner, product
from .._transforms.prepared import Prepared
from .._transforms.rank import numerical_rank
from .._transforms.whitening import whitening_seconds
from .protocol import Attempt, Goal, Status, Step, Steps, alone, dense_solution

_SOLVES = 4  # a test, the solution, a correction, and the error estimate
_UNNOTICED_LOSS, _UNSEEN_LOSS = 1e-4, 0.1  # of the default tolerance, and of the user's


@dataclass(frozen=True, eq=False)
class Direct:
    factorisation: Factorisation
    limit = None

    @property
    def title(self) -> str:
        return self.factorisation.title

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if goal.has_kernel and not self.factorisation.takes_kernel:
            return "L is singular"
        return _with_solves(self.factorisation.cost(problem.prepared), problem, goal)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        return alone(self, problem, goal)

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        if (inverse := self.factorisation.inverse(problems[0].prepared)) is None:
            return []
        rows = inverse.solutions([each.preconditioned(inverse.preconditioner) for each in problems])
        refined = functools.partial(_refined, self.factorisation, inverse, goal)
        return list(map(refined, problems, own_rows(rows)))


def _refined(
    factorisation: Factorisation, inverse: Inverse, goal: Goal, problem: Problem, row: Array
) -> Steps:
    """Until the correction is negligible or no longer halves."""
    preconditioner = inverse.preconditioner
    equation = problem.preconditioned(inverse.preconditioner)
    estimator = functools.cache(lambda: ExactEstimator(problem, factorisation, inverse, goal.rtol))
    evidence = Evidence(estimator, is_exact=True) if inverse.is_exact else Evidence()
    tolerance = goal.tolerance(problem)
    y = correction = reshape(row, *preconditioner.operator.columns)
    if bounds := _foreseen(inverse, goal, problem, y):
        yield (step := Step("direct", lambda: y, evidence=replace(evidence, bounds=bounds)))
        return step.attempt(Status.CONVERGED)
    before = math.inf
    scale = problem.rhs.norm / equation.rhs.norm
    # A bound holds for the weakest direction, and roundoff is spread over all of them.
    unnoticed = _UNNOTICED_LOSS * tolerance * min(math.sqrt(inverse.rank), _UNNOTICED_LOSS**-0.5)
    while True:
        residual, size = equation.residual(y), norm(correction)
        loss = inverse.error_from_roundoff(residual.norm, y) if inverse.is_exact else math.inf
        is_last = size >= before / 2 or _is_negligible(correction, y, preconditioner, tolerance)
        # The normal equations have lost twice the digits, which a quick solve regains.
        if not is_last and (inverse.is_dear or not inverse.reads_gradient or before < math.inf):
            is_last = min(inverse.loss, loss) <= _UNNOTICED_LOSS * tolerance
            is_last = is_last or inverse.correction_bound(residual) <= unnoticed * norm(y)
        solution = functools.partial(dense_solution, problem, goal, preconditioner, y)
        estimate = None if is_last else scale * residual.norm
        yield (step := Step("direct", solution, residual=estimate, evidence=evidence))
        if is_last:
            return step.attempt(Status.CONVERGED if inverse.is_exact else Status.STALLED)
        correction = reshape(estimator().correction(residual), *y.shape)
        is_spared = goal.is_rtol_given and inverse.is_dear and inverse.is_exact
        if is_spared and _is_negligible(correction, y, preconditioner, _UNSEEN_LOSS * tolerance):
            return step.attempt(Status.CONVERGED)  # Its certificate has all that it needs.
        y, before = y + correction, size


def _foreseen(inverse: Inverse, goal: Goal, problem: Problem, x: Array) -> Bounds | None:
    """The errors of a solution of the normal equations, if too small to need a gradient."""
    allowed = (_UNSEEN_LOSS if goal.is_rtol_given else _UNNOTICED_LOSS) * goal.tolerance(problem)
    is_plain = inverse.preconditioner.is_trivial and not goal.cap_binds(problem)
    if not (is_plain and inverse.reads_gradient and inverse.is_dear and inverse.loss <= allowed):
        return None
    found = Certificate(problem, x)
    found.r.take_norm()
    # The roundoff of LᴴF goes with all of F, however little of it is fitted.
    error = inverse.loss * relative(math.hypot(problem.rhs.norm, problem.outside), found.fitted)
    return Bounds(error * found.fitted, error) if error <= allowed else None


def _with_solves(cost: Forecast, problem: Problem, goal: Goal) -> Forecast:
    if not isinstance(cost, Cost):
        return cost
    refined = cost.refined
    return replace(
        cost,
        setup=cost.setup / goal.solves,
        steps=_SOLVES,
        refined=refined and (lambda: _with_solves(refined(), problem, goal)),
    )


def _is_negligible(
    correction: Array, y: Array, preconditioner: Preconditioner, rtol: float
) -> bool:
    if norm(correction) > rtol * norm(y):
        return False
    to_x = preconditioner.to_x
    return preconditioner.is_trivial or norm(to_x(correction)) <= rtol * norm(to_x(y))


class OneTerm:
    title = "pseudo-inverse of each factor"
    limit = None

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        operator, place = problem.operator, problem.place
        if operator.terms > 1 or operator.is_weighted:
            return "it is for one term alone"
        is_known = _pseudo_inverses in problem.prepared.cache
        setup = 0.0 if is_known else 3 * whitening_seconds(operator) / goal.solves
        size = bounded(stored_entries(problem.rhs.tensor))
        step = seconds(place, 10 * len(operator.columns), size * sum(operator.columns))
        return Cost(setup, step, 2, (12 * dense_entries(operator) + 4 * size) * place.itemsize)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        preconditioner = quick_estimate(problem.prepared).preconditioner
        inverses = _pseudo_inverses(problem.prepared)
        y = transformed(problem.rhs.tensor, inverses)
        if isinstance(y, list):
            roundoff = Accuracy(10 * problem.place.eps * math.sqrt(len(y)), goal.max_rank)
            x = preconditioner.to_x(round_by_qr([as_stack(y)], roundoff))
        else:
            x = dense_solution(problem, goal, preconditioner, y)
        yield Step("direct", lambda: x, rank=max(ranks_of(x)) if isinstance(y, list) else None)
        return Attempt(x, Evidence(), Status.CONVERGED)


@cached
def _pseudo_inverses(prepared: Prepared) -> list[Array]:
    preconditioner, inverses = quick_estimate(prepared).preconditioner, []
    for mode, change in zip(preconditioner.operator.modes, preconditioner.changes):
        left, values, right = svd(mode.array[0, ...])
        rank = max(numerical_rank(values, mode.columns)[0], 1)
        inverse = adjoint(right[:rank, :]) @ adjoint(left[:, :rank] / values[:rank])
        inverses.append(product(inverse, change.left))
    return inverses
