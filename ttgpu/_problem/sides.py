"""F and the targets of penalties, reduced and brought to unit size."""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._backend.arrays import Array, copied
from .._backend.scaling import exp2, headroom, log_norm, norm, shifted
from .._tensors.cores import Cores, contracted, left_orthogonalised
from .._tensors.forms import Tensor, put_tensor, shifted_tensor
from .._tensors.summands import summands_of
from .._tensors.truncation import of_low_rank
from .._transforms.prepared import Prepared
from .rhs import RightHandSide, SumOfTrains

_LOW_RANK = 96  # Up to this, the search for the rank of F costs a few products with it.


class Side(NamedTuple):
    """F or a target, reduced, as `rhs` times 2**exponent."""

    rhs: RightHandSide
    exponent: int
    log_outside: float

    def over(self, exponent: int) -> RightHandSide:
        if exponent == self.exponent or not self.rhs.norm:
            return self.rhs
        return RightHandSide(shifted_tensor(self.rhs.tensor, self.exponent - exponent))


def sides_of(prepared: Prepared, part: int, tensors: Sequence[Tensor]) -> list[Side]:
    """Each of `tensors` as the right-hand side of this part of the operator."""
    reduced = [prepared.reductions[part].reduced(tensor) for tensor in tensors]
    scaled, trains = {}, collections.defaultdict[object, dict[int, Cores]](dict)
    for k, (given, _, _) in enumerate(reduced):
        if isinstance(tensor := _in_best_form(prepared, given), list):
            trains[tuple(core.shape for core in tensor)][k] = tensor
        else:
            scaled[k] = _scaled_dense(tensor)
    for alike in trains.values():
        scaled.update(zip(alike, _scaled_trains(list(alike.values()))))
    return [
        Side(scaled[k][0], exponent + scaled[k][1], log_outside)
        for k, (_, exponent, log_outside) in enumerate(reduced)
    ]


def _in_best_form(prepared: Prepared, tensor: Tensor) -> Tensor:
    operator = prepared.operator
    tensor = put_tensor(tensor, operator.place)
    if isinstance(tensor, list):
        return contracted(tensor) if operator.is_weighted else tensor
    is_sparse = operator.has_large_mode and not operator.is_weighted
    return (of_low_rank(tensor, _LOW_RANK) or tensor) if is_sparse else tensor


def _scaled_dense(tensor: Array) -> tuple[RightHandSide, int]:
    """It is left as it is, unless its squares would be out of range."""
    bits = log_norm(tensor, "F")
    exponent = round(bits) if headroom(tensor) / 2 < abs(bits) < math.inf else 0
    dense = RightHandSide(shifted(tensor, -exponent), is_borrowed=not exponent)
    dense.norm = exp2(bits - exponent)
    return dense, exponent


def _scaled_trains(trains: list[Cores]) -> Iterator[tuple[RightHandSide, int]]:
    """Each over a power of two, with its exponent."""
    for cores, exponent, stack, known in summands_of(trains, "F"):
        orthogonal = [] if known else left_orthogonalised(cores)
        size = known or norm(orthogonal[-1])
        shift = round(math.log2(size)) if size else 0
        rhs = SumOfTrains([*stack[:-1], shifted(stack[-1], -shift)], size * 2.0**-shift)
        if orthogonal:
            rhs.cores = [*orthogonal[:-1], copied(shifted(orthogonal[-1], -shift))]
        yield rhs, exponent + shift
