"""A mode that holds only identities is a batch: one factorisation serves all its slices."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, concat, namespace, reshape, spans
from .._backend.caching import cached, cached_property
from .._backend.dense.contract import fibres_of
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._operators.costs import product_entries
from .._operators.factors import Identity
from .._operators.modes import packed
from .._operators.normal_matrix import Layout, band_places
from .._operators.objective import Weighted, above_each_other
from .._operators.operator import Operator
from .._transforms.preconditioner import Change, Preconditioner
from .._transforms.prepared import Prepared
from .inverse import Covariance, Factorisation, Inverse, batch_seconds


class Slices(NamedTuple):
    apart: list[int]  # the modes of the batch
    number: int
    prepared: Prepared  # of one slice

    def layout(self, shape: Sequence[int]) -> Layout:
        others = [j for j in range(len(shape)) if j not in self.apart]
        return Layout(tuple(shape), self.apart, others, [])

    def rows_of(self, rows: Array, shape: Sequence[int]) -> Array:
        """A row for each slice of these tensors."""
        return _apart(rows, [self.layout(shape)])


class _Sliced(Inverse):
    def __init__(self, operator: Operator, slices: Slices, inverse: Inverse) -> None:
        self._slices, changes = slices, list(inverse.preconditioner.changes)
        shape = list(inverse.preconditioner.operator.columns)
        for j in slices.apart:
            changes.insert(j, Change())
            shape.insert(j, operator.columns[j])
        self.preconditioner = Preconditioner(operator, changes)
        self._inverse, self._count, self._columns = inverse, slices.number, slices.layout(shape)
        self._rows = [slices.layout(part.rows) for part in operator.parts]
        self.has_full_row_rank, self.nullity = (
            inverse.has_full_row_rank,
            inverse.nullity * slices.number,
        )
        self.reads_gradient, self.is_entrywise = inverse.reads_gradient, inverse.is_entrywise
        self.gain = inverse.gain
        self.condition, self.loss = inverse.condition, inverse.loss

    def coordinates(self, rows: Array) -> Array:
        layouts = [self._columns] if self.reads_gradient else self._rows
        return reshape(self._inverse.coordinates(_apart(rows, layouts)), rows.shape[0], -1)

    def coordinates_of_gradient(self, rows: Array) -> Array:
        coordinates = self._inverse.coordinates_of_gradient(_apart(rows, [self._columns]))
        return reshape(coordinates, rows.shape[0], -1)

    def preimage(self, coordinates: Array) -> Array:
        return self._columns.unstacked(self._inverse.preimage(self._by_slices(coordinates)))

    def length(self, coordinates: Array) -> float:
        return self._inverse.length(self._by_slices(coordinates))

    def log_determinant(self) -> float:
        return self._count * self._inverse.log_determinant()

    def covariance(self, half_widths: list[int]) -> Covariance | None:
        layout = self._columns
        if (own := self._inverse.covariance([half_widths[j] for j in layout.coupled])) is None:
            return None
        widths = dict(zip(layout.coupled, own.half_widths))
        half_widths = [widths.get(j, 0) for j in range(len(layout.shape))]
        shape = tuple(len(band_places(*each)[0]) for each in zip(layout.shape, half_widths))
        entries = namespace(own.entries).broadcast_to(
            own.entries, (self._count, own.entries.shape[1])
        )
        return Covariance(half_widths, layout._replace(shape=shape).unstacked(entries))

    def without_bases(self) -> Inverse:
        return _Sliced(self.preconditioner.original, self._slices, self._inverse.without_bases())

    @property
    def rank(self) -> int:
        return self._count * self._inverse.rank

    @cached_property
    def is_exact(self) -> bool:
        return self._inverse.is_exact

    @property
    def defect(self) -> float:
        return self._inverse.defect * math.sqrt(self._count)

    @cached_property
    def growth(self) -> tuple[float, float]:
        in_y, in_x = self._inverse.growth
        return in_y * math.sqrt(self._count), in_x * math.sqrt(self._count)

    def _by_slices(self, coordinates: Array) -> Array:
        return reshape(coordinates, coordinates.shape[0] * self._count, -1)


def _apart(rows: Array, layouts: list[Layout]) -> Array:
    """With a row for each slice of each row, which holds tensors of these layouts end to end."""
    pieces = zip(layouts, spans(math.prod(layout.shape) for layout in layouts))
    stacks = concat([layout.stacked(rows[:, own]) for layout, own in pieces], axis=2)
    return reshape(stacks, -1, stacks.shape[2])


@cached
def slices_of(prepared: Prepared) -> Slices | None:
    """A square system has a method of its own."""
    operator, shape = prepared.operator, prepared.operator.columns
    if prepared.is_square or not operator.is_sum:
        return None
    apart = [
        j
        for j, size in enumerate(shape)
        if size > 1 and all(_is_alike_along(part, j) for part in operator.parts)
    ]
    if not (apart := apart[len(apart) == len(shape) :]):
        return None
    parts = above_each_other(_one_slice(part, apart) for part in operator.parts)
    roundoffs = [own for j, own in enumerate(prepared.roundoffs) if j not in apart]
    count = math.prod(shape[j] for j in apart)
    one = replace(prepared, operator=parts, roundoffs=roundoffs, unused=None, batch=count, cache={})
    return Slices(apart, count, one)


def _is_alike_along(part: Operator, j: int) -> bool:
    mode = part.modes[j]
    if mode.rows != mode.columns or not all(isinstance(kind, Identity) for kind in mode.kinds):
        return False
    if not isinstance(part, Weighted):
        return True
    roots, xp = fibres_of(reshape(part.roots, *part.rows), j), part.place.xp
    return all(bool(xp.all(roots[:, 1:stop, :] == roots[:, :1, :])) for stop in (2, mode.rows))


def _one_slice(part: Operator, apart: list[int]) -> Operator:
    first, *others = (mode for j, mode in enumerate(part.modes) if j not in apart)
    scales = np.prod([part.modes[j].identity_scales for j in apart], axis=0).tolist()
    if any(scale != 1 for scale in scales):
        first = packed([a * scale for a, scale in zip(first.factors, scales)], first.place)
    plain = Operator([first, *others])
    if not isinstance(part, Weighted):
        return plain
    own = tuple(0 if j in apart else slice(None) for j in range(len(part.rows)))
    return Weighted(plain, reshape(reshape(part.roots, *part.rows)[own], 1, -1))


def by_slices(factorisation: Factorisation) -> Factorisation:
    """The same factorisation, of one slice where all are alike."""

    def forecast(prepared: Prepared) -> Forecast:
        if (slices := slices_of(prepared)) is None:
            return factorisation.forecast(prepared)
        return _for_all(factorisation.forecast(slices.prepared), slices.number, prepared.operator)

    @cached
    def inverse(prepared: Prepared) -> Inverse | None:
        if (slices := slices_of(prepared)) is None:
            return factorisation.inverse(prepared)
        own = factorisation.inverse(slices.prepared)
        return own and _Sliced(prepared.operator, slices, own)

    return replace(factorisation, forecast=forecast, inverse=inverse)


def _for_all(cost: Forecast, count: int, operator: Operator) -> Forecast:
    if not isinstance(cost, Cost):
        return cost
    place, refined, size = operator.place, cost.refined, bounded(operator.unknowns)
    return replace(
        cost,
        step=batch_seconds(cost.step, count, place) + seconds(place, entries=4 * size),
        bytes=cost.bytes + (4 * size + bounded(product_entries(operator))) * place.itemsize,
        refined=refined and (lambda: _for_all(refined(), count, operator)),
    )
