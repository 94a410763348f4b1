"""Inverses of which only whole solves are to be had: with L, with L Lᴴ or with LᴴL."""

import math
from collections.abc import Callable

from .._backend.arrays import Array, inner, real
from .._backend.dense.cg import Map
from .._backend.random import fixed_noise
from .._backend.scaling import norm, shifted
from .._operators.operator import Operator
from .._tensors.cores import unit_sized
from .._transforms.preconditioner import Preconditioner
from .inverse import Inverse


class OfFullRowRank(Inverse):
    """Of a square L, or the X of least norm for a wide one, from solves with L Lᴴ."""

    has_full_row_rank = True

    def __init__(self, operator: Operator, solve: Map) -> None:
        self.preconditioner, self._solve = Preconditioner(operator), solve
        self.nullity = operator.unknowns - operator.equations

    @property
    def rank(self) -> int:
        return self.preconditioner.operator.equations

    def coordinates(self, rows: Array) -> Array:
        return rows

    def preimage(self, coordinates: Array) -> Array:
        solution = self._solve(coordinates)
        return self.preconditioner.operator.H.apply_dense(solution) if self.nullity else solution


class OfNormalEquations(Inverse):
    """The coordinates of r are Lᴴr itself."""

    reads_gradient = True

    def __init__(
        self, operator: Operator, solve: Map, lengths: Array, log_determinant: Callable[[], float]
    ) -> None:
        """`lengths` are those of L's columns."""
        self.preconditioner, self._solve = Preconditioner(operator), solve
        self._log_determinant = log_determinant
        # Lᴴr never has a part in a kernel, so only other noise can show one.
        noise = fixed_noise(operator.place, 1, operator.unknowns)
        first = solve(noise * lengths) * lengths
        growth = norm(first, strict=False)
        # The noise may have had little of the weakest direction, but its solution has much.
        again = norm(solve(first / (growth or 1) * lengths) * lengths, strict=False)
        self.condition = max(growth, again) ** 0.5

    def coordinates(self, rows: Array) -> Array:
        return rows

    def preimage(self, coordinates: Array) -> Array:
        return self._solve(coordinates)

    def length(self, coordinates: Array) -> float:
        return math.sqrt(abs(float(real(inner(coordinates, self.preimage(coordinates))))))

    def log_determinant(self) -> float:
        return self._log_determinant()

    def _noise(self) -> Array:
        operator = self.preconditioner.operator
        return operator.H.apply_dense(fixed_noise(operator.place, 1, operator.equations))


class InDouble(Inverse):
    """A regular inverse in single precision, for operands in double."""

    def __init__(self, inverse: Inverse, operator: Operator) -> None:
        self._inverse, self.preconditioner = inverse, inverse.preconditioner.for_operator(operator)
        self.has_full_row_rank, self.reads_gradient = (
            inverse.has_full_row_rank,
            inverse.reads_gradient,
        )
        self.condition, self.growth = inverse.condition, inverse.growth

    def coordinates(self, rows: Array) -> Array:
        return self._through(self._inverse.coordinates, rows)

    def preimage(self, coordinates: Array) -> Array:
        return self._through(self._inverse.preimage, coordinates)

    def _through(self, solve: Map, rows: Array) -> Array:
        place, (rows, exponent) = self.preconditioner.original.place, unit_sized(rows)
        return shifted(place.put(solve(place.as_single().put(rows))), exponent)
