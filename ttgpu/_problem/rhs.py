"""The right-hand side, in each form that a solver asks for."""

import functools
import math

from .._backend.arrays import Array, concat, spans, total
from .._backend.caching import cached_property
from .._backend.scaling import norm
from .._operators.operator import Operator
from .._tensors.cores import Cores, added, contracted, left_orthogonalised, zero_cores
from .._tensors.forms import Tensor, as_row, zero_padded
from .._tensors.sums import Stack, as_stack, assembled
from .._tensors.truncation import Accuracy, decomposed


class RightHandSide:
    """F in the form that it came in. The other form is built only for a solver that asks."""

    is_borrowed = False  # Then the user may overwrite it once the solve has returned.

    def __init__(self, tensor: Tensor, *, is_borrowed: bool = False) -> None:
        self.tensor, self.is_borrowed = tensor, is_borrowed
        self.is_dense = not isinstance(tensor, list)

    @cached_property
    def cores(self) -> Cores:
        """Left-orthogonal."""
        if self.is_dense:
            return decomposed(self.tensor, Accuracy(0.0))
        return left_orthogonalised(self.tensor)

    @cached_property
    def stack(self) -> Stack:
        """Trains whose sum it is."""
        return as_stack(self.cores if self.is_dense else self.tensor)

    @cached_property
    def row(self) -> Array:
        return as_row(self.tensor)

    @cached_property
    def norm(self) -> float:
        return norm(self.tensor if self.is_dense else self.cores[-1])

    @property
    def parts(self) -> list["RightHandSide"]:
        """One for each part of the operator."""
        return [self]


class SumOfTrains(RightHandSide):
    def __init__(self, stack: Stack, size: float) -> None:
        self.stack, self.norm, self.is_dense = stack, size, False

    @cached_property
    def tensor(self) -> Tensor:
        is_one = self.stack[0].shape[0] == 1
        return [core[0, ...] for core in self.stack] if is_one else assembled(self.stack)


class Zero(RightHandSide):
    def __init__(self, operator: Operator) -> None:
        self._rows, self._place = operator.rows, operator.place
        self.is_dense, self.norm = False, 0.0

    @cached_property
    def tensor(self) -> Tensor:
        return zero_cores(self._rows, self._place)

    @cached_property
    def row(self) -> Array:
        return self._place.zeros(1, math.prod(self._rows))


class InParts(RightHandSide):
    """Laid out as the images under a `Stacked` operator are."""

    def __init__(self, parts: list[RightHandSide], operator: Operator) -> None:
        self._parts, self._rows = parts, operator.rows
        self._offsets = [own.start for own in spans(part.rows[0] for part in operator.parts)]
        self.is_dense = any(part.is_dense for part in parts)
        self.norm = math.hypot(*(part.norm for part in parts))

    @property
    def parts(self) -> list[RightHandSide]:
        return self._parts

    @cached_property
    def tensor(self) -> Tensor:
        pairs = zip(self._parts, self._offsets)
        given = [zero_padded(p.tensor, self._rows, k) for p, k in pairs if not isinstance(p, Zero)]
        if not self.is_dense:
            return functools.reduce(added, given)
        return total(contracted(each) if isinstance(each, list) else each for each in given)

    @cached_property
    def row(self) -> Array:
        return concat([part.row for part in self._parts], axis=1)
