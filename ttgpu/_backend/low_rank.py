"""A matrix plus a product of thin ones."""

from typing import Any

import numpy as np
import scipy  # Its parts load at first use.

from .api import public
from .arrays import Array, as_array, densified, is_sparse, to_host
from .foreign import pytorch
from .place import Place
from .scaling import log_norm


@public
class LowRankUpdate:
    """The factor A + U Vᴴ, which is never formed where A is large and sparse.

    Solves with it go through the factorisation of A, by the Woodbury identity. It holds copies of
    its arguments on the host.

    Parameters
    ----------
    A
        A sparse or dense matrix of n x m, or another `LowRankUpdate`.
    U, V
        Matrices of n x k and m x k. A vector is one column.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> closed_loop = ttgpu.LowRankUpdate(np.eye(3), np.ones(3), np.ones(3))
    >>> ttgpu.solve([[closed_loop]], [4, 4, 4]).x.full().round(6)
    array([1., 1., 1.])
    """

    A: Any
    U: np.ndarray
    V: np.ndarray
    __array_ufunc__ = None  # Makes `numpy_scalar * update` reach __rmul__.

    def __init__(self, A: Any, U: Any, V: Any) -> None:
        inner = A if isinstance(A, LowRankUpdate) else None
        matrix = _checked(A if inner is None else inner.A, "A")
        left, right = (densified(_checked(a, name)) for a, name in ((U, "U"), (V, "V")))
        left, right = (a[:, None] if a.ndim == 1 else a for a in (left, right))
        if (
            matrix.ndim != 2
            or left.ndim != 2
            or (len(left), len(right)) != matrix.shape
            or left.shape[1:] != right.shape[1:]
        ):
            raise ValueError(
                f"A has shape {matrix.shape}, U {left.shape} and V {right.shape}. For A + U V^H "
                "they must be n x m, n x k and m x k."
            )
        if inner is not None:
            left, right = np.hstack([inner.U, left]), np.hstack([inner.V, right])
        dtype = Place.common([matrix, left, right]).precision
        self.A, self.U, self.V = (a.astype(dtype) for a in (matrix, left, right))

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @property
    def dtype(self) -> np.dtype:
        return self.U.dtype

    @property
    def H(self) -> "LowRankUpdate":
        return update_of(self.A.T.conj(), self.V, self.U)

    @property
    def T(self) -> "LowRankUpdate":
        return self.H.conj()

    def conj(self) -> "LowRankUpdate":
        return update_of(self.A.conj(), self.U.conj(), self.V.conj())

    def __mul__(self, scalar: complex) -> "LowRankUpdate":
        if not np.isscalar(scalar):
            return NotImplemented
        left = self.U * scalar
        return update_of(self.A * scalar, left, self.V.astype(left.dtype, copy=False))

    __rmul__ = __mul__

    def __neg__(self) -> "LowRankUpdate":
        return self * -1

    def __matmul__(self, x: Array) -> Array:
        """With a dense vector or matrix, of any array library."""
        on_host = to_host(x := as_array(x, "x"))
        product = self.A @ on_host
        if self.U.shape[1]:
            product = product + self.U @ (self.V.conj().T @ on_host)
        return Place.of(x).upload(product)

    def matvec(self, x: Array) -> Array:
        return self @ x

    def rmatvec(self, y: Array) -> Array:
        return self.H @ y

    def __repr__(self) -> str:
        return f"LowRankUpdate({self.shape[0]} x {self.shape[1]}, rank {self.U.shape[1]})"


def update_of(matrix: Any, left: np.ndarray, right: np.ndarray) -> LowRankUpdate:
    """Of parts that are checked and of one type, uncopied."""
    update = LowRankUpdate.__new__(LowRankUpdate)
    update.A, update.U, update.V = matrix, left, right
    return update


def as_update(factor: Any, precision: str) -> LowRankUpdate:
    """With a sparse A, in this precision. A matrix gets an update of rank zero."""
    if not isinstance(factor, LowRankUpdate):
        factor = update_of(to_host(factor), *(np.zeros((size, 0)) for size in factor.shape))
    matrix = scipy.sparse.csr_array(factor.A, dtype=precision)
    matrix = matrix if matrix.has_canonical_format else matrix.tocoo().tocsr()
    return update_of(matrix, factor.U.astype(precision), factor.V.astype(precision))


def _checked(value: Any, name: str) -> Any:
    if hasattr(value, "matvec") or pytorch.has_graph(value):
        raise TypeError(f"{name} must be a dense or sparse matrix that requires no gradient.")
    matrix = to_host(as_array(value, name))
    matrix = scipy.sparse.csr_array(matrix) if is_sparse(matrix) else matrix
    log_norm(Place.of(matrix).put(matrix.data if is_sparse(matrix) else matrix), name)
    return matrix
