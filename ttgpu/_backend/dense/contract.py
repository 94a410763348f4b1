"""Cached contractions, and the mode product built on them.

This module is also the backend that opt_einsum calls: its `transpose`, `tensordot` and `einsum` are
built on the matmul of the array API.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import opt_einsum

from ..arrays import Array, Matrix, is_sparse, matmul, namespace, permute, reshape
from ..gpu import cuda

_WIDE = 10  # trailing size from which a batched product beats a transposed copy


def contract(subscripts: str, *operands: Array) -> Array:
    expression = _expression(subscripts, *(tuple(operand.shape) for operand in operands))
    return expression(*operands, backend=__name__)


@functools.lru_cache(maxsize=1024)  # Bounded, since ranks change as a solve goes.
def _expression(subscripts: str, *shapes: tuple[int, ...]) -> Any:
    return opt_einsum.contract_expression(subscripts, *shapes)


def kronecker(a: Array, b: Array) -> Array:
    """The Kronecker products of two stacks of matrices, pair by pair."""
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    return reshape(product, *product.shape[:-4], a.shape[-2] * b.shape[-2], -1)


def outer(vectors: list[Array]) -> Array:
    """The Kronecker products of stacks of vectors."""
    return functools.reduce(kronecker, (vector[..., None, :] for vector in vectors))[..., 0, :]


def summed_outer(tables: list[Array]) -> Array:
    """Σᵢ tables[0][i] ⊗ ⋯ ⊗ tables[-1][i], as a tensor."""
    *leading, last = tables
    ones = namespace(last).ones_like(last[:, :1])
    return reshape(outer([ones, *leading]).mT @ last, *(table.shape[1] for table in tables))


def fibres_of(tensor: Array, mode: int) -> Array:
    """A dense tensor as (before, mode, after), the shape of a train's core."""
    return reshape(tensor, math.prod(tensor.shape[:mode]), tensor.shape[mode], -1)


def unfold(fibres: Array) -> Array:
    """(a, n, b) as a matrix of n rows."""
    return reshape(permute(fibres, 1, 0, 2), fibres.shape[1], -1)


def fold(matrix: Array, before: int) -> Array:
    """The inverse of `unfold`."""
    return permute(reshape(matrix, matrix.shape[0], before, -1), 1, 0, 2)


def mode_product(matrix: Matrix, fibres: Array) -> Array:
    """A (p, n) matrix applied to the middle index of (a, n, b). A vector is a diagonal matrix."""
    if matrix.ndim == 1:
        return fibres * matrix[:, None]
    if is_sparse(matrix):
        return fold(matmul(matrix, unfold(fibres)), fibres.shape[0])
    if fibres.shape[2] == 1:
        return (fibres[:, :, 0] @ matrix.mT)[:, :, None]
    # Fibres that lie along the memory make one large matrix without a copy.
    are_rows = isinstance(fibres, np.ndarray) and fibres.strides[1] == fibres.itemsize
    if fibres.shape[0] == 1 or (fibres.shape[2] >= _WIDE and not are_rows) or cuda.owns(fibres):
        return matmul(matrix, fibres)
    return contract("pn,anb->apb", matrix, fibres)


def multilinear_product(tensor: Array, matrices: Sequence[Matrix | None]) -> Array:
    """tensor ×₁ matrices[0] ⋯ ×_d matrices[d-1]. None is the identity."""
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            tensor = with_mode(tensor, mode, mode_product(matrix, fibres_of(tensor, mode)))
    return tensor


def with_mode(tensor: Array, mode: int, fibres: Array) -> Array:
    """`fibres`, an image of `fibres_of(tensor, mode)`, with the other modes of `tensor`."""
    return reshape(fibres, *tensor.shape[:mode], fibres.shape[1], *tensor.shape[mode + 1 :])


def transpose(array: Array, axes: tuple[int, ...]) -> Array:
    return namespace(array).permute_dims(array, axes)


def tensordot(a: Array, b: Array, axes: Any) -> Array:
    return namespace(a).tensordot(a, b, axes=axes)


def einsum(subscripts: str, a: Array, b: Array) -> Array:
    """A product of two operands with batch indices, as one batched matrix product."""
    xp = namespace(a)
    a_axes, a_shape, b_axes, b_shape, shape, axes = _plan(subscripts, a.shape, b.shape)
    a = xp.reshape(xp.permute_dims(a, a_axes), a_shape)
    b = xp.reshape(xp.permute_dims(b, b_axes), b_shape)
    return xp.permute_dims(xp.reshape(matmul(a, b), shape), axes)


@functools.lru_cache(maxsize=1024)
def _plan(subscripts: str, *shapes: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    a, b, output = subscripts.replace("->", ",").split(",")
    size = dict(zip(a + b, (*shapes[0], *shapes[1])))
    batch = [index for index in output if index in a and index in b]
    summed = [index for index in a if index not in output]
    rows = [index for index in a if index not in b]
    columns = [index for index in b if index not in a]

    def arranged(indices: str, *groups: list[str]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        axes = tuple(indices.index(index) for group in groups for index in group)
        return axes, tuple(math.prod(size[index] for index in group) for group in groups)

    product = batch + rows + columns
    return (
        *arranged(a, batch, rows, summed),
        *arranged(b, batch, summed, columns),
        tuple(size[index] for index in product),
        tuple(product.index(index) for index in output),
    )
