"""The square system that AMEn sweeps over: LᴴL X = LᴴF, or L X = F itself."""

from dataclasses import dataclass

from ..._backend.arrays import Array, conj, namespace, permute, reshape
from ..._backend.contract import contract
from ..._operator.operator import Operator
from ..._tensors.cores import Cores
from ..._tensors.sums import Stack, as_stack


@dataclass
class Site:
    """One mode of the system: a block for each edge from a left bond index to a right one.

    Every matrix of a sweep is stored transposed, as (trial, test), so that products need no copy.
    """

    blocks: Array  # (edges, size, size)
    bonds: tuple[int, int] | None  # All pairs of indices have an edge; with None, i to i only.
    rhs: Array  # (trains, rank, size, next rank)
    basis: Array | None = None  # in which the blocks are nearly diagonal; found at the first visit

    def edges(self, left: Array, right: Array) -> tuple[Array, Array]:
        """The two interfaces, with one matrix for each edge."""
        if self.bonds is None:
            return left, right
        xp = namespace(left)
        lefts = xp.broadcast_to(left[:, None, :, :], (*self.bonds, *left.shape[1:]))
        rights = xp.broadcast_to(right[None, :, :, :], (*self.bonds, *right.shape[1:]))
        return reshape(lefts, -1, *left.shape[1:]), reshape(rights, -1, *right.shape[1:])

    def gathered(self, edges: Array) -> Array:
        """One matrix for each right bond index, from one for each edge."""
        if self.bonds is None:
            return edges
        return namespace(edges).sum(reshape(edges, *self.bonds, *edges.shape[1:]), axis=0)

    def mirrored(self) -> "Site":
        rhs = permute(self.rhs, 0, 3, 2, 1)
        if self.bonds is None:
            return Site(self.blocks, None, rhs, self.basis)
        blocks = permute(reshape(self.blocks, *self.bonds, *self.blocks.shape[1:]), 1, 0, 2, 3)
        return Site(reshape(blocks, *self.blocks.shape), self.bonds[::-1], rhs, self.basis)


def system_sites(operator: Operator, rhs: Cores) -> list[Site]:
    operator = _dense(operator)
    if operator.cores is None:
        return _diagonal_sites(operator, as_stack(rhs))
    return _train_sites([permute(core, 0, 3, 2, 1) for core in operator.cores], as_stack(rhs))


def normal_sites(operator: Operator, rhs: Cores) -> list[Site]:
    operator = _dense(operator)
    image = operator.H.apply_train(rhs)
    if operator.cores is None:
        return _diagonal_sites(operator.gram, image)
    squares = [contract("pniq,anjb->paqbji", conj(core), core) for core in operator.cores]
    return _train_sites(
        [reshape(s, s.shape[0] ** 2, s.shape[2] ** 2, *s.shape[4:]) for s in squares], image
    )


def _dense(operator: Operator) -> Operator:
    if any(mode.is_sparse for mode in operator.modes):
        return Operator([mode.dense() for mode in operator.modes])
    return operator


def _diagonal_sites(operator: Operator, rhs: Stack) -> list[Site]:
    return [Site(mode.dense().array.mT, None, core) for mode, core in zip(operator.modes, rhs)]


def _train_sites(cores: list[Array], rhs: Stack) -> list[Site]:
    return [
        Site(reshape(core, -1, *core.shape[2:]), (core.shape[0], core.shape[1]), rhs_core)
        for core, rhs_core in zip(cores, rhs)
    ]
