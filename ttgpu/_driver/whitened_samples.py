"""A fit to samples as the sweeps see it: values and weights of unit size, and whitened modes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import reshape
from .._backend.dense.contract import contract
from .._backend.place import Place
from .._backend.random import Gaussians
from .._backend.scaling import norm
from .._fitting.data import Data
from .._fitting.factors import bases_of, changed
from .._fitting.penalty import CorePenalty
from .._fitting.search import Search
from .._fitting.smoothing import smoothed_bases
from .._operators.linear import cores_of
from .._operators.train_matrix import TensorTrainMatrix
from .._tensors.cores import Cores
from .._tensors.forms import as_cores
from .._tensors.train import TensorTrain
from .._tensors.truncation import Accuracy, decomposed
from .penalties import CheckedPenalty
from .sampled import Sampled, Split


@dataclass(frozen=True)
class TrainPenalty:
    """Its operator and its target as trains, with the weights in them."""

    cores: Cores
    target: Cores | None = None

    @classmethod
    def of(cls, penalty: CheckedPenalty, place: Place) -> "TrainPenalty":
        cores, target = cores_of(penalty.linear, place), penalty.rhs(place)
        if (weights := penalty.weights) is not None:
            roots = [place.put(own)[None, :, None] for own in weights.roots]
            if weights.rest is not None:
                rest = decomposed(place.put(weights.rest), Accuracy(place.eps))
                roots = [core * own for core, own in zip(rest, roots)]
            cores = [
                reshape(
                    contract("anb,pnmq->apnmbq", w, c), w.shape[0] * c.shape[0], *c.shape[1:3], -1
                )
                for w, c in zip(roots, cores)
            ]
        return cls(cores, None if target is None else as_cores(target))

    @classmethod
    def damping(cls, damp: float, shape: tuple[int, ...], place: Place) -> "TrainPenalty":
        first, *others = (place.eye(size)[None, :, :, None] for size in shape)
        return cls([damp * first, *others])

    def norm_at(self, x: TensorTrain) -> float:
        image = TensorTrainMatrix(self.cores, copy=False) @ x
        return (image - TensorTrain(self.target, copy=False) if self.target else image).norm()


@dataclass(frozen=True)
class WhitenedSamples:
    """X is `value` times Y in the variables of the bases."""

    data: Data
    value: float
    root: float

    @classmethod
    def of(cls, sampled: Sampled, place: Place) -> "WhitenedSamples":
        size = math.sqrt(sampled.values.size)
        root = norm(sampled.roots) / math.sqrt(sampled.roots.size)
        roots = sampled.roots.T / root
        value = norm(values := roots * sampled.values.T) / size or 1.0
        bases = bases_of(sampled.linear, place, sampled.variables * (sampled.rows.ndim == 1))
        data = Data(bases, sampled.rows, values / value, roots, sampled.has_outputs, place)
        return cls(data, value, root)

    @property
    def unit(self) -> float:
        """Of the weighted values."""
        return self.root * self.value

    def to_x(self, y: Cores) -> TensorTrain:
        first, *others = (changed(basis.to_x, core) for basis, core in zip(self.data.bases, y))
        return TensorTrain([self.value * first, *others], copy=False)

    def to_y(self, x: Cores) -> Cores:
        first, *others = (changed(basis.to_y, core) for basis, core in zip(self.data.bases, x))
        return [first / self.value, *others]

    def search(
        self,
        penalties: list[TrainPenalty],
        split: Split,
        x0: Cores | None,
        max_rank: int,
        rng: np.random.Generator,
    ) -> Search:
        data, in_y = self.data, list(map(self._in_y, penalties))
        bases = smoothed_bases(data.bases, [own.cores for own in in_y], len(data), data.place)
        by_core = [CorePenalty.of(own.cores, own.target, bases, len(data)) for own in in_y]
        start, gaussians = x0 and self.to_y(x0), Gaussians(data.place, rng)
        return Search(replace(data, bases=bases), by_core, split, start, max_rank, gaussians)

    def _in_y(self, penalty: TrainPenalty) -> TrainPenalty:
        first, *others = (basis.in_y(core) for basis, core in zip(self.data.bases, penalty.cores))
        target = penalty.target and [penalty.target[0] / self.unit, *penalty.target[1:]]
        return TrainPenalty([first / self.root, *others], target)


def train_penalties(
    penalties: list[CheckedPenalty], damp: float, shape: tuple[int, ...], place: Place
) -> list[TrainPenalty]:
    """With the damping last."""
    damping = [TrainPenalty.damping(damp, shape, place)] if damp else []
    return [*(TrainPenalty.of(penalty, place) for penalty in penalties), *damping]
