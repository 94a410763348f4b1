"""The parts of an objective as one operator: L above its penalties, and with general weights."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.arrays import Array, concat, to_host, total
from .._backend.caching import cached_property
from .._backend.forecast import seconds
from .modes import Mode
from .operator import Adjoint, Operator
from .products import Product


class Stacked(Operator):
    """Each operator has rows of its own in the first mode.

    As terms, each is padded with zeros where the others are. Dense products skip those zeros.
    """

    def __init__(self, modes: Sequence[Mode], bands: Sequence[tuple[slice, slice]]) -> None:
        """Each band gives the terms of one operator, and its rows in the first mode."""
        super().__init__(modes)
        self._bands = bands
        self._parts = [
            Operator([m.part(terms, slice(None) if j else rows) for j, m in enumerate(modes)])
            for terms, rows in bands
        ]

    @property
    def parts(self) -> list[Operator]:
        return self._parts

    def with_modes(self, modes: Sequence[Mode]) -> "Stacked":
        return Stacked(modes, self._bands)

    @cached_property
    def H(self) -> Operator:
        return _SideBySide(self)

    @cached_property
    def product(self) -> Product:
        parts = [part.product for part in self.parts]
        return Product(
            lambda batch: concat([part.apply(batch) for part in parts], axis=1),
            sum(part.seconds for part in parts),
        )


class _SideBySide(Adjoint):
    def __init__(self, original: Stacked) -> None:
        super().__init__(original)
        self._parts = [part.H for part in original.parts]

    @cached_property
    def product(self) -> Product:
        edges = [0, *itertools.accumulate(math.prod(part.columns) for part in self._parts)]
        parts = [(p.product, slice(a, b)) for p, a, b in zip(self._parts, edges, edges[1:])]
        return Product(
            lambda batch: total(part.apply(batch[:, own]) for part, own in parts),
            sum(part.seconds for part, _ in parts),
        )


class Weighted(Operator):
    """The modes are those of the operator without its weights, whose mean is about one. They give
    the preconditioner. Every product includes the weights."""

    is_weighted = True

    def __init__(self, plain: Operator, roots: Array) -> None:
        """`roots` holds the square roots of the weights, as a row."""
        super().__init__(plain.modes)
        self._plain, self._roots = plain, roots
        self.wiring, self.terms, self.is_sum = plain.wiring, plain.terms, plain.is_sum

    def with_modes(self, modes: Sequence[Mode]) -> "Weighted":
        return Weighted(self._plain.with_modes(modes), self._roots)

    def with_squared_modes(self, modes: Sequence[Mode]) -> "Weighted":
        return Weighted(self._plain.with_modes(modes), self._roots * self._roots)

    @cached_property
    def H(self) -> Operator:
        return _Adjoint(self._plain.H, self._roots)

    @cached_property
    def product(self) -> Product:
        plain, roots = self._plain.product, self._roots
        weighing = seconds(self.place, 1, entries=roots.shape[1])
        return Product(lambda batch: plain.apply(batch) * roots, plain.seconds + weighing)

    @property
    def heaviest(self) -> list[int]:
        return self._plain.heaviest

    @property
    def typical_value(self) -> float:
        return self._plain.typical_value

    @property
    def unweighted(self) -> Operator:
        return self._plain

    def transposed_matrix(self) -> Array:
        return self._plain.transposed_matrix() * self._roots

    def sparse_matrix(self) -> Any:
        matrix = self._plain.sparse_matrix()
        matrix.data = matrix.data * np.repeat(to_host(self._roots), np.diff(matrix.indptr))
        return matrix


class _Adjoint(Weighted):
    @cached_property
    def product(self) -> Product:
        plain, roots = self._plain.product, self._roots
        weighing = seconds(self.place, 1, entries=roots.shape[1])
        return Product(lambda batch: plain.apply(batch * roots), plain.seconds + weighing)
