"""The normal matrix as a stack of small ones, dense or banded, without the matrix of L.

Each entry is a sum of products with one number from each mode. Without general weights, those are
entries of the blocks A⁽ⁱ⁾ᴴA⁽ᵏ⁾. With them, they are the products of two columns, row by row, which
are then applied to the weights (Currie, Durbán and Eilers, 2006).
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from .._backend.arrays import Array, conj, contiguous, permute, reshape, to_host, total
from .._backend.forecast import Cost, bounded, seconds
from .gram import gram_operator, half_widths, live_pairs, of_pairs
from .modes import Mode, packed
from .objective import Weighted, above_each_other
from .operator import Operator

Places: TypeAlias = tuple[np.ndarray, np.ndarray]  # the rows and columns of entries of a block


class Layout(NamedTuple):
    """X as a stack: the independent modes, and then those that are coupled, from slow to fast."""

    shape: tuple[int, ...]
    apart: list[int]
    coupled: list[int]
    half_widths: list[int]

    @classmethod
    def of(cls, operator: Operator) -> "Layout":
        """In the order that gives the narrowest band."""
        shape, modes = operator.columns, range(len(operator.columns))
        widths = [max(own) for own in zip(*map(half_widths, operator.parts))]
        coupled = sorted((j for j in modes if widths[j]), key=lambda j: widths[j] / shape[j])
        return cls(shape, [j for j in modes if not widths[j]], coupled, widths)

    @property
    def slices(self) -> int:
        return math.prod(self.shape[j] for j in self.apart)

    @property
    def size(self) -> int:
        """Of one slice."""
        return math.prod(self.shape[j] for j in self.coupled)

    @property
    def strides(self) -> list[int]:
        """Of the coupled modes."""
        sizes = [self.shape[j] for j in self.coupled]
        return [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]

    @property
    def half_width(self) -> int:
        return sum(self.half_widths[j] * step for j, step in zip(self.coupled, self.strides))

    def joined(self, places: list[Places]) -> Places:
        """Within one slice, from those of each mode."""
        rows, columns = np.zeros((2, 1), int)
        for j, stride in zip(self.coupled, self.strides):
            rows = np.add.outer(rows, stride * places[j][0]).ravel()
            columns = np.add.outer(columns, stride * places[j][1]).ravel()
        return rows, columns

    def stacked(self, rows: Array) -> Array:
        """From rows of X to (rows, slices, size)."""
        tensors = reshape(rows, -1, *self.shape)
        moved = permute(tensors, 0, *(j + 1 for j in self.apart + self.coupled))
        return reshape(moved, tensors.shape[0], self.slices, self.size)

    def unstacked(self, stacks: Array) -> Array:
        order = self.apart + self.coupled
        tensors = reshape(stacks, -1, *(self.shape[j] for j in order))
        moved = permute(tensors, 0, *(order.index(j) + 1 for j in range(len(order))))
        return reshape(moved, tensors.shape[0], -1)


def dense_normal(operator: Operator, layout: Layout) -> Array:
    """Shaped (slices, size, size)."""
    widths = [m - 1 if j in layout.coupled else 0 for j, m in enumerate(layout.shape)]
    places = list(map(band_places, layout.shape, widths))
    entries = total(_entries(each, places, layout) for each in _summands(operator))
    sizes, count = [layout.shape[j] for j in layout.coupled], len(layout.coupled)
    pairs = reshape(entries, layout.slices, *(size for size in sizes for _ in range(2)))
    moved = permute(pairs, 0, *range(1, 2 * count, 2), *range(2, 2 * count + 1, 2))
    return reshape(moved, layout.slices, layout.size, layout.size)


def banded_normal(operator: Operator, layout: Layout) -> np.ndarray:
    """Of all slices as one matrix, on the host. Row c holds column c from the diagonal down."""
    height = layout.half_width + 1
    bands = np.zeros((layout.slices, layout.size * height), operator.place.precision)
    for number, each in enumerate(reversed(_summands(operator))):
        widths = Layout.of(each).half_widths
        places = list(map(band_places, layout.shape, widths))
        for j in layout.coupled[:1]:
            is_lower = places[j][0] >= places[j][1]
            places[j] = places[j][0][is_lower], places[j][1][is_lower]
        rows, columns = layout.joined(places)
        entries = to_host(_entries(each, places, layout))
        # What lies above the diagonal goes to a corner that no band uses.
        targets = np.where(rows >= columns, columns * height + rows - columns, -1)
        if len(targets) == layout.size:  # The diagonal alone needs no gather.
            bands[:, ::height] += entries
        else:
            bands[:, targets] = entries + bands[:, targets] if number else entries
    bands[:, -1] *= height == 1
    return bands.reshape(-1, height)


def assembly_cost(operator: Operator, layout: Layout, *, is_banded: bool) -> Cost:
    place, setup, held = operator.place, 0.0, 0.0
    for part in operator.parts:
        widths = half_widths(part) if is_banded else layout.half_widths
        counts = [
            m * min(2 * w + 1, m) if is_banded or not w else m * m
            for m, w in zip(part.columns, widths)
        ]
        is_plain = part.is_sum and not part.is_weighted
        entries = bounded(math.prod(counts))
        pairs = len(live_pairs(part)) if is_plain else part.terms**2
        work, passes = (
            pairs * entries,
            6 * entries + 50 * is_banded * entries / bounded(layout.slices),
        )
        if part.is_weighted:
            products = [
                m.entries * m.terms * count / m.columns for m, count in zip(part.modes, counts)
            ]
            sizes = [
                bounded(math.prod([*counts[:j], *part.rows[j + 1 :]])) for j in range(len(counts))
            ]
            work, passes = np.dot(products, sizes), passes + 3 * sum(products)
            held = max(held, 3 * sum(products) + 2 * max(np.multiply(sizes, counts)))
        else:
            work += sum(
                mode.entries * pairs / mode.terms * mode.columns
                for mode in part.modes
                if not mode.is_sparse
            )
            passes += sum(2 * mode.gram_entries for mode in part.modes) * pairs / part.terms**2
        setup += seconds(place, 40 * len(counts), work, passes)
        held = max(held, 4 * entries)
    return Cost(setup, bytes=held * place.itemsize)


def _summands(operator: Operator) -> list[Operator]:
    """Each part that has general weights, and all the others together."""
    plain = [part for part in operator.parts if not part.is_weighted]
    if len(plain) == len(operator.parts):
        return [operator]
    return [
        *(p for p in operator.parts if p.is_weighted),
        *([above_each_other(plain)] if plain else []),
    ]


def band_places(size: int, half_width: int) -> Places:
    """The places in a band, row by row."""
    if half_width >= size - 1:
        every = np.arange(size, dtype=np.int32 if size < 2**15 else np.int64)
        return np.repeat(every, size), np.tile(every, size)
    rows = np.repeat(np.arange(size), 2 * half_width + 1)
    columns = rows + np.tile(np.arange(-half_width, half_width + 1), size)
    is_inside = (columns >= 0) & (columns < size)
    return rows[is_inside], columns[is_inside]


def _entries(operator: Operator, places: list[Places], layout: Layout) -> Array:
    """For each slice, those at all combinations of the places of the coupled modes."""
    if isinstance(operator, Weighted):
        products = of_pairs(operator, list(map(row_products, operator.modes, places)))
        entries = products.apply_dense(operator.roots * operator.roots)
    else:
        gram = gram_operator(operator)
        entries = gram.wiring.total(list(map(_taken, gram.modes, places)))
    counts = tuple(len(rows) for rows, _ in places)
    return layout._replace(shape=counts).stacked(entries)[0, ...]


def _taken(mode: Mode, places: Places) -> Array:
    """(terms, places)."""
    place, (rows, columns) = mode.place, places
    if mode.is_sparse and len(rows) < mode.columns**2:
        reach = int(abs(rows - columns).max())
        if 2 * reach < mode.columns:
            bands = np.zeros((mode.terms, mode.columns, 2 * reach + 1), place.precision)
            for band, block in zip(bands, (to_host(block).tocoo() for block in mode.factors)):
                band[block.row, block.col - block.row + reach] = block.data
            return place.put(bands[:, rows, columns - rows + reach])
    blocks = reshape(mode.array, mode.terms, -1)
    is_all = len(rows) == blocks.shape[1]
    return (
        blocks
        if is_all
        else place.xp.take(blocks, place.upload(rows * mode.columns + columns), axis=1)
    )


def row_products(mode: Mode, places: Places) -> Mode:
    """For each pair of terms, the matrix from the weights of the rows to the places."""
    place = mode.place
    if mode.is_sparse:
        factors = [scipy.sparse.csr_array(to_host(factor).T) for factor in mode.factors]
        lefts, rights = ([factor[own] for factor in factors] for own in places)
        return packed([place.put(conj(a).multiply(b)) for a in lefts for b in rights])
    columns = contiguous(mode.array.mT)
    left, right = (place.xp.take(columns, place.upload(own), axis=1) for own in places)
    return Mode(reshape(conj(left)[:, None, ...] * right, -1, *left.shape[1:]))
