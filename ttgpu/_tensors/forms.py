"""A tensor as cores or as a dense array, and the exact ways between the two."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from .._backend.arrays import Array, Matrix, concat, reshape
from .._backend.dense.contract import mode_product, multilinear_product
from .._backend.place import Place
from .._backend.scaling import norm, shifted
from .cores import Cores, flattened, rescaled
from .sums import as_stack, norm_of_sum

Tensor: TypeAlias = Cores | Array


def as_row(tensor: Tensor) -> Array:
    return flattened(tensor) if isinstance(tensor, list) else reshape(tensor, 1, -1)


def as_cores(tensor: Tensor) -> Cores:
    """A dense array becomes one core among identities: full ranks, but no entry is rounded."""
    if isinstance(tensor, list):
        return tensor
    place, total = Place.of(tensor), math.prod(tensor.shape)
    cores, before, is_placed = [], 1, False
    for size in tensor.shape:
        after = total // (before * size)
        if is_placed:
            cores.append(reshape(place.eye(size * after), -1, size, after))
        elif before * size < after:
            cores.append(reshape(place.eye(before * size), before, size, -1))
        else:
            cores.append(reshape(tensor, before, size, after))
            is_placed = True
        before *= size
    return cores


def transformed(tensor: Tensor, matrices: Sequence[Matrix | None]) -> Tensor:
    """tensor ×₁ matrices[0] ⋯ ×_d matrices[d-1], in the same form. None is the identity."""
    if isinstance(tensor, list):
        return [core if m is None else mode_product(m, core) for m, core in zip(matrices, tensor)]
    return multilinear_product(tensor, matrices)


def shifted_tensor(tensor: Tensor, exponent: int) -> Tensor:
    """Times 2**exponent."""
    return rescaled(tensor, exponent) if isinstance(tensor, list) else shifted(tensor, exponent)


def norm_of(tensor: Tensor) -> float:
    return float(norm_of_sum([as_stack(tensor)])) if isinstance(tensor, list) else norm(tensor)


def distance(first: Tensor, second: Tensor) -> float:
    """Of two tensors in the same form."""
    if not isinstance(first, list):
        return norm(first - second)
    return float(norm_of_sum([as_stack(first), as_stack([-second[0], *second[1:]])]))


def arrays_of(tensor: Tensor) -> list[Array]:
    return tensor if isinstance(tensor, list) else [tensor]


def stored_entries(tensor: Tensor) -> int:
    return sum(math.prod(array.shape) for array in arrays_of(tensor))


def put_tensor(tensor: Tensor, place: Place) -> Tensor:
    return [place.put(core) for core in tensor] if isinstance(tensor, list) else place.put(tensor)


def zero_padded(tensor: Tensor, shape: tuple[int, ...], offset: int = 0) -> Tensor:
    """With zeros after its entries in each mode, and `offset` of them before those of the first."""
    offsets = [offset] + [0] * (len(shape) - 1)
    if isinstance(tensor, list):
        return [padded_along(core, 1, *own) for core, *own in zip(tensor, shape, offsets)]
    for axis, own in enumerate(zip(shape, offsets)):
        tensor = padded_along(tensor, axis, *own)
    return tensor


def padded_along(array: Array, axis: int, size: int, offset: int = 0) -> Array:
    def zeros(count: int) -> list[Array]:
        shape = (*array.shape[:axis], count, *array.shape[axis + 1 :])
        return [Place.of(array).zeros(*shape)] if count else []

    return concat([*zeros(offset), array, *zeros(size - offset - array.shape[axis])], axis=axis)
