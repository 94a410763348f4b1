"""AᴴA for a sparse A whose rows may hold many entries. It is formed on the host."""

from typing import Any

import numpy as np
import scipy

from ..arrays import (
    Array,
    Matrix,
    adjoint,
    blocks,
    compressed_rows,
    densified,
    is_sparse,
    sparse_module,
    to_host,
)
from ..forecast import seconds
from ..gpu import cuda
from ..place import Place

_ROWS = 256  # in a block
_SPARSE_PRODUCT = 5  # passes over an entry, that one multiplication in a sparse product takes


def dense_gram(matrix: Matrix) -> Array:
    if not is_sparse(matrix):
        return adjoint(matrix) @ matrix
    return Place.of(matrix).put(densified(_gram(to_host(matrix).tocsr())))


def sparse_gram(matrix: Matrix) -> Matrix:
    gram = compressed_rows(_gram(to_host(matrix).tocsr()))
    return sparse_module(matrix).csr_matrix(gram) if cuda.owns_sparse(matrix) else gram


def _gram(matrix: Any) -> Any:
    """Rows that start near each other, as those of a local basis do, fill few columns together.
    Blocks of them are multiplied as dense matrices of those columns, where that costs less."""
    place, counts = Place.of(matrix), np.diff(matrix.indptr)
    by_entries = seconds(place, entries=_SPARSE_PRODUCT * float(counts @ counts.astype(float)))
    sorting = seconds(place, 20 + 20 * len(counts) / _ROWS, entries=20 * matrix.nnz)
    if sorting < by_entries:
        filled = np.flatnonzero(counts)
        order = filled[np.argsort(matrix.indices[matrix.indptr[filled]], kind="stable")]
        groups = [order[own] for own in blocks(len(order), _ROWS)]
        supports = [
            np.flatnonzero(np.bincount(matrix.indices[_held(matrix, g)[0]])) for g in groups
        ]
        entries = sum(len(support) ** 2 for support in supports)
        if seconds(place, 0, _ROWS * entries / 2, 20 * entries) < by_entries:
            return _by_blocks(matrix, groups, supports)
    return adjoint(matrix) @ matrix


def _held(matrix: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the entries of these rows are stored, and to which of them each belongs."""
    starts, stops = matrix.indptr[rows], matrix.indptr[rows + 1]
    which = np.repeat(np.arange(len(rows)), stops - starts)
    return np.arange(len(which)) + (stops - np.cumsum(stops - starts))[which], which


def _by_blocks(matrix: Any, groups: list[np.ndarray], supports: list[np.ndarray]) -> Any:
    size = matrix.shape[1]
    renumbered = np.zeros(size, np.intp)

    def gram_of(group: np.ndarray, support: np.ndarray) -> np.ndarray:
        (own, which), renumbered[support] = _held(matrix, group), np.arange(len(support))
        block = np.zeros((len(group), len(support)), matrix.dtype)
        block.ravel()[which * len(support) + renumbered[matrix.indices[own]]] = matrix.data[own]
        return (adjoint(block) @ block).ravel()

    places = np.concatenate([np.add.outer(support * size, support).ravel() for support in supports])
    entries = np.concatenate(list(map(gram_of, groups, supports)))
    if size**2 > len(entries):
        is_filled = entries != 0
        return scipy.sparse.coo_array(
            (entries[is_filled], np.divmod(places[is_filled], size)), (size, size)
        )
    gram = np.zeros(size**2, matrix.dtype)
    np.add.at(gram, places, entries)
    return gram.reshape(size, size)
