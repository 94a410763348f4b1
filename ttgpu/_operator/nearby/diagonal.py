"""Jacobi on LᴴL in a whitened frame. It is exact for one damped term, or terms that commute."""

from ..._backend.arrays import Array, quotient, real
from .frame import Frame
from .inverse import Inverse


class Diagonal(Inverse):
    reads_gradient = True

    def __init__(self, frame: Frame) -> None:
        self.frame, operator = frame, frame.operator
        self.is_onto = frame.original.rows == operator.columns
        xp = operator.place.xp
        squares = real(operator.gram_diagonal())
        self.scales = quotient(1.0, xp.sqrt(xp.abs(squares)))  # one over the norm of each column

    def coordinates(self, rows: Array) -> Array:
        return rows * self.scales

    def preimage(self, coordinates: Array) -> Array:
        return coordinates * self.scales
