"""What is true of a solution, found without ttgpu."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.linalg import norm

from ..gauntlet.race import along, norm_of_sum
from .operators import full, in_double


class Truth(NamedTuple):
    size: float  # ‖F‖
    residual: float
    normal: float | None  # ‖Lᴴr‖
    scale: float  # ‖L‖, or more
    length: float  # ‖X‖
    fit: float  # the distance from the best fit, over ‖F‖
    error: float | None  # relative, or None where the reference itself is not sure of X


@dataclass(frozen=True)
class Dense:
    """The minimiser of least norm, from the assembled matrix."""

    matrix: np.ndarray
    rhs: np.ndarray

    def about(self, train) -> Truth:
        matrix, x, (best, is_sure) = self.matrix, full(train).ravel(), self._minimiser
        r, size = self.rhs - matrix @ x, norm(self.rhs)
        least = norm(self.rhs - matrix @ best) + 1e-15 * norm(abs(matrix) @ abs(best))
        fit = max(norm(r) ** 2 - least**2, 0) ** 0.5 / (size or 1)
        is_zero = (
            max(norm(matrix @ best), norm(matrix @ x)) <= 1e3 * np.finfo(train.dtype).eps * size
        )
        error = 0.0 if is_zero else norm(x - best) / (norm(best) or 1e-300)
        normal = norm(matrix.conj().T @ r)
        return Truth(size, norm(r), normal, norm(matrix), norm(x), fit, error if is_sure else None)

    @functools.cached_property
    def _minimiser(self):
        """The rank is read from the equilibrated matrix, so that no unit is mistaken for a kernel.
        The answer is sure if that rank is plain, and noise in the matrix does not move it."""
        scaled, units = _equilibrated(self.matrix)
        driver = "gesvd" if len(units) < 500 else "gesdd"  # The second is fast, but can fail.
        values, rows = scipy.linalg.svd(scaled, False, lapack_driver=driver)[1:]
        if not (rank := int(np.sum(values > 1e-13 * values[0]))):
            return np.zeros(len(units)), True
        vectors, rng = rows[:rank].conj().T, np.random.default_rng(0)

        def solved(matrix, vectors):
            space = (
                np.diag(units) if rank == len(units) else _sorted_qr(vectors / units[:, None])[0]
            )
            basis, upper, order = _sorted_qr(matrix @ space)
            if not upper.diagonal().all():
                return np.zeros(len(units))
            return space[:, order] @ scipy.linalg.solve_triangular(upper, basis.conj().T @ self.rhs)

        condition, best = values[0] / values[rank - 1], solved(self.matrix, vectors)
        moved = solved(
            self.matrix * (1 + 1e-15 * rng.standard_normal(self.matrix.shape)),
            vectors + 1e-15 * condition * rng.standard_normal(vectors.shape),
        )
        has_gap = condition < 1e10 and values[rank:].max(initial=0) < 1e-14 * values[0]
        return best, has_gap and norm(best - moved) <= 1e-5 * norm(best)


@dataclass(frozen=True)
class Offset:
    """A damped fit whose first column is an intercept. It is judged without the offset, which the
    reference takes out first."""

    matrix: np.ndarray
    rhs: np.ndarray
    damp: float
    offset: np.ndarray  # the first column, times a number

    def about(self, train) -> Truth:
        x, eye = full(train).ravel(), np.eye(self.matrix.shape[1])
        level = eye[0] * (self.offset.sum() / self.matrix[:, 0].sum())
        whole = np.vstack([self.matrix, self.damp * eye])
        r = np.concatenate([self.rhs - self.offset, -self.damp * level]) - whole @ (x - level)
        # Damping keeps the minimiser in the row space of the data, however small it is.
        scaled, units = _equilibrated(self.matrix)
        values, rows = np.linalg.svd(scaled, full_matrices=False)[1:]
        rank = int(np.sum(values > 1e-13 * values[0]))
        space = eye if rank == len(eye) else _sorted_qr(rows[:rank].conj().T / units[:, None])[0]
        basis, upper, order = _sorted_qr(whole @ space)
        correction = space[:, order] @ scipy.linalg.solve_triangular(upper, basis.conj().T @ r)
        correction -= x - space @ (space.conj().T @ x) if rank < len(eye) else 0
        best = x - level + correction
        # No X is nearer than the roundoff of the offset allows.
        floor = 3 * np.finfo(train.dtype).eps * norm(self.offset) / norm(whole @ best)
        fit = max(norm(whole @ correction) / norm(whole @ best) - floor, 0)
        is_sure = values[0] * (floor + np.finfo(train.dtype).eps) < 1e-3 * values[rank - 1]
        is_sure &= rank == len(eye) or units.max() * (floor + 1e-15) < 1e-3 * units.min()
        error = norm(correction) / norm(best) if is_sure else None
        return Truth(
            norm(self.rhs), norm(r), norm(whole.conj().T @ r), norm(whole), norm(x), fit, error
        )


def _equilibrated(matrix):
    units = np.ones(matrix.shape[1])
    for _ in range(8):
        rows = np.sqrt(abs(matrix).max(axis=1, keepdims=True))
        matrix = matrix / np.where(rows > 0, rows, 1)
        columns = np.sqrt(abs(matrix).max(axis=0))
        columns[columns == 0] = 1
        matrix, units = matrix / columns, units / columns
    return matrix, units


def _sorted_qr(matrix):
    """With pivoted columns and the large rows first, which keeps small rows accurate."""
    order = np.argsort(-abs(matrix).max(axis=1))
    basis, upper, pivots = scipy.linalg.qr(matrix[order], mode="economic", pivoting=True)
    return basis[np.argsort(order)], upper, pivots


@dataclass(frozen=True)
class Planted:
    """For a problem too large to assemble, whose solution of least norm is a known train."""

    terms: list  # of sparse matrices
    rhs: list  # cores
    best: list  # cores

    def about(self, train) -> Truth:
        x = list(map(in_double, train.cores))
        images = [[along(a, core, 1) for a, core in zip(term, x)] for term in self.terms]
        size, residual = norm_of_sum([self.rhs]), norm_of_sum([*images, _negated(self.rhs)])
        scale = sum(np.prod([abs(a).sum(axis=0).max() for a in term]) for term in self.terms)
        error = norm_of_sum([x, _negated(self.best)]) / norm_of_sum([self.best])
        return Truth(size, residual, None, scale, norm_of_sum([x]), residual / size, error)


def _negated(cores):
    return [-cores[0], *cores[1:]]


class Question(NamedTuple):
    """One call of `solve`, or of `solve_many` if there are several right-hand sides."""

    terms: object
    rhs: list
    options: dict
    references: list  # for each right-hand side
    label: str
