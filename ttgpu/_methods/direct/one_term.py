"""X = F ×₁ A₁⁺ ⋯ ×_d A_d⁺, which keeps a train a train, with any number of modes."""

import functools
import math

from ..._backend.arrays import Array, adjoint
from ..._backend.caching import cached
from ..._backend.forecast import Cost, Forecast, bounded, seconds
from ..._backend.linalg import svd
from ..._certify.certificate import Certificate
from ..._certify.condition import quick_estimate
from ..._problem.problem import Problem
from ..._tensors.forms import stored_entries, transformed
from ..._tensors.rounding import round_by_qr
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy
from ..._transforms.preconditioner import product
from ..._transforms.prepared import Prepared
from ..._transforms.rank import numerical_rank
from ..._transforms.whitening import whitening_seconds
from ..compact import claim_compactly, dense_solution, may_compact
from ..protocol import Claim, Goal, Status, Step, Steps


class OneTerm:
    title = "pseudo-inverse of each factor"
    limit = None

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        operator, place = problem.operator, problem.place
        if operator.terms > 1 or operator.is_weighted:
            return "it is for one term alone"
        is_kept = _pseudo_inverses in problem.prepared.cache
        setup = 0.0 if is_kept else 3 * whitening_seconds(operator) / goal.solves
        size = bounded(stored_entries(problem.rhs.tensor))
        step = seconds(place, 10 * len(operator.modes), size * sum(operator.columns))
        return Cost(setup, step, 2, (12 * operator.dense_entries + 4 * size) * place.itemsize)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        preconditioner = quick_estimate(problem.prepared).preconditioner
        inverses = _pseudo_inverses(problem.prepared)
        if problem.rhs.is_dense and not goal.cap_binds(problem):
            rights = (change.right for change in preconditioner.changes)
            dense = transformed(problem.rhs.tensor, list(map(product, rights, inverses)))
            if not may_compact(dense, goal.rtol):  # Then Y is not needed, which saves a pass.
                yield Step("direct", lambda: dense)
                yield Claim(dense)
                return Status.CONVERGED
        y = transformed(problem.rhs.tensor, inverses)
        if not isinstance(y, list):
            yield Step(
                "direct", functools.partial(dense_solution, problem, goal, preconditioner, y)
            )
            yield from claim_compactly(problem, goal, preconditioner, y)
            return Status.CONVERGED
        roundoff = 10 * problem.place.eps * math.sqrt(len(y))
        x = preconditioner.to_x(round_by_qr([as_stack(y)], Accuracy(roundoff, goal.max_rank)))
        yield Step("direct", lambda: x, rank=max(core.shape[0] for core in x))
        yield Claim(x)
        return Status.CONVERGED


@cached
def _pseudo_inverses(prepared: Prepared) -> list[Array]:
    preconditioner, inverses = quick_estimate(prepared).preconditioner, []
    for mode, change in zip(preconditioner.operator.modes, preconditioner.changes):
        left, values, right = svd(mode.dense().array[0, ...])
        rank = max(numerical_rank(values, mode.columns)[0], 1)
        inverse = adjoint(right[:rank, :]) @ adjoint(left[:, :rank] / values[:rank])
        inverses.append(product(inverse, change.left))
    return inverses
