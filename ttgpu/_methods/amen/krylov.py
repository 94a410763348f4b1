"""Krylov solvers for one core. They take a fixed number of steps, and so read nothing."""

import math
from collections.abc import Callable

from ..._backend.arrays import (
    Array,
    conj,
    epsilon,
    or_one,
    quotient,
    real,
    reshape,
    row_inner,
    squared_norm,
)
from ..._backend.gpu.updates import Ratio, descend, redirected
from ..._backend.place import Place

_DROP = 0.03  # asked of the local solves; more is wasted while the other cores are wrong
_ROUGH_DROP = 0.1  # on a square system, whose sweeps gain no more than that
_STRUGGLING, MOST_STEPS = 12, 60


def fixed_cg(
    operator: Callable[[Array], Array], inverse: Array, rhs: Array, steps: int
) -> tuple[Array, Array]:
    """The solution and its residual, for a vector or for each row of a matrix. `inverse` is a
    diagonal preconditioner."""
    state = Place.of(rhs).zeros(3, *rhs.shape)  # the parts that `descend` works on
    state[1, ...] = rhs
    residual, search = state[1, ...], state[2, ...]
    direction = inverse * residual
    sum_of_squares = row_inner(residual, direction)
    floor = epsilon(rhs) ** 1.5 * sum_of_squares
    for left in reversed(range(steps)):
        image = operator(direction)
        length = Ratio(sum_of_squares, row_inner(direction, image), floor)
        descend(state, direction, image, inverse, length)
        if left:
            previous, sum_of_squares = sum_of_squares, row_inner(residual, search)
            direction = redirected(search, direction, Ratio(sum_of_squares, previous, floor))
    return state[0, ...], residual


def gmres(
    operator: Callable[[Array], Array], inverse: Array, rhs: Array, steps: int
) -> tuple[Array, Array]:
    """The solution as a vector, and the coordinates of its residual."""
    place, vector = Place.of(rhs), reshape(rhs, -1)
    basis, hessenberg = place.empty(steps + 1, vector.shape[0]), place.zeros(steps, steps + 1)
    size = squared_norm(vector) ** 0.5
    basis[0, :] = vector * quotient(1.0, size)
    for k in range(steps):
        image = operator(inverse * basis[k, :])
        hessenberg[k, : k + 1] = overlaps = conj(basis[: k + 1, :] @ conj(image))
        image -= overlaps @ basis[: k + 1, :]
        hessenberg[k, k + 1] = length = squared_norm(image) ** 0.5
        # What is left after a breakdown is roundoff, and not orthogonal to the basis.
        basis[k + 1, :] = image * quotient(1.0, length, place.eps**0.7 * abs(hessenberg[0, 0]))
    gram = conj(hessenberg) @ hessenberg.mT
    shift = or_one(10 * place.eps * real(place.xp.linalg.diagonal(gram)))
    weights = place.xp.linalg.solve(gram + place.eye(steps) * shift, conj(hessenberg[:, :1]))[:, 0]
    left_over = size * (place.eye(1, steps + 1)[0, :] - weights @ hessenberg)
    return inverse * ((size * weights) @ basis[:steps, :]), left_over


class Pace:
    """`steps` follows the progress of the last sweep's local solves. All norms are squared."""

    def __init__(self, steps: int, *, is_hermitian: bool) -> None:
        self.steps, self._is_hermitian = steps, is_hermitian

    @property
    def is_struggling(self) -> bool:
        return self.steps >= _STRUGGLING

    def adapt(self, asked: float, left_over: float) -> None:
        """After a sweep, to the total residuals before and after its full local solves."""
        drop = math.sqrt(left_over / asked) if asked else _DROP
        drop = min(max(drop, 1e-8), 0.9) if math.isfinite(drop) else _DROP
        is_rough = not self._is_hermitian and self.steps < MOST_STEPS / 3
        wanted = math.log(_ROUGH_DROP if is_rough else _DROP) / math.log(drop) * self.steps
        self.steps = min(max(math.ceil(wanted - 1e-3), 1), 3 * self.steps, MOST_STEPS)
