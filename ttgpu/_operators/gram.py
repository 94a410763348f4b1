"""The blocks A⁽ⁱ⁾ᴴA⁽ᵏ⁾ of a normal operator, in as few terms as their structure allows.

A pair of terms is dropped if its block is zero to roundoff in some mode. Equal factors share their
blocks, and terms that then differ in one mode alone are added up there.
"""

import collections
import itertools
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from .._backend.arrays import Array, reshape, spans, total
from .._backend.caching import cached
from .distinct import Distinct
from .modes import Mode, packed
from .objective import joined, sum_of_operators
from .operator import Operator
from .train_operator import TrainOperator
from .wiring import Bonds

_Pair: TypeAlias = tuple[int, int]  # of distinct factors
_Block: TypeAlias = tuple[tuple[_Pair, complex], ...]  # a combination of the blocks of pairs
_Terms: TypeAlias = dict[tuple[_Block, ...], complex]  # a block for each mode, and the scale


@cached
def live_pairs(part: Operator) -> list[_Pair]:
    """Of terms. The first stands for all, if none is live."""
    if part.terms == 1:
        return [(0, 0)]
    are_live = np.all([mode.overlaps for mode in part.modes], axis=0)
    return [(i, k) for i, k in np.argwhere(are_live).tolist()] or [(0, 0)]


@cached
def half_widths(part: Operator) -> list[int]:
    """Of the band in which the blocks of each mode lie. Terms that do not meet may narrow it."""
    widths = [mode.half_width for mode in part.modes]
    if part.is_weighted or not part.is_sum or len(live_pairs(part)) == part.terms**2:
        return widths
    left, right = np.transpose(live_pairs(part))
    for j, mode in enumerate(part.modes):
        if widths[j] and not mode.is_free:
            filled = mode.filled_columns()
            firsts, lasts = filled.argmax(axis=1), mode.columns - 1 - filled[:, ::-1].argmax(axis=1)
            widths[j] = min(widths[j], int(np.max(lasts[left] - firsts[right])))
    return widths


@cached
def gram_operator(operator: Operator) -> Operator:
    """LᴴL without any general weights. Parts that stand above each other have no common blocks."""
    sums = [part.unweighted for part in operator.parts if part.is_sum]
    trains = [part.unweighted for part in operator.parts if not part.is_sum]
    paired = [of_pairs(train, [mode.gram() for mode in train.modes]) for train in trains]
    return sum_of_operators([_of_sums(sums), *paired] if sums else paired)


def of_pairs(part: Operator, modes: list[Mode]) -> Operator:
    """The operator whose modes have a factor for each pair of those of `part`."""
    if not isinstance(wiring := part.wiring, Bonds):
        return Operator(modes)
    blocks = (by_bonds(part, mode.array, j) for j, mode in enumerate(modes))
    joined = [Mode(reshape(own, -1, *own.shape[2:])) for own in blocks]
    return TrainOperator(joined, [rank**2 for rank in wiring.ranks])


def by_bonds(train: Operator, pairs: Array, mode: int) -> Array:
    """From a table over the pairs of blocks to one from pairs of bonds to pairs of bonds."""
    assert isinstance(train.wiring, Bonds)
    count = train.modes[mode].terms
    return train.wiring.by_bonds(reshape(pairs, count, count, *pairs.shape[1:]), mode)


def _of_sums(parts: list[Operator]) -> Operator:
    place = parts[0].place
    if not parts[1:] and parts[0].terms == 1:
        return Operator([mode.gram() for mode in parts[0].modes])
    modes = [
        Distinct.of(
            [a for m in own for a in m.factors], [a for m in own for a in m.on_host()], place
        )
        for own in zip(*(part.modes for part in parts))
    ]
    numbers = np.transpose([abs(mode.coefficients).argmax(axis=1) for mode in modes]).tolist()
    scales = np.prod([mode.coefficients.sum(axis=1) for mode in modes], axis=0).tolist()
    terms: _Terms = collections.defaultdict(int)
    for part, own in zip(parts, spans(part.terms for part in parts)):
        for i, k in (np.add(live_pairs(part), own.start)).tolist():
            blocks = tuple(((pair, 1),) for pair in zip(numbers[i], numbers[k]))
            terms[blocks] += scales[i].conjugate() * scales[k]
    for j in range(len(modes)):
        terms = _added_in(j, terms)
    first, *others = map(list, zip(*terms))
    first = [_times(scale, block) for block, scale in zip(first, terms.values())]
    data = parts[0].modes
    return Operator(list(map(_formed, [first, *others], modes, data)))


def _added_in(j: int, terms: _Terms) -> _Terms:
    alike = collections.defaultdict(list)
    for blocks, scale in terms.items():
        alike[blocks[:j], blocks[j + 1 :]].append((scale, blocks[j]))
    added: _Terms = {}
    for (before, after), group in alike.items():
        scale, block = group[0]
        if group[1:]:
            scale, block = 1, sum(itertools.starmap(_times, group), ())
        added[*before, block, *after] = scale
    return added


def _times(scale: complex, block: _Block) -> _Block:
    return tuple((pair, scale * weight) for pair, weight in block)


def _formed(blocks: list[_Block], mode: Distinct, data: Mode) -> Mode:
    """Factors whose pairs are all needed get them from one product, which `data` may have."""
    place = data.place

    def of_factors(numbers: Iterable[int]) -> Mode:
        factors = [mode.matrices[p] for p in sorted(numbers)]
        is_data = list(map(id, factors)) == list(map(id, data.factors))
        return data if is_data else packed(factors, place)

    needed = dict.fromkeys(pair for block in blocks for pair, _ in block)
    partners = collections.defaultdict(list)
    for p, q in needed:
        partners[p].append(q)
    groups = collections.defaultdict(list)
    for p, own in partners.items():
        groups[tuple(sorted(own))].append(p)
    pairs, grams = list[_Pair](), []
    for rights, lefts in groups.items():
        pairs += itertools.product(sorted(lefts), rights)
        is_square = tuple(sorted(lefts)) == rights
        grams.append(of_factors(lefts).gram(None if is_square else of_factors(rights)))
    whole = joined(grams) if grams[1:] else grams[0]
    if blocks == [((pair, 1),) for pair in pairs]:
        return whole
    of = dict(zip(pairs, whole.factors))
    sums = (total(of[pair] if c == 1 else c * of[pair] for pair, c in block) for block in blocks)
    return packed(list(sums), place)
