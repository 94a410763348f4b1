"""Inverses that change the basis of each mode, scale, and change back."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._backend.arrays import Array, quotient, read, real, reshape, to_host
from .._backend.caching import cached
from .._backend.dense.contract import summed_outer
from .._backend.forecast import UNNOTICED, Cost, Forecast, bounded, seconds
from .._backend.scaling import norm
from .._operators.costs import dense_entries, product_entries
from .._operators.factors import Factor, Identity, along_each
from .._operators.gram import gram_operator
from .._operators.modes import Mode
from .._operators.normal import Normal
from .._operators.objective import sum_of_operators
from .._operators.operator import Operator
from .._operators.structure import has_diagonal_grams
from .._transforms.preconditioner import Change, Preconditioner
from .._transforms.prepared import Prepared, Reduced
from .._transforms.rank import Roundoff, is_clear
from .._transforms.whitening import whitened, whitening_seconds
from .inverse import SAFE, Covariance, Factorisation, Inverse
from .pencil import (
    ROUNDOFF_OF_FORMS,
    Form,
    Pencil,
    are_rotations,
    bases_of,
    form_seconds,
    forms_of,
    pencils_of,
)


class Diagonalised(Inverse):
    """L⁺ = V S Uᴴ, or from the gradient (LᴴL)⁺ = V S² Vᴴ. U and V are Kronecker products, and no
    factors stand for the identity."""

    reads_gradient = True

    def __init__(
        self,
        preconditioner: Preconditioner,
        scales: Array,
        into: Sequence[Factor | None] = (),
        out_of: Sequence[Factor | None] = (),
    ) -> None:
        self.preconditioner, self.scales = preconditioner, reshape(scales, 1, -1)
        place, sizes = preconditioner.original.place, preconditioner.columns
        self._into, self._out_of = (
            [factor or Identity.of_size(size, place) for factor, size in zip(side, sizes)]
            for side in (into, out_of)
        )

    def coordinates(self, rows: Array) -> Array:
        return along_each(self._into, rows) * self.scales

    def preimage(self, coordinates: Array) -> Array:
        return along_each(self._out_of, coordinates * self.scales)

    def log_determinant(self) -> float:
        return -2 * float(np.log(abs(to_host(self.scales))).sum(dtype=float))

    def covariance(self, half_widths: list[int]) -> Covariance | None:
        return None if self._out_of else Covariance([0] * len(half_widths), self.scales**2)

    def without_bases(self) -> Inverse:
        if not self._out_of:
            return self
        changes = [Change(None if isinstance(b, Identity) else b.matrix) for b in self._out_of]
        return Diagonalised(Preconditioner(self.preconditioner.original, changes), self.scales)


def column_scales(prepared: Prepared, preconditioner: Preconditioner) -> Array:
    """That give each column of L unit norm, or zero for one that is lost in roundoff."""
    operator, xp = preconditioner.operator, preconditioner.operator.place.xp
    lengths = xp.sqrt(xp.abs(real(Normal(operator).diagonal())))
    if not operator.is_matrix_free:
        lengths = xp.where(
            is_clear(lengths, Roundoff(prepared, preconditioner).of_columns), lengths, 0.0
        )
    return quotient(1.0, lengths)


@cached
def jacobi(prepared: Prepared) -> Diagonalised:
    """Jacobi's preconditioner for LᴴL, whose bases are the whitened variables."""
    preconditioner = whitened(prepared)
    inverse = Diagonalised(preconditioner, column_scales(prepared, preconditioner))
    inverse.has_full_row_rank = preconditioner.original.rows == preconditioner.operator.columns
    return inverse


@cached
def _if_exact(prepared: Prepared) -> Inverse | None:
    """The eigenvectors of the blocks are the cheaper, but they square the condition number."""
    is_small = (
        prepared.operator.has_small_factors and whitening_seconds(prepared.operator) < UNNOTICED
    )
    if not is_small and (inverse := _by_pencils(prepared)) is not None:
        return inverse
    return (
        jacobi(prepared)
        if prepared.operator.has_small_factors and jacobi(prepared).is_exact
        else None
    )


@cached
def _latest_forms(reduced: Reduced) -> dict[Pencil, Form]:
    """They serve the next solve too, if only the weights of its penalties differ."""
    return {}


def _by_pencils(prepared: Prepared) -> Inverse | None:
    """Of the blocks of each part, not added up, so that these bases serve any weights of the
    parts."""
    operator = prepared.operator
    place, gram = operator.place, sum_of_operators(list(map(gram_operator, operator.parts)))
    with np.errstate(all="ignore"):  # The squares may be out of range.
        if not all(size < math.inf for mode in gram.modes for size in _sizes(mode)):
            return None
        # A mode whose blocks are all diagonal needs no basis.
        tables = {j: m.diagonals() for j, m in enumerate(gram.modes) if m.is_diagonal}
        others = [j for j in range(len(gram.modes)) if j not in tables]
        pencils = pencils_of(gram, others)
        if pencils is None or not all(pencil.is_definite for pencil in pencils):
            return None
        forms = forms_of(pencils, _latest_forms(prepared.reduced))
        tables |= {j: place.put(p.in_form(form)) for j, p, form in zip(others, pencils, forms)}
        values = real(summed_outer([tables[j] for j in sorted(tables)]))
        least, largest = read([place.xp.min(values), place.xp.max(values)])
        largest = max(largest, gram.typical_value)  # The terms may cancel.
        if not least > place.eps / SAFE**2 * largest:
            return None
        into, out_of = (
            [dict(zip(others, side)).get(j) for j in sorted(tables)]
            for side in bases_of(forms, place)
        )
        inverse = Diagonalised(Preconditioner(operator), values**-0.5, into, out_of)
        inverse.condition = math.sqrt(largest / least)
        if are_rotations(inverse.preconditioner, pencils, forms):
            inverse.growth, inverse.gain = (norm(inverse.scales),) * 2, least**-0.5
            inverse.loss = ROUNDOFF_OF_FORMS * place.eps * largest / least
        is_accurate = inverse.loss < SAFE or inverse.defect < SAFE**2 * math.sqrt(inverse.rank)
    inverse.has_full_row_rank = operator.equations == operator.unknowns
    return inverse if is_accurate and inverse.is_exact else None


def _sizes(mode: Mode) -> list[float]:
    return [norm(block, strict=False) for block in mode.factors]


def cost_by_modes(operator: Operator, setup: float) -> Cost:
    size, place = bounded(operator.unknowns), operator.place
    solve = seconds(place, 20, 2 * size * sum(operator.columns), 4 * size)
    held = 8 * size + product_entries(operator) + 4 * operator.terms * dense_entries(operator)
    return Cost(setup, solve, bytes=bounded(held) * place.itemsize)


def _diagonal_cost(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    if operator.is_weighted or not operator.is_sum or operator.is_matrix_free:
        return "it needs terms with matrices, and weights of rank one"
    if operator.terms > 1 and prepared.is_square:
        return "the system is square"
    least = cost_by_modes(operator, _forms_seconds(operator))
    refined = functools.partial(_cost_if_diagonal, prepared)
    return Cost(least.setup, least.step, bytes=least.bytes, refined=refined)


@cached
def _cost_if_diagonal(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    modes = range(len(operator.columns))
    if operator.terms > 1 and not all(has_diagonal_grams(operator, j) for j in modes):
        return "the terms have no bases in common"
    return cost_by_modes(operator, _forms_seconds(operator) + 2 * Normal(operator).seconds)


def _forms_seconds(operator: Operator) -> float:
    place, terms = operator.place, Normal(operator).terms
    return sum(
        form_seconds(place, m, by_eigenvectors=True)
        + seconds(place.host(), 60, entries=10 * terms * m**2)
        for j, m in enumerate(operator.columns)
        if not all(part.modes[j].is_sparse and part.modes[j].is_diagonal for part in operator.parts)
    )


DIAGONALISATION = Factorisation("diagonalisation of L^H L", _diagonal_cost, _if_exact)
