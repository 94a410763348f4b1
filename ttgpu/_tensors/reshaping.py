"""The same entries in the same order, with modes merged and split."""

import itertools
import math
import operator
from typing import Any

from .._backend.arrays import Array, adjoint, reshape
from .._backend.place import Place
from .cores import Cores, left_orthogonalised, mirrored, tall, wide
from .truncation import leading_basis

_ROUNDOFF = 8  # times eps


def checked_shape(given: tuple[Any, ...], size: int) -> tuple[int, ...]:
    """Sizes, or one sequence of them. One may be -1."""
    sizes = list(
        map(operator.index, given[0] if len(given) == 1 and hasattr(given[0], "__len__") else given)
    )
    if sizes.count(-1) == 1 and (rest := -math.prod(sizes)) > 0:
        shape = tuple(size // rest if own == -1 else own for own in sizes)
    else:
        shape = tuple(sizes)
    if min(shape, default=0) < 1 or math.prod(shape) != size:
        raise ValueError(f"A train of {size:,} entries cannot take the shape {tuple(sizes)}.")
    return shape


def splits_a_mode(old: tuple[int, ...], new: tuple[int, ...]) -> bool:
    before, after = ({1, *itertools.accumulate(shape, operator.mul)} for shape in (old, new))
    return not after <= before


def reshaped(cores: Cores, shape: tuple[int, ...], tol: float | None) -> Cores:
    """Each bond gets the least rank that holds X to `tol` or roundoff. With None, its full rank."""
    if tol is not None:
        cores = mirrored(left_orthogonalised(mirrored(cores)))
    coming, done = iter(cores), []
    rest = next(coming)
    for size in shape[:-1]:
        while rest.shape[1] % size:
            rest = _merged(rest, next(coming))
        rank, _, following = rest.shape
        core, carry = _split(reshape(rest, rank * size, -1), tol)
        done.append(reshape(core, rank, size, -1))
        rest = reshape(carry, carry.shape[0], -1, following)
    for core in coming:
        rest = _merged(rest, core)
    return [*done, rest]


def _merged(first: Array, second: Array) -> Array:
    sizes = first.shape[0], first.shape[1] * second.shape[1], second.shape[2]
    Place.of(first).require(math.prod(sizes), f"A core of {sizes[1]:,} slices", "Merge fewer modes")
    return reshape(tall(first) @ wide(second), *sizes)


def _split(matrix: Array, tol: float | None) -> tuple[Array, Array]:
    place, (rows, columns) = Place.of(matrix), matrix.shape
    if tol is not None:
        basis = leading_basis(matrix, max(tol, _ROUNDOFF * place.eps) ** 2, None)
        return basis, adjoint(basis) @ matrix
    return (place.eye(rows), matrix) if rows < columns else (matrix, place.eye(columns))
