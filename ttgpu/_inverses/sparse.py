"""L as one sparse matrix, factorised on the host: itself if square, else LᴴL or L Lᴴ."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, inner, real, to_host
from .._backend.caching import cached
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.place import Place
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._backend.sparse.cholmod import cholesky_solver
from .._backend.sparse.dissection import dissection_cost, dissection_solver, widths_of
from .._backend.sparse.fill import forecast_fill
from .._backend.sparse.superlu import BY_COLUMNS, Solve, factorised, has_pivots_on_diagonal, lu_cost
from .._backend.threads import blas_threads
from .._operators import assembly
from .._operators.normal import sparse_normal
from .._operators.operator import Operator
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import Roundoff, is_clear
from .inverse import Factorisation, Inverse

_SAFE = 1e-2  # the largest error of a solve, which is the rate at which refinement converges
_LEAST_FILL = 3  # times the entries of the matrix, which also covers the work of ordering it
_BELOW_GRID = 4  # the factor by which missing couplings commonly make an LU cheaper than a grid's
_TRUST = 3  # the most that a grid may raise the least cost by, in case they make it far cheaper


@cached
def sparse_matrix(prepared: Prepared) -> Any:
    return prepared.operator.sparse_matrix()


class _Square(Inverse):
    """Of a square L, or the X of least norm for a wide one."""

    has_full_row_rank = True

    def __init__(self, preconditioner: Preconditioner, solver: Solve) -> None:
        self.preconditioner, self._solver = preconditioner, solver
        self.nullity = preconditioner.operator.unknowns - preconditioner.operator.equations

    @property
    def rank(self) -> int:
        return self.preconditioner.operator.equations

    def coordinates(self, rows: Array) -> Array:
        return rows

    def preimage(self, coordinates: Array) -> Array:
        operator = self.preconditioner.operator
        solution = operator.place.put(self._solver(to_host(coordinates)))
        return operator.H.apply_dense(solution) if self.nullity else solution


class _Normal(Inverse):
    """The coordinates of r are Lᴴr itself. Refinement makes these the corrected seminormal
    equations (Björck, 1987), which lose no more digits than a QR would."""

    reads_gradient = True

    def __init__(self, preconditioner: Preconditioner, solver: Solve, lengths: np.ndarray) -> None:
        self.preconditioner, self._solver = preconditioner, solver
        # Lᴴr never has a part in a kernel, so only other noise can show one.
        noise = fixed_noise(preconditioner.operator.place.host(), 1, len(lengths))
        self.condition = norm(solver(noise * lengths) * lengths, strict=False) ** 0.5

    def coordinates(self, rows: Array) -> Array:
        return rows

    def preimage(self, coordinates: Array) -> Array:
        return self.preconditioner.operator.place.put(self._solver(to_host(coordinates)))

    def length(self, coordinates: Array) -> float:
        return math.sqrt(abs(float(real(inner(coordinates, self.preimage(coordinates))))))

    def _noise(self) -> Array:
        operator = self.preconditioner.operator
        return operator.H.apply_dense(fixed_noise(operator.place, 1, operator.equations))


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
        if (inverse := solve and _checked(operator, solve, sizes)) and inverse.is_exact:
            return inverse
        solve = inverse = None  # It needs pivots from outside its fronts.
    solve = solve or _scaled_lu(matrix, 1 / sizes, is_product)
    return solve and _checked(operator, solve, sizes)


def _has_cancelled(prepared: Prepared, lengths: np.ndarray) -> bool:
    """Whether a column is mere roundoff, which scaling would take for a signal in small units."""
    roundoff = Roundoff(prepared, Preconditioner(prepared.operator)).of_columns
    return not is_clear(lengths, to_host(roundoff)).all()


def _checked(operator: Operator, solve: Solve, sizes: np.ndarray) -> Inverse | None:
    preconditioner, solver = Preconditioner(operator), functools.partial(_of_rows, solve)
    is_product = operator.equations != operator.unknowns
    with np.errstate(all="ignore"):
        is_tall = operator.equations > operator.unknowns
        inverse = (
            _Normal(preconditioner, solver, sizes) if is_tall else _Square(preconditioner, solver)
        )
        # Even a rough LU of a square system is the best answer that roundoff allows.
        is_usable = inverse.is_exact if is_product else math.isfinite(inverse.growth[0])
    is_usable &= inverse.condition**2 * operator.place.eps < _SAFE
    return inverse if is_usable else None


def _scaled_lu(matrix: Any, rows: np.ndarray, is_product: bool) -> Solve | None:
    columns = rows if is_product else np.ones_like(rows)  # Pivoting is blind to their scales.
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    scaled = scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    if (lu := factorised(scaled, is_definite=is_product)) is None:
        return None
    return lambda rhs: lu.solve(rhs * rows[:, None]) * columns[:, None]


def _of_rows(solve: Solve, rows: np.ndarray) -> np.ndarray:
    with blas_threads(1):  # The blocks of a sparse factor are too small to share.
        return solve(rows.T).T


def _cost(prepared: Prepared) -> Forecast:
    """From the shape alone."""
    operator = prepared.operator
    if operator.is_matrix_free:
        return "a factor is known only by its products"
    size = bounded(min(operator.equations, operator.unknowns))
    least = lu_cost(operator.place, size, _LEAST_FILL * size, 0)
    calls = seconds(operator.place.host(), 300 + 50 * len(operator.modes))
    refined = functools.partial(_cost_from_factors, prepared)
    return Cost(calls + least.setup, least.step, bytes=least.bytes, refined=refined)


def _cost_from_factors(prepared: Prepared) -> Forecast:
    operator, place = prepared.operator, prepared.operator.place
    nonzeros, (size, long) = assembly.nonzeros(operator.links), _sizes(prepared)
    setup = assembly.assembly_seconds(operator.links, place)
    width = min(nonzeros / long, size)  # of a row, and so at least of a front
    if size < long:
        setup += seconds(place.host(), entries=4 * nonzeros * width)
    least = _least_by_superlu(place, size, width, nonzeros)
    needed = least.bytes + 4 * nonzeros * (place.itemsize + 4)
    # The fill on a grid of three modes or more is so large that it is seldom worth forecasting.
    setup += min(max(_grid_seconds(operator) / _BELOW_GRID, least.setup), _TRUST * least.setup)
    return Cost(setup, least.step, bytes=needed, refined=lambda: _cheapest_lu(prepared).cost)


def _grid_seconds(operator: Operator) -> float:
    """Of a dissection, if only neighbours were coupled, in the modes that have entries enough."""
    shape = _grid_shape(operator)
    most = (max(k.nonzeros - np.count_nonzero(k.diagonal) for k in m.kinds) for m in operator.modes)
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
