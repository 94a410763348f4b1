"""The penalties without a target, as a Gaussian prior of precision S = Σ λₖSₖ. S is singular, so
REML needs its rank, its determinant off the kernel, and the traces of λₖS⁺Sₖ."""

import functools
import math

import numpy as np
import scipy

from .._backend.arrays import Array, to_host
from .._backend.caching import cached_property
from .._backend.scaling import shifted
from .._operators.modes import Mode
from .._operators.operator import Operator
from .._transforms.prepared import Objective, Reduced, prepare
from .._transforms.rewrites import damping
from .assembled import Assembled
from .bases import InBases
from .families import assembled_seconds
from .parts import Parts

_RIDGE = 1e-12  # of S, which turns its inverse into a pseudo-inverse for all that a trace can tell
_PATIENCE = 2.0  # seconds, that bases are worth for their small eigenvalues


class Prior:
    """Its methods take and give an entry for every part, of which only the prior's count."""

    def __init__(self, parts: list[Operator], is_prior: np.ndarray, family: object) -> None:
        """The `family` of N serves if it is diagonal."""
        self._parts, self._is_prior = parts, is_prior
        self._diagonal = family if isinstance(family, InBases) else None

    @cached_property
    def rank(self) -> int:
        return round(self.traces(np.ones(len(self._is_prior))).sum())

    def traces(self, lambdas: np.ndarray) -> np.ndarray:
        if self._diagonal:
            return self._diagonal.traces(lambdas * self._is_prior)
        traces, ranks = 0 * lambdas, self._ranks
        traces[self._is_prior] = (
            self._alone.traces(self._own(lambdas))[1:] if ranks is None else ranks
        )
        return traces

    def log_determinant(self, lambdas: np.ndarray) -> float:
        """Up to a constant."""
        if self._diagonal:
            return self._diagonal.log_determinant(lambdas * self._is_prior)
        if self._ranks is not None:
            return float(self._ranks @ np.log(lambdas[self._is_prior]))
        own, nullity = self._own(lambdas), self._parts[0].unknowns - self.rank
        return self._alone.log_determinant(own) - nullity * math.log(own[0] or 1.0)

    def solve(self, lambdas: np.ndarray, row: Array) -> Array:
        """S⁺, in the units of the user's X."""
        shape, slices = self._parts[0].columns, self._alone.parts.slices
        solved = self._alone.solve(
            self._own(lambdas), slices.rows_of(row, shape) if slices else row
        )
        solved = slices.layout(shape).unstacked(solved) if slices else solved
        return shifted(solved, -2 * self._alone.parts.prepared.exponent)

    @cached_property
    def _ranks(self) -> np.ndarray | None:
        """Of each penalty, if all their rows begin in different columns, as those of differences
        do. The rows are then independent, however small a singular value is."""
        if any(part.terms > 1 or part.is_weighted or part.is_matrix_free for part in self._parts):
            return None
        counts = [
            functools.reduce(np.multiply.outer, map(_starts, part.modes)) for part in self._parts
        ]
        return np.array([own.sum() for own in counts]) if np.max(sum(counts)) <= 1 else None

    def _own(self, lambdas: np.ndarray) -> np.ndarray:
        own = lambdas[self._is_prior]
        return np.append(0.0 if isinstance(self._alone, InBases) else _RIDGE * own.sum(), own)

    @cached_property
    def _alone(self) -> InBases | Assembled:
        """With the identity as its first part."""
        first = self._parts[0]
        ridge = Reduced(damping(first, first.typical_value), skip=True)
        prepared = prepare(ridge, Objective(penalties=self._parts))
        parts = Parts.of(prepared, [None] * len(prepared.operator.parts))
        seconds = assembled_seconds(parts)
        if family := InBases.of(parts, max(seconds, _PATIENCE)):
            return family
        if seconds < math.inf:
            return Assembled(parts)
        raise MemoryError(
            "REML needs a factorisation of the penalties alone, and none fits in memory. Use "
            "criterion='gcv' or 'discrepancy'."
        )


def _starts(mode: Mode) -> np.ndarray:
    """How many rows of the one factor begin in each column."""
    matrix = scipy.sparse.csr_array(to_host(mode.factors[0]) != 0).sorted_indices()
    firsts = matrix.indices[matrix.indptr[:-1][np.diff(matrix.indptr) > 0]]
    return np.bincount(firsts, minlength=mode.columns)
