"""The normal operator LᴴWL + ΣPᴴP + λ², of an L that holds its weights, penalties and damping."""

import math
from typing import Any

import numpy as np

from .._backend.arrays import Array, conj, reshape
from .._backend.caching import cached
from .._backend.dense.contract import contract, summed_outer
from .._backend.forecast import seconds
from .._tensors.cores import flattened
from .costs import product_work
from .modes import Mode
from .objective import sum_of_operators
from .operator import Operator
from .train_operator import TrainOperator
from .wiring import Bonds


class Normal:
    """In each form that a method asks for: as a product, an operator, a matrix or a diagonal."""

    def __init__(self, operator: Operator) -> None:
        self._of = operator

    def apply(self, batch: Array) -> Array:
        """On each row, by its blocks or through the factors, whichever takes less work."""
        if self.is_by_blocks:
            return self.operator.apply_dense(batch)
        return self._of.H.apply_dense(self._of.apply_dense(batch))

    @property
    def operator(self) -> Operator:
        """With the blocks A⁽ⁱ⁾ᴴA⁽ᵏ⁾ as its factors, which cannot hold general weights."""
        return _of_blocks(self._of)

    def diagonal(self) -> Array:
        """As a row, without general weights."""
        operator = self._of
        tables = [mode.column_products() for mode in operator.modes]
        if operator.is_sum:
            return reshape(summed_outer(tables), 1, -1)
        return flattened([_by_bonds(operator, table, j).mT for j, table in enumerate(tables)])

    def matrix(self) -> Array:
        if not self._of.is_weighted:
            return self.operator.transposed_matrix().mT
        transposed = self._of.transposed_matrix()
        return conj(transposed) @ transposed.mT

    @property
    def terms(self) -> int:
        """Operators that stand above each other have no blocks in common."""
        return sum(part.terms**2 for part in self._of.parts)

    @property
    def is_by_blocks(self) -> bool:
        return self.work_by_blocks < self.work_by_factors

    @property
    def work_by_factors(self) -> int:
        """The multiplications of L and then Lᴴ, for one row."""
        return product_work(self._of) + product_work(self._of, of_adjoint=True)

    @property
    def work_by_blocks(self) -> float:
        """The same for `operator`. Sparse blocks may fill in, and a train's ranks are squared."""
        operator = self._of
        is_dense = not any(mode.is_sparse or mode.is_free for mode in operator.modes)
        if operator.is_weighted or not (operator.is_sum and is_dense):
            return math.inf
        return self.terms * operator.unknowns * sum(operator.columns)

    @property
    def workspace(self) -> int:
        """The entries that a product by blocks holds at once."""
        return 2 * self.terms * max(self._of.unknowns, max(self._of.columns) ** 2)

    @property
    def seconds(self) -> float:
        """Of `apply`, for one row."""
        operator, d = self._of, len(self._of.modes)
        if not self.is_by_blocks:
            return 2 * operator.product.seconds
        passes = self.terms * d * operator.unknowns
        return seconds(operator.place, 3 * d, self.work_by_blocks, passes)


def normal_blocks(core: Array) -> Array:
    """From a core of a train matrix to that of its normal operator, as a sweep holds it:
    (next bond, bond, trial, test)."""
    square = contract("pniq,anjb->qbpaji", conj(core), core)
    return reshape(square, core.shape[3] ** 2, core.shape[0] ** 2, *square.shape[4:])


def sparse_normal(matrix: Any) -> Any:
    """Of an assembled L, in double precision, since it squares the condition number."""
    matrix = matrix.astype(np.result_type(matrix.dtype, float), copy=False)
    return matrix.T.conj().tocsr() @ matrix.tocsr()


@cached
def _of_blocks(operator: Operator) -> Operator:
    if operator.parts[1:]:
        return sum_of_operators(list(map(_of_blocks, operator.parts)))
    if operator.is_sum:
        return Operator([mode.gram() for mode in operator.modes])
    blocks = (_by_bonds(operator, m.gram().array, j) for j, m in enumerate(operator.modes))
    modes = [Mode(reshape(own, -1, *own.shape[2:])) for own in blocks]
    return TrainOperator(modes, [rank**2 for rank in _bonds(operator).ranks])


def _bonds(train: Operator) -> Bonds:
    assert isinstance(train.wiring, Bonds)
    return train.wiring


def _by_bonds(train: Operator, pairs: Array, mode: int) -> Array:
    """From a table over the pairs of blocks to one from pairs of bonds to pairs of bonds."""
    count = train.modes[mode].terms
    return _bonds(train).by_bonds(reshape(pairs, count, count, *pairs.shape[1:]), mode)
