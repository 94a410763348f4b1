"""‖P X − T‖² as a function of one core."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backend.arrays import Array, conj, epsilon, reshape
from .._backend.dense.contract import contract
from .._backend.place import Place
from .._backend.scaling import log2
from .._operators.blocks import TrainBlocks
from .._operators.interfaces import LocalOperator, advanced
from .._tensors.cores import Cores, balanced, mirrored, rescaled
from .._tensors.forms import norm_of
from .factors import ModeBasis


class PenaltyInterface(NamedTuple):
    operator: Array
    pull: Array | None


@dataclass(frozen=True)
class CorePenalty:
    blocks: list[TrainBlocks]  # of PᴴP
    pull: Cores | None  # PᴴT

    @classmethod
    def of(
        cls, cores: Cores, target: Cores | None, bases: list[ModeBasis], samples: int
    ) -> "CorePenalty":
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
        scaled = [
            reshape(core, core.shape[0], -1, basis.size, core.shape[2])
            for core, basis in zip(rescaled(flat, exponent - math.ceil(excess)), bases)
        ]
        pull = target and [
            reshape(
                contract("pniq,anb->paiqb", conj(p), t), p.shape[0] * t.shape[0], p.shape[2], -1
            )
            for p, t in zip(scaled, rescaled(target, -math.ceil(excess)))
        ]
        return cls(list(map(TrainBlocks.of_square, scaled)), pull)

    def mirrored(self) -> "CorePenalty":
        blocks = [block.mirrored() for block in reversed(self.blocks)]
        return CorePenalty(blocks, self.pull and mirrored(self.pull))

    def local(self, k: int, left: PenaltyInterface, right: PenaltyInterface) -> LocalOperator:
        return LocalOperator(left.operator, self.blocks[k], right.operator)

    def local_pull(self, k: int, left: PenaltyInterface, right: PenaltyInterface) -> Array | int:
        return contract("ap,pnq,bq->anb", left.pull, self.pull[k], right.pull) if self.pull else 0

    def advanced(self, k: int, left: PenaltyInterface, core: Array) -> PenaltyInterface:
        pull = self.pull and contract("ap,anb,pnq->bq", left.pull, conj(core), self.pull[k])
        return PenaltyInterface(advanced(left.operator, self.blocks[k], core), pull)

    @property
    def end(self) -> PenaltyInterface:
        place = Place.of(self.blocks[0].array)
        return PenaltyInterface(place.ones(1, 1, 1), self.pull and place.ones(1, 1))
