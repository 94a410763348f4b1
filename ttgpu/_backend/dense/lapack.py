"""Direct LAPACK calls, where NumPy's own choice is slow or fails."""

import functools
from collections.abc import Callable

import numpy as np

from ..arrays import is_hermitian
from ..threads import blas_threads, threads_for

_PANEL = 32


def _reflectors(matrix: np.ndarray, panel: int) -> tuple[np.ndarray, np.ndarray]:
    """geqrt factors its panels recursively: 2 to 4 times faster than geqrf on tall matrices."""
    import scipy.linalg

    geqrt = scipy.linalg.get_lapack_funcs("geqrt", (matrix,))
    with blas_threads(1):  # Panels are too small to share, and SciPy's pool would fight NumPy's.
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


def small_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In double precision, as NumPy's is, whose wrapper takes several times as long as LAPACK."""
    import scipy.linalg

    wide, rank = matrix.astype(np.promote_types(matrix.dtype, "d"), order="F"), min(matrix.shape)
    geqrf, orgqr = scipy.linalg.get_lapack_funcs(("geqrf", "orgqr"), (wide,))
    packed, scales, *_ = geqrf(wide, overwrite_a=True)
    upper = packed[:rank] * _upper_mask(rank, matrix.shape[1])
    basis = orgqr(packed[:, :rank], scales, overwrite_a=True)[0]
    return basis.astype(matrix.dtype, copy=False), upper.astype(matrix.dtype, copy=False)


@functools.lru_cache(maxsize=256)
def _upper_mask(rows: int, columns: int) -> np.ndarray:
    return ~np.tri(rows, columns, -1, bool)


def definite_solution(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray | None:
    """By Cholesky's method, or None if the matrix proves not to be definite."""
    import scipy.linalg

    with threads_for(len(matrix) ** 3 / 3):
        posv = scipy.linalg.get_lapack_funcs("posv", (matrix,))
        _, conjugate, failure = posv(matrix.T, rhs.conj(), lower=True)
    return None if failure else conjugate.conj()


def tall_triangle(matrix: np.ndarray) -> np.ndarray:
    columns = matrix.shape[1]
    return np.triu(_reflectors(matrix, min(columns, _PANEL))[0][:columns])


def row_solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """From rows to rows @ matrix⁻¹, by a Cholesky factorisation or else an LU, either of which
    overwrites the matrix. None if it is singular."""
    import scipy.linalg

    names = ("potrf", "potrs", "getrf", "getrs")
    potrf, potrs, getrf, getrs = scipy.linalg.get_lapack_funcs(names, (matrix,))
    with threads_for(len(matrix) ** 3 / 3):
        if (diagonal := matrix.diagonal().copy()).real.min() > 0 and is_hermitian(matrix):
            upper, failure = potrf(matrix.T, clean=False, overwrite_a=True)
            if not failure:
                return lambda rows: potrs(upper, rows.T)[0].T
            for k in range(len(matrix)):  # The other triangle is untouched.
                matrix[k:, k] = matrix[k, k:].conj()
            np.fill_diagonal(matrix, diagonal)
        packed, pivots, failure = getrf(matrix.T, overwrite_a=True)
    # SciPy shifts the pivots in place during a solve, so threads must not share them.
    return None if failure else lambda rows: getrs(packed, pivots.copy(), rows.T)[0].T


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """The lower triangle. NumPy's own works in double precision, on two transposed copies."""
    import scipy.linalg

    with threads_for(len(matrix) ** 3 / 6):
        upper, failure = scipy.linalg.get_lapack_funcs("potrf", (matrix,))(matrix.T)
    return None if failure else upper.T


def triangular_inverse(lower: np.ndarray) -> np.ndarray | None:
    import scipy.linalg

    with threads_for(len(lower) ** 3 / 6):
        inverse, failure = scipy.linalg.get_lapack_funcs("trtri", (lower,))(lower.T)
    return None if failure else inverse.T


def careful_svd(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    """The SVD by QR iteration, which converges where divide and conquer does not."""
    import scipy.linalg

    return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def careful_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors by QR iteration, for the same reason."""
    import scipy.linalg

    return scipy.linalg.eigh(matrix, driver="ev")
