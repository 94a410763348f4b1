"""Direct LAPACK calls, where NumPy's own choice is slow or fails."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

_PANEL = 32
_limit_lock = threading.Lock()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  The controller sees only the libraries loaded before it.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Panels are too small to share, and SciPy's thread pool would fight NumPy's."""
    # The limit is process-wide: without the lock, two solves could restore it out of order.
    with _limit_lock, _blas().limit(limits=1):
        yield


def _reflectors(matrix: np.ndarray, panel: int) -> tuple[np.ndarray, np.ndarray]:
    """geqrt factors its panels recursively: 2 to 4 times faster than geqrf on tall matrices."""
    import scipy.linalg

    geqrt = scipy.linalg.get_lapack_funcs("geqrt", (matrix,))
    with _one_thread():
        packed, block, _ = geqrt(panel, matrix)
    return packed, block


def tall_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns = matrix.shape[1]
    vectors, block = _reflectors(matrix, columns)
    top, identity = vectors[:columns], np.eye(columns, dtype=matrix.dtype)
    triangle = np.triu(top)
    top[...] = np.tril(top, -1) + identity
    basis = vectors @ (np.triu(block) @ -top.conj().T)  # The first columns of I - V T Vᴴ.
    basis[:columns] += identity
    return basis, triangle


def tall_triangle(matrix: np.ndarray) -> np.ndarray:
    columns = matrix.shape[1]
    return np.triu(_reflectors(matrix, min(columns, _PANEL))[0][:columns])


def careful_svd(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    """The SVD by QR iteration, which converges where divide and conquer does not."""
    import scipy.linalg

    return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
