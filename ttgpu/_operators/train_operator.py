"""An operator that is a train, with cores shaped (rank, rows, columns, next rank)."""

import functools
import math
from collections.abc import Sequence

from .._backend.arrays import Array, contiguous, copied, permute, reshape
from .._backend.caching import cached_property
from .._backend.dense.contract import contract, mode_product
from .._backend.forecast import bounded, seconds
from .._backend.scaling import exp2, log2, norm, whole_steps
from .._tensors.cores import Cores, contracted, interfaces, ranks_of, tamed
from .._tensors.sums import assembled
from .modes import Mode
from .operator import Operator
from .products import Product
from .wiring import Bonds

_MERGED_SIZE = 16


class TrainOperator(Operator):
    """The factors of each mode are the blocks of its core, so whatever works mode by mode on a sum
    of terms works here too. Their number is never that of the expanded terms."""

    wiring: Bonds
    is_sum = False

    def __init__(self, modes: Sequence[Mode], ranks: Sequence[int]) -> None:
        super().__init__([mode.dense() for mode in modes])
        self.wiring, self.terms = Bonds(ranks), max(ranks)

    def with_modes(self, modes: Sequence[Mode]) -> "TrainOperator":
        return TrainOperator(modes, self.wiring.ranks)

    @cached_property
    def H(self) -> "TrainOperator":
        return self.with_modes([mode.H for mode in self.modes])

    @cached_property
    def cores(self) -> Cores:
        return [
            contiguous(permute(reshape(mode.array, p, q, mode.rows, -1), 0, 2, 3, 1))
            for mode, p, q in zip(self.modes, self.wiring.ranks, self.wiring.ranks[1:])
        ]

    @property
    def heaviest(self) -> list[int]:
        return [mode.log_norms.index(max(mode.log_norms)) for mode in self.modes]

    @cached_property
    def typical_value(self) -> float:
        """The root mean square of the singular values, since a train has no terms."""
        cores, shifts = zip(*map(tamed, map(_flat, self.cores)))
        *_, last = interfaces(list(cores), list(cores))
        log_square = log2(norm(last.matrix)) + last.exponent - sum(map(math.log2, self.columns))
        return exp2(log_square / 2 + sum(shifts))

    def unit_steps(self) -> tuple[list[list[int]], int | None]:
        cores, shifts = zip(*map(tamed, map(_flat, self.cores)))
        totals = [interface.exponent / 2 for interface in interfaces(list(cores), list(cores))]
        steps = whole_steps(
            after - before + shift - math.log2(columns) / 2
            for before, after, shift, columns in zip(totals, totals[1:], shifts, self.columns)
        )
        return [[step] * mode.terms for step, mode in zip(steps, self.modes)], sum(steps)

    @cached_property
    def product(self) -> Product:
        size, bonds = bounded(max(self.equations, self.unknowns)), self.wiring.ranks
        products = sum(p * m * q for p, m, q in zip(bonds, self.columns, bonds[1:]))
        each = seconds(self.place, 3 * len(self.modes), 3 * size * products, size * sum(bonds))
        cores = functools.cache(functools.partial(_wide_cores, self.cores))
        return Product(lambda batch: _by_cores(cores(), batch), each)

    def apply_by_modes(self, batch: Array) -> Array:
        return self.apply_dense(batch)

    def transposed_matrix(self) -> Array:
        d = len(self.modes)
        pairs = [size for mode in self.modes for size in (mode.rows, mode.columns)]
        dense = reshape(contracted(list(map(_flat, self.cores))), *pairs)
        dense = permute(dense, *range(1, 2 * d, 2), *range(0, 2 * d, 2))
        return copied(reshape(dense, self.unknowns, -1))


def _by_cores(wide_cores: Cores, batch: Array) -> Array:
    operand, before = batch, batch.shape[0]
    for core in wide_cores:  # Each bond stands between the modes done and those to come.
        rows, next_rank, rank, columns = core.shape
        matrix = reshape(core, rows * next_rank, rank * columns)
        operand = mode_product(matrix, reshape(operand, before, rank * columns, -1))
        before *= rows
    return reshape(operand, batch.shape[0], -1)


def _wide_cores(cores: Cores) -> Cores:
    """As (rows, next rank, rank, columns). Tiny modes are merged, for BLAS to be efficient."""
    merged = cores[-1:]
    for core in reversed(cores[:-1]):
        rows, columns = (core.shape[k] * merged[-1].shape[k] for k in (1, 2))
        if max(rows, columns) <= _MERGED_SIZE:
            pair = contract("pnmq,qabr->pnambr", core, merged.pop())
            core = reshape(pair, core.shape[0], rows, columns, -1)
        merged.append(core)
    return [contiguous(permute(core, 1, 3, 0, 2)) for core in reversed(merged)]


def operator_of(cores: Cores) -> Operator:
    modes = [Mode(reshape(permute(c, 0, 3, 1, 2), -1, *c.shape[1:3])) for c in cores]
    ranks = ranks_of(cores)
    return TrainOperator(modes, ranks) if max(ranks) > 1 else Operator(modes)


def flat_cores(operator: Operator) -> Cores:
    """Any operator as a train of its entries, with each mode's rows and columns as one index."""
    vectors = [reshape(mode.array, mode.terms, -1) for mode in operator.modes]
    return assembled(operator.wiring.chained(vectors))


def _flat(core: Array) -> Array:
    return reshape(core, core.shape[0], -1, core.shape[3])
