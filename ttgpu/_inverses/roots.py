"""A normal matrix that is held as a stack, dense or by its band, and its Cholesky factor C."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import (
    Array,
    adjoint,
    conj,
    inner,
    matmul,
    namespace,
    permute,
    real,
    reshape,
    to_host,
)
from .._backend.caching import cached
from .._backend.dense.linalg import inverse_root
from .._backend.forecast import Cost, bounded, seconds
from .._backend.place import Place
from .._backend.random import fixed_noise
from .._backend.sparse.band import BandCholesky, band_cost
from .._operators.normal_matrix import Layout, assembly_cost, banded_normal, dense_normal
from .._operators.operator import Operator
from .inverse import batch_seconds

_SOLVES = 4
INVERTING = 8  # the cost of the inverse within a band, over that of the factorisation


class DenseStack(NamedTuple):
    layout: Layout
    entries: Array  # (slices, size, size)

    @property
    def diagonal(self) -> Array:
        return real(namespace(self.entries).linalg.diagonal(self.entries))

    def root(self) -> "DenseRoot | None":
        """None unless it is definite."""
        inverse = inverse_root(self.entries)
        return None if inverse is None else DenseRoot(self.layout, inverse)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """(slices, places)."""
        place, flat = Place.of(self.entries), reshape(self.entries, self.layout.slices, -1)
        return place.xp.take(flat, place.upload(rows * self.layout.size + columns), axis=1)

    def trace_with(self, other: Array) -> float:
        """Of its product with the entries of another, held alike."""
        return float(real(inner(self.entries, other)))

    def within(self, free: Array, shifts: Array) -> "DenseStack":
        """With zeros in the rows and columns that are not free, and then these added to the
        diagonal."""
        eye = Place.of(self.entries).eye(self.layout.size)
        return self._replace(
            entries=self.entries * free[:, None, :] * free[..., None] + eye * shifts[..., None]
        )


class DenseRoot(NamedTuple):
    layout: Layout
    inverse: Array  # C⁻¹

    def forward(self, stacks: Array) -> Array:
        return _times(stacks, self.inverse.mT)

    def backward(self, stacks: Array) -> Array:
        return _times(stacks, conj(self.inverse))

    def spread(self) -> Array:
        """The root of each diagonal entry of N⁻¹."""
        return namespace(self.inverse).linalg.vector_norm(self.inverse, axis=1)

    def pivots(self) -> Array:
        """The diagonal of C."""
        return 1 / abs(namespace(self.inverse).linalg.diagonal(self.inverse))

    def log_determinant(self) -> float:
        return 2 * float(np.log(to_host(self.pivots())).sum(dtype=float))

    def covariance(self) -> DenseStack:
        return DenseStack(self.layout, adjoint(self.inverse) @ self.inverse)


def _times(stacks: Array, matrices: Array) -> Array:
    if matrices.shape[0] == 1:
        return (stacks[:, 0, :] @ matrices[0, ...])[:, None, :]
    return permute(matmul(permute(stacks, 1, 0, 2), matrices), 1, 0, 2)


class BandStack(NamedTuple):
    """The same on the host, for operands in `place`."""

    layout: Layout
    entries: np.ndarray  # (slices * size, half width + 1)
    place: Place

    @property
    def diagonal(self) -> Array:
        return self.place.as_real().put(
            self.entries[:, 0].real.reshape(self.layout.slices, -1).copy()
        )

    def root(self) -> "BandRoot | None":
        """It takes over the memory of the entries."""
        factor = BandCholesky.of(self.entries)
        return None if factor is None else BandRoot(self.layout, factor, self.place)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        bands = self.entries.reshape(self.layout.slices, self.layout.size, -1)
        lower = bands[:, np.minimum(rows, columns), abs(rows - columns)]
        return self.place.put(np.where(rows >= columns, lower, lower.conj()))

    def trace_with(self, other: np.ndarray) -> float:
        return float(
            (2 * np.vdot(self.entries, other) - np.vdot(self.entries[:, 0], other[:, 0])).real
        )

    def within(self, free: Array, shifts: Array) -> "BandStack":
        own, height = to_host(free).ravel(), self.entries.shape[1]
        below = np.lib.stride_tricks.sliding_window_view(np.pad(own, (0, height - 1)), height)
        entries = self.entries * below * own[:, None]
        entries[:, 0] += to_host(shifts).ravel()
        return self._replace(entries=entries)


class BandRoot(NamedTuple):
    layout: Layout
    factor: BandCholesky
    place: Place

    def forward(self, stacks: Array) -> Array:
        return self._on_host(self.factor.forward, stacks)

    def backward(self, stacks: Array) -> Array:
        return self._on_host(self.factor.backward, stacks)

    def spread(self) -> Array:
        """One sample of it."""
        noise = fixed_noise(self.place, 1, self.layout.slices, self.layout.size)
        return abs(self.backward(noise))[0, ...]

    def pivots(self) -> Array:
        return self.place.as_real().put(
            self.factor.bands[:, 0].real.reshape(self.layout.slices, -1)
        )

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.factor.bands[:, 0].real).sum(dtype=float))

    def covariance(self) -> BandStack:
        """Within the band."""
        return BandStack(self.layout, self.factor.inverse_in_band(self.layout.slices), self.place)

    def _on_host(self, solve: Callable[[np.ndarray], np.ndarray], stacks: Array) -> Array:
        rows = to_host(stacks).reshape(stacks.shape[0], -1)
        return reshape(self.place.put(solve(rows)), *stacks.shape)


NormalStack: TypeAlias = DenseStack | BandStack
Root: TypeAlias = DenseRoot | BandRoot


def solved_by(root: Root, rows: Array) -> Array:
    """N⁻¹ on rows of X."""
    return root.layout.unstacked(root.backward(root.forward(root.layout.stacked(rows))))


class Storage(NamedTuple):
    """How a normal matrix is held, and what it costs to form and factorise so."""

    layout: Layout
    is_banded: bool
    cost: Cost

    def of(self, operator: Operator) -> NormalStack:
        """The normal matrix of the operator that it was chosen for, or of one of its parts."""
        if self.is_banded:
            return BandStack(self.layout, banded_normal(operator, self.layout), operator.place)
        return DenseStack(self.layout, dense_normal(operator, self.layout))


def cheaper_storage(operator: Operator, batch: int = 1) -> Storage:
    def time(storage: Storage) -> float:
        own = place.host() if storage.is_banded else place
        return storage.cost.setup + _SOLVES * batch_seconds(storage.cost.step, batch, own)

    (dense, band), place = _storages(operator), operator.place
    return band if time(band) < time(dense) or not place.has_room(dense.cost.bytes) else dense


@cached
def _storages(operator: Operator) -> tuple[Storage, Storage]:
    dense, place = dense_storage(operator), operator.place
    layout = dense.layout
    forming = assembly_cost(operator, layout, is_banded=True)
    band = band_cost(place, *map(bounded, (layout.size, layout.half_width, layout.slices)))
    moving = seconds(place.host(), 10, entries=4 * operator.unknowns) * (not place.is_host)
    cost = Cost(forming.setup + band.setup, band.step + moving, _SOLVES, forming.bytes + band.bytes)
    return dense, Storage(layout, True, cost)


def dense_storage(operator: Operator) -> Storage:
    layout = Layout.of(operator)
    place, n, count = operator.place, bounded(layout.size), bounded(layout.slices)
    forming, entries = assembly_cost(operator, layout, is_banded=False), count * n**2
    # On the host, each matrix of a stack is a call to LAPACK, and its inverse is a general one.
    stack = (count > 1) * place.is_host
    setup = seconds(
        place, 60 + stack * count, (0.5 + 2 * stack) * entries * (n + 200), 16 * entries
    )
    step = seconds(place, 10, entries=entries + 100 * stack * count)
    held = forming.bytes + 4 * entries * place.itemsize
    return Storage(layout, False, Cost(forming.setup + setup, step, _SOLVES, held))
