"""Decompositions on any backend."""

import numpy as np

from . import lapack
from .arrays import Array, adjoint, namespace, to_host
from .place import Place


def _is_large_and_tall_on_host(matrix: Array) -> bool:
    rows, columns = matrix.shape
    return isinstance(matrix, np.ndarray) and rows >= 2 * columns and rows * columns**2 > 2**18


def qr(matrix: Array) -> tuple[Array, Array]:
    if _is_large_and_tall_on_host(matrix):
        return lapack.tall_qr(matrix)
    basis, upper = namespace(matrix).linalg.qr(matrix)
    return basis, upper


def triangle(matrix: Array) -> Array:
    """The R of a QR decomposition."""
    if _is_large_and_tall_on_host(matrix):
        return lapack.tall_triangle(matrix)
    if isinstance(matrix, np.ndarray):
        return np.linalg.qr(matrix, mode="r")
    return qr(matrix)[1]


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. Only a small square ever reaches the SVD routine, which is slow on a GPU."""
    rows, columns = matrix.shape
    if rows >= 4 * columns and rows * columns > 2**12:
        basis, upper = qr(matrix)
        left, values, right = svd(upper)
        return basis @ left, values, right
    if columns >= 4 * rows and rows * columns > 2**12:
        left, values, right = svd(matrix.mT)
        return right.mT, values, left.mT
    try:
        left, values, right = namespace(matrix).linalg.svd(matrix, full_matrices=False)
    except (np.linalg.LinAlgError, RuntimeError):  # PyTorch raises the second.
        left, values, right = map(Place.of(matrix).upload, lapack.careful_svd(to_host(matrix)))
    return left, values, right


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors of the Hermitian part of a matrix."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh((matrix + adjoint(matrix)) * 0.5)
    return xp.flip(values, axis=-1), xp.flip(vectors, axis=-1)


def count(mask: Array) -> int:
    """How many entries are true: one read from the device."""
    return int(namespace(mask).count_nonzero(mask))
