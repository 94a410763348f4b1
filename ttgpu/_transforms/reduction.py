"""The exact reduction: tall factors give way to their R, and F to F ×_j Q_jᴴ.

The minimiser and every LSQR iterate stay the same. The part of F outside the bases adds a
constant to the residual. It is summed mode by mode from what each projection leaves over,
since ‖F‖² − ‖F reduced‖² would cancel.
"""

import functools
import math
from collections.abc import Iterable

import numpy as np

from .._backend.arrays import Array, inner, permute, real, reshape, squared_norm, stack
from .._backend.dense.contract import fibres_of, with_mode
from .._backend.forecast import seconds
from .._backend.scaling import log2
from .._backend.threads import parallel_map
from .._operators.modes import Mode
from .._operators.operator import Operator
from .._tensors.cores import (
    Cores,
    Interface,
    absorb_left,
    absorb_right,
    interfaces,
    mirrored,
    tamed,
    tamed_cores,
)
from .._tensors.forms import Tensor
from .bases import Basis, basis_of


class Reduction:
    def __init__(self, operator: Operator, *, skip: bool = False) -> None:
        self.place = operator.place
        modes = [mode if skip else _without_repeats(mode) for mode in operator.modes]
        tall = [mode for mode in modes if not skip and pays_to_reduce(mode)]
        work = reduction_seconds(tall)
        found = dict(zip(tall, parallel_map(basis_of, tall, work * self.place.is_host)))
        self._bases = list(map(found.get, modes))
        self.operator = operator.with_modes(
            [
                mode if basis is None else _in_basis(mode, basis.upper)
                for mode, basis in zip(operator.modes, self._bases)
            ]
        )

    @property
    def roundoffs(self) -> list[float]:
        """That of the basis of each mode, or zero where the factors are still the user's."""
        return [0.0 if basis is None else basis.roundoff for basis in self._bases]

    @property
    def has_independent_terms(self) -> bool:
        """Whether the factors of some mode have ranges well apart, so that terms cannot cancel."""
        pairs = zip(self._bases, self.operator.modes)
        return any(
            basis and basis.has_full_rank and mode.rows == mode.terms * mode.columns
            for basis, mode in pairs
        )

    def reduced(self, rhs: Tensor) -> tuple[Tensor, int, float]:
        """F in the bases, as a tensor of moderate size times 2**exponent; that exponent; and the
        log2 of the norm of the rest of F, which no X can reach."""
        if not any(self._bases):
            return rhs, 0, -math.inf
        reduce = _reduce_train if isinstance(rhs, list) else _reduce_dense
        tensor, exponent, log_squares = reduce(self._bases, rhs)
        log_outside = float(np.logaddexp2.reduce([-math.inf, *log_squares])) / 2 + exponent
        return tensor, exponent, log_outside


def reduction_seconds(modes: Iterable[Mode]) -> float:
    return sum(
        seconds(mode.place, 0, mode.entries * mode.terms * mode.columns / 2, 3 * mode.entries)
        for mode in filter(pays_to_reduce, modes)
    )


def pays_to_reduce(mode: Mode) -> bool:
    width = mode.terms * mode.columns
    if (mode.is_large or (mode.is_sparse and width > 1024)) and width**2 > mode.entries:
        return False  # R is dense, and would outweigh the factors.
    return width < mode.rows and not mode.is_free


def _without_repeats(mode: Mode) -> Mode:
    """A matrix that stands in several terms is reduced once, and so stays equal to itself."""
    distinct = list({id(factor): factor for factor in mode.factors}.values())
    return mode if len(distinct) == mode.terms else Mode(distinct, mode.place)


def _in_basis(mode: Mode, upper: Array) -> Mode:
    """The factors that stand side by side in the R of this mode. Their norms are the same."""
    blocks = permute(reshape(upper, upper.shape[0], -1, mode.columns), 1, 0, 2)
    numbers = {key: k for k, key in enumerate(dict.fromkeys(map(id, mode.factors)))}
    if len(numbers) < mode.terms:
        blocks = stack([blocks[numbers[id(factor)], ...] for factor in mode.factors])
    reduced = Mode(blocks)
    reduced.log_norms = mode.log_norms
    return reduced


def _reduce_dense(bases: list[Basis | None], tensor: Array) -> tuple[Array, int, list[float]]:
    tensor, exponent = tamed(tensor, "F")
    log_squares = []
    for mode, basis in enumerate(bases):
        if basis is not None:
            inside, sum_of_squares = basis.project(fibres_of(tensor, mode), squared_norm)
            tensor = with_mode(tensor, mode, inside)
            log_squares.append(log2(sum_of_squares))
    return tensor, exponent, log_squares


def _reduce_train(bases: list[Basis | None], cores: Cores) -> tuple[Cores, int, list[float]]:
    cores, exponent = tamed_cores(cores, "F")
    reduced: Cores = []
    log_squares = []
    # A leftover counts between the reduced cores before it and the original ones after it.
    # Often none does, so both sides are contracted only on demand.
    lefts = [next(interfaces(cores, cores))]

    @functools.cache
    def rights() -> list[Interface]:
        after_first = mirrored(cores[1:])
        return list(interfaces(after_first, after_first))[::-1] if after_first else lefts[:1]

    def weigh(leftover: Array) -> Array:
        for core in reduced[len(lefts) - 1 :]:
            lefts.append(lefts[-1].advanced(core, core))
        left, right = lefts[-1].matrix, rights()[len(reduced)].matrix
        return real(inner(leftover, absorb_right(absorb_left(left, leftover), right.mT)))

    for k, (basis, core) in enumerate(zip(bases, cores)):
        if basis is not None:
            core, sum_of_squares = basis.project(core, weigh)
            if sum_of_squares > 0:
                log_squares.append(log2(sum_of_squares) + lefts[k].exponent + rights()[k].exponent)
        reduced.append(core)
    return reduced, exponent, log_squares
