"""⟨X, PᴴP X⟩ as a function of one core."""

from dataclasses import dataclass

from .._backend.arrays import Array, conj, permute, real, reshape
from .._backend.contract import contract
from .._backend.place import Place
from .._methods.amen.local import LocalOperator
from .._tensors.cores import Cores, tall
from .factors import Basis


@dataclass(frozen=True)
class Penalty:
    blocks: list[Array]  # of PᴴP for each mode: (next bond, bond, trial, test)

    @classmethod
    def of(cls, cores: Cores, bases: list[Basis]) -> "Penalty":
        """For the cores of a train matrix P, in the variables of `bases`."""
        blocks = []
        for core, basis in zip(cores, bases):
            to_x = basis.to_x
            core = core * to_x if isinstance(to_x, float) else contract("pniq,ij->pnjq", core, to_x)
            square = contract("pniq,anjb->qbpaji", conj(core), core)
            blocks.append(reshape(square, core.shape[3] ** 2, core.shape[0] ** 2, -1, basis.size))
        return cls(blocks)

    def mirrored(self) -> "Penalty":
        return Penalty([permute(block, 1, 0, 2, 3) for block in reversed(self.blocks)])

    def local(self, k: int, left: Array, right: Array) -> LocalOperator:
        return LocalOperator(left, self.blocks[k], right)

    def advanced(self, k: int, left: Array, core: Array) -> Array:
        """The interface after core k, from the one before it."""
        return self.local(k, left, left).partial(tall(core)) @ conj(tall(core))

    @property
    def end(self) -> Array:
        return Place.of(self.blocks[0]).ones(1, 1, 1)

    def value(self, cores: Cores) -> float:
        left = self.end
        for k, core in enumerate(cores):
            left = self.advanced(k, left, core)
        return max(float(real(left[0, 0, 0])), 0.0)
