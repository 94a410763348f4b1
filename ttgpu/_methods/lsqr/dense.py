"""LSQR's vectors as the rows of a dense array: one row for each right-hand side."""

from dataclasses import dataclass

from ..._backend.arrays import Array, inner, namespace, real, reshape
from ..._backend.dense.cg import Map
from ..._backend.gpu.updates import combined
from ..._operators.costs import product_work
from ..._operators.operator import Operator
from ..._transforms.preconditioner import Preconditioner
from .algorithm import Space

_LARGEST_ASSEMBLED = 4096  # unknowns


def _dots(a: Array, b: Array) -> Array:
    if a.shape[0] == 1:
        return reshape(real(inner(a, b)), 1, 1)
    return real(namespace(a).vecdot(a, b))[:, None]


class _Rows:
    def combine(self, x: Array, *others: tuple[Array | float, Array]) -> Array:
        for c, y in others:
            x = combined(x, c, y)
        return x

    def norm(self, x: Array) -> Array:
        return _dots(x, x) ** 0.5

    def scale(self, c: Array | float, x: Array) -> Array:
        return c * x


def dense_space(preconditioner: Preconditioner, scales: Array | None) -> Space:
    """For the operator in these variables, with its columns times `scales`."""
    return Space(
        lambda v: preconditioner.apply(_scaled(v, scales)),
        lambda u: _scaled(preconditioner.apply_adjoint(u), scales),
        _Rows(),
        _Rows(),
        preconditioner.original.place.eps,
    )


def _scaled(rows: Array, scales: Array | None) -> Array:
    return rows if scales is None else rows * scales


@dataclass(frozen=True)
class Implicit:
    """A left vector U known only by LᴴU and ‖U‖², which is all that LSQR asks of it."""

    image: Array
    square: Array
    preimage: Array | None = None  # V, if U = L(V)


class _Implicits:
    def combine(self, x: Implicit, *others: tuple[Array | float, Implicit]) -> Implicit:
        for c, y in others:
            square = x.square + 2 * c * _dots(x.preimage, y.image) + c * c * y.square
            x = Implicit(_Rows().combine(x.image, (c, y.image)), square)
        return x

    def norm(self, x: Implicit) -> Array:
        return abs(x.square) ** 0.5

    def scale(self, c: Array | float, x: Implicit) -> Implicit:
        return Implicit(c * x.image, c * c * x.square)


def gram_space(normal: Map, eps: float, scales: Array | None = None) -> Space:
    """LSQR from LᴴL alone: no vector is larger than X."""

    def apply(v: Array) -> Implicit:
        image = _scaled(normal(_scaled(v, scales)), scales)
        return Implicit(image, _dots(v, image), v)

    return Space(apply, lambda u: u.image, _Implicits(), _Rows(), eps**0.8)


def for_batch(gram: Operator, batch: int) -> Map:
    """Its product. A large batch is one product with its matrix."""
    unknowns = gram.unknowns
    if batch < 32 or unknowns > _LARGEST_ASSEMBLED or unknowns**2 >= 4 * product_work(gram):
        return gram.apply_dense
    matrix = gram.transposed_matrix()
    return lambda rows: rows @ matrix


def implicit_rhs(image: Array, square: Array) -> Implicit:
    """F from LᴴF and ‖F‖². It is given a further part of norm ‖F‖ outside the range of L.

    That changes no iterate, and keeps ‖L(V) − αU‖² from cancelling as the residual vanishes.
    """
    return Implicit(image, 2 * square)
