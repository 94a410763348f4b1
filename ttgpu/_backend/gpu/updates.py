"""The vector updates of Krylov iterations. On a GPU each is one kernel, and reads no scalar."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, concat, namespace, real, reshape
from . import cuda_kernels


class Ratio(NamedTuple):
    """above / below, or zero once `above` is within `floor` or `below` is not positive. Each is a
    scalar, or a column with an entry for each row of a batch."""

    above: Array
    below: Array
    floor: Array

    def value(self) -> Array:
        is_live = (self.above > self.floor) & (self.below > 0)
        if isinstance(is_live, np.bool):
            return self.above / (self.below if is_live else math.inf)
        return self.above / namespace(self.above).where(is_live, self.below, math.inf)


def descend(state: Array, direction: Array, image: Array, inverse: Array, length: Ratio) -> None:
    """One step in place. The parts of `state` are x, the residual, and `inverse` times that."""
    if _is_fused(state) and direction.size == image.size == inverse.size == state.size // 3:
        return _fused_descend(state, direction, image, inverse, length)
    step = length.value()
    state[0, ...] += step * direction
    state[1, ...] -= step * image
    state[2, ...] = inverse * state[1, ...]
    return None


def redirected(search: Array, direction: Array, weight: Ratio) -> Array:
    """search + weight · direction."""
    if _is_fused(search) and search.shape == direction.shape:
        return _fused_redirected(search, direction, weight)
    return search + weight.value() * direction


def combined(x: Array, c: Array | float, y: Array) -> Array:
    """x + c · y, where c is a number or a real column."""
    if _is_fused(x) and y.shape == x.shape and getattr(c, "shape", None) == (x.shape[0], 1):
        return _fused_combined(x, c, y)
    total = c * y
    total += x  # In place: on a large batch, fresh memory costs as much as the sum.
    return total


def _is_fused(like: Array) -> bool:
    return cuda_kernels.is_trusted("vector kernels", like, _compare)


def _fused_descend(
    state: Array, direction: Array, image: Array, inverse: Array, length: Ratio
) -> None:
    cuda_kernels.launch(
        "descend",
        state,
        direction,
        image,
        inverse,
        *length,
        direction.size,
        direction.size // length.above.size,
    )


def _fused_redirected(search: Array, direction: Array, weight: Ratio) -> Array:
    out = namespace(search).empty(search.shape, dtype=search.dtype)
    cuda_kernels.launch(
        "redirect", out, search, direction, *weight, out.size, out.size // weight.above.size
    )
    return out


def _fused_combined(x: Array, c: Array, y: Array) -> Array:
    out = namespace(x).empty(x.shape, dtype=x.dtype)
    cuda_kernels.launch("combine", out, x, c, y, x.shape[0] * x.shape[1], x.shape[1])
    return out


def _compare(like: Array) -> tuple[Array, Array]:
    rows = cuda_kernels.test_input(like, 3, 300)
    column = abs(real(rows[:, :1]))
    ratio, pairs = Ratio(column[:2, :], column[1:, :], column[:2, :] / 2), reshape(rows, 3, 2, -1)

    def results(*updates: Array) -> Array:
        state = 2 * pairs
        updates[0](state, *pairs, ratio)
        parts = (
            state,
            updates[1](*pairs[:2], ratio),
            updates[2](rows, column, reshape(state, 3, -1)),
        )
        return concat([reshape(part, -1) for part in parts])

    return (
        results(_fused_descend, _fused_redirected, _fused_combined),
        results(descend, redirected, combined),
    )
