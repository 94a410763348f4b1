"""The equations in the sweeps' own variables and sites, and the way back to X."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..._backend.arrays import concat, namespace, to_host
from ..._backend.caching import cached_property
from ..._backend.random import Gaussians
from ..._backend.scaling import norm, relative
from ..._certify.evidence import Evidence, SweepEvidence
from ..._problem.problem import Problem
from ..._tensors.cores import (
    Cores,
    core_shapes,
    full_ranks,
    left_orthogonalised,
    ranks_of,
    shape_of,
)
from ..._tensors.forms import Tensor, distance, norm_of, padded_along, put_tensor
from ..._tensors.rounding import round_by_qr
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy, cut_to_rank, decomposed, trimmed
from ..._transforms.preconditioner import Preconditioner
from ..protocol import Attempt, Goal, Status
from .sites import Sites, estimated_norm, projected_rhs
from .solver import LocalSolver
from .sweep import Sweep

_DEFAULT_MAX_RANK = 128  # where the full rank is out of reach
_FULL_RANK_ENTRIES = 2**20  # of X, up to which the full rank is within reach of a sweep
_SPARE = 8  # columns of a sketch


@dataclass(frozen=True, eq=False)
class System:
    """LᴴL Y = LᴴF or, with `on_system`, L Y = F."""

    problem: Problem
    variables: Preconditioner
    sites: Sites
    on_system: bool
    is_singular: bool

    @property
    def rank_of_rhs(self) -> int:
        """Or zero for a dense F, whose rank is that of its noise."""
        parts = (part for part in self.problem.rhs.parts if part.norm and not part.is_dense)
        return sum(part.stack[0].shape[0] * max(ranks_of(part.stack)) for part in parts)

    @property
    def least_rank(self) -> int:
        """That X needs for L(X) to equal F."""
        return self.rank_of_rhs // self.problem.operator.parts[0].rank

    def warm_start(self, x: Tensor, accuracy: Accuracy) -> Cores:
        y = self.variables.to_y(x)
        return y if isinstance(y, list) else decomposed(y, accuracy)

    def solver(self, *, is_rough: bool) -> LocalSolver:
        is_hermitian, is_singular = not self.on_system, self.is_singular
        return LocalSolver(is_hermitian=is_hermitian, is_singular=is_singular, is_rough=is_rough)

    def gradient_norm(self, y: Cores) -> float:
        """An estimate."""
        return estimated_norm(self.sites.less_image_of(y))

    def residual_after(self, sweep: Sweep) -> float | None:
        """‖F − L(X)‖ from the normal equations, unless that difference of squares has cancelled."""
        whole = self.problem.preconditioned_rhs(self.variables).norm ** 2
        is_clear = whole - sweep.fitted > self.least_clear_square(sweep)
        return self.problem.rhs.norm * math.sqrt(1 - sweep.fitted / whole) if is_clear else None

    def least_clear_square(self, sweep: Sweep) -> float:
        """Of a residual that keeps 40% of the digits."""
        squares = self.problem.preconditioned_rhs(self.variables).norm ** 2 + sweep.size**2
        return sweep.eps**0.6 * self._condition * squares

    @cached_property
    def _condition(self) -> float:
        return self.variables.condition

    def error_between(self, earlier: Cores, later: Cores, gain: float) -> float:
        """An estimate for the earlier Y, from a later one of higher rank that has gained so much.
        What is left of the gradient would move X at the rate at which this step has."""
        before, after = (self.variables.to_x(y) for y in (earlier, later))
        rest = relative(self.gradient_norm(later) * distance(earlier, later), gain)
        return relative(distance(before, after) * math.hypot(1, rest), norm_of(after))


class Iterate:
    """The train that a sweep has left, cut to the cap if enrichment has passed that."""

    def __init__(
        self,
        system: System,
        sweep: Sweep,
        cores: Cores,
        max_rank: int,
        solution: Callable[[], Cores] | None = None,
    ) -> None:
        """`solution` gives X, where a batch shares that work."""
        self._system, self.sweep, self._cores, self._solution = system, sweep, cores, solution
        self.rank = min(max(ranks_of(cores)), max_rank)
        self._is_cut = self.rank < max(ranks_of(cores))

    @cached_property
    def y(self) -> Cores:
        cores = put_tensor(self._cores, self._system.problem.place)
        return round_by_qr([as_stack(cores)], Accuracy(0.0, self.rank)) if self._is_cut else cores

    @cached_property
    def x(self) -> Cores:
        return self._solution() if self._solution else self._system.variables.to_x(self.y)

    def solution(self) -> Cores:
        return self.x

    def evidence(
        self,
        *,
        is_descent: bool = False,
        is_stationary: bool = False,
        error: Callable[[], float] | None = None,
    ) -> Evidence:
        """Only the normal equations of the problem as it is posed say anything of X."""
        system = self._system
        if system.on_system or system.variables.weights_rows:
            return Evidence(is_regular=system.on_system)
        sweep = SweepEvidence(
            system.variables,
            system.residual_after(self.sweep)
            if self.sweep.eps == system.problem.place.eps
            else None,
            math.sqrt(max(self.sweep.fitted, 0.0)),
            functools.cache(lambda: system.gradient_norm(self.y)),
            is_descent,
            is_stationary,
            error,
        )
        return Evidence(sweep=sweep)

    def attempt(self, status: Status) -> Attempt:
        return Attempt(self.x, self.evidence(), status)

    @cached_property
    def residual(self) -> float:
        """The true ‖r‖."""
        return self._system.problem.equation.residual(self.x).norm


def joined(systems: Sequence[System]) -> Sites:
    """Of systems that differ only in their right-hand sides."""
    return (
        systems[0].sites.with_batch([own.sites for own in systems])
        if systems[1:]
        else systems[0].sites
    )


def cold_starts(
    sites: Sites, accuracy: Accuracy, gaussians: Gaussians
) -> list[tuple[Cores, float]]:
    """For each right-hand side: zero in its leading bases, and about its norm. The first sweep sees
    it only through them, and random ones would be nearly orthogonal to it."""
    rank = accuracy.max_rank or 1
    cores = projected_rhs(sites, rank + max(rank // 2, _SPARE), gaussians)
    is_batch = cores[0].ndim > 3
    sizes = list(map(norm, to_host(cores[-1]))) if is_batch else [norm(cores[-1])]
    if any(sizes) and accuracy.tol:
        cores = trimmed(cores, accuracy.share(len(cores) - 1, cores[0]), rank, by_gram=False)
    elif max(ranks_of(cores)) > rank:
        cores = cut_to_rank(cores, rank)
    cores[0] = 0 * cores[0]
    starts = ([core[k, ...] for core in cores] if is_batch else cores for k in range(len(sizes)))
    return list(zip(starts, sizes))


def with_gradient(sites: Sites, y: Cores, size: float, rank: int, gaussians: Gaussians) -> Cores:
    """Y plus a step of this size along its gradient, within this rank. So directions of Y that
    are weaker give way to those that it lacks. In many modes no sweep would find them."""
    gradient = projected_rhs(sites.less_image_of(y), rank, gaussians)
    gradient[-1] = gradient[-1] * (size / (norm(gradient[-1]) or 1.0))
    return round_by_qr([as_stack(y), as_stack(gradient)], Accuracy(0.0, rank))


def widened(y: Cores, rank: int, gaussians: Gaussians) -> Cores:
    """At this rank. The new directions are random, and Y has no part in them."""
    shapes, cores = core_shapes(shape_of(y), rank), []
    if any(core.shape[-1] > after for core, (_, _, after) in zip(y, shapes)):
        y = cut_to_rank(left_orthogonalised(y), rank)
    for core, (before, _, after) in zip(y, shapes):
        core, axis = padded_along(core, core.ndim - 1, after), core.ndim - 3
        if new := before - core.shape[axis]:
            drawn = gaussians.draw(new, *core.shape[-2:])
            drawn = namespace(core).broadcast_to(drawn, (*core.shape[:axis], *drawn.shape))
            core = concat([core, drawn], axis=axis)
        cores.append(core)
    return cores


def is_within_reach(problem: Problem) -> bool:
    """Whether a sweep can afford the full rank."""
    return len(problem.operator.columns) == 2 or problem.operator.unknowns <= _FULL_RANK_ENTRIES


def rank_cap(problem: Problem, goal: Goal) -> int:
    full = max(full_ranks(problem.operator.columns))
    return goal.max_rank or (full if is_within_reach(problem) else _DEFAULT_MAX_RANK)
