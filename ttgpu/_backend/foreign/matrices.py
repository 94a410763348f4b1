"""Matrices that are no arrays: data frames, PyTorch's sparse tensors and linear operators."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy  # Its parts load at first use.

from ..arrays import Matrix, as_array, densified, is_sparse, to_host
from ..low_rank import LowRankUpdate
from ..place import LARGE_SPARSE, Place
from . import pytorch

_SMALL, _THIN = 2**22, 128  # entries, or columns, up to which an operator is made dense
_BANDS = (15, 127)  # the widths tried


def as_matrix(value: Any, name: str) -> Matrix:
    """An array, a sparse matrix, or an operator that is too large to be either."""
    if isinstance(value, LowRankUpdate):
        # In single precision the sum must wait, since the problem may yet be in double.
        return value if Place.of(value).is_single else formed(value)
    if hasattr(value, "matvec") and hasattr(value, "shape"):
        return _explicit_if_cheap(scipy.sparse.linalg.aslinearoperator(value), value, name)
    if pytorch.is_sparse(value) and value.ndim == 2:
        if value.shape[1] > LARGE_SPARSE and not pytorch.has_graph(value):
            entries = value.detach().to_sparse_coo().coalesce()
            parts = entries.values().numpy(force=True), tuple(entries.indices().numpy(force=True))
            return scipy.sparse.csr_array(parts, shape=tuple(value.shape))
        remedy = "Detach it, and it stays sparse"
        Place.of(value).require(math.prod(value.shape), f"For its gradient, {name}", remedy)
    return as_array(value, name)


def is_formed_later(matrix: object) -> bool:
    """Whether this is a `LowRankUpdate` that is too small or too dense to be solved with as one."""
    if not isinstance(matrix, LowRankUpdate):
        return False
    return not (is_sparse(matrix.A) and matrix.shape[1] > LARGE_SPARSE)


def formed(matrix: Matrix, precision: Any = None) -> Matrix:
    """Such an update as a dense matrix, summed in this precision. Anything else as it is."""
    if not is_formed_later(matrix):
        return matrix
    a, u, v = (
        densified(part).astype(precision or matrix.dtype) for part in (matrix.A, matrix.U, matrix.V)
    )
    return a + u @ v.conj().T


def is_matrix_free(matrix: object) -> bool:
    module = sys.modules.get("scipy.sparse.linalg")
    is_scipys = module is not None and isinstance(matrix, module.LinearOperator)
    return is_scipys or (isinstance(matrix, LowRankUpdate) and not is_formed_later(matrix))


def _explicit_if_cheap(operator: Any, original: Any, name: str) -> Matrix:
    rows, columns = operator.shape
    if 0 in operator.shape:
        return np.empty(operator.shape)
    dtype = np.result_type(operator.dtype, np.float32)
    probe = np.random.default_rng(0).standard_normal(columns).astype(dtype)
    image = operator.matvec(probe)
    for guess in _guesses(operator, original, dtype):
        if np.linalg.norm(guess @ probe - image) <= 30 * np.finfo(dtype).eps * np.linalg.norm(
            image
        ):
            return guess
    if rows * columns <= _SMALL or columns <= _THIN:
        return entries_by_products(operator)
    try:
        operator.rmatvec(image)
    except (NotImplementedError, TypeError) as error:
        raise TypeError(
            f"{name} is a LinearOperator too large to make dense, so it needs an rmatvec."
        ) from error
    return operator


def _guesses(operator: Any, original: Any, dtype: Any) -> Iterator[Matrix]:
    """Matrices that the operator may equal: one that it wraps, or a band."""
    wrapped: Any = getattr(original, "A", None)
    if isinstance(wrapped, np.ndarray) or scipy.sparse.issparse(wrapped):
        yield from [as_array(wrapped, "A")] * (wrapped.shape == operator.shape)
    rows, columns = operator.shape
    for width in _BANDS if columns > LARGE_SPARSE else ():
        # Columns `width` apart do not overlap in a band, so one product gives them all.
        combs = (np.arange(columns)[:, None] % width == np.arange(width)).astype(dtype)
        images = _by_columns(operator, combs)
        row, tooth = np.nonzero(images)
        column = row + (tooth - row + width // 2) % width - width // 2
        if np.all((column >= 0) & (column < columns)):
            yield scipy.sparse.csr_array((images[row, tooth], (row, column)), (rows, columns))


def entries_by_products(operator: Any) -> np.ndarray:
    rows, columns = operator.shape
    dtype = np.result_type(operator.dtype, np.float32)
    if rows < columns and rows * columns > _SMALL:
        return entries_by_products(operator.H).conj().T
    return _by_columns(operator, np.eye(columns, dtype=dtype))


def _by_columns(operator: Any, block: np.ndarray) -> np.ndarray:
    """Users' products are often written for vectors alone, and misread a column."""
    images = [np.array(operator.matvec(column)) for column in np.ascontiguousarray(block.T)]
    return np.stack(images, axis=1)


def for_vectors(operator: Any) -> Any:
    """The same operator, which passes nothing but vectors to the user's functions."""
    adjoint = scipy.sparse.linalg.LinearOperator(
        operator.shape[::-1], operator.rmatvec, dtype=operator.dtype
    )
    return scipy.sparse.linalg.LinearOperator(
        operator.shape,
        matvec=lambda x: operator.matvec(x.ravel()),
        rmatvec=lambda y: operator.rmatvec(y.ravel()),
        matmat=lambda x: _by_columns(operator, x),
        rmatmat=lambda y: _by_columns(adjoint, y),
        dtype=operator.dtype,
    )


def as_operator(factor: Matrix) -> Any:
    if isinstance(factor, LowRankUpdate):
        return scipy.sparse.linalg.LinearOperator(
            factor.shape,
            factor.matvec,
            factor.H.matvec,
            factor.matvec,
            factor.dtype,
            factor.H.matvec,
        )
    return (
        factor if is_matrix_free(factor) else scipy.sparse.linalg.aslinearoperator(to_host(factor))
    )
