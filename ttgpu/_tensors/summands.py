"""A train that was built as a sum has block-diagonal cores. Its summands are far less work."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend.arrays import copied, namespace, read_arrays, real, stack
from .._backend.caching import cached_property
from .._backend.forecast import seconds
from .._backend.place import Place
from .._backend.scaling import log2
from .cores import Cores, balanced, is_balanced, ranks_of
from .forms import stored_entries
from .gram_norms import square_by_gram, squares_by_gram
from .sums import Stack

_UNCANCELLED = 0.1  # of the sum of the squares of all paths through a train
_CALLS = 12  # for each core of each summand


class Summands(NamedTuple):
    """Of a train that is `cores` times 2**exponent."""

    cores: Cores  # balanced
    exponent: int
    stack: Stack  # whose sum is `cores`, in memory that is not the caller's
    norm: float | None  # of `cores`, unless its squares would cancel


def summands_of(trains: list[Cores], name: str) -> Iterator[Summands]:
    """Of trains of one form, which share their launches and waits. The norms come from inner
    products, which take a fraction of the time of a QR."""
    batch = _Batch(trains)
    for k, cores in enumerate(trains):
        if is_balanced(cores, (log2(table.sum()) / 2 for table in batch.tables[k])):
            yield batch.summands(k, 0)
        else:
            own, exponent = balanced(cores, name)
            yield _Batch([own]).summands(0, exponent)


class _Batch:
    def __init__(self, trains: list[Cores]) -> None:
        self._trains, xp = trains, namespace(trains[0][0])
        self._stack = [stack(list(cores)) for cores in zip(*trains)]
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            squares = read_arrays([real(xp.vecdot(core, core, axis=-2)) for core in self._stack])
        # For each train and core, the squared norms of its fibres.
        self.tables = [list(own) for own in zip(*(table.astype(float) for table in squares))]

    def summands(self, k: int, exponent: int) -> Summands:
        cores, tables = self._trains[k], self.tables[k]
        square = apart = functools.reduce(np.matmul, tables).item()  # all there is, at rank one
        if split := _split(cores, _edges(tables)):
            square = square_by_gram([split])
        elif max(ranks_of(cores)) > 1:
            square = self._squares[k]
        is_copy = len(self._trains) > 1
        whole = (core[k : k + 1, ...] if is_copy else copied(core) for core in self._stack)
        size = math.sqrt(square) if square > _UNCANCELLED * apart else None
        return Summands(cores, exponent, split or list(whole), size)

    @cached_property
    def _squares(self) -> list[float]:
        return squares_by_gram(self._stack)


def _edges(tables: list[np.ndarray]) -> np.ndarray:
    """For each inner bond, the indices at which one summand ends and the next begins."""
    paths = np.arange(1, tables[0].shape[1])[None, :]
    for table in tables[1:-1]:
        if not paths.size:
            return np.zeros((len(tables) - 1, 0), int)
        columns = np.arange(width := table.shape[1])
        reached = np.maximum.accumulate(np.where(table > 0, columns, -1).max(axis=1))
        begun = np.minimum.accumulate(np.where(table > 0, columns, width).min(axis=1)[::-1])[::-1]
        rows = paths[-1]
        is_cut = (
            (reached[rows - 1] < begun[rows]) & (reached[rows - 1] >= 0) & (begun[rows] < width)
        )
        paths = np.vstack([paths, begun[rows]])[:, is_cut]
    return paths


def _split(cores: Cores, edges: np.ndarray) -> Stack | None:
    """Padded to equal ranks. None unless that saves more than it takes."""
    place, count, ranks = Place.of(cores[0]), edges.shape[1] + 1, ranks_of(cores)
    calls = seconds(place, _CALLS * count * len(cores))
    if len(cores) < 3 or seconds(place, 0, 2 * stored_entries(cores) * max(ranks)) < calls:
        return None
    inner = [[0, *own, rank] for own, rank in zip(edges.tolist(), ranks[1:])]
    whole = [slice(0, 1)] * count
    spans = [whole, *([slice(*pair) for pair in itertools.pairwise(own)] for own in inner), whole]
    widths = [max(own.stop - own.start for own in bond) for bond in spans]
    shapes = [(count, a, c.shape[1], b) for a, c, b in zip(widths, cores, widths[1:])]
    if 2 * sum(map(math.prod, shapes)) > stored_entries(cores):
        return None
    split = [place.zeros(*shape) for shape in shapes]
    for blocks, core, before, after in zip(split, cores, spans, spans[1:]):
        for i, (a, b) in enumerate(zip(before, after)):
            blocks[i, : a.stop - a.start, :, : b.stop - b.start] = core[a, :, b]
    return split
