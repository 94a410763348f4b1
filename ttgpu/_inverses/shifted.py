"""Solves with combinations Σₚ wₚ Aₚ of the matrices of one mode, such as A + σE, on the host."""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.caching import cached, cached_property
from .._backend.forecast import Cost
from .._backend.place import HOST, Place
from .._backend.random import fixed_noise
from .._backend.sparse.combinations import Combinations
from .._backend.sparse.superlu import Solve
from .._backend.threads import blas_threads
from .._operators.distinct import Distinct
from .._transforms.prepared import Prepared

_DIGITS = 12  # to which weights must agree, to share a factorisation
_CACHE_SHARE = 0.25  # of the free memory
_REFINEMENTS = 3


class Shift(NamedTuple):
    """weights = scale · unit, or scale · conj(unit). Equal keys share a factorisation."""

    key: bytes
    unit: np.ndarray
    scale: complex
    is_conjugate: bool


class Shifted:
    """It keeps the factorisations that it is asked to keep, for as long as they fit its budget."""

    def __init__(self, distinct: Distinct) -> None:
        matrices, self._updates = distinct.on_host, distinct.updates
        self.place = Place.of(matrices[0])
        parts = [*(matrix.data for matrix in matrices), *(a for uv in self._updates for a in uv)]
        self.is_real = not any(np.iscomplexobj(part) and part.imag.any() for part in parts)
        self._matrices = [matrix.real for matrix in matrices] if self.is_real else matrices
        if self.is_real:
            self._updates = [(u.real, v.real) for u, v in self._updates]
        self.sizes = np.array(distinct.sizes)
        self._cached: dict[bytes, tuple[np.ndarray, Solve | None]] = {}
        self._room = _CACHE_SHARE * HOST.free_bytes()
        self.seconds = 0.0  # counted for all factorisations and solves so far

    @cached_property
    def _combinations(self) -> Combinations:
        return Combinations(self._matrices)

    def cost(self, *, is_complex: bool) -> Cost:
        """Of one factorisation. Its step is the solve of one column."""
        is_real = self.is_real and not is_complex
        return self._combinations.cost(self.place.as_real() if is_real else self.place.as_complex())

    @property
    def kept_weights(self) -> list[np.ndarray]:
        return [unit for unit, solve in self._cached.copy().values() if solve is not None]

    def has_cached(self, shift: Shift) -> bool:
        return shift.key in self._cached

    def shifts(self, weights: np.ndarray) -> list[Shift]:
        """For each row of weights."""
        rows, weights = np.arange(len(weights)), weights.astype(complex)
        # Scaled so that rounding cannot decide between two weights of equal effect.
        effects = abs(weights) * self.sizes * 0.99 ** np.arange(len(self.sizes))
        scales = weights[rows, np.argmax(effects, axis=1)]
        units = weights / np.where(scales == 0, 1, scales)[:, None]
        _, exponents = np.frexp(abs(units) * 1.01)
        coarse = np.round(units / np.ldexp(1.0, exponents), _DIGITS) * np.ldexp(1.0, exponents)
        first = coarse.imag[rows, np.argmax(coarse.imag != 0, axis=1)]
        are_conjugate = self.is_real & (first < 0)
        coarse, units = (np.where(are_conjugate[:, None], a.conj(), a) for a in (coarse, units))
        return [
            Shift((key + 0j).tobytes(), unit if is_complex else unit.real, scale, is_conjugate)
            for key, unit, is_complex, scale, is_conjugate in zip(
                coarse, units, first != 0, scales.tolist(), are_conjugate.tolist()
            )
        ]

    def factorised(self, shift: Shift, *, keep: bool) -> Solve | None:
        """For the unit weights. None if that combination is singular."""
        if shift.key in self._cached:
            return self._cached[shift.key][1]
        cost = self.cost(is_complex=np.iscomplexobj(shift.unit))
        precision = self.place.as_complex() if np.iscomplexobj(shift.unit) else self.place.as_real()
        with blas_threads(1):
            solve = self._with_updates(shift.unit.astype(precision.precision))
        self.seconds += cost.setup
        if keep and cost.bytes <= self._room:
            self._cached[shift.key], self._room = (shift.unit, solve), self._room - cost.bytes
        return solve

    def solved(self, solve: Solve, shift: Shift, columns: np.ndarray) -> np.ndarray:
        """With the weights of `shift`, by a factorisation of its key."""
        is_real = self.is_real and np.isrealobj(shift.unit)
        self.seconds += columns.shape[1] * self.cost(is_complex=not is_real).step
        scale = shift.scale if shift.scale.imag else shift.scale.real
        with blas_threads(1), np.errstate(all="ignore"):  # The caller checks what comes of it.
            if is_real and np.iscomplexobj(columns):
                parts = np.hsplit(solve(np.hstack([columns.real, columns.imag])), 2)
                return (parts[0] + 1j * parts[1]) / scale
            columns = columns if is_real else self.place.as_complex().put(columns)
            solution = solve(columns.conj()).conj() if shift.is_conjugate else solve(columns)
            solution = solution.astype(np.result_type(solution, scale), copy=False)
            solution /= scale
            return solution

    def _with_updates(self, weights: np.ndarray) -> Solve | None:
        """By the Woodbury identity. It needs a regular sparse part, so a singular one is shifted a
        little, and refinement makes up for that."""
        solve = self._combinations.solver(weights)
        left = np.hstack([weight * u for weight, (u, _) in zip(weights, self._updates)])
        if not left.any():
            return solve
        right = np.hstack([v for _, v in self._updates]).conj().T
        matrix = sum(weight * matrix for weight, matrix in zip(weights, self._matrices))

        def apply(columns: np.ndarray) -> np.ndarray:
            return matrix @ columns + left @ (right @ columns)

        noise = fixed_noise(Place.of(left), len(left), 1)
        whole = solve and _woodbury(solve, left, right)
        if whole and np.linalg.norm(
            noise - apply(whole(noise))
        ) < self.place.eps**0.5 * np.linalg.norm(noise):
            return whole
        nudge = (
            self.place.eps**0.65 * (abs(weights) @ self.sizes) * scipy.sparse.eye_array(len(left))
        )
        solve = Combinations([(matrix + nudge).astype(left.dtype)]).solver(np.ones(1, left.dtype))
        whole = solve and _woodbury(solve, left, right)
        return whole and functools.partial(_refined, whole, apply)


@cached
def shifted_modes(prepared: Prepared) -> dict[int, tuple[Distinct, Shifted]]:
    return {}


def shifted_mode(prepared: Prepared, number: int) -> tuple[Distinct, Shifted]:
    """Modes with the same matrices share their factorisations."""
    known = shifted_modes(prepared)
    if number not in known:
        distinct = prepared.operator.modes[number].distinct
        others = known.copy().values()  # Another thread may add to it.
        twins = ((distinct.in_terms_of(other), shifted) for other, shifted in others)
        twin = next(((own, shifted) for own, shifted in twins if own is not None), None)
        known.setdefault(number, twin or (distinct, Shifted(distinct)))
    return known[number]


def _woodbury(solve: Solve, left: np.ndarray, right: np.ndarray) -> Solve | None:
    with np.errstate(all="ignore"):
        images = solve(left.copy())
        try:
            images = images @ np.linalg.inv(np.eye(len(right), dtype=left.dtype) + right @ images)
        except np.linalg.LinAlgError:
            return None

    def updated(columns: np.ndarray) -> np.ndarray:
        solution = solve(columns)
        return solution - images @ (right @ solution)

    return updated if np.isfinite(images).all() else None


def _refined(solve: Solve, apply: Solve, columns: np.ndarray) -> np.ndarray:
    solution = solve(columns)
    for _ in range(_REFINEMENTS):
        solution = solution + solve(columns - apply(solution))
    return solution
