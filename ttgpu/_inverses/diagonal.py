"""Inverses that change the basis of each mode, scale, and change back."""

import functools
from collections.abc import Sequence

from .._backend.arrays import Array, quotient, real, reshape
from .._backend.caching import cached
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._operators.costs import dense_entries, product_entries
from .._operators.factors import Factor, along_each
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._operators.structure import has_diagonal_grams
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import Roundoff, is_clear
from .._transforms.whitening import whitened, whitening_seconds
from .inverse import Factorisation, Inverse


class Diagonalised(Inverse):
    """L⁺ = V S Uᴴ, or from the gradient (LᴴL)⁺ = V S² Vᴴ. U and V are Kronecker products, and no
    factors stand for the identity."""

    reads_gradient = True

    def __init__(
        self,
        preconditioner: Preconditioner,
        scales: Array,
        into: Sequence[Factor] = (),
        out_of: Sequence[Factor] = (),
    ) -> None:
        self.preconditioner, self.scales = preconditioner, reshape(scales, 1, -1)
        self._into, self._out_of = into, out_of

    def coordinates(self, rows: Array) -> Array:
        return along_each(self._into, rows) * self.scales

    def preimage(self, coordinates: Array) -> Array:
        return along_each(self._out_of, coordinates * self.scales)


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
    return jacobi(prepared) if jacobi(prepared).is_exact else None


def cost_by_modes(operator: Operator, setup: float) -> Cost:
    size, place = bounded(operator.unknowns), operator.place
    solve = seconds(place, 20, 2 * size * sum(operator.columns), 4 * size)
    held = 8 * size + product_entries(operator) + 4 * operator.terms * dense_entries(operator)
    return Cost(setup, solve, bytes=bounded(held) * place.itemsize)


def _diagonal_cost(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    if operator.is_weighted or not operator.is_sum or any(m.stays_as_it_is for m in operator.modes):
        return "it needs dense factors, and weights of rank one"
    if operator.terms > 1 and prepared.is_square:
        return "the system is square"
    least = cost_by_modes(operator, whitening_seconds(operator))
    refined = functools.partial(_cost_if_diagonal, prepared)
    return Cost(least.setup, least.step, bytes=least.bytes, refined=refined)


@cached
def _cost_if_diagonal(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    modes = zip(*(part.modes for part in operator.parts))
    if operator.terms > 1 and not all(map(has_diagonal_grams, modes)):
        return "the terms have no bases in common"
    return cost_by_modes(operator, whitening_seconds(operator) + 2 * Normal(operator).seconds)


DIAGONALISATION = Factorisation("diagonalisation of LᴴL", _diagonal_cost, _if_exact)
