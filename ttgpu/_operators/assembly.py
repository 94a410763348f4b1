"""L as one sparse matrix on the host, built from the last mode to the first."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import total
from .._backend.forecast import bounded, seconds
from .._backend.place import Place
from .wiring import Link

_Part = TypeVar("_Part")
_Diagonals: TypeAlias = list[tuple[int, np.ndarray]]  # each offset, and its entries by column
_LONG = 2**13  # entries, from which the work on them outweighs the calls


class _Entries(NamedTuple):
    """Of a matrix, with repeats that add up. SciPy's own `kron` takes far longer on small ones."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]


def sparse_matrix(links: list[list[Link]]) -> Any:
    largest = max(
        math.prod(m[0].factor.rows for m in links), math.prod(m[0].factor.columns for m in links)
    )
    index = np.int32 if largest < 2**31 else np.int64

    def joined(link: Link, rest: _Entries | None) -> _Entries:
        values, rows, columns = link.factor.entries()
        own = _Entries(
            link.scale * values, rows.astype(index), columns.astype(index), link.factor.matrix.shape
        )
        if rest is None:
            return own
        return _Entries(
            np.multiply.outer(own.values, rest.values).ravel(),
            np.add.outer(own.rows * rest.shape[0], rest.rows).ravel(),
            np.add.outer(own.columns * rest.shape[1], rest.columns).ravel(),
            (own.shape[0] * rest.shape[0], own.shape[1] * rest.shape[1]),
        )

    def summed(parts: list[_Entries]) -> Any:
        """Long parts are merged in order, and short ones sorted together in one call."""
        if len(parts[0].values) < _LONG:
            values, rows, columns = (np.concatenate(each) for each in list(zip(*parts))[:3])
            parts = [_Entries(values, rows, columns, parts[0].shape)]
        matrices = (scipy.sparse.csr_array((v, (i, j)), shape) for v, i, j, shape in parts)
        matrix = total(matrices)
        matrix.eliminate_zeros()
        return matrix

    def added(parts: list[_Entries]) -> _Entries:
        if len(parts) == 1:
            return parts[0]
        matrix = summed(parts)
        rows = np.repeat(np.arange(matrix.shape[0], dtype=index), np.diff(matrix.indptr))
        return _Entries(matrix.data, rows, matrix.indices.astype(index, copy=False), matrix.shape)

    return summed(folded(links, joined, added))


def by_diagonals(links: list[list[Link]]) -> Any:
    """A square operator in SciPy's DIA format, whose products read no indices."""

    def joined(link: Link, rest: _Diagonals | None) -> _Diagonals:
        values, rows, columns = link.factor.entries()
        offsets, which = np.unique(columns - rows, return_inverse=True)
        own = np.zeros((len(offsets), link.factor.columns), link.factor.place.precision)
        np.add.at(own, (which, columns), link.scale * values)
        pairs = list(zip(offsets.tolist(), own))
        if rest is None:
            return pairs
        return [(i * len(b) + j, np.outer(a, b).ravel()) for i, a in pairs for j, b in rest]

    def added(parts: list[_Diagonals]) -> _Diagonals:
        sums: dict[int, np.ndarray] = {}
        for offset, values in itertools.chain(*parts):
            sums[offset] = sums[offset] + values if offset in sums else values
        return list(sums.items())

    offsets, data = zip(*added(folded(links, joined, added)))
    return scipy.sparse.dia_array((np.array(data), offsets), shape=(len(data[0]),) * 2)


def count_of_diagonals(links: list[list[Link]]) -> int:
    """Those that `by_diagonals` would hold."""

    def joined(link: Link, rest: tuple[np.ndarray, int] | None) -> tuple[np.ndarray, int]:
        _, rows, columns = link.factor.entries()
        offsets, size = rest or (np.zeros(1, int), 1)
        own = np.unique(columns - rows).astype(int)
        return np.add.outer(own * size, offsets).ravel(), size * link.factor.columns

    def added(parts: list[tuple[np.ndarray, int]]) -> tuple[np.ndarray, int]:
        return np.unique(np.concatenate([offsets for offsets, _ in parts])), parts[0][1]

    return len(added(folded(links, joined, added))[0])


def diagonal(links: list[list[Link]]) -> np.ndarray:
    """Of a square operator."""

    def joined(link: Link, rest: np.ndarray | None) -> np.ndarray:
        own = link.scale * link.factor.diagonal
        return own if rest is None else np.outer(own, rest).ravel()

    return total(folded(links, joined, total))


def nonzeros(links: list[list[Link]]) -> float:
    """A bound, in which only the terms' diagonals are known to overlap."""

    def joined(link: Link, rest: tuple[float, float] | None) -> tuple[float, float]:
        on, off = rest or (1.0, 0.0)
        on_both = on * np.count_nonzero(link.factor.diagonal)
        return bounded(on_both), bounded(max(link.factor.nonzeros * (on + off) - on_both, 0))

    def added(parts: list[tuple[float, float]]) -> tuple[float, float]:
        return max(on for on, _ in parts), sum(off for _, off in parts)

    return sum(added(folded(links, joined, added)))


def assembly_seconds(links: list[list[Link]], place: Place) -> float:
    return seconds(
        place.host(), 12 * sum(map(len, links)) + 40 * len(links), entries=22 * nonzeros(links)
    )


def folded(
    links: list[list[Link]],
    joined: Callable[[Link, _Part | None], _Part],
    added: Callable[[list[_Part]], _Part],
) -> list[_Part]:
    """The summands of the whole. Terms that end alike share what stands for their last modes."""
    summands: dict[int, list[_Part]] = {}
    for mode in reversed(links):
        rests, summands = {state: added(parts) for state, parts in summands.items()}, {}
        for link in mode:
            summands.setdefault(link.left, []).append(joined(link, rests.get(link.right)))
    return summands.popitem()[1]
