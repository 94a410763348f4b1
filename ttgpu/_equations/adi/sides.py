"""A X Dᵀ + E X Bᵀ = U S Wᵀ as two sides: the pencil (A, E) with U, and (B, D) with W."""

import copy
from dataclasses import dataclass

import numpy as np

from ..._backend.arrays import to_host, total
from ..._backend.dense.linalg import svd
from ..._backend.place import Place
from ..._backend.random import fixed_noise
from ..._backend.scaling import norm
from ..._backend.sparse.superlu import Solve
from ..._inverses.shifted import Shifted, shifted_mode
from ..._operators.distinct import Distinct
from ..._problem.problem import Problem

_INVERSE_STEPS, _FAR_BELOW = 3, 0.8


class Side:
    """One pencil, the factor of the residual on its side, and the columns that it has given X."""

    def __init__(
        self, distinct: Distinct, shifted: Shifted, pencil: np.ndarray, rest: np.ndarray
    ) -> None:
        """The rows of `pencil` hold the weights of A and of E."""
        self._matrices, self.shifted, self.pencil = distinct.host_matrices, shifted, pencil
        self.rest, self.blocks = rest, list[np.ndarray]()
        self._factorised: dict[bytes, Solve | None] = {}
        self._least_shift = complex(np.inf)

    def images(self, columns: np.ndarray) -> list[np.ndarray]:
        """Under A and under E."""
        return [self._times(weights, columns) for weights in self.pencil]

    def for_noise(self) -> "Side":
        """With the same factorisations, and a random column in place of the residual."""
        side = copy.copy(self)
        side.rest, side.blocks = fixed_noise(Place.of(self.rest), len(self.rest), 1), []
        return side

    def solved(self, shift: complex, columns: np.ndarray, *, keep: bool) -> np.ndarray | None:
        """With A + shift · E. None if that is singular."""
        (own,) = self.shifted.shifts((self.pencil[0] + shift * self.pencil[1])[None, :])
        solve = self._factorised.get(own.key) or self.shifted.factorised(own, keep=keep)
        if solve is None:
            return None
        if self.shifted.place.has_room(8 * self.shifted.cost(is_complex=True).bytes):
            self._factorised[own.key] = solve
        self._least_shift = min(self._least_shift, shift, key=abs)
        solution = self.shifted.solved(solve, own, columns)
        return solution if np.isfinite(solution).all() else None

    def slowest(self) -> np.ndarray | None:
        """A unit column from inverse iteration. None if A is singular.

        The least shift so far spares a factorisation, unless eigenvalues prove to lie far below it.
        """
        for shift in (self._least_shift, 0j):
            column = fixed_noise(Place.of(self.rest), len(self.rest), 1)
            for _ in range(_INVERSE_STEPS):
                solution = self.solved(shift, self.times_e(column), keep=False)
                if solution is None or not (size := norm(solution)):
                    return None
                column = solution / size
            if size * abs(shift) < _FAR_BELOW:
                break
        return column

    def advance(self, block: np.ndarray, mixture: np.ndarray) -> None:
        """Add a block to X, and take E times this mixture of its parts off the residual."""
        self.blocks.append(block)
        mixed = mixture.astype(block.dtype) @ block.reshape(len(block), len(mixture), -1)
        self.rest = self.rest - self.times_e(mixed)

    def times_e(self, columns: np.ndarray) -> np.ndarray:
        return self._times(self.pencil[1], columns)

    def _times(self, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
        parts = (w * (matrix @ columns) for w, matrix in zip(weights.tolist(), self._matrices) if w)
        return total(parts)


@dataclass(frozen=True)
class SylvesterEquation:
    left: Side
    right: Side | None  # None if it is the conjugate of the left, as in a Lyapunov equation
    core: np.ndarray  # S

    @property
    def sides(self) -> list[Side]:
        return [self.left] if self.right is None else [self.left, self.right]


def coupling(problem: Problem) -> np.ndarray | None:
    """C in Σ C[p, q] Mₚ X N_qᵀ, if each mode has two matrices and C is regular."""
    first, second = (shifted_mode(problem.prepared, j)[0].coefficients for j in (0, 1))
    table = first.T @ second
    return table if table.shape == (2, 2) and np.linalg.det(table) else None


def equation_of(problem: Problem) -> SylvesterEquation:
    (first, lu), (second, other_lu) = (shifted_mode(problem.prepared, j) for j in (0, 1))
    cores = [to_host(core) for core in problem.rhs.cores]
    rotation, values, right = svd(cores[1][..., 0])
    rank = max(np.count_nonzero(values > problem.place.eps * values[0]), 1)
    left, right, core = cores[0][0] @ rotation[:, :rank], right[:rank].T, np.diag(values[:rank])
    mirrored = second.in_terms_of(first.conj())
    if mirrored is not None and (
        found := _as_lyapunov(first.coefficients.T @ mirrored.coefficients)
    ):
        pencil, phase = found
        overlap = left.T @ right  # W = conj(U) · overlap, if their ranges are the same
        apart = np.linalg.norm((right - left.conj() @ overlap) @ core)
        if apart <= problem.place.eps**0.7 * values[0]:  # Long columns gather roundoff.
            return SylvesterEquation(Side(first, lu, pencil, left), None, core @ overlap.T / phase)
    table = first.coefficients.T @ second.coefficients
    return SylvesterEquation(
        Side(first, lu, np.eye(2), left), Side(second, other_lu, table[::-1], right), core
    )


def _as_lyapunov(table: np.ndarray) -> tuple[np.ndarray, complex] | None:
    """Weights a and e with table = phase · (a eᴴ + e aᴴ). For a Stein equation this is Cayley's
    transform."""
    pivot = np.unravel_index(np.argmax(abs(table)), table.shape)
    phase = np.sqrt(table[pivot] / table.T[pivot].conj() + 0j) if table.T[pivot] else 1.0
    phase = phase if np.iscomplexobj(table) else 1.0
    hermitian = table / phase
    if (
        abs(hermitian - hermitian.conj().T).max()
        > 16 * np.finfo(table.dtype).eps * abs(table).max()
    ):
        return None
    if not hermitian.diagonal().any():
        return np.diag([1, hermitian[1, 0]]), phase
    values, vectors = np.linalg.eigh(hermitian)
    if not values[0] < 0 < values[1]:
        return None
    negative, positive = (vectors * np.sqrt(abs(values) / 2)).T
    return np.array([positive + negative, positive - negative]), phase


def sign_of_spectrum(problem: Problem, equation: SylvesterEquation) -> float:
    """Of the real parts of the left pencil's eigenvalues, as its diagonals suggest."""
    diagonals = [matrix.diagonal() for matrix in shifted_mode(problem.prepared, 0)[0].on_host]
    a, e = equation.left.pencil @ np.array(diagonals)
    return 1.0 if np.vdot(e, a).real > 0 else -1.0
