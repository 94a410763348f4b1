"""A search for a tensor on which the terms cancel, which no single mode reveals.

Conjugate gradients on LᴴL e = 0, from a random e, remove the strong directions first. So e either
vanishes, or passes near the weakest direction (Avron, Druinsky and Toledo, 2019).
"""

import math
from dataclasses import replace

from ..._backend.arrays import inner, real
from ..._backend.random import fixed_noise
from ..._backend.scaling import norm
from .diagonal import Diagonal
from .frame import Frame
from .gains import Gains

_BUDGET = 4e9  # multiplications
_LEAST_STEPS, _MOST_STEPS = 30, 400
_VANISHED = 1e-3  # A random e has less than this of a given direction once in a thousand.


def with_cancellation(gains: Gains, frame: Frame) -> Gains:
    """`gains`, lowered to what the search finds, if it can be afforded."""
    operator, eps = frame.operator, frame.operator.place.eps
    steps = min(int(_BUDGET / min(operator.gram_work, operator.round_trip_work)), _MOST_STEPS)
    if operator.is_weighted:  # The modes know nothing of the weights, so there is no other way.
        steps = _MOST_STEPS
    if steps < _LEAST_STEPS or gains.has_kernel or operator.is_wide:
        return gains
    jacobi = Diagonal(frame).scales ** 2
    weakest = error = fixed_noise(operator.place, *jacobi.shape)
    image = operator.apply_normal(error)
    direction = jacobi * image
    first = energy = float(real(inner(image, direction)))
    least = math.inf  # the Rayleigh quotient of `weakest`
    for _ in range(steps):
        change = operator.apply_normal(direction)
        curvature = float(real(inner(direction, change)))
        if not (curvature > 0 and energy > eps**2 * first):
            break
        error, image = error - energy / curvature * direction, image - energy / curvature * change
        if (size := norm(error)) <= _VANISHED:
            break
        quotient = abs(float(real(inner(error, image)))) / size**2
        if quotient <= max(least, 100 * eps * gains.typical**2):
            least, weakest = quotient, error
        search = jacobi * image
        previous, energy = energy, float(real(inner(image, search)))
        direction = search + energy / previous * direction
    gain = math.sqrt(least)
    # The quotient has only half the digits.
    if operator.is_weighted or operator.dense_work <= _BUDGET / _LEAST_STEPS:
        gain = norm(operator.apply_dense(weakest)) / norm(weakest)
    if gain <= 1e4 * eps * gains.typical:  # In single precision, LᴴL resolves nothing below that.
        return replace(gains, has_kernel=True)
    return replace(gains, least=min(gains.least, gain))
