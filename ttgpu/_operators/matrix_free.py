"""A mode whose factors are known only by their products, which run on the host."""

import math
from typing import Any

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, Matrix, reshape, stack, to_host
from .._backend.caching import cached_property
from .._backend.foreign.matrices import entries_by_products, is_matrix_free
from .._backend.low_rank import LowRankUpdate
from .._backend.place import Place
from .._backend.scaling import log_norms
from .factors import Factor, MatrixFree, Updated
from .modes import DenseMode, Mode

_PROBES = 8


class FreeMode(Mode):
    """Norms and traces are estimated from random probes. They steer, and enter no residual."""

    is_free = is_opaque = True

    def __init__(self, factors: list[Matrix], place: Place) -> None:
        super().__init__(list(map(as_operator, factors)))
        self.place = place

    @property
    def entries(self) -> int:
        """As many as a fast transform would touch."""
        size = max(self.rows, self.columns)
        return self.terms * size * size.bit_length()

    @cached_property
    def kinds(self) -> list[Factor]:
        return [MatrixFree(factor, self.place, self.rows * self.columns) for factor in self.factors]

    @cached_property
    def H(self) -> "FreeMode":
        return type(self)([factor.H for factor in self.factors], self.place)

    @cached_property
    def log_norms(self) -> list[float]:
        return log_norms(list(self._probed), ["A LinearOperator's product"] * self.terms)

    @cached_property
    def _probed(self) -> np.ndarray:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.columns, _PROBES))
        return np.stack([factor @ signs for factor in self.factors]) / math.sqrt(_PROBES)

    @cached_property
    def _dense(self) -> DenseMode:
        self.place.require(
            3 * self.terms * self.rows * self.columns,
            f"A dense copy of a {self.rows} x {self.columns} LinearOperator",
            "Use method='auto' or 'lsqr', which need only its products",
        )
        return DenseMode(stack([self.place.put(entries_by_products(a)) for a in self.factors]))

    def moved(self, place: Place) -> "FreeMode":
        return self if place == self.place else type(self)(self.factors, place)

    def _shifted(self, exponents: list[int]) -> "FreeMode":
        return type(self)([a * 2.0**k for a, k in zip(self.factors, exponents)], self.place)

    def after(self, rows: Any) -> "FreeMode":
        left = scipy.sparse.linalg.aslinearoperator(rows)
        return FreeMode([left @ as_operator(factor) for factor in self.factors], self.place)

    def part(self, terms: slice, rows: slice) -> "FreeMode":
        selection = scipy.sparse.eye_array(self.rows, dtype=np.int8, format="csr")[rows]
        return FreeMode(self.factors[terms], self.place).after(selection)

    def traces(self) -> Array:
        vectors = self._probed.reshape(self.terms, -1)
        return self.place.put(vectors.conj() @ vectors.T)

    def column_products(self) -> Array:
        return reshape(self.traces(), -1, 1) * self.place.ones(self.columns) / self.columns

    def times(self, fibres: Array) -> Array:
        return stack([kind.along(fibres) for kind in self.kinds])

    def rotate(self, operand: Array) -> Array:
        parts = to_host(operand)
        images = [(a @ parts[i % len(parts)]).T for i, a in enumerate(self.factors)]
        return self.place.put(np.stack(images))

    def gram(self) -> "FreeMode":
        operators = list(map(as_operator, self.factors))
        return FreeMode([a.H @ b for a in operators for b in operators], self.place)


class UpdatedMode(FreeMode):
    """Each factor is a large sparse matrix plus one of low rank, so shifted solves are possible."""

    is_large, is_opaque = True, False

    def __init__(self, factors: list[LowRankUpdate], place: Place) -> None:
        Mode.__init__(self, factors)
        self.place = place

    @property
    def entries(self) -> int:
        return sum(int(kind.nonzeros) for kind in self.kinds)

    @cached_property
    def kinds(self) -> list[Factor]:
        return [Updated(a, self.place, a.A.nnz + a.U.size + a.V.size) for a in self.factors]


def as_operator(factor: Matrix) -> Any:
    if isinstance(factor, LowRankUpdate):
        return scipy.sparse.linalg.LinearOperator(
            factor.shape,
            factor.matvec,
            factor.H.matvec,
            factor.matvec,
            factor.dtype,
            factor.H.matvec,
        )
    return (
        factor if is_matrix_free(factor) else scipy.sparse.linalg.aslinearoperator(to_host(factor))
    )
