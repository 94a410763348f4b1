"""An operator between two trains, contracted core by core: its interfaces, and what they leave.

An interface is shaped (bond, trial, test). For a batch of trains it is (bond, batch, trial, test),
and the batch is the first axis of a core.
"""

import math
from dataclasses import dataclass

from .._backend import arrays
from .._backend.arrays import Array, conj, matmul, namespace, permute, reshape, total
from .._backend.place import Place
from .._tensors.cores import tall
from .blocks import Blocks, TermBlocks

_CACHED = 2**17  # entries


@dataclass(frozen=True)
class LocalOperator:
    """The operator on one core, with the other cores fixed.

    Each of the three products moves the index that it acts on to the end, so none needs a copy.
    """

    left: Array
    blocks: Blocks
    right: Array

    def partial(self, core: Array) -> Array:
        return opened(self.left, self.blocks, core)

    def __call__(self, core: Array) -> Array:
        following = self.right.shape[-2]
        if groups := _groups(self.left, self.blocks, following):
            return total(
                LocalOperator(self.left[terms, ...], own, self.right[terms, ...])(core)
                for terms, own in groups
            )
        return closed(opened(self.left, self.blocks, core, following), self.right)

    def against_trial_bases(self) -> "LocalOperator":
        """Without the further test vectors, so that it is square."""
        left, right = (side[..., : side.shape[-2]] for side in (self.left, self.right))
        return LocalOperator(left, self.blocks, right)

    def diagonal(self) -> Array:
        """Shaped (rank * size, next rank)."""
        left, right = map(namespace(self.left).linalg.diagonal, (self.left, self.right))
        sums = self.blocks.diagonals(reshape(left, left.shape[0], -1))
        sums = reshape(sums, *right.shape[:-1], 1, -1)
        return closed(sums, right[..., None, :])

    def diagonal_blocks(self) -> Array:
        """Of `assembled`, one for each index of the next rank."""
        rank, size, xp = self.left.shape[1], self.blocks.size, namespace(self.left)
        pairs = self.blocks.weighted(reshape(self.left, -1, rank**2))
        sums = matmul(xp.linalg.diagonal(self.right).mT, reshape(pairs, pairs.shape[0], -1))
        sums = permute(reshape(sums, -1, rank, rank, size, size), 0, 2, 4, 1, 3)
        return reshape(sums, -1, rank * size, rank * size)

    def assembled(self) -> Array:
        """The matrix, (test, trial)."""
        (_, rank, _), (bond, following, _), size = (
            self.left.shape,
            self.right.shape,
            self.blocks.size,
        )
        pairs = self.blocks.weighted(reshape(self.left, -1, rank**2))
        matrix = matmul(reshape(pairs, bond, -1).mT, reshape(self.right, bond, -1))
        matrix = reshape(matrix, rank, rank, size, size, following, following)
        return reshape(permute(matrix, 1, 3, 5, 0, 2, 4), rank * size * following, -1)


def opened(left: Array, blocks: Blocks, core: Array, following: int | None = None) -> Array:
    """The product with all but the right interface: (next bond, next rank, left test * size).
    A core that comes as a vector must be told its next rank."""
    (bond, *batch, rank, tests), following = left.shape, following or core.shape[-1]
    if groups := _groups(left, blocks, following):
        whole = Place.of(left).empty(bond, following, tests * blocks.size)
        for terms, own in groups:
            whole[terms, ...] = opened(left[terms, ...], own, core, following)
        return whole
    product = matmul(reshape(core, *batch, rank, -1).mT, left)
    if batch:  # The blocks take it as more columns.
        product = permute(reshape(product, bond, *batch, -1, following * tests), 0, 2, 1, 3)
    product = blocks.applied(reshape(product, bond, -1, math.prod(batch) * following * tests))
    return reshape(product, product.shape[0], *batch, following, -1)


def _groups(left: Array, blocks: Blocks, following: int) -> list[tuple[slice, Blocks]]:
    """Of terms whose products stay in a CPU's cache. There are none where all go at once."""
    bond, *batch, _, tests = left.shape
    count = max(_CACHED // (following * tests * blocks.size), 1)
    if count >= bond or batch or not isinstance(blocks, TermBlocks) or not Place.of(left).is_host:
        return []
    return [(own, TermBlocks(blocks.array[own, ...])) for own in arrays.blocks(bond, count)]


def traced(table: Array, blocks: Blocks) -> Array:
    """A column over the bond after a mode: the mean of the diagonal, under a column before it."""
    return namespace(table).sum(blocks.diagonals(table), axis=2) / blocks.size


def closed(partial: Array, right: Array) -> Array:
    """The last product, summed over the bond: (left test * size, right test)."""
    return matmul(by_member(partial).mT, by_member(right))


def by_member(array: Array) -> Array:
    """With the bond and the rank as one index, after any batch."""
    if array.ndim == 3:
        return reshape(array, -1, array.shape[2])
    return reshape(permute(array, 1, 0, 2, 3), array.shape[1], -1, array.shape[3])


def advanced(interface: Array, blocks: Blocks, core: Array) -> Array:
    """The interface after a core, from the one before it."""
    return opened(interface, blocks, core) @ conj(tall(core))
