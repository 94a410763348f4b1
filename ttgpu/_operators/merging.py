"""A tensor problem seen as a matrix problem: the first mode against all the others."""

import math

from .._backend.arrays import permute, reshape
from .._backend.caching import cached_property
from .._backend.dense.contract import unfold
from .._tensors.cores import Cores, absorb_right, contracted
from .._tensors.sums import Stack
from .._tensors.truncation import Accuracy, decomposed
from .operator import Operator


class Merged:
    """The Kronecker products of the later modes' factors are applied without being formed."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self.place, self.rank = operator, operator.place, operator.terms
        self._rows = math.prod(operator.rows[1:])

    @cached_property
    def H(self) -> "Merged":
        return Merged(self._operator.H)

    def apply_train(self, cores: Cores) -> Stack:
        (first, *others), (before, columns, after) = self._operator.modes, cores[1].shape
        self.place.require(
            2 * self.rank * before * max(self._rows, columns) * after,
            "A factor of a matrix iterate",
            "Use format='tt'",
        )
        operand = unfold(cores[1])[None, ...]
        for mode in others:
            operand = mode.rotate(reshape(operand, operand.shape[0], mode.columns, -1))
        rest = permute(reshape(operand, self.rank, before, after, self._rows), 0, 1, 3, 2)
        return [first.times(cores[0]), rest]


def merged_cores(cores: Cores) -> Cores:
    rank = cores[1].shape[0]
    rest = contracted([reshape(cores[1], 1, -1, cores[1].shape[2]), *cores[2:]])
    return [cores[0], reshape(rest, rank, -1, 1)]


def split_cores(cores: Cores, shape: tuple[int, ...]) -> Cores:
    """The inverse of `merged_cores`."""
    bond, *rest = decomposed(reshape(cores[1], -1, *shape[1:]), Accuracy(0.0))
    return [absorb_right(cores[0], bond[0, ...]), *rest]
