"""Sums of trains that are never assembled.

A `Stack` is several trains of equal ranks, with cores shaped (trains, rank, size, next rank),
so that one batched product serves them all. A `Sum` is a list of stacks. Its bond at each cut
is the concatenation of the bonds of all its trains.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    namespace,
    permute,
    reshape,
    squared_norm,
    stack,
)
from .._backend.linalg import qr, triangle
from .._backend.place import Place
from .cores import Cores, ranks_of

Stack: TypeAlias = list[Array]
Sum: TypeAlias = list[Stack]


def as_stack(cores: Cores) -> Stack:
    return [core[None, ...] for core in cores]


def stacked(trains: list[Cores]) -> Sum:
    """The sum of `trains`. Small ones of equal ranks share a stack; large ones are not copied."""
    groups: dict[object, list[Cores]] = {}
    for number, cores in enumerate(trains):
        is_small = max(math.prod(core.shape) for core in cores) < 2**14
        groups.setdefault(ranks_of(cores) if is_small else number, []).append(cores)
    return [[stack(list(cores)) for cores in zip(*group)] for group in groups.values()]


def assembled(trains: Stack) -> Cores:
    """The sum of a stack as one train, with block-diagonal cores."""
    place = Place.of(trains[0])
    count = trains[0].shape[0]
    if len(trains) == 1:
        return [place.xp.sum(trains[0], axis=0)]
    first, *middle, last = trains
    needed = count * sum(math.prod(core.shape) for core in middle)
    place.require(needed, "The exact product", "Round x first")
    diagonal = reshape(place.eye(count), count, 1, 1, count, 1)
    return [
        reshape(permute(first, 1, 2, 0, 3), 1, first.shape[2], -1),
        *(
            reshape(core[:, :, :, None, :] * diagonal, count * core.shape[1], core.shape[2], -1)
            for core in middle
        ),
        reshape(last, -1, last.shape[2], 1),
    ]


def scaled(factor: Array | float, summands: Sum) -> Sum:
    return [[factor * cores[0], *cores[1:]] for cores in summands]


def bond_sizes(summands: Sum) -> list[int]:
    """The d + 1 ranks that the assembled sum would have, before its ends are added up."""
    inner = [sum(core.shape[0] * core.shape[1] for core in site) for site in zip(*summands)]
    return [*inner, inner[0]]


def times_right(site: tuple[Array, ...], right: Array) -> Array:
    """The cores of one mode times a (next bond, s) matrix, as (bond, size * s)."""
    parts, start = [], 0
    for core in site:
        trains, rank, size, following = core.shape
        block = reshape(right[start : start + trains * following, :], trains, following, -1)
        parts.append(reshape(reshape(core, trains, rank * size, -1) @ block, trains * rank, -1))
        start += trains * following
    return concat(parts)


def times_left(left: Array, site: tuple[Array, ...]) -> Array:
    """A (bond, s) matrix, transposed, times the cores of one mode, as (next bond, size * s)."""
    return times_right(tuple(permute(core, 0, 3, 2, 1) for core in site), left)


def right_factors(summands: Sum, compress: Callable[[Array, int], Array]) -> list[Array]:
    """For each k, the part of the sum right of core k, with its columns compressed.

    `compress(matrix, k)` shortens the rows of the part that starts at core k.
    """
    factors = [_ends(summands)]
    for k, site in reversed(list(enumerate(zip(*summands)))[1:]):
        factors.append(compress(times_right(site, factors[-1]), k))
    return factors[::-1]


def compress_exactly(matrix: Array, _: int) -> Array:
    """A matrix with no more columns than rows and the same row inner products."""
    return matrix if matrix.shape[1] <= matrix.shape[0] else triangle(matrix.mT).mT


def projected(summands: Sum, basis_of: Callable[[Array, int], tuple[Array, Array]]) -> Cores:
    """The sum as one left-orthogonal train, built core by core from the left.

    `basis_of(part, k)` gets the (rows, next bond) part up to core k. It returns orthonormal
    columns and the part's coordinates in them.
    """
    sites = list(zip(*summands))
    cores, left = [], _ends(summands)
    for k, site in enumerate(sites):
        size, rank = site[0].shape[2], left.shape[1]
        part = times_left(left, site).mT  # (size * rank, next bond)
        if k == len(sites) - 1:
            basis = namespace(part).sum(part, axis=1)
        else:
            basis, coordinates = basis_of(part, k)
            left = coordinates.mT
        cores.append(permute(reshape(basis, size, rank, -1), 1, 0, 2))
    return cores


def with_coordinates(basis: Array, part: Array) -> tuple[Array, Array]:
    return basis, adjoint(basis) @ part


def orthogonalised(summands: Sum) -> Cores:
    """The sum as one left-orthogonal train, with nothing cut."""
    return projected(summands, lambda part, _: qr(part))


def norm_of_sum(summands: Sum) -> Array:
    """The norm by orthogonalisation, which stays accurate where the summands cancel."""
    first = tuple(cores[0] for cores in summands)
    whole = times_right(first, right_factors(summands, compress_exactly)[0])
    xp = namespace(whole)
    return xp.sqrt(squared_norm(xp.sum(whole, axis=0)))


def require_room(summands: Sum, ranks: list[int]) -> None:
    """Refuse to go on if working on the sum at these ranks would not fit in memory."""
    sizes = [core.shape[2] for core in summands[0]]
    bonds = bond_sizes(summands)
    kept = sum(a * size * b for a, size, b in zip(ranks, sizes, ranks[1:]))
    working = max(rank * size * bond for rank, size, bond in zip(ranks, sizes, bonds[1:]))
    Place.of(summands[0][0]).require(
        2 * kept + 4 * working,
        f"Rounding a train of rank {max(ranks)}",
        "Set max_rank, loosen the tolerance, or solve with method='amen'",
    )


def _ends(summands: Sum) -> Array:
    return Place.of(summands[0][0]).ones(sum(cores[0].shape[0] for cores in summands), 1)
