"""Krylov solvers for one core. They take a fixed number of steps, and so read nothing."""

from collections.abc import Callable

from ..._backend.arrays import Array, conj, epsilon, inner, real, reshape, squared_norm
from ..._backend.place import Place
from ..._backend.updates import Ratio, descend, redirected


def conjugate_gradients(
    operator: Callable[[Array], Array], inverse: Array, rhs: Array, steps: int
) -> tuple[Array, Array]:
    """The solution and its residual, as vectors. `inverse` is a diagonal preconditioner."""
    state, direction = _start(inverse, rhs)
    residual, search = state[1, :], state[2, :]
    energy = real(inner(residual, direction))
    floor = epsilon(rhs) ** 1.5 * energy
    for left in reversed(range(steps)):
        image = operator(direction)
        descend(
            state, direction, image, inverse, Ratio(energy, real(inner(direction, image)), floor)
        )
        if left:
            previous, energy = energy, real(inner(residual, search))
            direction = redirected(search, direction, Ratio(energy, previous, floor))
    return state[0, :], residual


def conjugate_residuals(
    operator: Callable[[Array], Array], inverse: Array, rhs: Array, steps: int
) -> tuple[Array, Array]:
    """GCR, which has the iterates of GMRES and needs no small least squares problem."""
    place = Place.of(rhs)
    state, direction = _start(inverse, rhs)
    directions, images = (place.zeros(steps, state.shape[1]) for _ in range(2))
    for k in range(steps):
        image = operator(direction)
        floor = place.eps * squared_norm(image)
        if k:
            overlaps = conj(images[:k, :] @ conj(image))
            direction, image = (
                direction - overlaps @ directions[:k, :],
                image - overlaps @ images[:k, :],
            )
        energy = squared_norm(image)
        scale = place.xp.where(energy > floor, energy, place.xp.inf) ** -0.5
        directions[k, :], images[k, :] = scale * direction, scale * image
        length = inner(images[k, :], state[1, :])
        state[0, :] += length * directions[k, :]
        state[1, :] -= length * images[k, :]
        direction = inverse * state[1, :]
    return state[0, :], state[1, :]


def _start(inverse: Array, rhs: Array) -> tuple[Array, Array]:
    """The rows that `descend` works on, and the first direction."""
    state = Place.of(rhs).zeros(3, *rhs.shape)
    state[1, ...] = rhs
    state = reshape(state, 3, -1)
    return state, inverse * state[1, :]
