"""The factors of a mode as multiples of a few matrices: a Laplacian's are all A or I."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, Matrix, reshape, stack, to_host
from .._backend.low_rank import LowRankUpdate
from .._backend.place import Place
from .._backend.random import fixed_noise


@dataclass(frozen=True)
class Distinct:
    """factors[i] = Σₚ coefficients[i, p] · matrices[p], with one non-zero for each i."""

    matrices: list[Matrix]
    on_host: list[Any]  # as CSR, without any update of low rank
    coefficients: np.ndarray

    @classmethod
    def of(cls, factors: list[Matrix], place: Place) -> "Distinct":
        found = cls([], [], np.zeros((len(factors), len(factors)), place.precision))
        for i, factor in enumerate(factors):
            own = scipy.sparse.csr_array(
                factor.A if isinstance(factor, LowRankUpdate) else to_host(factor)
            )
            own = own if own.has_sorted_indices else own.sorted_indices()
            if (known := found._place_of(factor, own)) is None:
                known = len(found.matrices), 1.0
                found.matrices.append(factor)
                found.on_host.append(own)
            found.coefficients[i, known[0]] = known[1]
        return replace(found, coefficients=found.coefficients[:, : len(found.matrices)])

    @property
    def updates(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The U and V that each matrix has beside its sparse part."""
        return list(map(_update_of, self.matrices, self.on_host))

    @property
    def host_matrices(self) -> list[Any]:
        pairs = zip(self.matrices, self.on_host)
        return [whole if isinstance(whole, LowRankUpdate) else own for whole, own in pairs]

    @property
    def sizes(self) -> list[float]:
        """The mean sum of the moduli in a row of each, roughly."""
        parts = zip(self.on_host, self.updates)
        return [(abs(a.data).sum() + abs(u).sum(0) @ abs(v).max(0)) / len(u) for a, (u, v) in parts]

    @property
    def have_zero_column(self) -> list[bool]:
        parts = zip(self.on_host, self.updates)
        return [not (abs(a).sum(axis=0) + abs(v).sum(axis=1)).all() for a, (_, v) in parts]

    def conj(self) -> "Distinct":
        """On the host."""
        sides = ([matrix.conj() for matrix in side] for side in (self.host_matrices, self.on_host))
        return Distinct(next(sides), next(sides), self.coefficients.conj())

    def in_terms_of(self, other: "Distinct") -> "Distinct | None":
        """The same factors through the matrices of another mode, if it has just these."""
        places = list(map(other._place_of, self.matrices, self.on_host))
        if None in places or len(places) != len(other.matrices):
            return None
        change = np.zeros((len(places),) * 2, self.coefficients.dtype)
        for p, (q, ratio) in enumerate(filter(None, places)):
            change[p, q] = ratio
        return Distinct(other.matrices, other.on_host, self.coefficients @ change)

    def factors_from(self, images: list[Array]) -> Array:
        """The stacked factors, once each matrix has become its small dense image."""
        mixed = Place.of(images[0]).put(self.coefficients) @ reshape(stack(images), len(images), -1)
        return reshape(mixed, -1, *images[0].shape)

    def _place_of(self, whole: Matrix, matrix: Any) -> tuple[int, complex] | None:
        """The number of the one of which a matrix is a multiple, and the ratio."""
        u, v = _update_of(whole, matrix)
        for number, (other, (left, right)) in enumerate(zip(self.on_host, self.updates)):
            if matrix.shape != other.shape or matrix.nnz != other.nnz or not other.data.any():
                continue
            pivot = np.argmax(abs(other.data))
            ratio = matrix.data[pivot] / other.data[pivot]
            if (
                np.array_equal(matrix.indptr, other.indptr)
                and np.array_equal(matrix.indices, other.indices)
                and _are_close(matrix.data, ratio * other.data)
                and _have_same_product((u, v), (ratio * left, right))
            ):
                return number, ratio
        return None


def _update_of(whole: Matrix, matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(whole, LowRankUpdate):
        return whole.U, whole.V
    return np.zeros((matrix.shape[0], 0), matrix.dtype), np.zeros(
        (matrix.shape[1], 0), matrix.dtype
    )


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.all(abs(a - b) <= 4 * np.finfo(a.dtype).eps * abs(a)))


def _have_same_product(*updates: tuple[np.ndarray, np.ndarray]) -> bool:
    if not any(u.size for u, _ in updates):
        return True
    noise = fixed_noise(Place.of(updates[0][0]), len(updates[0][1]))
    a, b = (u @ (noise @ v.conj()) for u, v in updates)
    return bool(np.linalg.norm(a - b) <= 100 * np.finfo(a.dtype).eps * np.linalg.norm(a))
