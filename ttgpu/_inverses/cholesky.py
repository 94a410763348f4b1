"""The normal matrix as C Cᴴ, for each independent slice: dense on any device, or by its band.

Refinement against the true residual makes these the corrected seminormal equations (Björck, 1987),
which lose no more digits than a QR would, as long as the squared condition number allows a start.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array, namespace, reshape
from .._backend.caching import cached, cached_property
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.scaling import norm
from .._operators.normal import terms_alone
from .._operators.normal_matrix import (
    band_places,
)
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import Roundoff
from .._transforms.whitening import whitened, whitening_seconds
from .inverse import SAFE, Covariance, Factorisation, Inverse
from .roots import BandRoot, NormalStack, Root, Storage, cheaper_storage, dense_storage


class _Cholesky(Inverse):
    reads_gradient = True

    def __init__(
        self,
        prepared: Prepared,
        preconditioner: Preconditioner,
        root: Root,
        units: Array,
    ) -> None:
        """`units` holds the norms of L's columns, as a stack."""
        self.preconditioner, self._layout, self._root = (
            preconditioner,
            (layout := root.layout),
            root,
        )
        self._units = units
        operator, xp, spread = preconditioner.operator, namespace(units), root.spread()

        def worst(sizes: Array | float) -> float:
            """What the inverse makes of errors of these sizes in the columns of a slice."""
            errors = sizes * spread
            return float(xp.max(xp.vecdot(errors, errors))) ** 0.5

        self.condition = self.error = worst(units)
        # The normal matrix has the roundoff of the terms, however far they cancel.
        if (alone := terms_alone(operator.parts)) is not None:
            self.error = worst(xp.maximum(units, layout.stacked(alone)[0, ...]))
        self.error = operator.place.eps * self.error**2
        if preconditioner.is_trivial:
            self.growth = (norm(spread, strict=False),) * 2
        else:  # A kernel can hide in the roundoff of the change of variables.
            roundoff = layout.stacked(Roundoff(prepared, preconditioner).of_columns)[0, ...]
            self.error = self.error if worst(roundoff) < SAFE else math.inf
        if self.error < SAFE**2:  # Else one sample of the spread could be too low by chance.
            self.loss = self.error
            self.gain = worst(1.0) if preconditioner.is_trivial else math.inf

    def log_determinant(self) -> float:
        return self._root.log_determinant()

    def covariance(self, half_widths: list[int]) -> Covariance | None:
        layout = self._layout
        widths = [0 if j in layout.apart else width for j, width in enumerate(half_widths)]
        if (
            isinstance(self._root, BandRoot)
            and layout._replace(half_widths=widths).half_width > layout.half_width
        ):
            return None
        places = list(map(band_places, layout.shape, widths))
        entries = self._covariance.at(*layout.joined(places))
        shape = tuple(len(rows) for rows, _ in places)
        return Covariance(widths, layout._replace(shape=shape).unstacked(entries))

    @cached_property
    def _covariance(self) -> NormalStack:
        return self._root.covariance()

    def sizes_in(self, y: Array) -> tuple[float, float]:
        return norm(self._layout.stacked(y) * self._units), self.condition

    def coordinates(self, rows: Array) -> Array:
        return reshape(self._root.forward(self._layout.stacked(rows)), rows.shape[0], -1)

    def preimage(self, coordinates: Array) -> Array:
        stacks = reshape(coordinates, -1, self._layout.slices, self._layout.size)
        return self._layout.unstacked(self._root.backward(stacks))


def _factorised(
    prepared: Prepared, preconditioner: Preconditioner, storage: Storage
) -> Inverse | None:
    place = preconditioner.operator.place
    with np.errstate(all="ignore"):  # The squares may be out of range.
        matrix = storage.of(preconditioner.operator)
        diagonal, least = matrix.diagonal, np.finfo(place.precision).smallest_normal / place.eps
        if not float(place.xp.min(diagonal)) > least or (root := matrix.root()) is None:
            return None
        found = _Cholesky(prepared, preconditioner, root, place.xp.sqrt(diagonal))
        return found if found.error < SAFE and found.is_exact else None


@cached
def _in_own_variables(prepared: Prepared) -> Inverse | None:
    return _factorised(
        prepared,
        Preconditioner(prepared.operator),
        cheaper_storage(prepared.operator, prepared.batch),
    )


@cached
def _whitened(prepared: Prepared) -> Inverse | None:
    """The condition numbers of the modes multiply, and these variables take them out."""
    preconditioner = whitened(prepared)
    return _factorised(prepared, preconditioner, dense_storage(preconditioner.operator))


def _least_cost(prepared: Prepared, refined: Callable[[], Forecast]) -> Forecast:
    operator = prepared.operator
    if operator.equations <= operator.unknowns:
        return "L is not tall"
    if operator.is_matrix_free:
        return "a factor is known only by its products"
    entries, place = bounded(operator.unknowns), operator.place
    calls = 100 * len(operator.columns)
    return Cost(
        seconds(place, calls),
        seconds(place, 10, entries=entries),
        bytes=entries * place.itemsize,
        refined=refined,
    )


def _own_cost(prepared: Prepared) -> Forecast:
    return _least_cost(prepared, lambda: cheaper_storage(prepared.operator, prepared.batch).cost)


def _whitened_cost(prepared: Prepared) -> Forecast:
    def refined() -> Cost:
        operator = prepared.operator
        cost = dense_storage(operator).cost
        return replace(cost, setup=cost.setup + whitening_seconds(operator))

    return _least_cost(prepared, refined)


CHOLESKY = Factorisation("Cholesky of L^H L", _own_cost, _in_own_variables)
WHITENED_CHOLESKY = Factorisation("Cholesky of L^H L, whitened", _whitened_cost, _whitened)
