"""The exact inverse of an operator near L, and the test of whether that operator is L itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, concat, epsilon, namespace, reshape
from .._backend.caching import cached_property
from .._backend.dense.linalg import log_modulus
from .._backend.forecast import Cost, Forecast, best_forecast, bounded, seconds
from .._backend.place import Place
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._operators.normal import Normal
from .._problem.equation import Equation
from .._problem.residual import Residual
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import is_clear

_CALLS = 10  # of a solve, which a batch shares
_IN_A_BATCH = 8  # by which products beat solves that read the factors anew for each slice
SAFE = 1e-3  # the largest error of an inverse, which is the rate at which refinement converges
_PROBE_STEPS, _PROBE_RATE = 3, 0.01
_PROBE_MARGIN = 1e-3  # A random vector has less than this of a given direction once in a thousand.


class Covariance(NamedTuple):
    """The entries of (LᴴL)⁻¹ within a band in each mode, as `band_places` lists them. Where a band
    is narrower than was asked for, all outside it are zero."""

    half_widths: list[int]
    entries: Array


class Inverse(ABC):
    """The pseudo-inverse of the preconditioned operator, in two steps. Each row is a flat tensor.

    `coordinates` gives the part of a residual that X can fit, and their `length` is the distance to
    the best fit. `preimage` gives the Y that fits those coordinates.
    """

    preconditioner: Preconditioner
    has_full_row_rank = False  # Then every F is fitted exactly.
    nullity = 0  # The preimage is the one of least norm.
    is_entrywise = False  # Then the small entries of a solution are as accurate as the large.
    reads_gradient = False  # Then `coordinates` takes Lᴴr in place of r, which may not fit.
    condition = 1.0  # with columns of unit norm, where least squares needs it
    loss = math.inf  # the relative error of `solutions`, where that is known beforehand
    gain = math.inf  # a bound on the norm of L⁺ in the variables of X, where one is known

    @abstractmethod
    def coordinates(self, rows: Array) -> Array: ...

    @abstractmethod
    def preimage(self, coordinates: Array) -> Array: ...

    def solutions(self, equations: Sequence[Equation]) -> Array:
        return self.preimage(concat([self.coordinates_of(each.zero) for each in equations]))

    def length(self, coordinates: Array) -> float:
        return norm(coordinates, strict=False)

    def coordinates_of(self, residual: Residual) -> Array:
        return self.coordinates(residual.gradient if self.reads_gradient else residual.row)

    def coordinates_of_rows(self, r: Array) -> Array:
        return self.coordinates(
            self.preconditioner.operator.H.apply_dense(r) if self.reads_gradient else r
        )

    def coordinates_of_gradient(self, rows: Array) -> Array:
        """Those of an r of which only Lᴴr is known. Where that takes a solve with Lᴴ which is not
        to be had, noise stands in whose preimage is about as large."""
        if self.reads_gradient:
            return self.coordinates(rows)
        noise, y = self._probe
        size = norm(rows * y, strict=False) / math.sqrt(count := rows.shape[0])
        return namespace(noise).broadcast_to(noise * size, (count, noise.shape[1]))

    def coordinates_of_image(self, y: Array) -> Array:
        operator = self.preconditioner.operator
        apply = Normal(operator).apply if self.reads_gradient else operator.apply_dense
        return self.coordinates(apply(y))

    def solve_normal(self, rows: Array) -> Array:
        """(LᴴL)⁻¹ on rows of X, for the inverse of a tall L."""
        gradients = self.preconditioner.gradients_to_y(rows)
        return self.in_x(self.preimage(self.coordinates_of_gradient(gradients)))

    def log_determinant(self) -> float:
        """Of LᴴL in the variables Y, for the inverse of a tall L."""
        raise NotImplementedError

    def log_determinant_in_x(self) -> float:
        size, changes = self.preconditioner.original.unknowns, self.preconditioner.changes
        bases = (change.right for change in changes if change.right is not None)
        return self.log_determinant() - 2 * sum(size / b.shape[0] * log_modulus(b) for b in bases)

    def covariance(self, half_widths: list[int]) -> Covariance | None:
        """In the variables Y. None if it can be had only by solves."""
        return None

    def without_bases(self) -> "Inverse":
        """The same, with any bases of the modes made a part of its variables."""
        return self

    def in_x(self, y: Array) -> Array:
        """Rows of Y as rows of X."""
        with np.errstate(over="ignore"):  # Noise in very small states can pass the range.
            return self.preconditioner.rows_to_x(y)

    def error_from_roundoff(self, residual: float, y: Array) -> float:
        """The relative error of Y, with no solve: a residual that is roundoff grows on its way to Y
        much as noise does. Infinite for any other residual."""
        is_regular = self.has_full_row_rank and self.preconditioner.is_trivial and not self.nullity
        if not is_regular or not (size := norm(y)) or is_clear(residual, epsilon(y) * size):
            return math.inf
        return max(residual / size, epsilon(y)) * self.growth[0] / math.sqrt(self.rank)

    def sizes_in(self, y: Array) -> tuple[float, float]:
        """‖L(Y)‖ if nothing cancelled in it, and the condition number of L. A typical column stands
        for all, unless their norms are known."""
        typical = self.preconditioner.operator.typical_value
        return typical * norm(y), typical * self.growth[0]

    @property
    def is_dear(self) -> bool:
        """Whether a solve is worth sparing, since its passes over X outweigh its calls."""
        operator = self.preconditioner.original
        return seconds(operator.place, entries=operator.unknowns) > seconds(operator.place, _CALLS)

    def correction_bound(self, residual: Residual) -> float:
        """On ‖L⁺r‖, with no solve. It is infinite unless Lᴴr is what a solve would need."""
        is_known = self.reads_gradient and self.gain < math.inf
        return self.gain**2 * residual.normal if is_known else math.inf

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return self.preconditioner.operator.unknowns

    @cached_property
    def is_exact(self) -> bool:
        """Whether iterative refinement fits random coordinates at once, in every direction."""
        if self.loss < _PROBE_RATE:
            return True
        (left_over, y), size = self._probe, math.sqrt(self.rank)
        for _ in range(_PROBE_STEPS):
            with np.errstate(over="ignore", invalid="ignore"):
                left_over = left_over - self.coordinates_of_image(y)
                before, size = size, self.length(left_over)
            if not _PROBE_MARGIN < size < _PROBE_RATE * before:
                break
            y = self.preimage(left_over)
        return size <= _PROBE_MARGIN

    @property
    def defect(self) -> float:
        """What one solve leaves of random coordinates, which have about one in each direction."""
        noise, y = self._probe
        with np.errstate(over="ignore", invalid="ignore"):
            return self.length(noise - self.coordinates_of_image(y))

    @property
    def spread(self) -> Array:
        """One sample of the Y that fits a standard normal F."""
        return self._probe[1]

    @cached_property
    def growth(self) -> tuple[float, float]:
        """The norms of the Y and of the X that fit a standard normal F."""
        _, y = self._probe
        return norm(y, strict=False), norm(self.in_x(y), strict=False)

    @cached_property
    def sensitivity(self) -> float:
        """The norm of the X that fits a random F of unit norm."""
        preconditioner, size = self.preconditioner, self.growth[1]
        if preconditioner.weights_rows:
            noise = preconditioner.weighted(reshape(self._probe[0], *preconditioner.operator.rows))
            size = norm(self.in_x(self.preimage(reshape(noise, 1, -1))), strict=False)
        return size / math.sqrt(self.rank)

    @cached_property
    def _probe(self) -> tuple[Array, Array]:
        noise = self._noise()
        return noise, self.preimage(noise)

    def _noise(self) -> Array:
        """The coordinates of a standard normal F."""
        return fixed_noise(self.preconditioner.original.place, 1, self.rank)


@dataclass(frozen=True, eq=False)
class Factorisation:
    """One way to invert L exactly. The step of its cost is one solve."""

    title: str
    forecast: Callable[[Prepared], Forecast]
    inverse: Callable[[Prepared], Inverse | None]  # which is cached; None if it breaks down
    takes_kernel: bool = False

    def cost(self, prepared: Prepared) -> Forecast:
        if self.inverse not in prepared.cache:
            return self.forecast(prepared)
        cost = best_forecast(self.forecast(prepared))
        return replace(cost, setup=0.0, bytes=0.0) if isinstance(cost, Cost) else cost


def batch_seconds(one: float, count: int, place: Place) -> float:
    """Of so many solves with one factorisation, from the seconds of one."""
    return one + max(one - seconds(place, _CALLS), 0.0) * bounded(count - 1) / _IN_A_BATCH
