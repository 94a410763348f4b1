"""CHOLMOD's sparse Cholesky factorisation, if the `cholmod` extra has installed CVXOPT."""

import functools
import importlib.util
from typing import Any

import numpy as np
import scipy  # Its parts load at first use.

from .sparse import Solve

_ASYMMETRY = 8  # times eps: what assembling a Hermitian matrix may leave


@functools.cache
def is_installed() -> bool:
    return importlib.util.find_spec("cvxopt") is not None


def cholesky_solver(matrix: Any) -> Solve | None:
    """None unless the matrix or its negative is Hermitian and definite, and CHOLMOD has room."""
    if not is_installed() or not (sign := _sign_if_hermitian(matrix)):
        return None
    import cvxopt.cholmod

    lower, wide = scipy.sparse.tril(matrix), np.result_type(matrix.dtype, float)
    triplets = (sign * lower.data.astype(wide), *(index.astype(np.intp) for index in lower.coords))
    try:
        own = cvxopt.spmatrix(*map(cvxopt.matrix, triplets), matrix.shape)
        factor = cvxopt.cholmod.symbolic(own)
        cvxopt.cholmod.numeric(own, factor)
    except (ArithmeticError, MemoryError):
        return None
    dtype = matrix.dtype

    def solve(columns: np.ndarray) -> np.ndarray:
        solution = cvxopt.matrix(np.asfortranarray(columns, wide))
        cvxopt.cholmod.solve(factor, solution)
        return np.multiply(solution, sign, dtype=dtype)

    return solve


def _sign_if_hermitian(matrix: Any) -> int:
    """Of its diagonal. Zero if that has no one sign, or the matrix is not Hermitian."""
    diagonal = matrix.diagonal()
    sign = 1 if diagonal[0].real > 0 else -1
    allowed = _ASYMMETRY * np.finfo(matrix.dtype).eps
    if not np.all(abs(diagonal.imag) < allowed * sign * diagonal.real):
        return 0
    skew, roots = (matrix - matrix.T.conj()).tocoo(), np.sqrt(abs(diagonal))
    return sign if np.all(abs(skew.data) <= allowed * roots[skew.row] * roots[skew.col]) else 0
