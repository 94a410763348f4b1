"""Least squares within bounds, by proximal steps that a primal-dual active set method solves.

Each step minimises the objective plus μ‖X − Xₖ‖², with columns of unit norm. For a large μ the sets
settle at once (Hintermüller, Ito and Kunisch, 2002), and as μ falls they change little from step to
step. So even an ill-conditioned problem takes a few dozen solves on its free entries. A step is
taken only if it lowers the objective.

Independent slices are independent problems: each has its own μ, takes or refuses its own step, and
stops by itself. What there is one of for each slice is kept on the host.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Array, namespace, reshape, to_host
from ..._backend.place import Place
from ..._backend.scaling import norm, relative
from ..._operators.normal_matrix import Layout
from ..._problem.problem import Problem
from ..._problem.residual import Residual
from .free_part import FreePart

_PASSES = 6  # over the sets, in one step
_PATIENCE = 12  # steps in a row that gain nothing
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
    slices, units, count = (
        _Slices(free_part.layout, place),
        free_part.units,
        free_part.layout.slices,
    )

    def residual_at(x: Array) -> Residual:
        return problem.equation.residual(reshape(x, *problem.operator.columns))

    x = box.clipped(place.zeros(1, problem.operator.unknowns))
    gradients = [each.gradient / units**0.5 for each in (problem.equation.zero, residual_at(x))]
    size, sizes = max(map(norm, gradients)), np.maximum(*map(slices.norms, gradients))
    x = x if start is None else box.clipped(start)
    shifts, idle, next_trial = np.ones(count), np.zeros(count), np.full(count, rtol)
    errors = before = np.full(count, math.inf)  # the lengths of Newton's steps
    while True:
        low, high = box.binding(x, gradient := -(r := residual_at(x)).gradient)
        projected = xp.where(low | high, 0.0, gradient)
        slopes, lengths = slices.norms(projected / units**0.5), slices.norms(x)
        errors = np.where(slopes == 0, 0.0, errors)
        shortfall, error = relative(_whole(slopes), size), relative(_whole(errors), _whole(lengths))
        yield BoundedIterate(r, norm(projected), shortfall, error)

        # The steps shrink until they are roundoff.
        is_accurate = (errors <= wanted * lengths) | ((errors < math.inf) & (errors > before / 2))
        is_open = (idle < _PATIENCE) & ~((slopes <= rtol * sizes) & is_accurate)
        if not is_open.any():
            return
        # A small gradient may hide a large error, which only a step without the shift shows.
        is_trial = (
            is_open & (next_trial > 0) & ((slopes <= next_trial * sizes) | (errors < math.inf))
        )
        floor = 10 * place.eps if not free_part.is_by_qr else (10 * place.eps) ** 2
        own = np.where(is_trial, floor, shifts)
        ridge = slices.spread(own) * units
        z, passes = _proximal(
            box, x, gradient, ridge, free_part, slices, is_open, (own == floor).any()
        )
        step = z - x
        curvatures = slices.sums(step * free_part.normal(step))
        gains = -slices.sums(step * gradient) - curvatures / 2

        # Even the least shift can outweigh all but a heavy row. A QR needs far less of one.
        held = slices.sums(step * step * ridge) / np.maximum(curvatures, np.finfo(float).tiny)
        is_newton = is_open & (own == floor) & (passes <= _PASSES)
        if (held[is_open & (own == floor)] > _HELD).any() and free_part.turn_to_qr():
            shifts, idle, errors = np.maximum(shifts, floor), 0 * idle, np.full(count, math.inf)
            before, next_trial = errors, np.full(count, rtol)
            continue
        found = np.where(
            is_newton, slices.norms(step) * (1 + np.minimum(held, 1 / floor)), math.inf
        )
        before, errors = np.where(is_open, errors, before), np.where(is_open, found, errors)
        next_trial = np.where(
            is_trial, slopes / np.maximum(100 * sizes, np.finfo(float).tiny), next_trial
        )
        factors = np.select([gains <= 0, passes == 1, passes <= _PASSES], [30, 0.01, 0.1], 1)
        shifts = np.where(is_trial | ~is_open, shifts, np.maximum(shifts * factors, floor))
        is_gain = gains > (place.eps * lengths) ** 2 * problem.operator.typical_value**2 * floor
        idle = np.where(is_gain & (slices.norms(step) > place.eps * lengths), 0, idle + 1)
        x = xp.where(slices.spread(gains > 0) != 0, z, x)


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
    z, slope, passes = x, gradient, np.zeros(len(is_open), int)

    def slope_at(z: Array) -> Array:
        return gradient + free_part.normal(step := z - x) + ridge * step

    for number in range(1, _PASSES + 1):
        free, passes = ~(low | high), passes + is_open
        moving = free & (slices.spread(is_open) != 0)
        change, is_solved = free_part.solved(moving, ridge, -slope, is_fine=is_fine)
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
