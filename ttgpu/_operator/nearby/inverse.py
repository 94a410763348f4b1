"""The exact inverse of an operator near L, and the test of whether that operator is L itself."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..._backend.arrays import Array, reshape
from ..._backend.contract import multilinear_product
from ..._backend.random import fixed_noise
from ..._backend.scaling import norm
from ..equation import Residual
from .frame import Frame

_PROBE_STEPS, _PROBE_RATE = 3, 0.01
_PROBE_MARGIN = 1e-3  # A random vector has less than this of a given direction once in a thousand.


class Inverse(ABC):
    """The pseudo-inverse of an operator in a frame, in two steps. Each row is a flattened tensor.

    `coordinates` gives the part of a residual that X can fit, in an orthonormal basis. So its norm
    is the distance to the best fit. `preimage` gives the Y that fits those coordinates.
    """

    frame: Frame
    is_onto = False  # Then every F is fitted exactly.
    has_kernel = False  # Then the preimage is the one of least norm.
    reads_gradient = False  # Then `coordinates` takes Lᴴr in place of r, which may not fit.
    condition = 1.0  # with columns of unit norm, where least squares needs it

    @abstractmethod
    def coordinates(self, rows: Array) -> Array: ...

    @abstractmethod
    def preimage(self, coordinates: Array) -> Array: ...

    def coordinates_of(self, residual: Residual) -> Array:
        return self.coordinates(residual.gradient if self.reads_gradient else residual.row)

    def in_x(self, y: Array) -> Array:
        """Rows of Y as rows of X."""
        rights = [None, *(change.right for change in self.frame.changes)]
        x = multilinear_product(reshape(y, -1, *self.frame.operator.columns), rights)
        return reshape(x, y.shape[0], -1)

    @cached_property
    def is_exact(self) -> bool:
        """Whether iterative refinement fits random coordinates at once, in every direction."""
        (left_over, y), size = self._probe, math.sqrt(self.rank)
        for _ in range(_PROBE_STEPS):
            with np.errstate(over="ignore", invalid="ignore"):
                left_over = left_over - self.coordinates_of_image(y)
            before, size = size, norm(left_over, strict=False)
            if not _PROBE_MARGIN < size < _PROBE_RATE * before:
                break
            y = self.preimage(left_over)
        return size <= _PROBE_MARGIN

    @cached_property
    def growth(self) -> tuple[float, float]:
        """The norms of the Y and of the X that fit standard normal coordinates."""
        _, y = self._probe
        return norm(y), norm(self.in_x(y))

    @property
    def sensitivity(self) -> float:
        """The norm of the X that fits a random F of unit norm."""
        frame, size = self.frame, self.growth[1]
        if frame.weights_rows:
            noise = frame.weighted(reshape(self._probe[0], *frame.operator.rows))
            size = norm(self.in_x(self.preimage(reshape(noise, 1, -1))), strict=False)
        return size / math.sqrt(self.rank)

    @cached_property
    def _probe(self) -> tuple[Array, Array]:
        noise = fixed_noise(self.frame.original.place, 1, self.rank)
        return noise, self.preimage(noise)

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return math.prod(self.frame.operator.columns)

    def coordinates_of_image(self, y: Array) -> Array:
        operator = self.frame.operator
        apply = operator.apply_normal if self.reads_gradient else operator.apply_dense
        return self.coordinates(apply(y))
