"""Solves with the rows and columns of LᴴL + μ diag(LᴴL) that are free. Each slice has its own μ."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from operator import iadd, imul
from typing import Any

import numpy as np

from ..._backend.arrays import Array, or_one, to_host
from ..._backend.caching import cached_property
from ..._backend.dense.cg import conjugate_gradients
from ..._backend.dense.linalg import count, row_solver
from ..._backend.forecast import bounded, seconds
from ..._backend.scaling import norm
from ..._inverses.roots import NormalStack, cheaper_storage, dense_storage, solved_by
from ..._inverses.slices import slices_of
from ..._operators.normal import Normal
from ..._operators.normal_matrix import Layout
from ..._transforms.prepared import Prepared
from .small import Slices, least_steps

_ROUGH, _FINE = 1e-3, 1e-9  # what an iterative solve may leave of its residual
_MOST_CG = 500
_SMALL = 64  # entries of a slice
_MOST_QR_SECONDS = 5.0

_Way = Callable[[Array, Array, Array], Array | None]


class FreePart:
    """CG may spend what the cheapest factorisation would cost, and once that has not been enough,
    it must look twice as cheap. All arrays are rows."""

    def __init__(self, prepared: Prepared) -> None:
        operator = self._operator = prepared.operator
        self._prepared, self._place, self.layout = prepared, operator.place, Layout.of(operator)
        self.units = or_one(abs(Normal(operator).diagonal()))
        self._steps = 1.0  # that CG is expected to take
        is_small = self.layout.size <= _SMALL and not operator.is_matrix_free
        self.small = self._small_matrices() if is_small else None  # for `least_steps`

    @property
    def is_by_qr(self) -> bool:
        """Then nothing is squared."""
        return self.small is not None and self.small.are_roots

    def normal(self, row: Array) -> Array:
        if self.is_by_qr:
            return self._operator.H.apply_dense(self._operator.apply_dense(row))
        return Normal(self._operator).apply(row)

    def least_steps(
        self, ridge: Array, slope: Array, lower: Array, upper: Array, is_open: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """In the open slices, with whether each was found."""
        assert self.small is not None
        stacks = (to_host(self.layout.stacked(row))[0] for row in (ridge, slope, lower, upper))
        steps, is_found = least_steps(self.small, is_open, *stacks)
        return self.layout.unstacked(self._place.put(steps[None])), is_found

    def turn_to_qr(self) -> bool:
        """Whether it now does, and did not before. The slices must have rows of their own."""
        operator, layout, place = self._operator, self.layout, self._place
        are_own = all(part.modes[j].is_diagonal for part in operator.parts for j in layout.apart)
        entries = bounded(layout.size * operator.equations)
        work = seconds(place.host(), 0, entries * layout.size + layout.slices * layout.size**4)
        is_affordable = work < _MOST_QR_SECONDS and place.host().has_room(32 * entries)
        if self.is_by_qr or operator.is_matrix_free or not (are_own and is_affordable):
            return False
        shape = layout.size, layout.slices, layout.size
        columns = layout.unstacked(place.xp.broadcast_to(place.eye(layout.size)[:, None, :], shape))
        images = [
            to_host(layout._replace(shape=part.rows).stacked(part.apply_dense(columns)))
            for part in operator.parts
        ]
        matrices = np.concatenate(images, axis=2).transpose(1, 2, 0)
        by_size = np.argsort(-abs(matrices).max(axis=2), axis=1)  # Heavy rows must come first.
        upper: Any = np.linalg.qr(np.take_along_axis(matrices, by_size[..., None], 1), "r")
        self.small = Slices(np.ascontiguousarray(upper.mT), are_roots=True)
        return True

    def solved(
        self, free: Array, shifts: Array, rhs: Array, *, is_fine: bool
    ) -> tuple[Array, bool]:
        """With whether it is solved. A fine solve also finds what a heavy row would hide."""
        mask = self._place.put(free)
        if not norm(rhs := rhs * mask):
            return rhs, True
        cost, direct = min(
            self._direct_ways(count(free)), key=lambda way: way[0], default=(math.inf, None)
        )
        step = Normal(self._operator).seconds + seconds(self._place, 30, entries=12 * rhs.shape[1])
        expected = self._steps * (math.log(_FINE, _ROUGH) if is_fine else 1)
        if (allowed := min(cost / step, _MOST_CG)) > expected or direct is None:
            change, left, taken = self._by_cg(mask, shifts, rhs, math.ceil(allowed), is_fine)
            self._steps = taken or 2 * allowed
            if left <= (_FINE if is_fine else _ROUGH) or direct is None:
                return change, bool(taken)
        exact = direct(mask, shifts, rhs)
        return (0 * rhs, False) if exact is None else (exact, True)

    def _direct_ways(self, size: int) -> Iterator[tuple[float, _Way]]:
        operator, place = self._operator, self._place
        if operator.is_matrix_free:
            return
        if place.has_room(2 * (cost := cheaper_storage(operator).cost).bytes):
            yield cost.setup + cost.step, self._by_stack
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

    def _by_stack(self, mask: Array, shifts: Array, rhs: Array) -> Array | None:
        """With its bands and independent slices."""
        mask, shifts = (self.layout.stacked(own)[0, ...] for own in (mask, shifts + (1 - mask)))
        root = self._matrix.within(mask, shifts).root()
        return None if root is None else solved_by(root, rhs)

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
    def _matrix(self) -> NormalStack:
        return cheaper_storage(self._operator).of(self._operator)

    def _small_matrices(self) -> Slices | None:
        """One for all slices, if they are alike."""
        slices, layout = slices_of(self._prepared), self.layout
        is_alike = slices is not None and slices.number == layout.slices
        operator = slices.prepared.operator if slices and is_alike else self._operator
        storage = dense_storage(operator)
        needed = storage.cost.bytes + 8 * layout.slices * layout.size**2
        return (
            Slices(to_host(storage.of(operator).entries))
            if self._place.host().has_room(2 * needed)
            else None
        )
