"""L as one matrix, factorised by the cheapest decomposition that its condition allows."""

import math
from dataclasses import dataclass

from ..._backend.arrays import Array, adjoint, conj, namespace, or_one, real, squares
from ..._backend.linalg import (
    cholesky,
    equilibration,
    inverse_or_none,
    numerical_rank,
    right_inverse,
    sorted_qr,
    svd,
)
from ..._backend.scaling import norm
from ..operator import LARGEST_MATRIX, Operator
from .frame import Frame
from .inverse import Inverse

_SAFE = 1e-3  # the largest error of an inverse, which is the rate at which refinement converges


@dataclass(eq=False)
class Assembled(Inverse):
    frame: Frame
    into: Array | None  # from rows to coordinates; None is the identity
    out_of: Array
    condition: float
    is_onto: bool = False
    has_kernel: bool = False
    reads_gradient: bool = False

    @property
    def rank(self) -> int:
        return self.out_of.shape[0]

    def coordinates(self, rows: Array) -> Array:
        return rows if self.into is None else rows @ self.into

    def preimage(self, coordinates: Array) -> Array:
        return coordinates @ self.out_of


def assembled_inverse(frame: Frame) -> Inverse | None:
    """None if L is too tall to assemble, and too ill-conditioned for its normal equations."""
    rows, unknowns = math.prod(frame.operator.rows), math.prod(frame.operator.columns)
    if rows > 2 * unknowns and (inverse := _by_cholesky(frame)):
        return inverse
    if rows * math.prod(frame.original.columns) > LARGEST_MATRIX:
        return None
    regular = _by_lu(frame) if rows == unknowns else _by_qr(frame) if rows > unknowns else None
    # A frame would change which solution has the least norm.
    return regular or _by_svd(frame.original)


def _by_cholesky(frame: Frame) -> Assembled | None:
    if (gram := frame.operator.normal_matrix()) is None:
        return None
    units = or_one(namespace(gram).sqrt(abs(real(namespace(gram).linalg.diagonal(gram)))))
    lower = cholesky(gram / units / units[:, None])
    root = None if lower is None else inverse_or_none(lower)
    if root is None or not (condition := norm(root)) ** 2 * frame.original.place.eps < _SAFE**2:
        return None
    root = root / units
    return Assembled(frame, root.mT, conj(root), condition, reads_gradient=True)


def _by_qr(frame: Frame) -> Assembled | None:
    matrix = frame.operator.transposed_matrix.mT
    units = or_one(namespace(matrix).linalg.vector_norm(matrix, axis=0))
    basis, upper = sorted_qr(matrix / units)
    root = inverse_or_none(upper)
    if root is None or not (condition := norm(root)) * frame.roundoff < _SAFE:
        return None
    return Assembled(frame, conj(basis), root.mT / units, condition)


def _by_lu(frame: Frame) -> Assembled | None:
    matrix = frame.operator.transposed_matrix.mT
    rows, columns = equilibration(squares(matrix))
    inverse = inverse_or_none(matrix * columns * rows[:, None])
    if inverse is None or not (condition := norm(inverse)) * frame.roundoff < _SAFE:
        return None
    return Assembled(frame, None, (inverse * rows).mT * columns, condition, is_onto=True)


def _by_svd(operator: Operator) -> Assembled:
    """The rank is read from the equilibrated matrix, so that no unit can hide a direction."""
    matrix = operator.transposed_matrix.mT
    rows, columns = equilibration(squares(matrix))
    left, values, right = svd(matrix * columns * rows[:, None])
    rank, condition = numerical_rank(values, max(matrix.shape))
    # matrix = image @ preimages, and both have full rank.
    image = left[:, :rank] * or_one(values[:rank]) / rows[:, None]
    out_of = right_inverse(right[:rank, :] / columns).mT
    is_onto, has_kernel = rank == matrix.shape[0], rank < matrix.shape[1]
    if is_onto:
        into, inverse = None, adjoint(left / values) * rows
    else:
        basis, upper = sorted_qr(image)
        into, inverse = conj(basis), namespace(upper).linalg.inv(upper)
    return Assembled(Frame(operator), into, inverse.mT @ out_of, condition, is_onto, has_kernel)
