"""The normal operator as sweeps hold it, with the blocks A⁽ⁱ⁾ᴴA⁽ᵏ⁾ of a mode from one product."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, permute, reshape
from .._backend.caching import cached
from .blocks import Blocks, FactoredBlocks, LargeBlocks, TermBlocks, TrainBlocks, summed
from .modes import Mode
from .operator import Operator

_SQUARED_ENTRIES = 2**18  # of a core's square, which is formed even if its factors are smaller


class NormalBlocks(NamedTuple):
    modes: list[Blocks]
    cross: int  # the last indices of each bond, which pair two different terms of the data


@cached
def normal_blocks(operator: Operator) -> NormalBlocks:
    data, *penalties = operator.parts
    modes = list(map(summed, zip(*map(_of_part, [*penalties, data]))))
    return NormalBlocks(modes, data.terms * (data.terms - 1) * (data.cores is None))


def _of_part(part: Operator) -> Iterator[Blocks]:
    if part.cores is not None:
        return map(_of_core, part.cores)
    pairs = np.arange(part.terms**2)
    order = np.argsort(pairs % (part.terms + 1) > 0, kind="stable")  # a term with itself first
    return map(_of_terms, part.modes, itertools.repeat(order))


def _of_core(core: Array) -> Blocks:
    rank, rows, columns, following = core.shape
    square = (rank * columns * following) ** 2
    factored = rank * rows * columns * following * (rank + following)
    return (
        TrainBlocks.of_square(core)
        if square <= max(factored, _SQUARED_ENTRIES)
        else FactoredBlocks(core)
    )


def _of_terms(mode: Mode, order: np.ndarray) -> Blocks:
    place, terms, size = mode.place, mode.terms, mode.columns
    if mode.stays_as_it_is:
        gram, diagonal = mode.gram().factors, mode.column_products()
        diagonal = place.xp.take(diagonal, place.upload(order), axis=0)
        return LargeBlocks(Mode([gram[k] for k in order], place), diagonal)
    gram = reshape(mode.joined_gram, terms, size, terms, size)
    pairs = reshape(permute(gram, 0, 2, 3, 1), -1, size, size)
    return TermBlocks(place.xp.take(pairs, place.upload(order), axis=0) if terms > 1 else pairs)
