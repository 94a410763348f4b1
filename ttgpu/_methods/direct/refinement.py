"""A factorisation of L, and iterative refinement."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..._backend.arrays import Array, own_rows, reshape
from ..._backend.forecast import Cost, Forecast
from ..._backend.scaling import norm
from ..._certify.certificate import Certificate
from ..._certify.estimators import ExactEstimator
from ..._inverses.inverse import Factorisation, Inverse
from ..._problem.problem import Problem
from ..._transforms.preconditioner import Preconditioner
from ..compact import claim_compactly, dense_solution
from ..protocol import Goal, Status, Step, Steps, alone

_SOLVES = 4  # a test, the solution, a correction, and the error estimate
_UNNOTICED_LOSS = 1e-4  # of rtol


@dataclass(frozen=True)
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
    preconditioner, equation = (
        inverse.preconditioner,
        problem.preconditioned(inverse.preconditioner),
    )
    estimator = functools.cache(functools.partial(ExactEstimator, problem, factorisation, inverse))
    y = correction = reshape(row, *preconditioner.operator.columns)
    before = math.inf
    scale = problem.rhs.norm / equation.rhs.norm
    while True:
        residual, size = equation.residual(y), norm(correction)
        loss = inverse.error_from_roundoff(residual.norm, y) if inverse.is_exact else math.inf
        is_last = min(inverse.loss, loss) <= _UNNOTICED_LOSS * goal.rtol or size >= before / 2
        is_last = is_last or _is_negligible(correction, y, preconditioner, goal.rtol)
        solution = functools.partial(dense_solution, problem, goal, preconditioner, y)
        estimate = None if is_last else scale * residual.norm
        yield Step(
            "direct",
            solution,
            residual=estimate,
            estimator=estimator if inverse.is_exact else None,
            is_exact=inverse.is_exact,
        )
        if is_last:
            break
        correction = reshape(inverse.preimage(inverse.coordinates_of(residual)), *y.shape)
        y, before = y + correction, size
    yield from claim_compactly(problem, goal, preconditioner, y, is_entrywise=inverse.is_entrywise)
    return Status.CONVERGED if inverse.is_exact else Status.STALLED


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
