"""A search for a tensor on which the terms cancel, which no single mode reveals.

Conjugate gradients on LᴴL e = 0, from a random e, remove the strong directions first. So e either
vanishes, or passes near the weakest direction (Avron, Druinsky and Toledo, 2019).
"""

import math
from dataclasses import replace

from .._backend.arrays import inner, real
from .._backend.forecast import bounded
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._inverses.diagonal import Diagonal
from .._operators.operator import Operator
from .._transforms.variables import Variables
from .spectrum import Spectrum

_BUDGET = 4e9  # multiplications
_LEAST_STEPS, _MOST_STEPS = 30, 400
_VANISHED = 1e-3  # A random e has less than this of a given direction once in a thousand.


def search_steps(operator: Operator) -> int:
    """As many as can be afforded."""
    if operator.is_weighted:  # The modes know nothing of the weights, so there is no other way.
        return _MOST_STEPS
    steps = int(_BUDGET / bounded(min(operator.gram_work, operator.round_trip_work) or 1))
    return min(steps, _MOST_STEPS) if steps >= _LEAST_STEPS else 0


def with_cancellation(spectrum: Spectrum, variables: Variables) -> Spectrum:
    """`spectrum`, lowered to what the search finds."""
    operator, eps = variables.operator, variables.operator.place.eps
    if not (steps := search_steps(operator)) or spectrum.has_kernel or operator.is_wide:
        return spectrum
    jacobi = Diagonal(variables).scales ** 2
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
        if quotient <= max(least, 100 * eps * spectrum.typical**2):
            least, weakest = quotient, error
        search = jacobi * image
        previous, energy = energy, float(real(inner(image, search)))
        direction = search + energy / previous * direction
    value = math.sqrt(least)
    # The quotient has only half the digits.
    if operator.is_weighted or operator.dense_work <= _BUDGET / _LEAST_STEPS:
        value = norm(operator.apply_dense(weakest)) / norm(weakest)
    if value <= 1e4 * eps * spectrum.typical:  # In single precision, LᴴL resolves no less.
        return replace(spectrum, has_kernel=True)
    return replace(spectrum, least=min(spectrum.least, value))
