"""The right-hand side as a sweep meets it, one core at a time. Its interfaces are shaped
(bond, rank, test), as those of an operator are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..._backend.arrays import Array, contiguous, matmul, permute, permute_last, reshape
from ..._backend.place import Place
from ..._operators.blocks import Blocks


@dataclass(frozen=True)
class Load:
    """One core of a summand."""

    core: Array  # (trains, rank, size, next rank), or (trains, batch, rank, size, next rank)
    blocks: Blocks | None = None  # of an operator that has yet to act on its one train
    is_mirrored: bool = False  # The core is not, since it may be as large as a dense F.

    @property
    def bond(self) -> int:
        return self.core.shape[0] if self.blocks is None else self.blocks.bonds[0]

    def opened(self, left: Array) -> Array:
        """The product with all but the right interface: (next bond, next rank, test * size)."""
        product = self._times(left)
        bond, *batch, following, _, size = product.shape
        if self.blocks is not None:
            product = self.blocks.applied(reshape(product, bond, -1, size).mT)
        return reshape(product, product.shape[0], *batch, following, -1)

    def _times(self, left: Array) -> Array:
        """(bond, next rank, test, size)."""
        (bond, *batch, rank, tests), (trains, *_, size, _) = left.shape, self.core.shape
        rows = left.mT if trains == bond else reshape(left.mT, 1, -1, rank)
        if self.is_mirrored:
            product = matmul(rows, reshape(self.core, trains, *batch, -1, rank).mT)
            return permute_last(reshape(product, bond, *batch, tests, -1, size), 1, 0, 2)
        product = matmul(rows, reshape(self.core, trains, *batch, rank, -1))
        return permute_last(reshape(product, bond, *batch, tests, size, -1), 2, 0, 1)

    def mirrored(self) -> "Load":
        blocks = self.blocks and self.blocks.mirrored()
        return replace(self, blocks=blocks, is_mirrored=not self.is_mirrored)

    def moved(self, place: Place) -> "Load":
        blocks = self.blocks and self.blocks.moved(place)
        return replace(self, core=place.put(self.core), blocks=blocks)


@dataclass(frozen=True)
class _Unfolding(Load):
    """An identity, which only moves the index of its mode into the bond or out of it. Its `core`
    is the identity of that mode alone."""

    precedes_entries: bool = True

    def _times(self, left: Array) -> Array:
        (bond, _, tests), size = left.shape, self.core.shape[2]
        eye = reshape(self.core, size, 1, size)
        match self.precedes_entries, self.is_mirrored:
            case True, False:
                product = left[:, :, None, :, None] * eye
            case False, True:
                product = left[:, None, :, :, None] * eye[:, None, ...]
            case True, True:
                product = reshape(left, bond, -1, size, tests).mT
            case _:
                product = permute(reshape(left, bond, size, -1, tests), 0, 2, 3, 1)
        return reshape(product, bond, -1, tests, size)


def dense_loads(tensor: Array, blocks: Sequence[Blocks | None] = ()) -> list[Load]:
    """A dense tensor is its own train. The middle core holds all its entries."""
    place, shape = Place.of(tensor), tensor.shape
    middle = next(
        j for j in range(len(shape)) if math.prod(shape[: j + 1]) >= math.prod(shape[j + 1 :])
    )
    entries = reshape(contiguous(tensor), 1, math.prod(shape[:middle]), shape[middle], -1)
    return [
        Load(entries, own)
        if j == middle
        else _Unfolding(place.eye(size)[None, :, :, None], own, precedes_entries=j < middle)
        for j, (size, own) in enumerate(zip(shape, blocks or [None] * len(shape)))
    ]
