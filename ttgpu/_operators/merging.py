"""A tensor problem seen as a matrix problem: the first mode against all the others."""

import math

from .._backend.arrays import Array, permute, reshape
from .._backend.caching import cached_property
from .._backend.dense.contract import unfold
from .._tensors.cores import Cores, absorb_right, contracted
from .._tensors.truncation import Accuracy, decomposed
from .modes import Mode
from .operator import Operator


class _MergedMode(Mode):
    """The Kronecker products of several modes' factors, applied without being formed."""

    def __init__(self, parts: list[Mode]) -> None:
        self._parts, self.is_large = parts, False
        self.terms = parts[0].terms
        self.rows = math.prod(part.rows for part in parts)
        self.columns = math.prod(part.columns for part in parts)

    @cached_property
    def H(self) -> "_MergedMode":
        return _MergedMode([part.H for part in self._parts])

    def times(self, fibres: Array) -> Array:
        before, _, after = fibres.shape
        self._parts[0].place.require(
            2 * self.terms * before * max(self.rows, self.columns) * after,
            "A factor of a matrix iterate",
            "Use format='tt'",
        )
        operand = unfold(fibres)[None, ...]
        for part in self._parts:
            operand = part.rotate(reshape(operand, operand.shape[0], part.columns, -1))
        return permute(reshape(operand, self.terms, before, after, self.rows), 0, 1, 3, 2)


def merged_operator(operator: Operator) -> Operator:
    return Operator([operator.modes[0], _MergedMode(operator.modes[1:])])


def merged_cores(cores: Cores) -> Cores:
    rank = cores[1].shape[0]
    rest = contracted([reshape(cores[1], 1, -1, cores[1].shape[2]), *cores[2:]])
    return [cores[0], reshape(rest, rank, -1, 1)]


def split_cores(cores: Cores, shape: tuple[int, ...]) -> Cores:
    """The inverse of `merged_cores`."""
    bond, *rest = decomposed(reshape(cores[1], -1, *shape[1:]), Accuracy(0.0))
    return [absorb_right(cores[0], bond[0, ...]), *rest]
