"""The R of a QR decomposition of matrices that stay in a Dask graph or on disk."""

from typing import Any

import array_api_compat
import numpy as np

from ..arrays import Matrix, densified, is_sparse, to_host
from ..dense.linalg import triangle
from ..scaling import not_finite

_BLOCK_ENTRIES = 2**21
_TASK_ENTRIES = 2**22  # A QR task holds about five arrays of this size.


def streamed_triangle(matrices: list[Matrix], names: list[str], precision: str) -> np.ndarray:
    """The R of `matrices` side by side, with a few blocks of rows in memory at a time."""
    width = sum(matrix.shape[1] for matrix in matrices)
    matrices = [m if array_api_compat.is_dask_array(m) else _sliceable(m) for m in matrices]
    if any(map(array_api_compat.is_dask_array, matrices)):
        return _by_dask(matrices, names, precision, max(_TASK_ENTRIES // width, 2 * width))
    step = max(_BLOCK_ENTRIES // width, 4 * width)
    upper = np.zeros((0, width), precision)
    for start in range(0, matrices[0].shape[0], step):
        parts = [_loaded(m[start : start + step], n, precision) for m, n in zip(matrices, names)]
        upper = triangle(np.vstack([upper, np.hstack(parts)]))
    return upper


def _by_dask(matrices: list[Matrix], names: list[str], precision: str, step: int) -> np.ndarray:
    import dask.array as da

    # The rows are cut where the widest lazy matrix is, which spares it a shuffle.
    widest = max(filter(array_api_compat.is_dask_array, matrices), key=lambda m: m.shape[1])
    rows = tuple(min(step, n - done) for n in widest.chunks[0] for done in range(0, n, step))
    parts = []
    for matrix, name in zip(matrices, names):
        if not array_api_compat.is_dask_array(matrix):
            matrix = da.from_array(matrix, chunks=(rows, -1), name=False, asarray=False)
        meta = np.empty((0, 0), precision)
        parts.append(matrix.rechunk((rows, -1)).map_blocks(_loaded, name, precision, meta=meta))
    _, upper = da.linalg.tsqr(da.concatenate(parts, axis=1).rechunk({1: -1}))
    return upper.compute()


def _sliceable(matrix: Matrix) -> Any:
    matrix = to_host(matrix)
    return matrix.tocsr() if is_sparse(matrix) else matrix


def _loaded(block: Matrix, name: str, precision: str) -> np.ndarray:
    array = np.asarray(densified(to_host(block)), dtype=precision)
    if not np.isfinite(array).all():
        raise not_finite(name)
    return array
