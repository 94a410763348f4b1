"""⟨X, PᴴP X⟩ as a function of one core."""

import math
from dataclasses import dataclass

from .._backend.arrays import Array, epsilon, permute, real, reshape
from .._backend.dense.contract import contract
from .._backend.place import Place
from .._backend.scaling import exp2, log2
from .._operators.interfaces import LocalOperator, advanced
from .._operators.normal import normal_blocks
from .._tensors.cores import Cores, balanced, rescaled
from .._tensors.forms import norm_of
from .factors import ModeBasis


@dataclass(frozen=True)
class Penalty:
    blocks: list[Array]  # of PᴴP for each mode: (next bond, bond, trial, test)
    excess: int  # the log2 of the factor by which P is larger than these

    @classmethod
    def of(cls, cores: Cores, bases: list[ModeBasis], samples: int) -> "Penalty":
        """For the cores of a train matrix P, in the variables of `bases`. It is made no stiffer
        than leaves a trace of so many samples beside it, since its squares would overflow."""
        changed = [
            core * to_x
            if isinstance(to_x := basis.to_x, float)
            else contract("pniq,ij->pnjq", core, to_x)
            for core, basis in zip(cores, bases)
        ]
        flat, exponent = balanced([reshape(c, c.shape[0], -1, c.shape[3]) for c in changed])
        size = log2(norm_of(flat)) + exponent - sum(math.log2(basis.size) for basis in bases) / 2
        excess = max(size - math.log2(samples / epsilon(flat[0])) / 2, 0.0)
        blocks = [
            normal_blocks(reshape(core, core.shape[0], -1, basis.size, core.shape[2]))
            for core, basis in zip(rescaled(flat, exponent - math.ceil(excess)), bases)
        ]
        return cls(blocks, math.ceil(excess))

    def mirrored(self) -> "Penalty":
        return Penalty([permute(block, 1, 0, 2, 3) for block in reversed(self.blocks)], self.excess)

    def local(self, k: int, left: Array, right: Array) -> LocalOperator:
        return LocalOperator(left, self.blocks[k], right)

    def advanced(self, k: int, left: Array, core: Array) -> Array:
        return advanced(left, self.blocks[k], core)

    @property
    def end(self) -> Array:
        return Place.of(self.blocks[0]).ones(1, 1, 1)

    def value(self, cores: Cores) -> float:
        left = self.end
        for k, core in enumerate(cores):
            left = self.advanced(k, left, core)
        return exp2(log2(float(real(left[0, 0, 0]))) + 2 * self.excess)
