"""CG for as long as a square L proves definite, and BiCGStab(2) otherwise, on dense iterates."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..._backend.arrays import Array, reshape
from ..._backend.caching import cached
from ..._backend.dense.cg import Map
from ..._backend.forecast import Cost, Forecast, best_forecast, bounded, seconds
from ..._backend.random import fixed_noise
from ..._backend.scaling import norm
from ..._certify.certificate import Certificate, cheapest_estimator
from ..._certify.estimators import Estimator, bounded_by
from ..._certify.evidence import Evidence
from ..._operators.costs import product_entries
from ..._problem.problem import Problem
from ..._tensors.forms import as_row
from ..._transforms.prepared import Prepared
from ..protocol import MOST_STEPS, Goal, Status, Step, Steps, stalled
from .iterations import Iterate, bicgstab, cg_while_definite
from .products import KrylovPreconditioner, product, product_cost

_VECTORS = 14  # that are held at once
_PASSES = 7  # over a vector, for each product
_PROBE_DROP = 1e-3  # Directions that the probe has left hold under this part of a random tensor.
_PROBE_LEFT = 0.03  # Noise has about one in each direction, however many there are.
_LEAST_PROBE = 100  # products
_MARGIN = 0.9  # of rtol


@dataclass(frozen=True, eq=False)
class Krylov:
    preconditioner: KrylovPreconditioner
    limit: int = MOST_STEPS

    @property
    def title(self) -> str:
        return f"CG or BiCGStab with {self.preconditioner.title}"

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if not goal.takes_as_regular(problem):
            return "it is for a regular square system"
        if goal.cap_binds(problem):
            return "its iterates exceed max_rank"
        operator, place = problem.operator, problem.place
        needed = bounded(_VECTORS * operator.unknowns + product_entries(operator)) * place.itemsize
        steps = self.preconditioner.products_a_digit * goal.digits(problem)
        own = functools.partial(self.preconditioner.cost, problem.prepared)
        least = _step_seconds(problem, goal, 0.0)
        return Cost(0.0, least, steps, needed, lambda: self._cost(problem, goal, own(), needed))

    def _cost(self, problem: Problem, goal: Goal, own: Forecast, needed: float) -> Forecast:
        if not isinstance(own, Cost):
            return own
        products, refined = product_cost(problem.prepared), own.refined
        return Cost(
            (own.setup + products.setup) / goal.solves + seconds(problem.place, 200),
            _step_seconds(problem, goal, own.step + products.step),
            self.preconditioner.products_a_digit * goal.digits(problem),
            needed + own.bytes + products.bytes,
            refined and (lambda: self._cost(problem, goal, refined(), needed)),
        )

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        prepared, shape = problem.prepared, problem.operator.columns
        if (precondition := self.preconditioner.build(prepared)) is None:
            return None
        apply, each = product(prepared)
        own = best_forecast(self.preconditioner.cost(prepared))
        each = _step_seconds(problem, goal, each + (own.step if isinstance(own, Cost) else 0))
        run = _Run(apply, precondition, _learnt(prepared))
        evidence = Evidence(
            functools.cache(functools.partial(_estimator, problem, run)), is_regular=True
        )
        x = 0.0 if start.tensor is None else as_row(start.tensor)
        residual = problem.rhs.row if start.tensor is None else problem.rhs.row - apply(x)
        # The start is not good enough, whatever its residual.
        aim = min(_MARGIN * goal.tolerance(problem) * problem.rhs.norm, norm(residual) / 10)
        step = None
        for iterate in run.iterates(residual, aim):
            solution, size = functools.partial(_sum, x, iterate.x, shape), iterate.residual
            work = each * iterate.products
            yield (
                step := Step(iterate.method, solution, work, size / aim, size, evidence=evidence)
            )
        return step.attempt(Status.CONVERGED) if step and step.shortfall <= 1 else stalled(step)


@dataclass
class _Learnt:
    """What the solves with one operator have shown of it."""

    least: float = math.inf  # of its singular values
    is_probed: bool = False  # whether a random right-hand side has been solved for


@cached
def _learnt(prepared: Prepared) -> _Learnt:
    return _Learnt()


class _Run:
    """Solves with one operator, and notes the least singular value that they bring out."""

    def __init__(self, apply: Map, precondition: Map, learnt: _Learnt) -> None:
        self._apply, self._precondition, self.learnt = apply, precondition, learnt
        self._may_be_definite, self.products = True, 0
        self._latest: Iterate | None = None

    def iterates(self, rhs: Array, aim: float) -> Iterator[Iterate]:
        """Each holds the best X so far. They end at the aim, or where the residual has blown up."""
        first = norm(rhs)
        best = mark = Iterate("", lambda: 0 * rhs, first, 0)
        for iterate in self._recurrences(rhs, aim) if first > aim else ():
            self.products, self._latest = self.products + iterate.products, iterate
            if iterate.residual < best.residual:
                best = iterate
            # X has moved this far for a residual of this size.
            if best.residual <= max(mark.residual / 10, aim):
                moved = norm(best.x() - mark.x(), strict=False)
                self.learnt.least = min(self.learnt.least, mark.residual / (moved or 1e-300))
                mark = best
            yield iterate._replace(x=best.x, residual=best.residual)
            if best.residual <= aim or not iterate.residual < 1e7 * first:
                return

    def has_probed(self, noise: Array) -> bool:
        """Whether `noise` could be solved for, in twice the products that F has taken."""
        aim, own, learnt = min(_PROBE_DROP * norm(noise), _PROBE_LEFT), self.products, self.learnt
        for iterate in self.iterates(noise, aim):
            learnt.is_probed = iterate.residual <= aim
            if self.products - own > max(2 * own, _LEAST_PROBE):
                break
        self.products = own
        # Where there is no solution, X runs off along the weakest direction.
        if not learnt.is_probed and self._latest is not None:
            size = norm(self._latest.x(), strict=False) or 1e-300
            if math.isfinite(size + self._latest.residual):
                learnt.least = min(learnt.least, (norm(noise) + self._latest.residual) / size)
        return learnt.is_probed

    def _recurrences(self, rhs: Array, aim: float) -> Iterator[Iterate]:
        if self._may_be_definite:
            yield from cg_while_definite(self._apply, self._precondition, rhs, aim)
        self._may_be_definite = False
        yield from bicgstab(self._apply, self._precondition, rhs)


def _estimator(problem: Problem, run: _Run) -> Estimator:
    """F may lack L's weakest directions, so a random right-hand side is solved for too. If that
    fails, L may be singular, and is examined as it is for any other method."""
    place, size = problem.place, problem.operator.unknowns
    if not (run.learnt.is_probed or run.has_probed(fixed_noise(place, 1, size))):
        return cheapest_estimator(problem).knowing(run.learnt.least)
    return bounded_by(problem, run.learnt.least)


def _sum(x: Array | float, change: Callable[[], Array], shape: tuple[int, ...]) -> Array:
    return reshape(x + change(), *shape)


def _step_seconds(problem: Problem, goal: Goal, products: float) -> float:
    """For one product with L and one with the preconditioner, and their share of the probe."""
    vectors = seconds(problem.place, 25, entries=_PASSES * problem.operator.unknowns)
    is_needed = not (goal.is_inner or _learnt(problem.prepared).is_probed)
    probe = -math.log10(_PROBE_DROP) / goal.digits(problem) * is_needed / goal.solves
    return (products + vectors) * (1 + probe)
