"""A square system by a Schur form in each mode: exact for pencils, and otherwise near L."""

import functools
import math

import numpy as np

from .._backend.arrays import Array, namespace
from .._backend.caching import cached
from .._backend.dense.contract import summed_outer
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.scaling import norm
from .._operators.costs import dense_entries
from .._operators.factors import along_each, dense_product_seconds
from .._operators.operator import Operator
from .._transforms.balancing import balanced
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import is_clear
from .diagonal import Diagonalised
from .inverse import SAFE, Factorisation, Inverse
from .pencil import (
    ROUNDOFF_OF_FORMS,
    Form,
    Pencil,
    are_rotations,
    bases_of,
    form_seconds,
    forms_of,
    pencils_of,
    roundoff_of_eigenvalues,
)
from .triangular import Triangular

_MOST_PASSES = 50  # for each mode
_CANCELLED = 1e-8  # what is left of the entries that a zero eigenvalue is summed from


class Spectral(Diagonalised):
    """With zero eigenvalues it is the pseudo-inverse, provided that the bases are orthonormal.
    They need not be, so the coordinates of a residual are its own entries."""

    reads_gradient = has_lost_values = False

    def __init__(
        self, preconditioner: Preconditioner, pencils: list[Pencil], forms: list[Form]
    ) -> None:
        place = preconditioner.operator.place
        values = summed_outer(list(map(Pencil.in_form, pencils, forms)))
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
            self.loss = ROUNDOFF_OF_FORMS * place.eps * float(sizes.max() / sizes.min())

    def coordinates(self, rows: Array) -> Array:
        if not self.nullity:
            return rows
        xp = namespace(rows)
        return along_each(self._out_of, xp.where(self.scales == 0, 0, along_each(self._into, rows)))

    def preimage(self, coordinates: Array) -> Array:
        return along_each(self._out_of, super().coordinates(coordinates))

    def _noise(self) -> Array:
        return self.coordinates(super()._noise())


def _magnitudes(pencil: Pencil, form: Form) -> np.ndarray:
    """The diagonals of the factors in these bases, if nothing cancelled."""
    sums = np.sum(abs(form.left.T) * (abs(pencil.other) @ abs(form.right)), axis=0)
    return abs(pencil.coefficients[:, :1]) + abs(pencil.coefficients[:, 1:]) * sums


@cached
def separable_inverse(prepared: Prepared) -> Inverse | None:
    """In the problem's own variables. None if it is singular, or too defective to be quick."""
    inverse = _by_forms(Preconditioner(prepared.operator))
    passes = inverse.most_passes if isinstance(inverse, Triangular) else 0
    is_slow = passes > _MOST_PASSES * len(prepared.operator.columns)
    return None if inverse is None or inverse.nullity or is_slow else inverse


def separable_cost(prepared: Prepared, *, if_exact: bool = False) -> Forecast:
    if not prepared.is_square or not prepared.operator.is_sum:
        return "it is for a square sum of terms"
    least = _cost(prepared.operator, is_examined=False)
    refined = functools.partial(_cost_from_structure, prepared, if_exact)
    return Cost(least.setup, least.step, bytes=least.bytes, refined=refined)


@cached
def _exact_inverse(prepared: Prepared) -> Inverse | None:
    """A Hermitian pencil is blind to the scales of its rows, and seldom needs balancing."""
    modes = prepared.operator.modes
    if all(mode.is_hermitian for mode in modes) and not all(mode.has_identity for mode in modes):
        inverse = _by_forms(Preconditioner(prepared.operator), if_diagonal=True)
        if inverse and inverse.is_exact and inverse.defect < SAFE**2 * math.sqrt(inverse.rank):
            return inverse
    preconditioner = balanced(prepared)
    inverse = None if preconditioner is None else _by_forms(preconditioner)
    return inverse if inverse and inverse.is_exact else None


def _by_forms(preconditioner: Preconditioner, *, if_diagonal: bool = False) -> Inverse | None:
    if (pencils := pencils_of(preconditioner.operator)) is None:
        return None
    if if_diagonal and not all(pencil.is_definite for pencil in pencils):
        return None
    forms = forms_of(pencils)
    if any(form.triangle.ndim == 2 for form in forms):
        inverse = Triangular(preconditioner, pencils, forms)
        return None if inverse.nullity else inverse
    spectral = Spectral(preconditioner, pencils, forms)
    is_normal = preconditioner.is_trivial and all(form.is_unitary for form in forms)
    is_true = is_normal and not spectral.has_lost_values
    return spectral if is_true or not spectral.nullity else None


def _cost_from_structure(prepared: Prepared, if_exact: bool) -> Forecast:
    for j, mode in enumerate(prepared.operator.modes):
        if if_exact and mode.span > 2:
            return f"the factors of mode {j} are no combinations of two matrices"
    return _cost(prepared.operator, is_examined=True)


def _cost(operator: Operator, *, is_examined: bool) -> Cost:
    """Until they are examined, the modes count as Hermitian, and as equal if their sizes are."""
    place, size, held = operator.place, bounded(operator.unknowns), dense_entries(operator)
    setup, solve, seen = 0.0, seconds(place, 10, entries=3 * size), set()
    for mode in operator.modes:
        n, is_diagonalised = mode.columns, not is_examined or mode.is_hermitian
        key = n, is_examined and mode.signature  # Equal modes share their form.
        setup += seconds(place.host(), 200, entries=10 * operator.terms * n**2)
        setup += form_seconds(place, n, is_diagonalised) * (key not in seen)
        solve += 2 * dense_product_seconds(place, n, n, size / n)
        solve += 0 if is_diagonalised else seconds(place, n, (n + 500) * size, 10 * size)
        seen.add(key)
    entries = 10 * size + (2 * operator.terms + 8) * held
    return Cost(setup, solve, bytes=entries * place.itemsize)


SCHUR = Factorisation(
    "Schur form of each mode",
    functools.partial(separable_cost, if_exact=True),
    _exact_inverse,
    takes_kernel=True,
)
