"""Least squares within bounds, by proximal steps that a primal-dual active set method solves.

Each step minimises the objective plus μ‖X − Xₖ‖², with columns of unit norm. For a large μ the sets
settle at once (Hintermüller, Ito and Kunisch, 2002), and as μ falls they change little from step to
step. So even an ill-conditioned problem takes a few dozen solves on its free entries. A step is
taken only if it lowers the objective.
"""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from operator import iadd, imul
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, inner, namespace, or_one, reshape, to_host
from .._backend.caching import cached_property
from .._backend.dense.cg import Map, conjugate_gradients
from .._backend.dense.linalg import count, row_solver
from .._backend.forecast import seconds
from .._backend.scaling import norm, relative
from .._inverses.roots import NormalStack, cheaper_storage, solved_by
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._problem.problem import Problem
from .._problem.residual import Residual

_PASSES = 6  # over the sets, in one step
_FORCING = 1e-3  # what an iterative solve may leave of its residual
_MOST_CG = 500
_PATIENCE = 12  # steps in a row that gain nothing


class Box(NamedTuple):
    """As rows, which are infinite where there is no bound."""

    lower: Array
    upper: Array

    def clipped(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def binding(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The entries that press against the lower bound, and against the upper."""
        return (x <= self.lower) & (gradient > 0), (x >= self.upper) & (gradient < 0)


class BoundedIterate(NamedTuple):
    r: Residual
    projected: float  # the norm of the projected gradient
    shortfall: (
        float  # that norm with columns of unit size, over its value at the point nearest zero
    )
    error: float  # the relative length of the last step that was Newton's own, or infinity


def bounded_steps(
    problem: Problem, box: Box, start: Array | None, rtol: float
) -> Generator[BoundedIterate, None, None]:
    """The start, and then each step. It ends when X is accurate, or when nothing is gained."""
    place, xp, free_part = problem.place, problem.place.xp, _FreePart(problem.operator)
    normal, floor = Normal(problem.operator).apply, 10 * place.eps
    units = free_part.units**0.5

    def residual_at(x: Array) -> Residual:
        return problem.equation.residual(reshape(x, *problem.operator.columns))

    def iterate_at(x: Array, error: float) -> BoundedIterate:
        low, high = box.binding(x, -(r := residual_at(x)).gradient)
        projected = xp.where(low | high, 0.0, r.gradient)
        return BoundedIterate(r, norm(projected), relative(norm(projected / units), size), error)

    x = box.clipped(place.zeros(1, problem.operator.unknowns))
    size = max(norm(each.gradient / units) for each in (problem.equation.zero, residual_at(x)))
    x = x if start is None else box.clipped(start)
    yield (now := iterate_at(x, math.inf))
    shift, idle, next_trial = 1.0, 0, rtol
    while idle < _PATIENCE and not (now.shortfall <= rtol and now.error <= 1e3 * rtol):
        # A small gradient may hide a large error, which only a step without the shift shows.
        is_trial = now.shortfall <= next_trial and next_trial > 0
        own, gradient = floor if is_trial else shift, -now.r.gradient
        z, passes = _proximal(box, x, gradient, own, normal, free_part)
        gain = -float(inner(step := z - x, gradient + normal(step) / 2))
        error = relative(norm(step), norm(z)) if own == floor and passes <= _PASSES else math.inf
        if is_trial:
            next_trial = now.shortfall / 100
        elif gain > 0:
            shift = max(shift / (100 if passes == 1 else 10 if passes <= _PASSES else 1), floor)
        else:
            shift *= 30
        idle = (
            0
            if gain > place.eps * now.r.norm**2 + (place.eps * problem.rhs.norm) ** 2
            else idle + 1
        )
        x = z if gain > 0 else x
        yield (
            now := iterate_at(x, error) if gain > 0 else now._replace(error=min(error, now.error))
        )


def _proximal(
    box: Box, x: Array, gradient: Array, shift: float, normal: Map, free_part: "_FreePart"
) -> tuple[Array, int]:
    """The next X, and the passes that it took: one more than are allowed, if it is not settled."""
    xp, (low, high), step = namespace(x), box.binding(x, gradient), 0 * x

    def slope(step: Array) -> Array:
        return gradient + normal(step) + shift * free_part.units * step

    for passes in range(1, _PASSES + 2):
        free = ~(low | high)
        z = xp.where(low, box.lower, xp.where(high, box.upper, x + step))
        if passes > _PASSES:
            break
        step = z - x
        change, is_solved = free_part.solved(free, shift, -slope(step) if passes > 1 else -gradient)
        step, z = step + change, z + change
        pressure = slope(step)
        before = low, high
        low = xp.where(free, z < box.lower, low & (pressure > 0))
        high = xp.where(free, z > box.upper, high & (pressure < 0))
        if not bool(xp.any((low != before[0]) | (high != before[1]))):
            return box.clipped(z), passes if is_solved else _PASSES + 1
    return box.clipped(z), _PASSES + 1


class _FreePart:
    """Solves with the rows and columns of LᴴL + μ diag(LᴴL) that are free. CG may spend what the
    cheapest factorisation would cost, and once that has not been enough, it must look twice as
    cheap."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._place = operator, operator.place
        self.units = or_one(abs(Normal(self._operator).diagonal()))
        self._steps = 1.0  # that CG is expected to take

    def solved(self, free: Array, shift: float, rhs: Array) -> tuple[Array, bool]:
        mask = self._place.put(free)
        rhs, shifts = rhs * mask, shift * self.units
        if not norm(rhs):
            return rhs, True
        cost, direct = min(
            self._direct_ways(count(free)), key=lambda way: way[0], default=(math.inf, None)
        )
        step = Normal(self._operator).seconds + seconds(self._place, 30, entries=12 * rhs.shape[1])
        if (allowed := min(cost / step, _MOST_CG)) > self._steps or direct is None:
            change, taken = self._by_cg(mask, shifts, rhs, math.ceil(allowed))
            self._steps = taken or 2 * allowed
            if taken or direct is None:
                return change, bool(taken)
        exact = direct(mask, shifts, rhs)
        return (0 * rhs, False) if exact is None else (exact, True)

    def _direct_ways(self, size: int) -> Iterator[tuple[float, Callable[..., Array | None]]]:
        operator, place = self._operator, self._place
        if operator.is_matrix_free:
            return
        if place.has_room(2 * (cost := cheaper_storage(operator).cost).bytes):
            yield cost.setup + cost.step, self._by_stack
        has_blocks = (
            operator.is_sum
            and not operator.is_weighted
            and Normal(operator).work_by_blocks < math.inf
        )
        if has_blocks and place.has_room(5 * size**2 * place.itemsize):
            gathering = 4 * Normal(operator).terms * len(operator.columns) * size**2
            yield seconds(place, 30, size**2 * (size + 300) / 2, gathering), self._by_free_entries

    def _by_cg(self, mask: Array, shifts: Array, rhs: Array, most: int) -> tuple[Array, int]:
        """With the steps that it took, or zero if they were not enough."""
        normal, aim = Normal(self._operator).apply, _FORCING * norm(rhs / self.units**0.5)
        scales = mask / (self.units + shifts)
        steps = conjugate_gradients(
            lambda v: mask * normal(v) + shifts * v, lambda r: scales * r, 0 * rhs, rhs
        )
        for number, step in enumerate(itertools.islice(steps, most), 1):
            if norm(step.residual / self.units**0.5, strict=False) <= aim:
                return step.x, number
        return step.x, 0

    def _by_stack(self, mask: Array, shifts: Array, rhs: Array) -> Array | None:
        """With its bands and independent slices."""
        stacked = self._matrix.layout.stacked
        root = self._matrix.within(
            stacked(mask)[0, ...], stacked(shifts + (1 - mask))[0, ...]
        ).root()
        return None if root is None else solved_by(root, rhs)

    @cached_property
    def _matrix(self) -> NormalStack:
        return cheaper_storage(self._operator).of(self._operator)

    def _by_free_entries(self, mask: Array, shifts: Array, rhs: Array) -> Array | None:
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
        if (
            solve := row_solver(functools.reduce(iadd, terms, place.eye(len(free)) * shifts))
        ) is None:
            return None
        ranks = place.upload(np.maximum(np.cumsum(is_free) - 1, 0))
        return xp.take(solve(rhs[None, :]), ranks, axis=1) * mask
