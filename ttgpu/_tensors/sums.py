"""Sums of trains that are never assembled.

A `Stack` is several trains of equal ranks, with cores shaped (trains, rank, size, next rank),
so that one batched product serves them all. A `Sum` is a list of stacks. Its bond at each cut
is the concatenation of the bonds of all its trains.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    conj,
    matmul,
    namespace,
    permute,
    reshape,
    squared_norm,
    stack,
)
from .._backend.dense.linalg import qr, triangle
from .._backend.place import Place
from .._backend.scaling import norm
from .cores import Cores, full_ranks, ranks_of, shape_of, tall

Stack: TypeAlias = list[Array]
Sum: TypeAlias = list[Stack]
Site: TypeAlias = tuple[Array, ...]  # one core of each stack
Blocks: TypeAlias = list[Array]  # a matrix cut by stack: small blocks stay in the cache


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


def times_right(site: Site, right: Array) -> Blocks:
    """The cores of one mode times a (next bond, s) matrix: row blocks of (bond, size * s)."""
    blocks = []
    for core, rows in zip(site, _split(right, (core.shape[0] * core.shape[3] for core in site))):
        trains, rank, size, following = core.shape
        product = matmul(
            reshape(core, trains, rank * size, -1), reshape(rows, trains, following, -1)
        )
        blocks.append(reshape(product, trains * rank, -1))
    return blocks


def times_left(left: Array, site: Site) -> Blocks:
    """A transposed (bond, s) matrix times the cores: column blocks of (s * size, next bond)."""
    blocks = []
    for core, rows in zip(site, _split(left, (core.shape[0] * core.shape[1] for core in site))):
        trains, rank, _, following = core.shape
        product = matmul(reshape(rows, trains, rank, -1).mT, reshape(core, trains, rank, -1))
        product = permute(reshape(product, trains, -1, following), 1, 0, 2)
        blocks.append(reshape(product, -1, trains * following))
    return blocks


def product_of(part: Blocks, right: Array) -> Array:
    """Column blocks times a matrix."""
    products = map(matmul, part, _split(right, (block.shape[1] for block in part)))
    return functools.reduce(operator.iadd, products)


def right_factors(summands: Sum, compress: Callable[[Blocks], Array]) -> list[Array]:
    """For each core, the part of the sum to its right, with the rows shortened by `compress`."""
    factors = [ends_of(summands)]
    for site in reversed(list(zip(*summands))[1:]):
        factors.append(compress(times_right(site, factors[-1])))
    return factors[::-1]


def compress_exactly(blocks: Blocks) -> Array:
    """A matrix with no more columns than rows, and the same inner products of rows."""
    matrix = concat(blocks)
    return matrix if matrix.shape[1] <= matrix.shape[0] else triangle(matrix.mT).mT


def projected(summands: Sum, basis_of: Callable[[Blocks, int], Array]) -> Cores:
    """The sum as one left-orthogonal train, built core by core from the left.

    `basis_of(part, k)` gives orthonormal columns for the part of the sum up to core k.
    """
    *sites, last = zip(*summands)
    cores, left = [], ends_of(summands)
    for k, site in enumerate(sites):
        part = times_left(left, site)
        basis = basis_of(part, k)
        cores.append(reshape(basis, left.shape[1], -1, basis.shape[1]))
        conjugate = conj(basis)
        left = concat([block.mT @ conjugate for block in part])
    total = product_of(times_left(left, last), ends_of(summands))
    return [*cores, reshape(total, left.shape[1], -1, 1)]


def minus_orthogonal(trains: Stack, cores: Cores) -> Cores:
    """The sum of `trains` minus a left-orthogonal train, left-orthogonal again and uncut."""
    place, done = Place.of(cores[0]), []

    def upper_of(part: Array, core: Array) -> Array:
        (basis, upper), known = qr(part), tall(core)
        joined = place.zeros(part.shape[0], known.shape[1] + basis.shape[1])
        joined[: known.shape[0], : known.shape[1]], joined[:, known.shape[1] :] = known, basis
        done.append(reshape(joined, -1, core.shape[1], joined.shape[1]))
        return upper

    last = _last_core_of_difference(trains, cores, upper_of)
    return [*done, last]


def distance_from_orthogonal(trains: Iterable[Array], cores: Cores) -> float:
    """The norm of that difference, for half the work and one core's memory."""
    return norm(_last_core_of_difference(trains, cores, lambda part, _: triangle(part)))


def _last_core_of_difference(
    trains: Iterable[Array], cores: Cores, upper_of: Callable[[Array, Array], Array]
) -> Array:
    """The bases of `cores` are kept, so only what `trains` has beyond them needs a QR."""
    left = None
    for k, (stacked_core, core) in enumerate(zip(trains, cores)):
        ends = Place.of(core).ones(stacked_core.shape[0], 1)
        (part,), known = times_left(ends if left is None else left, (stacked_core,)), tall(core)
        if k == len(cores) - 1:
            break
        overlap = matmul(adjoint(known), part[: known.shape[0], :])
        part[: known.shape[0], :] -= known @ overlap
        left = concat([overlap, upper_of(part, core)]).mT
    total = matmul(part, ends)
    total[: known.shape[0], :] -= known
    return reshape(total, -1, core.shape[1], 1)


def norm_of_sum(summands: Sum) -> Array:
    """The norm by orthogonalisation, which stays accurate where the summands cancel."""
    first = tuple(cores[0] for cores in summands)
    whole = concat(times_right(first, right_factors(summands, compress_exactly)[0]))
    return squared_norm(namespace(whole).sum(whole, axis=0)) ** 0.5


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


def _split(matrix: Array, heights: Iterable[int]) -> Iterator[Array]:
    start = 0
    for height in heights:
        yield matrix[start : start + height, :]
        start += height


def ends_of(summands: Sum) -> Array:
    return Place.of(summands[0][0]).ones(sum(cores[0].shape[0] for cores in summands), 1)


def possible_ranks(summands: Sum) -> list[int]:
    return list(map(min, bond_sizes(summands), full_ranks(shape_of(summands[0]))))
