"""Pencils that are diagonal in every mode: a solve is one division between changes of basis."""

import numpy as np

from .._backend.arrays import Array, namespace
from .._backend.contract import summed_outer
from .._backend.scaling import norm
from .._operators.factors import along_each
from .._transforms.preconditioner import Preconditioner
from .._transforms.rank import is_clear
from .diagonal import Diagonalised
from .pencil import Form, Pencil, are_rotations, bases_of, roundoff_of_eigenvalues

_ROUNDOFF = 100  # times eps, that the eigenvectors may leave of a factor
_CANCELLED = 1e-8  # what is left of the entries that a zero eigenvalue is summed from


class Spectral(Diagonalised):
    """With zero eigenvalues it is the pseudo-inverse, provided that the bases are orthonormal.
    They need not be, so the coordinates of a residual are its own entries."""

    reads_gradient = has_lost_values = False

    def __init__(
        self, preconditioner: Preconditioner, pencils: list[Pencil], forms: list[Form]
    ) -> None:
        place = preconditioner.operator.place
        values = summed_outer(list(map(_diagonals, pencils, forms)))
        sizes = abs(values)
        is_regular = is_clear(sizes, roundoff_of_eigenvalues(pencils, forms))
        self.nullity = int(np.count_nonzero(~is_regular))
        self.has_full_row_rank = not self.nullity
        if self.nullity:
            # Beside huge entries, an eigenvalue can be lost that is not small beside its own.
            own = summed_outer(list(map(_magnitudes, pencils, forms)))
            self.has_lost_values = bool(np.any(~is_regular & (sizes > _CANCELLED * own)))
        if self.nullity and is_regular.any():
            self.condition = float(sizes.max() / sizes[is_regular].min())
        reciprocals = np.divide(1, values, np.zeros_like(values), where=is_regular)
        super().__init__(preconditioner, place.put(reciprocals), *bases_of(forms, place))
        if self.has_full_row_rank and are_rotations(preconditioner, pencils, forms):
            self.growth = (norm(self.scales, strict=False),) * 2
            self.loss = _ROUNDOFF * place.eps * float(sizes.max() / sizes.min())

    def coordinates(self, rows: Array) -> Array:
        if not self.nullity:
            return rows
        xp = namespace(rows)
        return along_each(self._out_of, xp.where(self.scales == 0, 0, along_each(self._into, rows)))

    def preimage(self, coordinates: Array) -> Array:
        return along_each(self._out_of, super().coordinates(coordinates))

    def _noise(self) -> Array:
        return self.coordinates(super()._noise())


def _diagonals(pencil: Pencil, form: Form) -> np.ndarray:
    """Of the factors in these bases. Outside a pencil they are still definite wherever L is."""
    if pencil.factors is None:
        return pencil.diagonals(form.triangle)
    return np.sum(form.left.T * (pencil.factors @ form.right), axis=1)


def _magnitudes(pencil: Pencil, form: Form) -> np.ndarray:
    """The same, if nothing cancelled."""
    sums = np.sum(abs(form.left.T) * (abs(pencil.other) @ abs(form.right)), axis=0)
    return abs(pencil.coefficients[:, :1]) + abs(pencil.coefficients[:, 1:]) * sums
