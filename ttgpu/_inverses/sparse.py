"""L as one sparse matrix, factorised on the host: itself if square, else LᴴL or L Lᴴ."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, to_host
from .._backend.caching import cached
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.place import Place
from .._backend.sparse.cholmod import cholesky_solver
from .._backend.sparse.dissection import dissection_cost, dissection_solver, widths_of
from .._backend.sparse.fill import forecast_fill
from .._backend.sparse.superlu import (
    BY_COLUMNS,
    Solve,
    factorised,
    has_pivots_on_diagonal,
    log_determinant,
    lu_cost,
)
from .._backend.threads import blas_threads
from .._operators import assembly
from .._operators.normal import sparse_normal
from .._operators.operator import Operator
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import Roundoff, is_clear
from .inverse import Factorisation, Inverse
from .solved import OfFullRowRank, OfNormalEquations

_SAFE = 1e-2  # the largest error of a solve, which is the rate at which refinement converges
_SMALL = 2**14  # entries of a matrix that is quick to analyse
_LEAST_FILL = 3  # times the entries of the matrix, which also covers the work of ordering it
_BELOW_GRID = 4  # the factor by which missing couplings commonly make an LU cheaper than a grid's
_TRUST = 3  # the most that a grid may raise the least cost by, in case they make it far cheaper


@cached
def sparse_matrix(prepared: Prepared) -> Any:
    return prepared.operator.sparse_matrix()


@cached
def _square_matrix(prepared: Prepared) -> Any:
    matrix = sparse_matrix(prepared)
    if matrix.shape[0] == matrix.shape[1]:
        return matrix
    return sparse_normal(matrix.T.conj() if prepared.operator.is_wide else matrix)


@cached
def _by_factorisation(prepared: Prepared) -> Inverse | None:
    operator, matrix = prepared.operator, _square_matrix(prepared)
    is_product = operator.equations != operator.unknowns
    sizes = np.sqrt(abs(matrix.diagonal())) if is_product else abs(matrix).sum(axis=1)
    if not sizes.all() or (
        operator.equations > operator.unknowns and _has_cancelled(prepared, sizes)
    ):
        return None
    if (solve := cholesky_solver(matrix)) is None and (grid := _cheapest_lu(prepared).grid):
        solve = dissection_solver(matrix, *grid)
        if (inverse := solve and _checked(prepared, solve, sizes)) and inverse.is_exact:
            return inverse
        solve = inverse = None  # It needs pivots from outside its fronts.
    solve = solve or _scaled_lu(matrix, 1 / sizes, is_product)
    return solve and _checked(prepared, solve, sizes)


def _has_cancelled(prepared: Prepared, lengths: np.ndarray) -> bool:
    """Whether a column is mere roundoff, which scaling would take for a signal in small units."""
    roundoff = Roundoff(prepared, Preconditioner(prepared.operator)).of_columns
    return not is_clear(lengths, to_host(roundoff)).all()


def _checked(prepared: Prepared, solve: Solve, sizes: np.ndarray) -> Inverse | None:
    operator, matrix = prepared.operator, _square_matrix(prepared)
    solver = functools.partial(_of_rows, solve, operator.place)
    is_product = operator.equations != operator.unknowns
    with np.errstate(all="ignore"):
        if operator.equations > operator.unknowns:
            inverse: Inverse = OfNormalEquations(
                operator,
                solver,
                operator.place.put(sizes),
                functools.partial(log_determinant, matrix),
            )
        else:
            inverse = OfFullRowRank(operator, solver)
        # Even a rough LU of a square system is the best answer that roundoff allows.
        is_usable = inverse.is_exact if is_product else math.isfinite(inverse.growth[0])
    # A kernel shows as an eigenvalue of the size of the roundoff, which grows in long sums.
    summands = sparse_matrix(prepared).nnz / operator.unknowns
    is_usable &= inverse.condition**2 * operator.place.eps * math.sqrt(summands) < _SAFE
    return inverse if is_usable else None


def _scaled_lu(matrix: Any, rows: np.ndarray, is_product: bool) -> Solve | None:
    columns = rows if is_product else np.ones_like(rows)  # Pivoting is blind to their scales.
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    scaled = scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    if (lu := factorised(scaled, is_definite=is_product)) is None:
        return None
    return lambda rhs: lu.solve(rhs * rows[:, None]) * columns[:, None]


def _of_rows(solve: Solve, place: Place, rows: Array) -> Array:
    with blas_threads(1):  # The blocks of a sparse factor are too small to share.
        return place.put(solve(to_host(rows).T).T)


def _cost(prepared: Prepared) -> Forecast:
    """From the shape alone."""
    operator = prepared.operator
    if operator.is_matrix_free:
        return "a factor is known only by its products"
    size = bounded(min(operator.equations, operator.unknowns))
    least = lu_cost(operator.place, size, _LEAST_FILL * size, 0)
    calls = seconds(operator.place.host(), 300 + 50 * len(operator.columns))
    refined = functools.partial(_cost_from_factors, prepared)
    return Cost(calls + least.setup, least.step, bytes=least.bytes, refined=refined)


def _cost_from_factors(prepared: Prepared) -> Forecast:
    operator, place = prepared.operator, prepared.operator.place
    counts = [assembly.nonzeros(part.links) for part in operator.parts]
    nonzeros = sum(counts)
    if 2 * nonzeros > bounded(operator.equations * operator.unknowns) > _SMALL:
        return "L is not sparse"
    setup = sum(assembly.assembly_seconds(part.links, place) for part in operator.parts)
    size, long = _sizes(prepared)
    width = min(nonzeros / long, size)  # of a row, and so at least of a front
    if size < long:
        setup += seconds(place.host(), entries=4 * nonzeros * width)
    if size < long and not operator.is_wide:
        # The long rows of one part fill LᴴL, however many short ones the others add.
        parts = zip(counts, operator.parts)
        widths = (count / bounded(part.equations) for count, part in parts if count >= size)
        width = max(widths, default=width)
        nonzeros = max(nonzeros, size * width)
    least = _least_by_superlu(place, size, width, nonzeros)
    needed = least.bytes + 4 * nonzeros * (place.itemsize + 4)
    # The fill on a grid of three modes or more is so large that it is seldom worth forecasting.
    setup += min(max(_grid_seconds(operator) / _BELOW_GRID, least.setup), _TRUST * least.setup)
    return Cost(setup, least.step, bytes=needed, refined=lambda: _cheapest_lu(prepared).cost)


def _grid_seconds(operator: Operator) -> float:
    """Of a dissection, if only neighbours were coupled, in the modes that have entries enough."""
    shape = _grid_shape(operator)
    modes = zip(*(part.modes for part in operator.parts))
    kinds = ([kind for mode in own for kind in mode.kinds] for own in modes)
    most = (max(k.nonzeros - np.count_nonzero(k.diagonal) for k in own) for own in kinds)
    widths = [1 if count >= size - 1 > 1 else 0 for count, size in zip(most, shape)]
    return dissection_cost(operator.place, shape, widths).setup


def _least_by_superlu(place: Place, size: float, width: float, nonzeros: float) -> Cost:
    """With the forecast of its fill."""
    least = lu_cost(place, size, min(_LEAST_FILL * width, size / 2) * size, size * width**2 / 3)
    return replace(least, setup=least.setup + seconds(place.host(), 600, entries=100 * nonzeros))


class _Choice(NamedTuple):
    cost: Cost
    grid: tuple[tuple[int, ...], list[int]] | None = None  # its shape and widths, to be dissected


@cached
def _cheapest_lu(prepared: Prepared) -> _Choice:
    operator, place = prepared.operator, prepared.operator.place
    matrix, (size, long) = _square_matrix(prepared), _sizes(prepared)
    choices = []
    if has_pivots := size < long or has_pivots_on_diagonal(matrix):
        shape = _grid_shape(operator)
        grid = shape, widths_of(matrix, shape)
        choices.append(_Choice(dissection_cost(place, *grid), grid))
    least = _least_by_superlu(place, size, matrix.nnz / size, matrix.nnz)
    if not choices or choices[0].cost.setup > least.setup:
        fill, more = forecast_fill(matrix), 1 if has_pivots else BY_COLUMNS
        entries = more * max(fill.entries, matrix.nnz / 2)
        choices.append(_Choice(lu_cost(place, size, entries, more**2 * fill.multiplications)))
    return min(choices, key=lambda choice: choice.cost.setup)


def _grid_shape(operator: Operator) -> tuple[int, ...]:
    """The rows of several parts form no grid."""
    rows = (operator.equations,) if operator.parts[1:] else operator.rows
    return rows if operator.is_wide else operator.columns


def _sizes(prepared: Prepared) -> list[float]:
    return sorted(map(bounded, (prepared.operator.equations, prepared.operator.unknowns)))


SPARSE_LU = Factorisation("sparse LU", _cost, _by_factorisation)
