"""The parts of an objective as one operator: L above its penalties, and with general weights."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from operator import imul
from typing import Any

import numpy as np
import scipy

from .._backend.arrays import Array, concat, reshape, spans, to_host, total
from .._backend.caching import cached_property
from .._backend.forecast import seconds
from .._tensors.cores import Cores, added
from .._tensors.forms import padded_along
from .modes import Mode, packed
from .operator import Operator
from .products import Product
from .train_operator import flat_cores, operator_of
from .wiring import Terms

_SPARSE_FILL = 0.1  # of the entries, up to which sparse and dense factors join as sparse ones


class _OfParts(Operator):
    """Dense tensors meet each part by itself. Trains meet the parts as one `padded` operator, whose
    modes are built only if something asks for them."""

    padded: Operator

    def __init__(self, parts: list[Operator], rows: Sequence[int], columns: Sequence[int]) -> None:
        self._parts, self.rows, self.columns = parts, tuple(rows), tuple(columns)
        self.is_sum = all(part.is_sum for part in parts)
        self.is_weighted = any(part.is_weighted for part in parts)
        self.terms = sum(part.terms for part in parts)
        self.cache = {}

    @cached_property
    def modes(self) -> list[Mode]:
        return self.padded.modes

    @cached_property
    def wiring(self) -> Terms:
        return self.padded.wiring

    @cached_property
    def cores(self) -> Cores | None:
        return self.padded.cores

    @property
    def all_modes(self) -> list[Mode]:
        return [mode for part in self._parts for mode in part.modes]

    @property
    def typical_value(self) -> float:
        return max(part.typical_value for part in self._parts)

    @property
    def heaviest(self) -> list[int]:
        return self.padded.heaviest


class Stacked(_OfParts):
    """One operator whose squared norm is the sum of those of its parts. A dense image holds theirs
    end to end. In a train, each has rows of its own in the first mode, and the other modes are
    padded to one height."""

    def __init__(self, parts: list[Operator]) -> None:
        first, *others = zip(*(part.rows for part in parts))
        super().__init__(parts, [sum(first), *map(max, others)], parts[0].columns)
        self.equations, self.unknowns = sum(part.equations for part in parts), parts[0].unknowns

    @property
    def parts(self) -> list[Operator]:
        return self._parts

    @cached_property
    def padded(self) -> Operator:
        return _padded(self._parts, self.rows)

    @cached_property
    def H(self) -> Operator:
        return _SideBySide(self)

    @cached_property
    def product(self) -> Product:
        parts = [part.product for part in self.parts]
        return Product(
            lambda batch: concat([part.apply(batch) for part in parts], axis=1),
            sum(part.seconds for part in parts),
        )

    def transposed_matrix(self) -> Array:
        return concat([part.transposed_matrix() for part in self.parts], axis=1)

    def sparse_matrix(self) -> Any:
        return scipy.sparse.vstack([part.sparse_matrix() for part in self.parts], format="csr")


class _SideBySide(_OfParts):
    def __init__(self, original: Stacked) -> None:
        super().__init__([part.H for part in original.parts], original.columns, original.rows)
        self.equations, self.unknowns = original.unknowns, original.equations
        self._originals = original.parts  # The original itself would close a cycle.

    @cached_property
    def padded(self) -> Operator:
        return _padded(self._originals, self.columns).H

    @cached_property
    def product(self) -> Product:
        products = [part.product for part in self._parts]
        parts = list(zip(products, spans([part.unknowns for part in self._parts])))
        return Product(
            lambda batch: total(part.apply(batch[:, own]) for part, own in parts),
            sum(part.seconds for part in products),
        )


def above_each_other(parts: Iterable[Operator]) -> Operator:
    first, *others = parts
    return Stacked([first, *others]) if others else first


def with_each_mode(operator: Operator, change: Callable[[int, Mode], Mode]) -> Operator:
    """Of the same layout. The change gets the number of a mode, and that mode of one part."""
    return above_each_other(
        part.with_modes(list(itertools.starmap(change, enumerate(part.modes))))
        for part in operator.parts
    )


class Weighted(Operator):
    """The modes are those of the operator without its weights, whose mean is about one. They give
    the preconditioner. Every product includes the weights."""

    is_weighted = True

    def __init__(self, plain: Operator, roots: Array) -> None:
        """`roots` holds the square roots of the weights, as a row."""
        super().__init__(plain.modes)
        self._plain, self.roots = plain, roots
        self.wiring, self.terms, self.is_sum = plain.wiring, plain.terms, plain.is_sum

    def with_modes(self, modes: Sequence[Mode]) -> "Weighted":
        return Weighted(self._plain.with_modes(modes), self.roots)

    def with_squared_modes(self, modes: Sequence[Mode]) -> "Weighted":
        return Weighted(self._plain.with_modes(modes), self.roots * self.roots)

    @cached_property
    def H(self) -> Operator:
        return _Adjoint(self._plain.H, self.roots)

    @cached_property
    def product(self) -> Product:
        plain, roots = self._plain.product, self.roots
        return Product(
            lambda batch: imul(plain.apply(batch), roots), plain.seconds + self._weighing
        )

    @property
    def _weighing(self) -> float:
        return seconds(self.place, 1, entries=self.roots.shape[1])

    @property
    def heaviest(self) -> list[int]:
        return self._plain.heaviest

    @property
    def typical_value(self) -> float:
        return self._plain.typical_value

    def unit_steps(self) -> tuple[list[list[int]], int | None]:
        return self._plain.unit_steps()

    @property
    def unweighted(self) -> Operator:
        return self._plain

    def transposed_matrix(self) -> Array:
        return self._plain.transposed_matrix() * self.roots

    def sparse_matrix(self) -> Any:
        matrix = self._plain.sparse_matrix()
        matrix.data = matrix.data * np.repeat(to_host(self.roots), np.diff(matrix.indptr))
        return matrix


class _Adjoint(Weighted):
    @cached_property
    def product(self) -> Product:
        plain, roots = self._plain.product, self.roots
        return Product(lambda batch: plain.apply(batch * roots), plain.seconds + self._weighing)


def _padded(parts: list[Operator], rows: tuple[int, ...]) -> Operator:
    """Without any general weights."""
    padded = [
        [_lowered(mode, 0 if j else own.start, rows[j]) for j, mode in enumerate(part.modes)]
        for part, own in zip(parts, spans([part.rows[0] for part in parts]))
    ]
    return sum_of_operators([p.unweighted.with_modes(modes) for p, modes in zip(parts, padded)])


def sum_of_operators(operators: list[Operator]) -> Operator:
    if len(operators) == 1:
        return operators[0]
    if all(each.is_sum for each in operators):
        return Operator(list(map(joined, zip(*(each.modes for each in operators)))))
    cores, rows = functools.reduce(added, map(flat_cores, operators)), operators[0].rows
    return operator_of([reshape(c, c.shape[0], n, -1, c.shape[2]) for c, n in zip(cores, rows)])


def _lowered(mode: Mode, offset: int, rows: int) -> Mode:
    """With `offset` zero rows above each factor, and as many below as make `rows`."""
    if rows == mode.rows:
        return mode
    if mode.is_sparse or mode.is_free:
        return mode.after(
            scipy.sparse.eye_array(rows, mode.rows, k=-offset, dtype=np.int8, format="csr")
        )
    return Mode(padded_along(mode.array, 1, rows, offset))


def joined(modes: Sequence[Mode]) -> Mode:
    """All their factors, in the one form that suits them best."""
    first, factors = modes[0], [factor for mode in modes for factor in mode.factors]
    if any(mode.is_free for mode in modes) or all(mode.is_sparse for mode in modes):
        return Mode(factors, first.place)
    allowed = _SPARSE_FILL * len(factors) * first.rows * first.columns
    if any(m.is_large for m in modes) and sum(map(_entries_before_padding, modes)) <= allowed:
        return packed([first.place.put(scipy.sparse.csr_array(to_host(a))) for a in factors])
    return Mode(concat([mode.array for mode in modes]))


def _entries_before_padding(mode: Mode) -> int:
    if mode.is_sparse:
        return mode.entries
    xp = mode.place.xp
    return int(xp.count_nonzero(xp.any(mode.array != 0, axis=2))) * mode.columns
