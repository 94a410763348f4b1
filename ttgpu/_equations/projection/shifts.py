"""Sparse factorisations of combinations Σₚ wₚ Aₚ of a mode's matrices, such as A + σE.

Each direction of the residual asks for weights of its own. Those that act alike on a few test
vectors share a factorisation. So a Lyapunov equation gets shifts spaced by a constant ratio, and a
parametric problem gets the mean operator, without either being recognised as such.
"""

import math
from typing import Any

import numpy as np

from ..._backend.place import HOST
from ..._backend.sparse.superlu import Solve
from ..._inverses.shifted import Shift, Shifted

_FIRST_RADIUS, _LEAST_RADIUS = math.log(4), math.log(1.3)
_CANCELLED = 0.1
_CANDIDATES = 48
_MOST_SHIFTS = 48


class ShiftPool:
    def __init__(self, matrices: list[Any], shifted: Shifted, *, keep: bool) -> None:
        self._matrices, self._radius = matrices, _FIRST_RADIUS
        self.shifted, self._keep = shifted, keep
        self._weights = shifted.kept_weights[: _MOST_SHIFTS // 2]
        self._solvers: dict[int, tuple[Solve, Shift]] = {}
        self._is_real = np.isrealobj(matrices[0].data)
        self._rough = np.array([matrix.diagonal().mean() for matrix in matrices])
        self._sizes = shifted.sizes

    def narrow(self) -> None:
        """From now on, only closer weights share a factorisation."""
        self._radius = max(0.7 * self._radius, _LEAST_RADIUS)

    def assigned(self, weights: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """The number of a factorisation for each row of `weights`.

        `smooth` has a row of Rayleigh quotients of the matrices for each test vector.
        """
        wanted = self._signatures(weights, smooth)
        while True:
            known = self._signatures(np.reshape(self._weights, (-1, weights.shape[1])), smooth)
            distances = self._distances(wanted, known)
            is_open = distances.min(axis=1, initial=math.inf) > self._radius
            if not is_open.any() or len(self._weights) >= _MOST_SHIFTS:
                return distances.argmin(axis=1)
            candidates = weights[is_open][:: 1 + is_open.sum() // _CANDIDATES]
            if self._is_real and np.iscomplexobj(candidates):
                candidates = [*map(self._made_real, candidates), *candidates]
            covers = self._distances(
                wanted[is_open], self._signatures(np.array(candidates), smooth)
            )
            # A real factorisation costs a quarter of a complex one, and adds half the columns.
            worth = (covers <= self._radius).sum(axis=0) * [
                1 + 2 * np.isrealobj(w) for w in candidates
            ]
            self._weights.append(candidates[np.argmax(worth)])

    def stiffest(self, weights: np.ndarray) -> int | None:
        """The number of a new combination without the mass-like matrices, whose rows do not sum to
        nearly zero. It is the limit of small shifts, which residuals ask for only step by step."""
        is_stiff = (
            np.array([abs(a.sum()) / a.shape[0] for a in self._matrices]) < _CANCELLED * self._sizes
        )
        if self._weights or is_stiff.all() or not (weights * is_stiff).any():
            return None
        self._weights.append((self._made_real(weights) if self._is_real else weights) * is_stiff)
        return 0

    def lighter(self, number: int) -> int:
        """The matrix that counts least in a combination."""
        return int(np.argmin(abs(self._weights[number]) * self._sizes))

    def solve(self, number: int, block: np.ndarray) -> np.ndarray:
        """The directions of the solutions: each column has a largest entry of one."""
        if (found := self._solver(number)) is None:
            return block
        if self._is_real and np.isrealobj(found[1].unit):
            block = block.real
        solution = np.nan_to_num(self.shifted.solved(*found, block), copy=False, posinf=0, neginf=0)
        largest = abs(solution).max(axis=0)  # Near a singular matrix, squares would overflow.
        return solution / np.where(largest > 0, largest, 1)

    def _solver(self, number: int) -> tuple[Solve, Shift] | None:
        found = self._solvers.get(number) or self._factorised(self._weights[number])
        # What does not fit beside the others is factorised anew each time.
        if found is not None and HOST.has_room(4 * self.shifted.cost(is_complex=True).bytes):
            self._solvers[number] = found
        return found

    def _factorised(self, weights: np.ndarray) -> tuple[Solve, Shift] | None:
        """A singular combination is moved a little towards all the matrices."""
        size = self.shifted.place.eps**0.5 * (abs(weights) @ self._sizes or 1.0)
        nudge = size / np.where(self._sizes > 0, self._sizes, 1)
        for shift in self.shifted.shifts(np.array([weights, weights + nudge])):
            if solve := self.shifted.factorised(shift, keep=self._keep):
                return solve, shift._replace(scale=1 + 0j)
        return None

    def _made_real(self, weights: np.ndarray) -> np.ndarray:
        """Real weights of the same sizes: the best real shift for λ is |λ|."""
        pivot = weights[np.argmax(abs(weights) * self._sizes)]
        return abs(weights) * np.where((weights * pivot.conj()).real < 0, -1, 1)

    def _signatures(self, weights: np.ndarray, smooth: np.ndarray) -> np.ndarray:
        """The logarithm of what each combination does to the smooth vectors, over a rough one."""
        floor = 1e-14 * (abs(weights) @ self._sizes)[:, None] + 1e-300
        values = weights @ np.vstack([self._rough, smooth]).T + floor + 0j
        return np.log(values[:, 1:] / values[:, :1])

    def _distances(self, wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
        if self._is_real:  # Conjugate shifts add the same real directions.
            wanted, known = (s.real + 1j * abs(s.imag) for s in (wanted, known))
        difference = wanted[:, None, :] - known
        return np.hypot(difference.real, 2 * difference.imag).max(axis=2)
