"""CHOLMOD's sparse Cholesky factorisation, if the `cholmod` extra has installed CVXOPT."""

import functools
import importlib.util
from typing import Any

import numpy as np
import scipy  # Its parts load at first use.

from ..arrays import is_hermitian
from .superlu import Solve


@functools.cache
def is_installed() -> bool:
    return importlib.util.find_spec("cvxopt") is not None


def cholesky_solver(matrix: Any) -> Solve | None:
    """None unless the matrix or its negative is Hermitian and definite, and CHOLMOD has room."""
    sign = 1 if (diagonal := matrix.diagonal().real)[0] > 0 else -1
    if not (is_installed() and np.all(sign * diagonal > 0) and is_hermitian(matrix)):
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
