"""The factors of a mode as multiples of a few matrices: a Laplacian's are all A or I."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, Matrix, reshape, stack, to_host
from .._backend.place import Place
from .modes import DenseMode, Mode


@dataclass(frozen=True)
class Distinct:
    """factors[i] = Σₚ coefficients[i, p] · matrices[p], with one non-zero for each i."""

    matrices: list[Matrix]
    on_host: list[Any]  # as CSR
    coefficients: np.ndarray

    @classmethod
    def of(cls, mode: Mode) -> "Distinct":
        matrices: list[Matrix] = []
        on_host: list[Any] = []
        table = np.zeros((mode.terms, mode.terms), mode.place.precision)
        for i, factor in enumerate(mode.factors):
            own = scipy.sparse.csr_array(to_host(factor))
            own = own if own.has_sorted_indices else own.sorted_indices()
            if (found := _among(own, on_host)) is None:
                found = len(matrices), 1.0
                matrices.append(factor)
                on_host.append(own)
            table[i, found[0]] = found[1]
        return cls(matrices, on_host, table[:, : len(matrices)])

    def in_terms_of(self, other: "Distinct") -> "Distinct | None":
        """The same factors through the matrices of another mode, if it has just these."""
        places = [_among(matrix, other.on_host) for matrix in self.on_host]
        if None in places or len(places) != len(other.matrices):
            return None
        change = np.zeros((len(places),) * 2, self.coefficients.dtype)
        for p, (q, ratio) in enumerate(filter(None, places)):
            change[p, q] = ratio
        return Distinct(other.matrices, other.on_host, self.coefficients @ change)

    def mode_of(self, images: list[Array]) -> DenseMode:
        """The mode in which each matrix has become its small dense image."""
        mixed = Place.of(images[0]).put(self.coefficients) @ reshape(stack(images), len(images), -1)
        return DenseMode(reshape(mixed, -1, *images[0].shape))


def _among(matrix: Any, others: list[Any]) -> tuple[int, complex] | None:
    """The number of the one of which `matrix` is a multiple, and the ratio."""
    for number, other in enumerate(others):
        if matrix.shape != other.shape or matrix.nnz != other.nnz or not other.data.any():
            continue
        pivot = np.argmax(abs(other.data))
        ratio = matrix.data[pivot] / other.data[pivot]
        slack = 4 * np.finfo(matrix.dtype).eps * abs(matrix.data)
        if (
            np.array_equal(matrix.indptr, other.indptr)
            and np.array_equal(matrix.indices, other.indices)
            and np.all(abs(matrix.data - ratio * other.data) <= slack)
        ):
            return number, ratio
    return None
