"""An orthonormal basis for the modes that share their matrices, and those matrices in it."""

import numpy as np

from ..._backend.arrays import Array, adjoint, concat, is_hermitian, matmul, to_host
from ..._backend.dense.linalg import count, eigh, hermitian_part, orthonormal_rest, svd, triangle
from ..._backend.forecast import seconds
from ..._backend.place import Place
from ..._backend.random import fixed_noise
from ..._backend.threads import parallel_sum
from ..._operators.distinct import Distinct
from .shifts import ShiftPool

_POWERS = 2
CALLS_A_MODE = 800  # in one step of the projection
_LEAST_SHRUNK, _WORTH_SHRINKING = 32, 0.8  # columns, and the share of them that is kept


class TrialBasis:
    def __init__(self, distinct: Distinct, shifts: ShiftPool, place: Place) -> None:
        self.distinct, self._place = distinct, place
        self.shifts = shifts
        self.columns = place.zeros(distinct.on_host[0].shape[0], 0)
        self.projected = [place.zeros(0, 0) for _ in distinct.matrices]  # VᴴAV
        self._is_hermitian = [
            not u.size and is_hermitian(a) for a, (u, _) in zip(distinct.on_host, distinct.updates)
        ]
        self.demand: dict[int, int] = {}  # the directions that each shift was last given
        # Goes through every sparse solve, so that the basis finds the weakest directions
        # even if F hardly has them. The error estimate rests on those.
        self.probe = fixed_noise(place.host(), self.columns.shape[0], 1)

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    def extend(self, block: Array) -> None:
        """Add the part of `block` that is orthogonal to the basis and stands above roundoff."""
        self._place.require(
            2 * block.shape[0] * (self.size + 2 * block.shape[1]),
            f"A basis of {self.size + block.shape[1]} columns of {block.shape[0]:,} rows",
            "Raise rtol, or set max_rank",
        )
        new = orthonormal_rest(self.columns, block)
        if not new.shape[1]:
            return
        for p, matrix in enumerate(self.distinct.matrices):
            image = matmul(matrix, new)
            beside = below = adjoint(self.columns) @ image
            if not self._is_hermitian[p]:
                below = adjoint(self.columns) @ matmul(adjoint(matrix), new)
            top = concat([self.projected[p], beside], axis=1)
            bottom = concat([adjoint(below), adjoint(new) @ image], axis=1)
            self.projected[p] = concat([top, bottom])
        self.columns = concat([self.columns, new], axis=1)

    def outside(self, block: Array) -> Array:
        return block - self.columns @ (adjoint(self.columns) @ block)

    def image(self, coefficients: Array) -> Array:
        """Σₚ matrices[p] @ columns @ coefficients[p]."""

        def part(p: int) -> Array:
            return matmul(matrices[p], self.columns @ coefficients[p, ...])

        matrices, place = self.distinct.matrices, self._place
        entries = len(matrices) * self.columns.shape[0] * coefficients.shape[2] * place.is_host
        work = seconds(place, 0, entries * self.size, 10 * entries)
        return parallel_sum(part, range(len(matrices)), work)

    def shrink(self, fibres: Array, unused: float) -> Array | None:
        """Keep, and return, the combinations of the columns in which `fibres` exceed `unused`."""
        if self.size < _LEAST_SHRUNK:
            return None
        left, values, _ = svd(triangle(fibres.mT).mT if fibres.shape[1] > self.size else fibres)
        kept = left[:, : max(count(values > unused), 1)]
        if kept.shape[1] > _WORTH_SHRINKING * self.size:
            return None
        self.columns = self.columns @ kept
        self.projected = [adjoint(kept) @ matrix @ kept for matrix in self.projected]
        return kept

    def solved(self, shift: int, block: Array) -> Array:
        """The sparse solve with `block`. For two matrices, the next Krylov block comes too, from
        the same factorisation."""
        is_real, matrices = np.isrealobj(self.probe), self.distinct.host_matrices
        powers = [self.shifts.solve(shift, np.hstack([to_host(block), self.probe]))]
        while len(matrices) == 2 and len(powers) < _POWERS:
            powers.append(
                self.shifts.solve(shift, matrices[self.shifts.lighter(shift)] @ powers[-1])
            )
        probe = powers[-1][:, -1:].real if is_real else powers[-1][:, -1:]
        self.probe = probe / np.linalg.norm(probe) if probe.any() else self.probe
        solution = np.hstack([power[:, :-1] for power in powers])
        if is_real and np.iscomplexobj(solution):
            solution = np.hstack([solution.real, solution.imag])
        return self._place.put(solution)

    def at_weakest(self, weights: np.ndarray) -> list[list[complex]]:
        """The Rayleigh quotient of each matrix at the probe. Distant shifts are slow to move that,
        so where more of them cost little, also at the least Ritz vector of this combination."""
        pairs = [(self.probe, self.distinct.host_matrices)]
        factorising = self.shifts.shifted.cost(is_complex=False).setup
        if factorising < seconds(self._place.host(), CALLS_A_MODE):
            projected = [to_host(matrix) for matrix in self.projected]
            combined = np.tensordot(weights, projected, 1)
            _, vectors = eigh(hermitian_part(combined * combined.trace().conj()))
            pairs.append((vectors[:, -1], projected))
        return [[np.vdot(v, a @ v) / np.vdot(v, v) for a in matrices] for v, matrices in pairs]
