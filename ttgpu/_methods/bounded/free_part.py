"""Solves with the rows and columns of LᴴL + μ diag(LᴴL) that are free. Each slice has its own μ."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from operator import iadd, imul

import numpy as np

from ..._backend.arrays import Array, or_one, reshape, to_host
from ..._backend.caching import cached_property
from ..._backend.dense.cg import conjugate_gradients
from ..._backend.dense.linalg import row_solver, solutions_or_none
from ..._backend.forecast import bounded, seconds
from ..._backend.place import Place
from ..._backend.scaling import norm
from ..._inverses.roots import NormalStack, Storage, cheaper_storage, dense_storage, solved_by
from ..._inverses.slices import slices_of
from ..._operators.normal import Normal
from ..._operators.normal_matrix import Layout
from ..._transforms.prepared import Prepared

_ROUGH, _FINE = 1e-3, 1e-9  # what an iterative solve may leave of its residual
_MOST_CG = 500
_MOST_QR_SECONDS = 1.0

_Way = Callable[[Array, Array, Array], Array | None]


class FreePart:
    """CG may spend what the cheapest factorisation would cost, and once that has not been enough,
    it must look twice as cheap. All arrays are rows."""

    def __init__(self, prepared: Prepared) -> None:
        operator = self._operator = prepared.operator
        self._prepared, self._place, self.layout = prepared, operator.place, Layout.of(operator)
        self.units = or_one(abs(Normal(operator).diagonal()))
        self.is_by_qr = False  # Then nothing is squared.
        self._steps = 1.0  # that CG is expected to take

    def normal(self, row: Array) -> Array:
        if self.is_by_qr:
            return self._operator.H.apply_dense(self._operator.apply_dense(row))
        return Normal(self._operator).apply(row)

    def turn_to_qr(self) -> bool:
        """Whether it now does, and did not before."""
        slices = slices_of(self._prepared)
        one = (slices.prepared if slices else self._prepared).operator
        work = 4 * bounded(self.layout.slices) * (one.equations + one.unknowns) * one.unknowns**2
        is_alike = one.unknowns == self.layout.size or self.layout.slices == 1
        is_quick = seconds(self._place.host(), multiplications=work) < _MOST_QR_SECONDS
        if self.is_by_qr or one.is_matrix_free or not (is_alike and is_quick):
            return False
        self._slice = to_host(one.transposed_matrix()).T
        self._qr_layout = self.layout._replace(coupled=sorted(self.layout.coupled))
        self.is_by_qr = True
        return True

    def solved(
        self, free: Array, shifts: Array, rhs: Array, *, is_fine: bool
    ) -> tuple[Array, bool]:
        """With whether it is solved. A fine solve also finds what a heavy row would hide."""
        mask = self._place.put(free)
        if not norm(rhs := rhs * mask):
            return rhs, True
        ways = [(0.0, self._by_qr)] if self.is_by_qr else self._direct_ways(mask)
        cost, direct = min(ways, key=lambda way: way[0], default=(math.inf, None))
        step = Normal(self._operator).seconds + seconds(self._place, 30, entries=12 * rhs.shape[1])
        expected = self._steps * (math.log(_FINE, _ROUGH) if is_fine else 1)
        if (allowed := min(cost / step, _MOST_CG)) > expected or direct is None:
            change, left, taken = self._by_cg(mask, shifts, rhs, math.ceil(allowed), is_fine)
            self._steps = taken or 2 * allowed
            if left <= (_FINE if is_fine else _ROUGH) or direct is None:
                return change, bool(taken)
        exact = direct(mask, shifts, rhs)
        return (0 * rhs, False) if exact is None else (exact, True)

    def _direct_ways(self, mask: Array) -> Iterator[tuple[float, _Way]]:
        operator, place = self._operator, self._place
        if operator.is_matrix_free:
            return
        counts = to_host(place.xp.sum(self.layout.stacked(mask)[0, ...], axis=1))
        band, dense = cheaper_storage(operator), self._dense_storage
        if band.is_banded and place.has_room(2 * band.cost.bytes):
            yield band.cost.setup + band.cost.step, self._by_band
        if (len(counts) > 1 or not band.is_banded) and self._has_room_for_stack:
            entries = np.count_nonzero(counts) * float(counts.max()) ** 2
            work = seconds(place, 40, entries * (counts.max() + 300) / 2, 8 * entries)
            yield work + dense.cost.setup / _MOST_CG**0.5, self._by_stack
        size = float(counts.sum())
        has_blocks = operator.is_sum and Normal(operator).work_by_blocks < math.inf
        if has_blocks and place.has_room(5 * size**2 * place.itemsize):
            gathering = 4 * Normal(operator).terms * len(operator.columns) * size**2
            yield seconds(place, 30, size**2 * (size + 300) / 2, gathering), self._by_blocks

    def _by_cg(
        self, mask: Array, shifts: Array, rhs: Array, most: int, is_fine: bool
    ) -> tuple[Array, float, int]:
        """With what it leaves, and the steps to a rough solution, or zero if it found none."""
        roots, scales, taken = self.units**0.5, mask / (self.units + shifts), 0
        size = norm(rhs / roots)
        steps = conjugate_gradients(
            lambda v: mask * self.normal(v) + shifts * v, lambda r: scales * r, 0 * rhs, rhs
        )
        for number, step in enumerate(itertools.islice(steps, most), 1):
            left = norm(step.residual / roots, strict=False) / size
            taken = taken or number * (left <= _ROUGH)
            if left <= (max(_FINE, self._place.eps) if is_fine else _ROUGH):
                return step.x, 0.0, taken
        return step.x, left, taken

    def _by_band(self, mask: Array, shifts: Array, rhs: Array) -> Array | None:
        mask, shifts = (self.layout.stacked(own)[0, ...] for own in (mask, shifts + (1 - mask)))
        root = self._band.within(mask, shifts).root()
        return None if root is None else solved_by(root, rhs)

    def _by_stack(self, mask: Array, shifts: Array, rhs: Array) -> Array | None:
        """The free entries of each slice that has any, padded to one size."""
        place, size = self._place, self.layout.size
        chosen = _Chosen(self.layout, mask)
        columns = chosen.places % size
        entries = chosen.places[..., None] * size + columns[:, None, :]
        matrices = place.xp.take(self._stack, place.upload(entries.ravel()))
        own, shifts, rhs = map(chosen.taken, (mask, shifts + (1 - mask), rhs))
        matrices = reshape(matrices, *entries.shape) * own[:, None, :] * own[..., None]
        matrices += place.eye(own.shape[1]) * shifts[..., None]
        found = solutions_or_none(matrices, rhs[..., None])
        return None if found is None else chosen.spread(found) * mask

    def _by_qr(self, mask: Array, shifts: Array, rhs: Array) -> Array | None:
        """On the host, for slices that are all alike."""
        chosen = _Chosen(self._qr_layout, mask)
        own, shifts, rhs = (to_host(chosen.taken(row)) for row in (mask, shifts + (1 - mask), rhs))
        columns = self._slice.T[chosen.places % self.layout.size] * own[..., None]
        ridges = np.eye(own.shape[1], dtype=own.dtype) * np.sqrt(shifts)[..., None]
        inverse = np.linalg.inv(np.linalg.qr(np.concatenate([columns, ridges], axis=2).mT, "r"))
        return chosen.spread(self._place.put(inverse @ (inverse.mT @ rhs[..., None]))) * mask

    def _by_blocks(self, mask: Array, shifts: Array, rhs: Array) -> Array | None:
        """As one dense matrix, from the blocks of each mode."""
        place, xp, gram = self._place, self._place.xp, Normal(self._operator).operator
        is_free = to_host(mask)[0] != 0
        free = np.flatnonzero(is_free)
        indices = list(map(place.upload, np.unravel_index(free, gram.columns)))

        def of_term(blocks: tuple[Array, ...]) -> Array:
            taken = (xp.take(xp.take(b, i, axis=0), i, axis=1) for b, i in zip(blocks, indices))
            return functools.reduce(imul, taken)

        shifts, rhs = (xp.take(row[0, :], place.upload(free)) for row in (shifts, rhs))
        terms = map(of_term, zip(*(mode.factors for mode in gram.modes)))
        solve = row_solver(functools.reduce(iadd, terms, place.eye(len(free)) * shifts))
        if solve is None:
            return None
        ranks = place.upload(np.maximum(np.cumsum(is_free) - 1, 0))
        return xp.take(solve(rhs[None, :]), ranks, axis=1) * mask

    @cached_property
    def _dense_storage(self) -> Storage:
        return dense_storage(self._operator)

    @cached_property
    def _has_room_for_stack(self) -> bool:
        return self._place.has_room(3 * self._dense_storage.cost.bytes)

    @cached_property
    def _band(self) -> NormalStack:
        return cheaper_storage(self._operator).of(self._operator)

    @cached_property
    def _stack(self) -> Array:
        return reshape(self._dense_storage.of(self._operator).entries, -1)


class _Chosen:
    """In each slice that has free entries, those and then others, as many as the fullest has."""

    def __init__(self, layout: Layout, mask: Array) -> None:
        self._layout, self._place = layout, Place.of(mask)
        is_bound = to_host(layout.stacked(mask))[0] == 0
        counts = layout.size - is_bound.sum(axis=1)
        slices = np.flatnonzero(counts)
        order = np.argsort(is_bound[slices], axis=1, kind="stable")[:, : counts.max()]
        self.places = slices[:, None] * layout.size + order  # in the whole stack
        self._uploaded = self._place.upload(self.places.ravel())

    def taken(self, row: Array) -> Array:
        flat = reshape(self._layout.stacked(row), -1)
        return reshape(self._place.xp.take(flat, self._uploaded), *self.places.shape)

    def spread(self, values: Array) -> Array:
        """Back to a row, whose other entries are arbitrary."""
        sources = np.zeros(self._layout.slices * self._layout.size, int)
        sources[self.places.ravel()] = np.arange(self.places.size)
        flat = self._place.xp.take(reshape(values, -1), self._place.upload(sources))
        return self._layout.unstacked(reshape(flat, 1, self._layout.slices, -1))
