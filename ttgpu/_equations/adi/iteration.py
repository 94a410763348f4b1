"""The steps of factored ADI (Benner, Li and Truhar, 2009), and the X that they add up to.

With V = (A + αE)⁻¹ U, Z = (B + βD)⁻¹ W and γ = α + β, a step adds γ V S Zᵀ to X. The residual is
then (U − γ E V) S (W − γ D Z)ᵀ, so it keeps its rank.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from ..._backend.caching import cached_property
from ..._backend.dense.linalg import eigh, svd, triangle
from ..._tensors.truncation import rank_for
from .shifts import Pair
from .sides import Side, SylvesterEquation

_BY_DIVISION = 1e-3  # the least imaginary part of a shift, beside it, that may divide


class Factors(NamedTuple):
    """X = left rightᵀ, and the least singular value of L that its directions show."""

    left: np.ndarray
    right: np.ndarray
    least: float


class Iteration:
    def __init__(self, equation: SylvesterEquation, *, keep: bool) -> None:
        self.equation, self._keep = equation, keep
        self._cores: list[np.ndarray] = []

    @property
    def width(self) -> int:
        return sum(map(len, self._cores))

    @property
    def residual(self) -> float:
        left, right = self._both([triangle(side.rest) for side in self.equation.sides])
        return float(np.linalg.norm(left @ self.equation.core @ right.T))

    def step(self, pair: Pair) -> bool:
        """For real data, also with the conjugate shifts. False if a shift is singular."""
        sides, gamma = self.equation.sides, sum(pair)
        is_double = np.isrealobj(sides[0].rest) and any(shift.imag for shift in pair)
        blocks = [self._block(side, shift, is_double) for side, shift in zip(sides, pair)]
        if len(found := [block for block in blocks if block is not None]) < len(sides):
            return False
        # Each solution of the one or two steps, as a mixture of the parts of its block.
        weights = np.array([gamma, np.conj(gamma)] if is_double else [gamma])
        mixtures = [
            np.array([[1, -1j * s.imag], [1, 1j * s.imag - gamma]] if is_double else [[1]])
            for s in pair
        ]
        kept = np.real if np.isrealobj(sides[0].rest) else np.asarray
        for side, block, mixture in zip(sides, found, mixtures):
            side.advance(block, kept(weights @ mixture))
        core = np.kron(kept(mixtures[0].T * weights @ mixtures[1]), self.equation.core)
        self._cores.append(core.astype(sides[0].rest.dtype))
        return True

    def factors(self, count: int, allowed: float, max_rank: int | None) -> Factors:
        """After so many steps, cut to the least rank that adds about `allowed` to the residual."""
        columns = [np.hstack(side.blocks[:count]) for side in self.equation.sides]
        core = scipy.linalg.block_diag(*self._cores[:count])
        uppers = self._both(list(map(triangle, columns)))
        halves = core @ uppers[1].T, (uppers[0] @ core).T
        small, columns = uppers[0] @ halves[0], self._both(columns)
        eps, size = np.finfo(small.dtype).eps, np.linalg.norm(small)
        if (
            self.equation.right is None
            and np.linalg.norm(small - small.conj().T) <= 64 * eps * size
        ):
            signed, vectors = eigh(small)  # X is Hermitian, and stays exactly so.
            order = np.argsort(-abs(signed))[: max(np.count_nonzero(abs(signed) > eps * size), 1)]
            values, signs = abs(signed[order]) + np.finfo(eps).tiny, np.sign(signed[order])
            left = right = columns[0] @ (halves[0] @ vectors[:, order] / values)
        else:
            u, values, vh = svd(small)
            values = values[: max(np.count_nonzero(values > eps * size), 1)] + np.finfo(eps).tiny
            left = columns[0] @ (halves[0] @ vh[: len(values)].conj().T / values)
            right = columns[1] @ (halves[1] @ u[:, : len(values)].conj() / values)
            right, signs = right.conj(), np.ones_like(values)
        images = self._image_norms(left, right)
        rank = rank_for((values * images) ** 2, allowed**2, max_rank)
        least = min(float(images[: (rank + 1) // 2].min()), self._weakest)
        return Factors(left[:, :rank] * (signs * values)[:rank], right[:, :rank].conj(), least)

    @cached_property
    def _weakest(self) -> float:
        """A singular value of L along the slowest modes, which F and so X may lack."""
        vectors = [side.slowest() for side in self.equation.sides]
        if len(found := [vector for vector in vectors if vector is not None]) < len(vectors):
            return math.inf
        left, right = self._both(found)
        return float(self._image_norms(left, right.conj())[0])

    def _image_norms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Under L, of each left column times the adjoint of its right one."""
        own, other = self.equation.left, self.equation.right
        a, e = images = own.images(left)
        if other is None:
            b, d = (image.conj() for image in (images if right is left else own.images(right)))
        else:
            b, d = other.images(right.conj())

        def dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.einsum("nk,nk->k", x.conj(), y)

        apart = (dots(a, a) * dots(d, d) + dots(e, e) * dots(b, b)).real
        squares = apart + 2 * (dots(a, e) * dots(d, b)).real
        return np.sqrt(np.maximum(squares, np.finfo(apart.dtype).eps * apart))

    def _block(self, side: Side, shift: complex, is_double: bool) -> np.ndarray | None:
        """V, or for two steps the real [Re V, (A + conj(α) E)⁻¹ E V], which spans both."""
        solution = side.solved(shift, side.rest, keep=self._keep)
        if solution is None or not is_double:
            return solution
        if abs(shift.imag) > _BY_DIVISION * abs(shift):
            return np.hstack([solution.real, solution.imag / -shift.imag])
        second = side.solved(shift.conjugate(), side.times_e(solution), keep=self._keep)
        return None if second is None else np.hstack([solution.real, second.real])

    def _both(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        return arrays if self.equation.right else [arrays[0], arrays[0].conj()]
