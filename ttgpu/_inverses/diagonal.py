"""Least squares in variables, one change for each mode, that make LᴴL diagonal."""

import functools
import math
from collections.abc import Sequence

from .._backend.arrays import Array, adjoint, concat, quotient, real, reshape
from .._backend.contract import multilinear_product
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.linalg import svd
from .._backend.scaling import exp2, norm
from .._operators.operator import Operator
from .._operators.structure import has_diagonal_grams
from .._problem.equation import Equation
from .._transforms.prepared import Prepared, Reduced, kept
from .._transforms.variables import Variables
from .._transforms.whitening import whitened, whitening_seconds
from .inverse import Factorisation, Inverse

_SAFE = 1e-3  # the largest error of an inverse, which is the rate at which refinement converges


class Diagonal(Inverse):
    """Jacobi's preconditioner for LᴴL."""

    reads_gradient = True

    def __init__(self, variables: Variables) -> None:
        self.variables, operator = variables, variables.operator
        self.has_full_row_rank = variables.original.rows == operator.columns
        xp = operator.place.xp
        squares = real(operator.gram_diagonal())
        self.scales = quotient(1.0, xp.sqrt(xp.abs(squares)))  # one over the norm of each column

    def coordinates(self, rows: Array) -> Array:
        return rows * self.scales

    def preimage(self, coordinates: Array) -> Array:
        return coordinates * self.scales


class _Damped(Inverse):
    """One term and a damping, by the singular vectors of the factors, which serve any damping."""

    reads_gradient = True

    def __init__(self, prepared: Prepared) -> None:
        operator, place = prepared.operator, prepared.operator.place
        lefts, spectra, rights = zip(*_decompositions(prepared.reduced))
        values = place.as_real().ones(1)
        for mode, own in zip(operator.modes, spectra):
            own = place.as_real().put(own) * exp2(mode.log_norms[0])
            values = reshape(values[:, None] * own, -1)
        self.variables, self._values = Variables(operator), reshape(values, *operator.columns)
        self._lefts, self._into = list(map(place.put, lefts)), [None, *map(place.put, rights)]
        self._out_of = [None, *map(adjoint, self._into[1:])]
        self._scales = 1 / place.xp.sqrt(self._values**2 + prepared.damp**2)
        self.condition = math.hypot(float(values[0]), prepared.damp) / prepared.damp
        self.loss, self.growth = place.eps * self.condition, (norm(self._scales),) * 2

    def solutions(self, equations: Sequence[Equation]) -> Array:
        """From F itself. LᴴF would cost twice the digits."""
        rows = concat([each.rhs.row for each in equations])
        padded = reshape(rows, -1, *self.variables.operator.rows)
        rhs = padded[(slice(None), *(slice(left.shape[1]) for left in self._lefts))]
        rotated = multilinear_product(rhs, [None, *self._lefts]) * (self._values * self._scales)
        return self.preimage(reshape(rotated, len(equations), -1))

    def coordinates(self, rows: Array) -> Array:
        rotated = multilinear_product(reshape(rows, -1, *self._scales.shape), self._into)
        return reshape(rotated * self._scales, *rows.shape)

    def preimage(self, coordinates: Array) -> Array:
        rotated = reshape(coordinates, -1, *self._scales.shape) * self._scales
        return reshape(multilinear_product(rotated, self._out_of), *coordinates.shape)


@kept
def _decompositions(reduced: Reduced) -> list[tuple[Array, Array, Array]]:
    """Uᴴ, S over the factor's norm, and a square Vᴴ, for each mode."""
    modes, found = reduced.reduction.operator.modes, {}
    for mode in modes:
        if id(mode.factors[0]) not in found:
            missing = mode.place.zeros(max(mode.columns - mode.rows, 0), mode.columns)
            left, values, right = svd(concat([mode.dense().array[0, ...], missing]))
            # Not their own norm: that of a mode may be an estimate, which has to cancel later.
            values = values / (exp2(mode.log_norms[0]) or 1.0)
            found[id(mode.factors[0])] = adjoint(left[: mode.rows, :]), values, right
    return [found[id(mode.factors[0])] for mode in modes]


@kept
def jacobi(prepared: Prepared) -> Diagonal:
    return Diagonal(whitened(prepared))


@kept
def _if_exact(prepared: Prepared) -> Inverse | None:
    return jacobi(prepared) if jacobi(prepared).is_exact else None


@kept
def _damped(prepared: Prepared) -> Inverse | None:
    inverse = _Damped(prepared)
    return inverse if inverse.loss * inverse.condition < _SAFE else None


def _by_modes(operator: Operator, setup: float) -> Cost:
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
    least = _by_modes(operator, whitening_seconds(operator))
    closer = functools.partial(_cost_if_diagonal, prepared)
    return Cost(least.setup, least.step, bytes=least.bytes, closer=closer)


@kept
def _cost_if_diagonal(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    modes = zip(*(part.modes for part in operator.parts))
    if operator.terms > 1 and not all(map(has_diagonal_grams, modes)):
        return "the terms have no bases in common"
    return _by_modes(operator, whitening_seconds(operator) + 2 * operator.normal_seconds)


def _damped_cost(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    is_damped = 0 < prepared.damp < math.inf and not prepared.objective.penalties
    if operator.terms != 2 or not is_damped or operator.is_weighted or not operator.is_sum:
        return "it is for one term with a damping"
    is_kept = _decompositions in prepared.reduced.memo
    return _by_modes(operator, 0.0 if is_kept else whitening_seconds(operator) / 2)


DAMPED_TERM = Factorisation("SVD of each factor, damped", _damped_cost, _damped)
DIAGONALISATION = Factorisation("diagonalisation of LᴴL", _diagonal_cost, _if_exact)
