"""Least squares in variables, one change for each mode, that make LᴴL diagonal."""

import functools

from .._backend.arrays import Array, quotient, real
from .._backend.caching import kept
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._operators.structure import has_diagonal_grams
from .._transforms.prepared import Prepared
from .._transforms.rank import Roundoff, is_clear
from .._transforms.variables import Variables
from .._transforms.whitening import whitened, whitening_seconds
from .inverse import Factorisation, Inverse


class Diagonal(Inverse):
    """Jacobi's preconditioner for LᴴL."""

    reads_gradient = True

    def __init__(self, prepared: Prepared, variables: Variables) -> None:
        self.variables, operator = variables, variables.operator
        self.has_full_row_rank = variables.original.rows == operator.columns
        xp = operator.place.xp
        squares = real(Normal(operator).diagonal())
        lengths = xp.sqrt(xp.abs(squares))
        if not operator.is_matrix_free:
            lengths = xp.where(
                is_clear(lengths, Roundoff(prepared, variables).of_columns), lengths, 0.0
            )
        self.scales = quotient(1.0, lengths)

    def coordinates(self, rows: Array) -> Array:
        return rows * self.scales

    def preimage(self, coordinates: Array) -> Array:
        return coordinates * self.scales


@kept
def jacobi(prepared: Prepared) -> Diagonal:
    return Diagonal(prepared, whitened(prepared))


@kept
def _if_exact(prepared: Prepared) -> Inverse | None:
    return jacobi(prepared) if jacobi(prepared).is_exact else None


def cost_by_modes(operator: Operator, setup: float) -> Cost:
    size, place = bounded(operator.unknowns), operator.place
    solve = seconds(place, 20, 2 * size * sum(operator.columns), 4 * size)
    held = 8 * size + operator.dense_workspace + 4 * operator.terms * operator.dense_entries
    return Cost(setup, solve, bytes=bounded(held) * place.itemsize)


def _diagonal_cost(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    if operator.is_weighted or not operator.is_sum or any(m.stays_as_it_is for m in operator.modes):
        return "it needs dense factors, and weights of rank one"
    if operator.terms > 1 and prepared.is_square:
        return "the system is square"
    least = cost_by_modes(operator, whitening_seconds(operator))
    closer = functools.partial(_cost_if_diagonal, prepared)
    return Cost(least.setup, least.step, bytes=least.bytes, closer=closer)


@kept
def _cost_if_diagonal(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    modes = zip(*(part.modes for part in operator.parts))
    if operator.terms > 1 and not all(map(has_diagonal_grams, modes)):
        return "the terms have no bases in common"
    return cost_by_modes(operator, whitening_seconds(operator) + 2 * Normal(operator).seconds)


DIAGONALISATION = Factorisation("diagonalisation of LᴴL", _diagonal_cost, _if_exact)
