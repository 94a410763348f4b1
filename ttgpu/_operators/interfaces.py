"""An operator between two trains, contracted core by core: its interfaces, and what they leave.

An interface is shaped (bond, trial, test). The blocks of a mode are (right bond, inputs, trial,
test): the inputs are the left bond of a train matrix, or in a sum of terms the term's own index.
"""

from dataclasses import dataclass, replace

from .._backend.arrays import Array, conj, matmul, reshape
from .._tensors.cores import tall


@dataclass(frozen=True)
class LocalOperator:
    """The operator on one core, with the other cores fixed.

    Each of the three products moves the index that it acts on to the end, so none needs a copy.
    """

    left: Array
    blocks: Array
    right: Array

    def partial(self, core: Array) -> Array:
        """All but the right factor: (right bond, next rank, left test * size)."""
        bond, inputs, size, _ = self.blocks.shape
        product = matmul(reshape(core, self.left.shape[1], -1).mT, self.left)
        product = reshape(product, self.left.shape[0] // inputs, inputs * size, -1)
        product = matmul(product.mT, reshape(self.blocks, bond, -1, size))
        return reshape(product, bond, -1, self.left.shape[2] * size)

    def __call__(self, core: Array) -> Array:
        return closed(self.partial(core), self.right)

    def against_trial_bases(self) -> "LocalOperator":
        """Without the further test vectors, so that it is square."""
        left, right = (side[..., : side.shape[1]] for side in (self.left, self.right))
        return replace(self, left=left, right=right)

    def by_input(self, left: Array) -> Array:
        """A table over the left bond, as (right bond or 1, inputs, …)."""
        return reshape(left, -1, self.blocks.shape[1], *left.shape[1:])


def closed(partial: Array, right: Array) -> Array:
    """The last product, summed over the bond: (left test * size, right test)."""
    return matmul(reshape(partial, -1, partial.shape[2]).mT, reshape(right, -1, right.shape[2]))


def advanced(interface: Array, blocks: Array, core: Array) -> Array:
    """The interface after a core, from the one before it."""
    return LocalOperator(interface, blocks, interface).partial(tall(core)) @ conj(tall(core))


def term_blocks(factors: Array) -> Array:
    """The blocks of a mode of a sum, from its stacked factors."""
    return factors.mT[:, None, :, :]
