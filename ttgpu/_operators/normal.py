"""The normal operator LᴴWL + ΣPᴴP + λ², of an L that holds its weights, penalties and damping."""

import functools
import itertools
import math
from collections.abc import Iterable
from operator import iadd
from typing import Any, NamedTuple

import numpy as np

from .._backend.arrays import Array, reshape, total
from .._backend.caching import cached
from .._backend.dense.contract import summed_outer
from .._backend.forecast import bounded, seconds
from .._tensors.cores import flattened
from .costs import product_entries, product_work
from .factors import dense_product_seconds
from .gram import by_bonds, gram_operator, live_pairs
from .modes import Mode
from .objective import above_each_other
from .operator import Operator
from .products import ASSEMBLING, Product
from .strips import HEIGHT

_HORIZON = 30  # products, over which the blocks are paid for
_EXAMINING = 40  # calls for each mode, which a quicker product cannot repay


class Normal:
    """In each form that a method asks for. It holds nothing itself: the operator caches all."""

    def __init__(self, operator: Operator) -> None:
        self._of = operator

    def apply(self, batch: Array) -> Array:
        """On each row. A part goes by its blocks or through its factors, whichever costs less."""
        return self.product.apply(batch)

    @property
    def product(self) -> Product:
        return _product(self._of)

    @property
    def seconds(self) -> float:
        """A forecast of `apply` for one row, which forms nothing."""
        return sum(min(_ways(part)) for part in self._of.parts)

    @property
    def is_by_blocks(self) -> bool:
        """Whether any part is, so that `apply` takes less work than L and then Lᴴ."""
        return any(map(_is_by_blocks, self._of.parts))

    @property
    def operator(self) -> Operator:
        """With the blocks A⁽ⁱ⁾ᴴA⁽ᵏ⁾ as its factors, which cannot hold general weights."""
        return gram_operator(self._of)

    def diagonal(self) -> Array:
        """As a row, without general weights."""
        return total(map(_diagonal, self._of.parts))

    @property
    def terms(self) -> int:
        """At most."""
        return sum(part.terms**2 for part in self._of.parts)

    @property
    def work_by_factors(self) -> int:
        """The multiplications of L and then Lᴴ, for one row."""
        return product_work(self._of) + product_work(self._of, of_adjoint=True)

    @property
    def work_by_blocks(self) -> float:
        """The same for `operator`. Sparse blocks may fill in, and a train's ranks are squared."""
        operator = self._of
        is_dense = not any(mode.is_sparse or mode.is_free for mode in operator.all_modes)
        if operator.is_weighted or not (operator.is_sum and is_dense):
            return math.inf
        return self.terms * operator.unknowns * sum(operator.columns)

    @property
    def workspace(self) -> int:
        """The entries that `apply` holds at once, at most."""
        return max(map(_workspace, self._of.parts))


def sparse_normal(matrix: Any) -> Any:
    """Of an assembled L, in double precision, since it squares the condition number."""
    matrix = matrix.astype(np.result_type(matrix.dtype, float), copy=False)
    return matrix.T.conj().tocsr() @ matrix.tocsr()


class _Ways(NamedTuple):
    """In seconds."""

    by_blocks: float
    by_factors: float


@cached
def _ways(part: Operator) -> _Ways:
    place, size, by_factors = part.place, bounded(part.unknowns), 2 * part.product.seconds

    def by_blocks(pairs: int, widths: Iterable[int]) -> float:
        modes = ((m, width) for m, width in zip(part.columns, widths) if width)
        each = (dense_product_seconds(place, m, w, pairs * size / m) for m, w in modes)
        forming = sum(
            pairs * mode.entries * mode.columns / part.terms
            for mode in part.modes
            if not mode.is_sparse
        )
        filling = sum(10 * mode.gram_entries for mode in part.modes if mode.is_sparse)
        return sum(each) + seconds(place, 0, forming, filling * pairs / part.terms**2) / _HORIZON

    if not part.is_sum or part.is_matrix_free:
        return _Ways(math.inf, by_factors)
    if part.is_weighted:  # Weights on diagonal factors are one diagonal.
        is_diagonal = all(mode.is_diagonal for mode in part.modes)
        return _Ways(seconds(place, 1, entries=size) if is_diagonal else math.inf, by_factors)
    is_dense = not any(mode.is_sparse for mode in part.modes)
    if is_dense and (unexamined := by_blocks(part.terms**2, part.columns)) < by_factors:
        return _Ways(unexamined, by_factors)
    if by_factors < seconds(place, _EXAMINING * len(part.modes)):
        return _Ways(math.inf, by_factors)
    examined = by_blocks(len(live_pairs(part)), map(_covered, part.modes))
    examined += seconds(place, entries=len(live_pairs(part)) * size)
    active = bounded(math.prod(m.columns for m in part.modes if not all(m.identity_scales)))
    if ASSEMBLING * part.terms**2 * active < size:
        examined = min(examined, dense_product_seconds(place, active, active, size / active))
    return _Ways(examined, by_factors)


def _covered(mode: Mode) -> int:
    """The entries in a row of a block that its product takes."""
    if all(mode.identity_scales):
        return 0
    return min(2 * mode.half_width + HEIGHT, mode.columns) if mode.place.is_host else mode.columns


def _is_by_blocks(part: Operator) -> bool:
    return _ways(part).by_blocks < _ways(part).by_factors


def _workspace(part: Operator) -> int:
    if part.is_weighted or not _is_by_blocks(part):
        return product_entries(part)
    blocks = (mode.gram_entries for mode in part.modes)
    return 4 * part.unknowns + 2 * int(sum(blocks))


@cached
def _product(operator: Operator) -> Product:
    are_blocks = [_is_by_blocks(part) and not part.is_weighted for part in operator.parts]
    if all(are_blocks):
        return gram_operator(operator).product
    products = [_of_part(part) for part, is_so in zip(operator.parts, are_blocks) if not is_so]
    if any(are_blocks):
        together = above_each_other(itertools.compress(operator.parts, are_blocks))
        products.append(gram_operator(together).product)
    return Product(
        lambda batch: functools.reduce(iadd, (each.apply(batch) for each in products)),
        sum(each.seconds for each in products),
    )


def _of_part(part: Operator) -> Product:
    forth, back = part.product.apply, part.H.product.apply
    if not _is_by_blocks(part):
        return Product(lambda batch: back(forth(batch)), _ways(part).by_factors)
    diagonal = back(forth(part.place.ones(1, part.unknowns)))
    return Product(lambda batch: diagonal * batch, _ways(part).by_blocks)


def _diagonal(part: Operator) -> Array:
    tables = [mode.column_products() for mode in part.modes]
    if part.is_sum:
        return reshape(summed_outer(tables), 1, -1)
    return flattened([by_bonds(part, table, j).mT for j, table in enumerate(tables)])


def terms_alone(parts: list[Operator]) -> Array | None:
    """The norms that the columns would have if no terms cancelled. None if none can."""

    def squared(part: Operator) -> Array:
        if not part.is_weighted:
            return part.wiring.total([mode.squared_column_norms() for mode in part.modes])
        entries = part.with_squared_modes([mode.squared() for mode in part.modes])
        return entries.H.apply_dense(part.place.ones(1, part.equations))

    sums = [squared(part) for part in parts if part.terms > 1]
    return abs(total(sums)) ** 0.5 if sums else None
