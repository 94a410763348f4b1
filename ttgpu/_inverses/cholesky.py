"""The normal matrix as C Cᴴ, for each independent slice: dense on any device, or by its band.

Refinement against the true residual makes these the corrected seminormal equations (Björck, 1987),
which lose no more digits than a QR would, as long as the squared condition number allows a start.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array, conj, matmul, namespace, permute, real, reshape, to_host, total
from .._backend.caching import cached
from .._backend.dense.linalg import inverse_root
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.place import Place
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._backend.sparse.band import BandCholesky, band_cost
from .._operators.normal_matrix import Layout, assembly_cost, banded_normal, dense_normal
from .._operators.operator import Operator
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import Roundoff
from .._transforms.whitening import whitened, whitening_seconds
from .inverse import SAFE, Factorisation, Inverse

_SOLVES = 4


class _DenseRoot:
    """C⁻¹, as a stack."""

    def __init__(self, inverse: Array) -> None:
        self._inverse = inverse

    def forward(self, stacks: Array) -> Array:
        return _times(stacks, self._inverse.mT)

    def backward(self, stacks: Array) -> Array:
        return _times(stacks, conj(self._inverse))

    def spread(self) -> Array:
        """The root of each diagonal entry of N⁻¹."""
        return namespace(self._inverse).linalg.vector_norm(self._inverse, axis=1)


def _times(stacks: Array, matrices: Array) -> Array:
    if matrices.shape[0] == 1:
        return (stacks[:, 0, :] @ matrices[0, ...])[:, None, :]
    return permute(matmul(permute(stacks, 1, 0, 2), matrices), 1, 0, 2)


class _BandRoot:
    def __init__(self, factor: BandCholesky, place: Place, layout: Layout) -> None:
        self._factor, self._place, self._shape = factor, place, (layout.slices, layout.size)

    def forward(self, stacks: Array) -> Array:
        return self._on_host(self._factor.forward, stacks)

    def backward(self, stacks: Array) -> Array:
        return self._on_host(self._factor.backward, stacks)

    def spread(self) -> Array:
        """One sample of it."""
        return abs(self.backward(fixed_noise(self._place, 1, *self._shape)))[0, ...]

    def _on_host(self, solve: Callable[[np.ndarray], np.ndarray], stacks: Array) -> Array:
        rows = to_host(stacks).reshape(stacks.shape[0], -1)
        return reshape(self._place.put(solve(rows)), *stacks.shape)


class _Cholesky(Inverse):
    reads_gradient = True

    def __init__(
        self,
        prepared: Prepared,
        preconditioner: Preconditioner,
        layout: Layout,
        root: _DenseRoot | _BandRoot,
        units: Array,
    ) -> None:
        """`units` holds the norms of L's columns, as a stack."""
        self.preconditioner, self._layout, self._root = preconditioner, layout, root
        self._units = units
        operator, xp, spread = preconditioner.operator, namespace(units), root.spread()

        def worst(sizes: Array | float) -> float:
            """What the inverse makes of errors of these sizes in the columns of a slice."""
            errors = sizes * spread
            return float(xp.max(xp.vecdot(errors, errors))) ** 0.5

        self.condition = self.error = worst(units)
        # The normal matrix has the roundoff of the terms, however far they cancel.
        if (alone := _terms_alone(operator)) is not None:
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

    def sizes_in(self, y: Array) -> tuple[float, float]:
        return norm(self._layout.stacked(y) * self._units), self.condition

    def coordinates(self, rows: Array) -> Array:
        return reshape(self._root.forward(self._layout.stacked(rows)), rows.shape[0], -1)

    def preimage(self, coordinates: Array) -> Array:
        stacks = reshape(coordinates, -1, self._layout.slices, self._layout.size)
        return self._layout.unstacked(self._root.backward(stacks))


def _terms_alone(operator: Operator) -> Array | None:
    """The norms that the columns would have if no terms cancelled. None if none can."""

    def squared(part: Operator) -> Array:
        if not part.is_weighted:
            return part.wiring.total([mode.squared_column_norms() for mode in part.modes])
        entries = part.with_squared_modes([mode.squared() for mode in part.modes])
        return entries.H.apply_dense(part.place.ones(1, part.equations))

    sums = [squared(part) for part in operator.parts if part.terms > 1]
    return abs(total(sums)) ** 0.5 if sums else None


def _factorised(
    prepared: Prepared, preconditioner: Preconditioner, layout: Layout, *, is_banded: bool
) -> Inverse | None:
    operator, place = preconditioner.operator, preconditioner.operator.place
    root: _DenseRoot | _BandRoot | None = None
    with np.errstate(all="ignore"):  # The squares may be out of range.
        if is_banded:
            bands = banded_normal(operator, layout)
            diagonal = place.as_real().put(bands[:, 0].real.reshape(layout.slices, -1).copy())
            if (factor := BandCholesky.of(bands)) is not None:
                root = _BandRoot(factor, place, layout)
        else:
            matrices = dense_normal(operator, layout)
            diagonal = real(place.xp.linalg.diagonal(matrices))
            if (inverse := inverse_root(matrices)) is not None:
                root = _DenseRoot(inverse)
        least = np.finfo(place.precision).smallest_normal / place.eps
        if root is None or not float(place.xp.min(diagonal)) > least:
            return None
        found = _Cholesky(prepared, preconditioner, layout, root, place.xp.sqrt(diagonal))
        return found if found.error < SAFE and found.is_exact else None


@cached
def _in_own_variables(prepared: Prepared) -> Inverse | None:
    operator, is_banded = prepared.operator, _cheaper_form(prepared)[1]
    return _factorised(prepared, Preconditioner(operator), Layout.of(operator), is_banded=is_banded)


@cached
def _whitened(prepared: Prepared) -> Inverse | None:
    """The condition numbers of the modes multiply, and these variables take them out."""
    preconditioner = whitened(prepared)
    layout = Layout.of(preconditioner.operator)
    return _factorised(prepared, preconditioner, layout, is_banded=False)


@cached
def _cheaper_form(prepared: Prepared) -> tuple[Cost, bool]:
    """Its cost, and whether it is the band."""
    operator, layout = prepared.operator, Layout.of(prepared.operator)
    forming = assembly_cost(operator, layout, is_banded=True)
    band = band_cost(
        operator.place, bounded(layout.size), bounded(layout.half_width), bounded(layout.slices)
    )
    moving = seconds(operator.place.host(), 10, entries=4 * operator.unknowns) * (
        not operator.place.is_host
    )
    banded = Cost(
        forming.setup + band.setup, band.step + moving, _SOLVES, forming.bytes + band.bytes
    )
    dense = _dense_cost(operator, layout)
    is_banded = banded.seconds < dense.seconds or not operator.place.has_room(dense.bytes)
    return banded if is_banded else dense, is_banded


def _dense_cost(operator: Operator, layout: Layout) -> Cost:
    place, n, count = operator.place, bounded(layout.size), bounded(layout.slices)
    forming, entries = assembly_cost(operator, layout, is_banded=False), count * n**2
    # On the host, each matrix of a stack is a call to LAPACK, and its inverse is a general one.
    stack = (count > 1) * place.is_host
    setup = seconds(
        place, 60 + stack * count, (0.5 + 2 * stack) * entries * (n + 200), 16 * entries
    )
    step = seconds(place, 10, entries=entries + 100 * stack * count)
    return Cost(forming.setup + setup, step, _SOLVES, forming.bytes + 4 * entries * place.itemsize)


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
    return _least_cost(prepared, lambda: _cheaper_form(prepared)[0])


def _whitened_cost(prepared: Prepared) -> Forecast:
    def refined() -> Cost:
        operator = prepared.operator
        cost = _dense_cost(operator, Layout.of(operator))
        return replace(cost, setup=cost.setup + whitening_seconds(operator))

    return _least_cost(prepared, refined)


CHOLESKY = Factorisation("Cholesky of LᴴL", _own_cost, _in_own_variables)
WHITENED_CHOLESKY = Factorisation("Cholesky of LᴴL, whitened", _whitened_cost, _whitened)
