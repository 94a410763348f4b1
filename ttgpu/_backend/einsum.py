"""The backend that opt_einsum calls: three functions on the array API, all built on matmul."""

import functools
import math
from typing import Any

from .arrays import Array, matmul, namespace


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
