"""The parts of N(λ) = Σ λₖ Nₖ, and what a fit at some λ tells of them.

The first part is the data, and the others are the penalties. Each row of a right-hand side is one
of several slices that are all alike.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, read, squared_norm, total
from .._inverses.slices import Slices, slices_of
from .._operators.objective import above_each_other
from .._operators.operator import Operator
from .._transforms.prepared import Prepared

EVALUATIONS = 40  # that a search is expected to take


class Fit(NamedTuple):
    """With an entry for each part."""

    squares: np.ndarray  # of the residual, without λ
    traces: Callable[[], np.ndarray]  # of λₖ N⁻¹Nₖ
    log_determinant: Callable[[], float] | None = None  # of N, up to a constant
    roundoff: float = 0.0  # in the traces
    shares: Callable[[], np.ndarray] | None = None  # see `Criteria`, if they are known apart


class Parts(NamedTuple):
    """Of one slice."""

    prepared: Prepared
    sides: list[Array | None]
    slices: Slices | None

    @classmethod
    def of(cls, prepared: Prepared, sides: list[Array | None]) -> "Parts":
        if (slices := slices_of(prepared)) is None:
            return cls(prepared, sides, None)
        pairs = zip(sides, prepared.operator.parts)
        rows = [None if own is None else slices.rows_of(own, part.rows) for own, part in pairs]
        return cls(slices.prepared, rows, slices)

    @property
    def number(self) -> int:
        return self.slices.number if self.slices else 1

    @property
    def operators(self) -> list[Operator]:
        return self.prepared.operator.parts

    def with_operators(self, operators: list[Operator]) -> Prepared:
        return replace(self.prepared, operator=above_each_other(operators), cache={})

    def residuals(self, x: Array) -> list[Array]:
        images = (part.apply_dense(x) for part in self.operators)
        return [-own if side is None else side - own for own, side in zip(images, self.sides)]

    def gradient(self, lambdas: np.ndarray, residuals: list[Array]) -> Array:
        each = zip(lambdas.tolist(), self.operators, residuals)
        return total(weight * part.H.apply_dense(r) for weight, part, r in each)


def squares_of(residuals: list[Array]) -> np.ndarray:
    return np.array(read(list(map(squared_norm, residuals))))
