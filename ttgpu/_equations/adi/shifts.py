"""Shifts from the Ritz values of the latest columns, the ones that carry the residual first.

A step with the shifts (α, β) multiplies the residual by (λ − β) / (λ + α) along an eigenvalue λ of
the left pencil, and by (μ − α) / (μ + β) along one of the right.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from ..._backend.dense.linalg import eigh
from ..._backend.threads import threads_for
from .sides import Side, SylvesterEquation

WINDOW = 24  # columns, from which Ritz values are taken, unless one block has more
_ROUND_DROP = 0.15  # of the largest part of the residual, after which the Ritz values are stale
_NEARLY_REAL = 0.1  # A real shift then does as well, for a quarter of the work.

Pair = tuple[complex, complex]  # (α, β)


class Ritz(NamedTuple):
    values: np.ndarray
    weights: np.ndarray  # of the residual along each


class Shifts:
    def __init__(self, equation: SylvesterEquation, sign: float, reuse: float) -> None:
        """`sign` is that of the real parts of a Lyapunov equation's eigenvalues. A pair of shifts
        is used again if it leaves no more than `reuse` of the part that is aimed at."""
        self.equation, self._sign, self._reuse = equation, sign, reuse
        self._is_real = np.isrealobj(equation.left.rest)
        self.used: list[Pair] = []

    def round(self) -> Iterator[Pair]:
        """Greedily, until the residual is forecast to have fallen well."""
        found = [ritz_pairs(side, self.equation.core) for side in self.equation.sides]
        if self.equation.right is None:
            values = found[0].values
            values = (
                self._sign * np.maximum(abs(values.real), 1e-8 * abs(values)) + 1j * values.imag
            )
            found = [Ritz(values, found[0].weights), Ritz(values.conj(), found[0].weights)]
        (left, on_left), (right, on_right) = found
        goal = _ROUND_DROP**2 * on_left.max() * on_right.max()
        for _ in range(len(left)):
            aims = left[np.argmax(on_left)], right[np.argmax(on_right)]
            aims = (aims[0], aims[0].conjugate()) if self.equation.right is None else aims
            pair = self._pair_for(*aims)
            yield pair
            on_left = on_left * self.factor(left, *pair)
            on_right = on_right * self.factor(right, *pair[::-1])
            if not on_left.max() * on_right.max() > goal:
                return

    def _pair_for(self, left: complex, right: complex) -> Pair:
        used = np.array(self.used, complex).reshape(-1, 2).T
        leaves = self.factor(left, *used) * self.factor(right, *used[::-1])
        if leaves.min(initial=math.inf) <= self._reuse**2:
            return self.used[np.argmin(leaves)]
        alpha, beta = (
            math.copysign(abs(z), z.real)
            if abs(z.imag) <= _NEARLY_REAL * abs(z.real)
            else complex(z)
            for z in (right, left)
        )
        self.used.append((alpha, beta))
        return alpha, beta

    def factor(self, values: Any, pole: Any, zero: Any) -> np.ndarray:
        """For real data, a complex pair is followed by its conjugate."""

        def once(pole: Any, zero: Any) -> np.ndarray:
            return abs(values - zero) / (abs(values + pole) + 1e-14 * abs(values))

        is_double = self._is_real & (np.iscomplex(pole) | np.iscomplex(zero))
        return once(pole, zero) * np.where(is_double, once(np.conj(pole), np.conj(zero)), 1)


def ritz_pairs(side: Side, core: np.ndarray) -> Ritz:
    blocks, width = [], 0
    for block in reversed(side.blocks):
        blocks.append(block)
        if (width := width + block.shape[1]) >= max(WINDOW, 3 * len(core)):
            break
    columns = np.hstack(blocks or [side.rest])
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(columns.dtype).tiny)
    squared_norms, vectors = eigh(columns.conj().T @ columns)
    is_kept = squared_norms > 1e3 * np.finfo(columns.dtype).eps * squared_norms[0]
    basis = columns @ (vectors[:, is_kept] / np.sqrt(squared_norms[is_kept]))
    images = side.images(basis)
    a, e = (basis.conj().T @ image for image in images)
    with np.errstate(all="ignore"), threads_for(50 * len(a) ** 3):
        values, vectors = scipy.linalg.eig(a, e, check_finite=False)
    is_finite = np.isfinite(values) & (values != 0)
    if not is_finite.any():
        ratio = np.linalg.norm(images[0]) / (np.linalg.norm(images[1]) or 1.0)
        return Ritz(np.array([ratio or 1.0], complex), np.ones(1))
    directions = e @ vectors[:, is_finite]
    directions = directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-30)
    rest = basis.conj().T @ side.rest * np.sqrt(np.linalg.norm(core, axis=1))
    weights = np.linalg.norm(np.linalg.lstsq(directions, rest + 0j, 1e-6)[0], axis=1)
    return Ritz(values[is_finite], weights + 1e-300)
