"""A factorisation of L, and iterative refinement."""

import functools
import math
from dataclasses import dataclass, replace

from ..._backend.arrays import Array, epsilon, reshape
from ..._backend.forecast import Cost, Forecast
from ..._backend.scaling import norm
from ..._certify.certificate import Certificate
from ..._certify.estimators import ExactEstimator
from ..._inverses.inverse import Factorisation, Inverse
from ..._problem.problem import Problem
from ..._transforms.variables import Variables
from ..compact import claim_compactly, dense_solution
from ..protocol import Goal, Status, Step, Steps

_SOLVES = 4  # a test, the solution, a correction, and the error estimate
_ROUNDOFF = 100  # times eps, beside an operator of unit size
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
        """Solve, then refine until the correction is negligible or no longer halves."""
        if (inverse := self.factorisation.inverse(problem.prepared)) is None:
            return Status.STALLED
        variables, equation = inverse.variables, problem.in_variables(inverse.variables)
        estimator = functools.cache(functools.partial(ExactEstimator, problem, inverse))
        y = correction = reshape(inverse.solution(equation), *variables.operator.columns)
        before = math.inf
        scale = problem.rhs.norm / equation.rhs.norm
        while True:
            residual, size = equation.residual(y), norm(correction)
            is_last = inverse.loss <= _UNNOTICED_LOSS * goal.rtol or size >= before / 2
            is_last = is_last or _is_negligible(correction, y, variables, goal.rtol)
            is_last = is_last or _needs_no_correction(inverse, residual.norm, y, goal.rtol)
            solution = functools.partial(dense_solution, problem, goal, variables, y)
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
        yield from claim_compactly(problem, goal, variables, y)
        return Status.CONVERGED if inverse.is_exact else Status.STALLED


def _with_solves(cost: Forecast, problem: Problem, goal: Goal) -> Forecast:
    if not isinstance(cost, Cost):
        return cost
    closer = cost.closer
    return replace(
        cost,
        setup=cost.setup / goal.solves,
        steps=_SOLVES,
        closer=closer and (lambda: _with_solves(closer(), problem, goal)),
    )


def _needs_no_correction(inverse: Inverse, residual: float, y: Array, rtol: float) -> bool:
    """A residual that is roundoff grows on its way to Y much as noise does."""
    if not (inverse.has_full_row_rank and inverse.variables.is_trivial and inverse.is_exact):
        return False
    expected, size = residual * inverse.growth[0] / math.sqrt(inverse.rank), norm(y)
    is_stable = residual <= _ROUNDOFF * epsilon(y) * size
    return is_stable and expected <= _UNNOTICED_LOSS * rtol * size


def _is_negligible(correction: Array, y: Array, variables: Variables, rtol: float) -> bool:
    if norm(correction) > rtol * norm(y):
        return False
    to_x = variables.to_x
    return variables.is_trivial or norm(to_x(correction)) <= rtol * norm(to_x(y))
