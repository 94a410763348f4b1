"""Conjugate gradients (Hestenes and Stiefel, 1952). Its scalars stay on the device."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array, inner, quotient, real

Map: TypeAlias = Callable[[Array], Array]


class CGStep(NamedTuple):
    x: Array
    residual: Array
    direction: Array  # along which x has moved
    image: Array  # of the direction
    curvature: Array  # ⟨direction, image⟩
    before: Array  # ⟨r, M⁻¹r⟩
    after: Array


def conjugate_gradients(
    apply: Map, precondition: Map, x: Array, residual: Array
) -> Iterator[CGStep]:
    """From an x with this residual. It never ends, since each caller has its own reason to stop."""
    direction = precondition(residual)
    after = real(inner(residual, direction))
    while True:
        with np.errstate(all="ignore"):  # The operator may prove indefinite.
            image = apply(direction)
            before, curvature = after, real(inner(direction, image))
            length = quotient(before, curvature)
            x, residual = x + length * direction, residual - length * image
            search = precondition(residual)
            after = real(inner(residual, search))
            step = CGStep(x, residual, direction, image, curvature, before, after)
            direction = search + quotient(after, before) * direction
        yield step
