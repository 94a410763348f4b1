"""The norm of a sum of trains from the inner products of its summands, which need no QR."""

import math
from collections.abc import Iterator

import numpy as np

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    contiguous,
    matmul,
    namespace,
    permute,
    real,
    reshape,
    stack,
    to_host,
    total,
)
from .._backend.place import Place
from .sums import Stack, Sum, bond_sizes, norm_of_sum, possible_ranks, require_room

_CHEAP_RANK = 48  # up to which orthogonalising costs no more than a Gram contraction


def norm_of_stack(image: Stack) -> float:
    """From inner products where they are faster and little cancels."""
    if (size := norm_by_gram([image])) is not None:
        return size
    require_room([image], possible_ranks([image]))
    return float(norm_of_sum([image]))


def norm_by_gram(summands: Sum) -> float | None:
    """None if a QR is as fast, or too much cancels."""
    if max(bond_sizes(summands)) <= _CHEAP_RANK:
        return None
    square, apart = square_by_gram(summands), float(total(map(_uncancelled, summands)))
    limits = np.finfo(Place.of(summands[0][0]).precision)
    roundoff = float(limits.eps) * apart + float(limits.tiny)
    return math.sqrt(square) if square > 1e6 * roundoff else None


def square_by_gram(summands: Sum) -> float:
    xp, parts = namespace(summands[0][0]), []
    stacks = [list(map(contiguous, trains)) for trains in summands]
    for k, trains in enumerate(stacks):
        for i in range(trains[0].shape[0]):
            own, onward = ([core[i:stop, ...] for core in trains] for stop in (i + 1, None))
            products = concat([[*_grams(own, other)][-1] for other in (onward, *stacks[k + 1 :])])
            parts.append(2 * xp.sum(products) - products[0, 0, 0])
    return float(real(total(parts)))


def squares_by_gram(trains: Stack) -> list[float]:
    """The squared norm of each train by itself."""
    trains = list(map(contiguous, trains))
    return to_host(real([*_grams(trains, trains)][-1])).ravel().tolist()


def _uncancelled(trains: Stack) -> Array:
    """The sum of the squares of the paths through a bond, at the bond where that is largest. It
    is the scale of the roundoff, however the norm is spread over the cores."""
    xp, back = namespace(trains[0]), [permute(core, 0, 3, 2, 1) for core in reversed(trains)]
    lefts, rights = (
        [real(xp.linalg.diagonal(gram)) for gram in _grams(own, own)] for own in (back, trains)
    )
    by_bond = [xp.sum(left * right) for left, right in zip(lefts, reversed(rights))]
    return xp.max(stack(by_bond))


def _grams(first: Stack, second: Stack) -> Iterator[Array]:
    """Of all that is to the right of each bond, from the last. A stack of one train broadcasts."""
    count = second[0].shape[0]
    yield (gram := Place.of(second[0]).ones(count, 1, 1))
    for core, other in zip(reversed(first), reversed(second)):
        half = matmul(reshape(core, core.shape[0], -1, core.shape[3]), gram)
        wide = reshape(other, count, other.shape[1], -1)
        yield (gram := matmul(reshape(half, count, core.shape[1], -1), adjoint(wide)))
