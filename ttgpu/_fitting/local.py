"""Conjugate gradients for one core, from its last value."""

from collections.abc import Callable

from .._backend.arrays import Array, inner, quotient, read, real

_MOST_STEPS, _UNWATCHED = 200, 5
_DROP = 1e-3  # More is wasted while the other cores are wrong.


def descended(
    normal: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array, x: Array
) -> Array:
    residual = rhs - normal(x)
    direction = precondition(residual)
    first = energy = real(inner(residual, direction))
    for count in range(1, _MOST_STEPS + 1):
        image = normal(direction)
        length = quotient(energy, real(inner(direction, image)))
        x, residual = x + length * direction, residual - length * image
        search = precondition(residual)
        previous, energy = energy, real(inner(residual, search))
        if not count % _UNWATCHED and not read([energy - _DROP**2 * first])[0] > 0:
            break
        direction = search + quotient(energy, previous) * direction
    return x
