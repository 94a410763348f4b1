"""The factors of a mode as multiples of a few matrices: a Laplacian's are all A or I."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, Matrix, is_sparse, reshape, stack, to_host
from .._backend.caching import cached_property
from .._backend.foreign.matrices import is_matrix_free
from .._backend.low_rank import LowRankUpdate
from .._backend.place import Place
from .._backend.random import fixed_noise


@dataclass(frozen=True)
class Distinct:
    """factors[i] = Σₚ coefficients[i, p] · matrices[p], with one non-zero for each i."""

    matrices: list[Matrix]
    coefficients: np.ndarray

    @classmethod
    def of(cls, factors: list[Matrix], copies: list[Matrix], place: Place) -> "Distinct":
        """`copies` are on the host. One that is known only by its products is equal to no other."""
        forms: list[_Form | None] = []
        matrices, found, contrasts = [], {}, np.full(len(factors), np.nan)
        for factor, copy in zip(factors, copies):
            if id(factor) in found:
                continue
            form = _Form.of(copy)
            if form is None or (known := form.among(forms, contrasts)) is None:
                known, contrasts[len(forms)] = (len(forms), 1.0), form.contrast if form else np.nan
                matrices.append(factor)
                forms.append(form)
            found[id(factor)] = known
        coefficients = np.zeros((len(factors), len(matrices)), place.precision)
        for i, (number, ratio) in enumerate(found[id(factor)] for factor in factors):
            coefficients[i, number] = ratio
        return cls(matrices, coefficients)

    @cached_property
    def on_host(self) -> list[Any]:
        """As CSR, without any update of low rank."""
        return list(map(_compressed, self.matrices))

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
        return Distinct([matrix.conj() for matrix in self.host_matrices], self.coefficients.conj())

    def in_terms_of(self, other: "Distinct") -> "Distinct | None":
        """The same factors through the matrices of another mode, if it has just these."""
        count = len(other.matrices)
        matrices = [*other.matrices, *self.matrices]
        both = Distinct.of(
            matrices, [*other.host_matrices, *self.host_matrices], Place.of(self.coefficients)
        )
        if not len(self.matrices) == len(both.matrices) == count:
            return None
        return Distinct(other.matrices, self.coefficients @ both.coefficients[count:])

    def factors_from(self, images: list[Array]) -> Array:
        """The stacked factors, once each matrix has become its small dense image."""
        mixed = Place.of(images[0]).put(self.coefficients) @ reshape(stack(images), len(images), -1)
        return reshape(mixed, -1, *images[0].shape)


class _Form(NamedTuple):
    """A matrix on the host, in the parts by which it is compared."""

    layout: tuple[Any, ...]
    entries: np.ndarray
    update: tuple[np.ndarray, np.ndarray]
    pivot: int  # the place of the largest entry
    contrast: float  # which its multiples share

    @classmethod
    def of(cls, factor: Matrix) -> "_Form | None":
        if isinstance(factor, LowRankUpdate) or is_sparse(factor):
            own = _compressed(factor)
            layout, entries = (own.shape, own.indptr, own.indices), own.data
        elif is_matrix_free(factor):
            return None
        else:
            own, layout, entries = factor, (factor.shape, (), ()), factor.ravel()
        if not (whole := (sizes := abs(entries)).sum()):
            return None
        pivot = int(sizes.argmax())
        return cls(layout, entries, _update_of(factor, own), pivot, whole / sizes[pivot])

    def among(
        self, forms: list["_Form | None"], contrasts: np.ndarray
    ) -> tuple[int, complex] | None:
        """The number of the one of which it is a multiple, and the ratio."""
        slack = np.finfo(self.entries.dtype).eps ** 0.5 * self.contrast
        for number in np.flatnonzero(abs(contrasts - self.contrast) <= slack).tolist():
            if (other := forms[number]) and all(map(np.array_equal, self.layout, other.layout)):
                ratio = self.entries[other.pivot] / other.entries[other.pivot]
                update = ratio * other.update[0], other.update[1]
                is_close = _are_close(self.entries, ratio * other.entries)
                if is_close and _have_same_product(self.update, update):
                    return number, ratio
        return None


def _compressed(factor: Matrix) -> Any:
    own = scipy.sparse.csr_array(factor.A if isinstance(factor, LowRankUpdate) else to_host(factor))
    return own if own.has_sorted_indices else own.sorted_indices()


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
