"""A train that was built as a sum has block-diagonal cores. Its summands are far less work."""

import functools
import itertools
import math

import numpy as np

from .._backend.arrays import concat, namespace, real, reshape, to_host
from .._backend.forecast import seconds
from .._backend.place import Place
from .cores import Cores, ranks_of
from .forms import stored_entries
from .gram_norms import square_by_gram
from .sums import Stack, as_stack

_UNCANCELLED = 0.1  # of the sum of the squares of all paths through a train
_CALLS = 12  # for each core of each summand


def summands_and_norm(cores: Cores) -> tuple[Stack, float | None]:
    """Of a balanced train, in memory of their own. The norm comes from inner products, which take a
    fraction of the time of a QR. It is None if squares would cancel."""
    xp = namespace(cores[0])
    squares = to_host(concat([reshape(real(xp.vecdot(c, c, axis=-2)), -1) for c in cores]))
    shapes = list(itertools.pairwise(ranks_of(cores)))
    ends = np.cumsum([a * b for a, b in shapes])
    tables = [own.reshape(shape) for own, shape in zip(np.split(squares, ends[:-1]), shapes)]
    stack = _split(cores, _edges(tables)) or as_stack([xp.asarray(c, copy=True) for c in cores])
    apart = functools.reduce(np.matmul, tables).item()  # all there is, at rank one
    square = square_by_gram([stack]) if max(ranks_of(cores)) > 1 else apart
    return stack, math.sqrt(square) if square > _UNCANCELLED * apart else None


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
    stack = [place.zeros(*shape) for shape in shapes]
    for blocks, core, before, after in zip(stack, cores, spans, spans[1:]):
        for i, (a, b) in enumerate(zip(before, after)):
            blocks[i, : a.stop - a.start, :, : b.stop - b.start] = core[a, :, b]
    return stack
