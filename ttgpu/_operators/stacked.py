"""Operators above each other, such as L and its penalties."""

import itertools
import math
from collections.abc import Sequence

from .._backend.arrays import Array, concat, total
from .._backend.caching import cached_property
from .modes import Mode
from .operator import Adjoint, Operator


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

    def apply_dense(self, batch: Array) -> Array:
        return concat([part.apply_dense(batch) for part in self.parts], axis=1)

    @property
    def product_seconds(self) -> float:
        return sum(part.product_seconds for part in self.parts)


class _SideBySide(Adjoint):
    def __init__(self, original: Stacked) -> None:
        super().__init__(original)
        self._parts = [part.H for part in original.parts]

    def apply_dense(self, batch: Array) -> Array:
        edges = [0, *itertools.accumulate(math.prod(part.columns) for part in self._parts)]
        images = (p.apply_dense(batch[:, a:b]) for p, a, b in zip(self._parts, edges, edges[1:]))
        return total(images)
