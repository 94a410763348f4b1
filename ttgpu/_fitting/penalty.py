"""‖P X − T‖² as a function of one core."""

from dataclasses import dataclass
from typing import NamedTuple

from .._backend.arrays import Array, conj, reshape
from .._backend.dense.contract import contract
from .._backend.place import Place
from .._operators.blocks import TrainBlocks
from .._operators.interfaces import LocalOperator, advanced
from .._tensors.cores import Cores, balanced, mirrored, rescaled
from .factors import ModeBasis
from .smoothing import excess_of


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
        than leaves a trace of so many samples beside its roundoff on a constant."""
        flat, exponent = balanced([reshape(c, c.shape[0], -1, c.shape[3]) for c in cores])
        excess = excess_of(cores, bases, samples)
        scaled = [
            reshape(core, core.shape[0], -1, basis.size, core.shape[2])
            for core, basis in zip(rescaled(flat, exponent - excess), bases)
        ]
        pull = target and [
            reshape(
                contract("pniq,anb->paiqb", conj(p), t), p.shape[0] * t.shape[0], p.shape[2], -1
            )
            for p, t in zip(scaled, rescaled(target, -excess))
        ]
        return cls(list(map(TrainBlocks.of_square, scaled)), pull)

    def mirrored(self) -> "CorePenalty":
        blocks = [block.mirrored() for block in reversed(self.blocks)]
        return CorePenalty(blocks, self.pull and mirrored(self.pull))

    def local(self, k: int, left: PenaltyInterface, right: PenaltyInterface) -> LocalOperator:
        return LocalOperator(left.operator, self.blocks[k], right.operator)

    def local_pull(self, k: int, left: PenaltyInterface, right: PenaltyInterface) -> Array:
        assert self.pull
        return contract("ap,pnq,bq->anb", left.pull, self.pull[k], right.pull)

    def advanced(self, k: int, left: PenaltyInterface, core: Array) -> PenaltyInterface:
        pull = self.pull and contract("ap,anb,pnq->bq", left.pull, conj(core), self.pull[k])
        return PenaltyInterface(advanced(left.operator, self.blocks[k], core), pull)

    @property
    def end(self) -> PenaltyInterface:
        place = Place.of(self.blocks[0].array)
        return PenaltyInterface(place.ones(1, 1, 1), self.pull and place.ones(1, 1))
