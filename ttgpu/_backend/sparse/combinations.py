"""LU factorisations of many combinations Σₚ wₚ Aₚ of a few sparse matrices, on the host.

The matrices are laid out once on the union of their patterns. A combination is then one
product with their entries.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from ..arrays import total
from ..caching import cached_property
from ..forecast import Cost, seconds
from ..place import HOST, Place
from . import cholmod
from .fill import forecast_fill
from .superlu import BY_COLUMNS, Solve, factorised, has_pivots_on_diagonal, lu_cost

_SOLVES = 10  # for each factorisation, by which a band and SuperLU are compared


class _Layout(NamedTuple):
    """The matrices with rows and columns in `order`, as CSC."""

    order: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    entries: np.ndarray  # (matrices, nonzeros)

    def values(self, weights: np.ndarray) -> np.ndarray:
        if np.isrealobj(weights) or np.iscomplexobj(self.entries):
            return weights @ self.entries
        # NumPy would first copy the entries as complex numbers.
        pairs = self.entries.T @ np.stack([weights.real, weights.imag], axis=1)
        return pairs.view(np.result_type(pairs, np.complex64))[:, 0]

    def combined(self, weights: np.ndarray) -> Any:
        shape = (len(self.order),) * 2
        return scipy.sparse.csc_array((self.values(weights), self.indices, self.indptr), shape)

    def reordered(self, order: np.ndarray) -> "_Layout":
        """Of a layout in the given order."""
        numbers = np.arange(1, len(self.indices) + 1)
        moved = scipy.sparse.csc_array(
            (numbers, np.argsort(order).astype(np.intc)[self.indices], self.indptr),
            (len(order),) * 2,
        )[:, order]
        moved.sort_indices()
        return _Layout(order, moved.indices, moved.indptr, self.entries[:, moved.data - 1])

    @property
    def columns(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.order)), np.diff(self.indptr))


class Combinations:
    def __init__(self, matrices: Sequence[Any]) -> None:
        self._given = given = _on_union([matrix.tocsc() for matrix in matrices])
        generic = abs(given.combined(1.0 + np.arange(len(matrices))))
        self._band_order = scipy.sparse.csgraph.reverse_cuthill_mckee(generic + generic.T, True)
        places = np.argsort(self._band_order)
        self._width = int(abs(places[given.indices] - places[given.columns]).max(initial=0))
        fill, more = forecast_fill(generic), 1 if has_pivots_on_diagonal(generic) else BY_COLUMNS
        self._fill = more * max(fill.entries, generic.nnz / 2), more**2 * fill.multiplications
        self._is_banded = self._band_cost(HOST).seconds < self._sparse_cost(HOST).seconds

    def cost(self, place: Place) -> Cost:
        """Of one factorisation in this precision. Its step is the solve of one column."""
        return (self._band_cost if self._is_banded else self._sparse_cost)(place.host())

    def solver(self, weights: np.ndarray) -> Solve | None:
        """None if the combination is singular."""
        if self._is_banded:
            return self._by_band(weights)
        matrix = self._given.combined(weights)
        if self._suits_cholmod and (solve := cholmod.cholesky_solver(matrix)):
            return solve
        return None if (lu := factorised(matrix)) is None else lu.solve

    @property
    def _suits_cholmod(self) -> bool:
        """It gains on the arithmetic alone, and gives up the other cores."""
        arithmetic = lu_cost(HOST, 0, 0, self._fill[1]).setup
        return cholmod.is_installed() and 4 * arithmetic > self._sparse_cost(HOST).setup

    def _sparse_cost(self, place: Place) -> Cost:
        cost = lu_cost(place, len(self._given.order), *self._fill)
        return Cost(0.7 * cost.setup, cost.step / 2, _SOLVES, cost.bytes)

    def _band_cost(self, place: Place) -> Cost:
        n, width = len(self._given.order), self._width
        setup = seconds(place, 30, 5 * n * width**2, n * (40 + 12 * width))
        solve = seconds(place, 10, entries=n * (30 + 2 * width))
        return Cost(setup, solve, _SOLVES, n * (3 * width + 1) * place.itemsize)

    @cached_property
    def _band(self) -> _Layout:
        return self._given.reordered(self._band_order)

    def _by_band(self, weights: np.ndarray) -> Solve | None:
        layout, width = self._band, self._width
        values = layout.values(weights)
        band = np.zeros((len(layout.order), 3 * width + 1), values.dtype)
        band.ravel()[self._places_in_band] = values
        gbtrf, gbtrs = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        packed, pivots, failure = gbtrf(band.T, width, width, overwrite_ab=True)

        def solve(columns: np.ndarray) -> np.ndarray:
            own = pivots.copy()  # SciPy shifts them in place, so threads must not share them.
            return gbtrs(packed, width, width, columns, own, overwrite_b=True)[0]

        return None if failure else functools.partial(_in_given_order, solve, layout.order)

    @cached_property
    def _places_in_band(self) -> np.ndarray:
        """In LAPACK's storage, whose first `width` rows are room for pivoting."""
        return 3 * self._width * self._band.columns + 2 * self._width + self._band.indices


def _on_union(matrices: list[Any]) -> _Layout:
    size = matrices[0].shape[0]
    patterns = (
        scipy.sparse.csc_array((np.ones(a.nnz), a.indices, a.indptr), a.shape) for a in matrices
    )
    union = total(patterns).sorted_indices()

    def keys(matrix: Any) -> np.ndarray:
        return (
            np.repeat(np.arange(size, dtype=np.int64) * size, np.diff(matrix.indptr))
            + matrix.indices
        )

    entries, every = np.zeros((len(matrices), union.nnz), np.result_type(*matrices)), keys(union)
    for row, matrix in zip(entries, matrices):
        row[np.searchsorted(every, keys(matrix))] = matrix.data
    return _Layout(
        np.arange(size), union.indices.astype(np.intc), union.indptr.astype(np.intc), entries
    )


def _in_given_order(solve: Solve, order: np.ndarray, columns: np.ndarray) -> np.ndarray:
    solved = solve(np.take(columns.T, order, axis=1).T).T
    rows = np.empty_like(solved)
    rows[:, order] = solved
    return rows.T
