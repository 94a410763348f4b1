"""The numerical rank: what can be told from the roundoff that L has gathered on its way here.

A column is small either because of its units, and then it is signal, or because it has cancelled.
Its norm cannot tell which, so nothing is scaled or judged by that. The measure is the roundoff that
the sum of the terms, the reduction and the change of variables leave in it.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._backend.arrays import Array, epsilon, quotient, reshape, squares, to_host, total
from .._backend.caching import cached_property
from .._backend.dense.contract import multilinear_product
from .._backend.scaling import exp2, log2, norm
from .._operators.modes import Mode
from .._operators.objective import above_each_other
from .._operators.operator import Operator
from .preconditioner import Preconditioner, product
from .prepared import Prepared

_CLEAR = 100  # times its roundoff, from which a single value is not zero


def is_clear(values: Any, roundoff: Any) -> Any:
    """Whether each value stands clear of the error with which it is known."""
    return abs(values) > _CLEAR * roundoff


def is_negligible(error: float, eps: float) -> bool:
    """Whether a relative error is under a tenth of the default tolerance, about √eps, so that no
    decision depends on its true size."""
    return error < eps**0.6


def numerical_rank(values: Array, size: int, roundoff: float = 0.0) -> tuple[int, float]:
    """How many singular values of a matrix with so many rows are not zero, and their condition
    number. `roundoff` is the error in one of its columns, which is at least that of the SVD."""
    on_host = to_host(values)
    roundoff = max(roundoff, epsilon(values) * float(on_host[0]))
    rank = int(np.sum(on_host > 8 * math.sqrt(size) * roundoff))
    return rank, float(on_host[0] / on_host[rank - 1]) if rank else 1.0


def is_blurred(condition: float, eps: float) -> bool:
    """Whether a kernel beside singular values of this spread may be more of them."""
    return condition**2 * eps > 1


class Roundoff:
    """The standard deviations of the errors in the operator of some variables.

    To first order the factors of one mode are off while the others are exact. So the variances of
    the entries are a sum of operators, one for each mode, and the errors of modes do not multiply.
    """

    def __init__(self, prepared: Prepared, preconditioner: Preconditioner) -> None:
        self._preconditioner, self._place = preconditioner, prepared.operator.place
        self._spreads = prepared.roundoffs

    @property
    def amplification(self) -> float:
        """Roughly, the factor by which it exceeds eps times the operator as a whole."""
        cancelled = max(map(_cancellation, self._preconditioner.original.parts))
        return self._preconditioner.condition * max(*self._spreads, 1.0) * cancelled

    @cached_property
    def of_columns(self) -> Array:
        """In the norm of each, as a row, for variables that leave the rows alone."""
        return self._deviations(itertools.chain(*map(self._column_variances, self._parts)))

    def _column_variances(self, parts: tuple[Operator, Operator]) -> Iterable[Array]:
        original, operator = parts
        if operator.is_weighted:
            ones = self._place.ones(1, operator.equations)
            return (each.H.apply_dense(ones) for each in self._variances_of(parts))
        exact = [mode.squared_column_norms() for mode in operator.modes]
        rough = map(self._rough_columns, itertools.count(), original.modes, exact)
        return map(operator.wiring.total, _each_rough(exact, list(rough)))

    @property
    def _parts(self) -> Iterator[tuple[Operator, Operator]]:
        """Each as it was, and in these variables."""
        return zip(self._preconditioner.original.parts, self._preconditioner.operator.parts)

    def of_entries(self) -> Array:
        """As the transposed matrix has them."""
        return self._deviations(part.transposed_matrix() for part in self._variances)

    def of_image(self, y: Array) -> Array:
        """In each entry of L(Y), for a row Y."""
        return self._through(self._variances, y)

    def of_rhs(self, row: Array) -> Array:
        """In each entry of F, once the variables have weighted it."""
        lefts = [self._squares(change.left) for change in self._preconditioner.changes]
        squared_norms, xp = squares(row), self._place.xp
        squared_norms = xp.where(
            row == 0,
            squared_norms,
            squared_norms + max(self._spreads) ** 2 * xp.mean(squared_norms),
        )
        squared_norms = self._place.put(squared_norms)
        if self._preconditioner.weights_rows:
            squared_norms = reshape(squared_norms, *self._preconditioner.original.rows)
            squared_norms = reshape(multilinear_product(squared_norms, lefts), 1, -1)
        return self._deviations([squared_norms])

    def of_gradient(self, r: Array) -> Array:
        """In each entry of Lᴴr, for a row r."""
        return self._through([part.H for part in self._variances], r)

    def _through(self, variances: list[Operator], row: Array) -> Array:
        size = norm(row, strict=False) or 1.0  # Its squares may be out of range.
        squared_norms = self._place.put(squares(row / size))
        return size * self._deviations(part.apply_dense(squared_norms) for part in variances)

    def _deviations(self, variances: Iterable[Array]) -> Array:
        return self._place.eps * self._place.xp.sqrt(abs(total(variances)))

    @cached_property
    def _variances(self) -> list[Operator]:
        return list(map(above_each_other, zip(*map(self._variances_of, self._parts))))

    def _variances_of(self, parts: tuple[Operator, Operator]) -> list[Operator]:
        original, operator = parts
        exact = [mode.squared() for mode in operator.modes]
        rough = map(self._rough_entries, itertools.count(), original.modes, exact)
        return list(map(operator.with_squared_modes, _each_rough(exact, list(rough))))

    def _rough_entries(self, j: int, mode: Mode, exact: Mode) -> Mode:
        """The squares of what each entry is summed from."""
        change = self._preconditioner.changes[j]
        if self._is_exact(j):
            return exact
        rough = mode.squared()
        if self._spreads[j] and not mode.is_sparse:
            filled = mode.pattern()
            each = (
                quotient(mode.squared_column_norms(), filled.squared_column_norms())
                * self._spreads[j] ** 2
            )
            rough = Mode(rough.array + filled.array * each[:, None, :])
        return rough.between(*map(self._squares, (change.left, change.right)))

    def _rough_columns(self, j: int, mode: Mode, exact: Array) -> Array:
        change = self._preconditioner.changes[j]
        if self._is_exact(j):
            return exact
        squared_norms = mode.squared_column_norms() * (1 + self._spreads[j] ** 2)
        return product(squared_norms, self._squares(change.right))

    def _is_exact(self, j: int) -> bool:
        """Whether no transform has mixed the entries of a mode."""
        change = self._preconditioner.changes[j]
        sides = (side for side in (change.left, change.right) if side is not None)
        return not self._spreads[j] and all(side.ndim == 1 for side in sides)

    def _squares(self, side: Array | None) -> Array | None:
        return None if side is None else self._place.put(squares(side))


def _each_rough(exact: list[Any], rough: list[Any]) -> list[list[Any]]:
    """The summands of the variance. That of a mode which is exact lies under any other."""
    changed = (j for j, own in enumerate(exact) if rough[j] is not own)
    return [[*exact[:j], rough[j], *exact[j + 1 :]] for j in changed] or [exact]


def _cancellation(operator: Operator) -> float:
    """A sum of terms has the size of its heaviest. But a train has the size that is left once its
    blocks have cancelled, and the roundoff of the size before."""
    if operator.is_sum or not operator.typical_value:
        return 1.0
    logs = [np.array(mode.log_norms) - math.log2(mode.columns) / 2 for mode in operator.modes]
    before = operator.wiring.root_of_total([4.0 ** (own - own.max()) for own in logs])
    return max(exp2(log2(before) + sum(map(max, logs)) - log2(operator.typical_value)), 1.0)
