"""Two Krylov recurrences for L x = r. Their scalars stay on the device but for one read a step."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Array, epsilon, inner, quotient, read, real, squared_norm
from ..._backend.dense.cg import Map, conjugate_gradients
from ..._backend.place import Place
from ..._backend.random import fixed_noise


class Iterate(NamedTuple):
    method: str
    x: Callable[[], Array]
    residual: float  # by the recurrence
    products: int  # with L and with the preconditioner, since the last iterate


def cg_while_definite(apply: Map, precondition: Map, rhs: Array, goal: float) -> Iterator[Iterate]:
    """It ends as soon as L or the preconditioner shows that it is not Hermitian and definite. That
    takes two steps, so the first is yielded only at the goal."""
    slack, last, earlier = epsilon(rhs) ** 0.25, None, [0.0, 0.0]
    for step in conjugate_gradients(apply, precondition, 0 * rhs, rhs):
        with np.errstate(all="ignore"):
            # Successive directions are conjugate if L is Hermitian.
            skew = step.curvature if last is None else abs(inner(last, step.image))
            square, skew, *now = read(
                [squared_norm(step.residual), skew, step.curvature, step.before]
            )
        if last is not None:
            products = [a * b for a, b in zip(now, earlier)]
            if not (min(products) > 0 and skew <= slack * math.sqrt(products[0])):
                return
        if last is not None or square <= goal**2:
            yield Iterate("cg", functools.partial(_itself, step.x), math.sqrt(square), 1)
        last, earlier = step.direction, now


def bicgstab(apply: Map, precondition: Map, rhs: Array) -> Iterator[Iterate]:
    """BiCGStab(2) (Sleijpen and Fokkema, 1993), preconditioned from the right. Its factors of
    degree two follow a complex spectrum, on which plain BiCGStab stagnates."""

    def product(vector: Array) -> Array:
        return apply(precondition(vector))

    shadow = fixed_noise(Place.of(rhs), *rhs.shape, stream=3)  # A sparse rhs would break down.
    z, r, u = 0 * rhs, 1 * rhs, 1 * rhs
    rho = inner(shadow, r)
    while True:
        with np.errstate(all="ignore"):
            # Two steps of BiCG. A suffix counts the products with L.
            u1 = product(u)
            alpha = quotient(rho, inner(shadow, u1))
            r -= alpha * u1
            z = z + alpha * u
            r1 = product(r)
            previous, rho = rho, inner(shadow, r1)
            beta = alpha * quotient(rho, previous)
            _redirect(u, beta, r)
            _redirect(u1, beta, r1)
            u2 = product(u1)
            alpha = quotient(rho, inner(shadow, u2))
            r -= alpha * u1
            r1 -= alpha * u2
            z += alpha * u
            r2 = product(r1)

            # The polynomial of degree two that leaves the least residual.
            first, second = _least_squares(r1, r2, r)
            z += first * r
            z += second * r1
            for vector, once, twice in ((r, r1, r2), (u, u1, u2)):
                vector -= first * once
                vector -= second * twice
            previous, rho = -second * rho, inner(shadow, r)
            _redirect(u, alpha * quotient(rho, previous), r)
            size = float(squared_norm(r)) ** 0.5
        yield Iterate("bicgstab", functools.partial(precondition, z), size, 4)


def _redirect(direction: Array, beta: Array, residual: Array) -> None:
    """direction = residual − beta · direction, in place."""
    direction *= -beta
    direction += residual


def _least_squares(a: Array, b: Array, target: Array) -> tuple[Array, Array]:
    """The weights of a and b that come nearest to the target."""
    aa, ab, bb = inner(a, a), inner(a, b), inner(b, b)
    along, first = quotient(ab, aa), quotient(inner(a, target), aa)
    ba = 2 * real(ab) - ab  # its conjugate
    floor = 100 * epsilon(a) * abs(bb)
    second = quotient(inner(b, target) - ba * first, bb - ba * along, floor)
    return first - along * second, second


def _itself(x: Array) -> Array:
    return x
