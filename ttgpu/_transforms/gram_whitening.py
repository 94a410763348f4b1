"""Whitening from the blocks of the normal operator alone, without a pass over the factors."""

import itertools

from .._backend.arrays import Array, adjoint, or_one, read, real, reshape
from .._backend.caching import cached
from .._backend.dense.linalg import eigh, hermitian_part
from .._backend.gpu import cuda
from .._backend.place import Place
from .._operators.blocks import Blocks, is_large
from .._operators.interfaces import traced
from .._operators.normal_blocks import NormalBlocks, normal_blocks
from .preconditioner import Change, Preconditioner
from .prepared import Prepared


@cached
def whitened_by_gram(prepared: Prepared) -> tuple[Preconditioner, NormalBlocks] | None:
    """The variables, and the blocks in them. None if their squares have lost 40% of the digits."""
    operator, place = prepared.operator, prepared.operator.place
    modes, cross = normal_blocks(operator)
    back = [blocks.mirrored() for blocks in modes[:0:-1]]
    rights = list(itertools.accumulate(back, traced, initial=place.ones(modes[-1].bonds[1], 1)))
    left, changed, sides, ends = place.ones(modes[0].bonds[0], 1), [], [], []
    for blocks, right in zip(modes, reversed(rights)):
        if is_large(blocks):
            sides.append([None, None])
        else:
            with cuda.unchecked(left):  # A decomposition that fails spoils the ratios.
                *pair, values = _whitening(blocks, left, right)
            blocks = blocks.changed(pair[0])
            sides.append(pair)
            ends += [values[0], values[-1]]
        changed.append(blocks)
        left = traced(left, blocks)
    numbers = read(ends)
    ratios = [least / (largest or 1) for largest, least in zip(numbers[::2], numbers[1::2])]
    if not all(ratio > place.eps**0.4 for ratio in ratios):
        return None
    condition = min(ratios, default=1.0) ** -0.5
    changes = [Change(right, undo, condition=condition) for right, undo in sides]
    return Preconditioner(operator, changes), NormalBlocks(changed, cross)


def _whitening(blocks: Blocks, left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The change that makes the partial trace a multiple of the identity, its inverse, and the
    eigenvalues that it has evened out. It also makes the heavier summands diagonal."""
    place, size = Place.of(left), blocks.size
    xp, summands = place.xp, blocks.weighted(left)[:, 0, :] * right
    gram = reshape(xp.sum(summands, axis=0), size, size).mT
    squares = real(xp.linalg.diagonal(gram))
    units = xp.sqrt(or_one(squares))
    values, vectors = eigh(gram / units / units[:, None])
    scales = xp.sqrt((abs(values) + place.eps) * (size / or_one(xp.sum(squares)))) * units[:, None]
    change, undo = vectors / scales, adjoint(vectors * scales)
    if summands.shape[0] > 1:
        weights = place.put(abs(xp.sum(summands[:, :: size + 1], axis=1)))
        heavy = reshape(weights @ summands, size, size).mT
        mean, turn = eigh(hermitian_part(adjoint(change) @ heavy @ change))
        values = values + 0 * mean
        change, undo = change @ turn, adjoint(turn) @ undo
    return change, undo, values
