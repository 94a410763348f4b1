"""Least squares within bounds, by proximal steps that a primal-dual active set method solves.

Each step minimises the objective plus μ‖X − Xₖ‖², with columns of unit norm. For a large μ the sets
settle at once (Hintermüller, Ito and Kunisch, 2002), and as μ falls they change little from step to
step. So even an ill-conditioned problem takes a few dozen solves on its free entries. A step is
taken only if it lowers the objective.
Small slices are solved exactly, and need no more than the least μ.

Independent slices are independent problems: each has its own μ, takes or refuses its own step, and
stops by itself. What there is one of for each slice is kept on the host.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Array, namespace, or_one, reshape, to_host
from ..._backend.place import Place
from ..._backend.scaling import norm, relative
from ..._operators.normal_matrix import Layout
from ..._problem.problem import Problem
from ..._problem.residual import Residual
from .free_part import FreePart

_PASSES = 6  # over the sets, in one step
_PATIENCE = 12  # steps in a row that gain nothing
_DOUBT = 1e-3  # a relative error that is worth a QR
_HELD = 0.1  # of the curvature along a step: a shift that has shortened it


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
    shortfall: float  # that with columns of unit size, over its value at the point nearest zero
    error: float  # the relative length of the last steps that were Newton's own, or infinity


class _Slices:
    def __init__(self, layout: Layout, place: Place) -> None:
        self._layout, self._place = layout, place
        self._shape = [size if j in layout.apart else 1 for j, size in enumerate(layout.shape)]

    def sums(self, row: Array) -> np.ndarray:
        tensor = reshape(self._place.put(row), *self._layout.shape)
        sums = self._place.xp.sum(tensor, axis=tuple(self._layout.coupled))
        return to_host(sums).ravel().astype(float)

    def norms(self, row: Array) -> np.ndarray:
        size = norm(row, strict=False) or 1.0  # The squares may be out of range.
        return size * np.sqrt(self.sums((row / size) ** 2))

    def spread(self, values: np.ndarray) -> Array:
        """Each on all the entries of its slice, as a row."""
        tensor = self._place.put(values.astype(self._place.precision).reshape(self._shape))
        return reshape(self._place.xp.broadcast_to(tensor, self._layout.shape), 1, -1)


def bounded_steps(
    problem: Problem, box: Box, start: Array | None, rtol: float, wanted: float
) -> Generator[BoundedIterate, None, None]:
    """The start, and then each step. It ends when the error of each slice is within `wanted`, or
    nothing is gained there."""
    place, xp, free_part = problem.place, problem.place.xp, FreePart(problem.prepared)
    slices, roots = _Slices(free_part.layout, place), free_part.units**0.5

    def residual_at(x: Array) -> Residual:
        return problem.equation.residual(reshape(x, *problem.operator.columns))

    x = box.clipped(place.zeros(1, problem.operator.unknowns))
    gradients = (each.gradient / roots for each in (problem.equation.zero, residual_at(x)))
    sizes = np.maximum(*map(slices.norms, gradients))
    x, floor = x if start is None else box.clipped(start), 10 * place.eps
    course = _Course.starting(floor if free_part.small else 1.0, floor, rtol * sizes)
    while True:
        low, high = box.binding(x, gradient := -(r := residual_at(x)).gradient)
        projected = xp.where(low | high, 0.0, gradient)
        slopes, lengths = slices.norms(projected / roots), slices.norms(x)
        errors = np.where(slopes == 0, 0.0, course.errors)
        shortfall = relative(_whole(slopes), _whole(sizes))
        yield BoundedIterate(
            r, norm(projected), shortfall, relative(_whole(errors), _whole(lengths))
        )

        is_accurate = (slopes <= rtol * sizes) & (errors <= wanted * lengths)
        if not (is_open := (course.idle < _PATIENCE) & ~is_accurate).any():
            if np.all(errors <= _DOUBT * lengths) or not free_part.turn_to_qr():
                return
            course, is_open = _Course.starting(floor**2, floor**2, rtol * sizes), ~is_accurate
        shifts = course.shifts_at(slopes)
        is_least, ridge = (
            is_open & (shifts == course.floor),
            slices.spread(shifts) * free_part.units,
        )
        # Only a step that confirms another is worth solving for to the last digits.
        is_fine = bool(free_part.small or np.any(course.errors[is_open] < math.inf))
        z, passes = _proximal(box, x, gradient, ridge, free_part, slices, is_open, is_fine)
        moved = slices.norms(step := z - x)
        curvatures = slices.sums(step * free_part.normal(step))
        gains = -slices.sums(step * gradient) - curvatures / 2

        # Even the least shift can outweigh all but a heavy row. A QR needs far less of one.
        in_ridge = slices.sums(step * step * ridge)
        held = in_ridge / np.maximum(curvatures, course.floor * in_ridge + np.finfo(float).tiny)
        has_failed = (held > _HELD) | ((passes > _PASSES) & (moved == 0))
        if (is_least & has_failed).any() and free_part.turn_to_qr():
            course = _Course.starting(floor**2, floor**2, rtol * sizes)
            continue
        is_idle = gains <= (floor * sizes) ** 2
        found = np.maximum(moved * (1 + held), 0 if is_fine else 2 * wanted * lengths)
        course.learn(is_open, slopes, passes, gains > 0, is_idle, found)
        x = xp.where(slices.spread(gains > 0) != 0, z, x)


@dataclass
class _Course:
    """What the steps so far say of each slice. A small gradient may hide a large error, which only
    a trial shows: a step with the least shift."""

    shifts: np.ndarray
    floor: float
    next_trial: np.ndarray  # at this size of the projected gradient
    errors: np.ndarray  # the length of the last step if that was Newton's own, or infinity
    idle: np.ndarray

    @classmethod
    def starting(cls, shift: float, floor: float, tolerances: np.ndarray) -> "_Course":
        ones = np.ones(len(tolerances))
        return cls(shift * ones, floor, tolerances, math.inf * ones, 0 * ones)

    def shifts_at(self, slopes: np.ndarray) -> np.ndarray:
        return np.where(self._is_trial(slopes), self.floor, self.shifts)

    def learn(
        self,
        is_open: np.ndarray,
        slopes: np.ndarray,
        passes: np.ndarray,
        is_gain: np.ndarray,
        is_idle: np.ndarray,
        lengths: np.ndarray,
    ) -> None:
        is_trial = is_open & self._is_trial(slopes)
        is_newton = (self.shifts_at(slopes) == self.floor) & (passes <= _PASSES)
        self.errors = np.where(is_open, np.where(is_newton, lengths, math.inf), self.errors)
        self.next_trial = np.where(is_trial, slopes / 100, self.next_trial)
        factors = np.select([~is_gain, passes == 1, passes <= _PASSES], [30, 0.01, 0.1], 3)
        changed = np.clip(self.shifts * factors, self.floor, 1e6)
        self.shifts = np.where(is_open & ~is_trial, changed, self.shifts)
        self.idle = np.where(is_idle, self.idle + np.where(is_newton, _PATIENCE / 3, 1), 0)

    def _is_trial(self, slopes: np.ndarray) -> np.ndarray:
        return (slopes < self.next_trial) | (self.errors < math.inf)


def _whole(norms: np.ndarray) -> float:
    return float(np.hypot.reduce(norms))


def _proximal(
    box: Box,
    x: Array,
    gradient: Array,
    ridge: Array,
    free_part: FreePart,
    slices: _Slices,
    is_open: np.ndarray,
    is_fine: bool,
) -> tuple[Array, np.ndarray]:
    """The next X, and the passes that each slice took: one more than are allowed, if it is not
    settled."""
    xp, (low, high) = namespace(x), box.binding(x, gradient)
    if free_part.small:
        lower, upper = box.lower - x, box.upper - x
        step, is_found = free_part.least_steps(ridge, gradient, lower, upper, is_open)
        z = xp.where(step <= lower, box.lower, xp.where(step >= upper, box.upper, x + step))
        return box.clipped(z), np.where(is_found, 1, _PASSES + 1)
    z, slope, passes = x, gradient, np.zeros(len(is_open), int)

    def slope_at(z: Array) -> Array:
        return gradient + free_part.normal(step := z - x) + ridge * step

    for number in range(1, _PASSES + 1):
        free, passes = ~(low | high), passes + is_open
        moving = free & (slices.spread(is_open) != 0)
        # At one size, since an iteration has one test for all the slices.
        sizes = slices.spread(or_one(slices.norms(xp.where(moving, slope, 0.0))))
        change, is_solved = free_part.solved(moving, ridge, -slope / sizes, is_fine=is_fine)
        change = change * sizes
        # The step itself is exact, where X plus it would be rounded.
        pressure = slope + free_part.normal(change) + ridge * change
        z, before = z + change, (low, high)
        low = xp.where(free, z < box.lower, low & (pressure > 0))
        high = xp.where(free, z > box.upper, high & (pressure < 0))
        passes += _PASSES * is_open * (not is_solved)
        is_open = is_open & (slices.sums((low != before[0]) | (high != before[1])) > 0)
        z = xp.where(low, box.lower, xp.where(high, box.upper, z))
        if not is_open.any() or number == _PASSES:
            break
        slope = slope_at(z)
    return box.clipped(z), passes + is_open
