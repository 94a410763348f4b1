"""LSQR's vectors as trains and as Tucker tensors. An operator's image stays an unassembled sum."""

from dataclasses import dataclass, replace

from ..._backend.arrays import Array, squared_norm
from ..._backend.random import Gaussians
from ..._operators.merging import Merged
from ..._operators.operator import Operator
from ..._tensors.cores import Cores, ranks_of
from ..._tensors.rounding import rounded
from ..._tensors.sums import Sum, as_stack, scaled
from ..._tensors.truncation import Accuracy
from ..._tensors.tucker import Tucker, round_tuckers
from .algorithm import Space


@dataclass(frozen=True)
class Trains:
    summands: Sum
    norm: Array | None = None  # Rounding gives it for free.

    @classmethod
    def of(cls, cores: Cores) -> "Trains":
        return cls([as_stack(cores)])

    @property
    def cores(self) -> Cores:
        """The cores of a sum of one."""
        return [core[0, ...] for core in self.summands[0]]


@dataclass(frozen=True)
class _TrainVectors:
    accuracy: Accuracy
    rounding: str
    gaussians: Gaussians

    def combine(self, x: Trains, *others: tuple[Array | float, Trains]) -> Trains:
        summands = x.summands + [stack for c, y in others for stack in scaled(c, y.summands)]
        guess = max(ranks_of(summands[-1]))  # The last summand is the result's predecessor.
        cores, norm = rounded(summands, self.accuracy, self.rounding, self.gaussians, guess)
        return Trains([as_stack(cores)], norm)

    def norm(self, x: Trains) -> Array:
        return x.norm

    def scale(self, c: Array | float, x: Trains) -> Trains:
        return Trains(scaled(c, x.summands))


@dataclass(frozen=True)
class _TuckerVectors:
    accuracy: Accuracy

    def combine(self, x: list[Tucker], *others: tuple[Array | float, list[Tucker]]) -> list[Tucker]:
        summands = x + [summand for c, y in others for summand in self.scale(c, y)]
        return [round_tuckers(summands, self.accuracy)]

    def norm(self, x: list[Tucker]) -> Array:
        return squared_norm(x[0].core) ** 0.5  # The factors are orthonormal.

    def scale(self, c: Array | float, x: list[Tucker]) -> list[Tucker]:
        return [Tucker(c * summand.core, summand.factors, copy=False) for summand in x]


def train_space(
    operator: Operator | Merged,
    rhs_rank: int,
    accuracy: Accuracy,
    rounding: str,
    gaussians: Gaussians,
) -> Space:
    return Space(
        lambda v: Trains([operator.apply_train(v.cores)]),
        lambda u: Trains([operator.H.apply_train(u.cores)]),
        _TrainVectors(_for_left(accuracy, operator.rank, rhs_rank), rounding, gaussians),
        _TrainVectors(accuracy, rounding, gaussians),
        operator.place.eps,
    )


def tucker_space(operator: Operator, rhs_rank: int, accuracy: Accuracy) -> Space:
    return Space(
        lambda v: operator.apply_tucker(v[0]),
        lambda u: operator.H.apply_tucker(u[0]),
        _TuckerVectors(_for_left(accuracy, operator.terms, rhs_rank)),
        _TuckerVectors(accuracy),
        operator.place.eps,
    )


def _for_left(accuracy: Accuracy, growth: int, rhs_rank: int) -> Accuracy:
    """A left vector is F plus an image under L, so it needs that much more rank than X."""
    if accuracy.max_rank is None:
        return accuracy
    return replace(accuracy, max_rank=growth * accuracy.max_rank + rhs_rank)
