"""LSQR (Paige and Saunders, 1982), as Algorithm 1 of Piccinini and Simoncini writes it.

The scalars are arrays on the device: one number, or one for each right-hand side of a batch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from ..._backend.arrays import Array, namespace, quotient

Vector: TypeAlias = Any  # Whatever a space takes for one.
_SUMS = 30  # The roundoff of ‖Lᴴr‖ is a few times ε‖L‖‖r‖, and ‖L‖ is known only from below.


class Vectors(Protocol):
    def combine(self, x: Vector, *others: tuple[Array | float, Vector]) -> Vector:
        """x + Σ c·y over the pairs (c, y), truncated if the format is."""

    def norm(self, x: Vector) -> Array:
        """The norm of a result of `combine`."""

    def scale(self, c: Array | float, x: Vector) -> Vector: ...


@dataclass(frozen=True)
class Space:
    """An operator, the vectors on its two sides, and the relative size of their roundoff."""

    apply: Callable[[Vector], Vector]
    adjoint: Callable[[Vector], Vector]
    left: Vectors
    right: Vectors
    roundoff: float


@dataclass(frozen=True)
class LSQRIterate:
    x: Vector
    residual: Array  # ‖F − L(X)‖, by the recurrence
    normal_drop: Array  # ‖Lᴴ(F − L(X))‖ over ‖LᴴF‖, by the recurrence
    is_live: Array  # False once only roundoff is left to fit. X then stays as it is.


def lsqr(
    space: Space, F: Vector, x0: Vector | None = None, first_drop: float = 1.0
) -> Iterator[LSQRIterate]:
    """`first_drop` is the `normal_drop` of x0."""
    L, LH, left, right = space.apply, space.adjoint, space.left, space.right
    if x0 is not None:
        F = left.scale(-1.0, left.combine(L(x0), (-1.0, F)))

    beta, U = _normalised(left, F)
    alpha, V = _normalised(right, LH(U))
    G, X = V, right.scale(0.0, V) if x0 is None else x0
    phi_bar, rho_bar = beta, alpha
    watch = _Watch(beta, alpha, first_drop, space.roundoff)
    while True:
        beta, U = _normalised(left, L(V), (-alpha, U))
        alpha, V = _normalised(right, LH(U), (-beta, V))
        rho = namespace(beta).hypot(rho_bar, beta)
        c, s = quotient(rho_bar, rho), quotient(beta, rho)
        theta, rho_bar = s * alpha, -c * alpha
        phi, phi_bar = c * phi_bar, s * phi_bar
        X = right.combine(X, (watch.gate(quotient(phi, rho)), G))
        yield watch.iterate(X, phi_bar, phi_bar * abs(rho_bar), rho)
        G = right.combine(V, (-quotient(theta, rho), G))


def _normalised(vectors: Vectors, *sum_: Any) -> tuple[Array, Vector]:
    combined = vectors.combine(*sum_)
    norm = vectors.norm(combined)
    return norm, vectors.scale(quotient(1.0, norm), combined)


class _Watch:
    """Ends each recurrence at roundoff, past which a singular problem's X would blow up."""

    def __init__(self, beta: Array, alpha: Array, first_drop: float, roundoff: float) -> None:
        self._xp, self._first_drop = namespace(beta), first_drop
        self._residual, self._normal, self._roundoff = beta, alpha * beta, roundoff
        self._largest = alpha  # a lower bound on ‖L‖
        self._is_live = alpha > 0

    def gate(self, step: Array) -> Array:
        return self._xp.where(self._is_live, step, self._xp.zeros_like(step))

    def iterate(self, x: Vector, residual: Array, normal: Array, rho: Array) -> LSQRIterate:
        self._largest = self._xp.maximum(self._largest, rho)
        drop = self._first_drop * quotient(normal, self._normal)
        # With many modes ‖LᴴF‖ is far below ‖L‖‖F‖ from the start, so a real drop is required too.
        floor = _SUMS * self._roundoff * self._largest * residual
        is_minimal = (normal <= floor) & (drop <= self._roundoff**0.6)
        is_solved = residual <= self._roundoff * self._residual
        self._is_live = self._is_live & ~(is_minimal | is_solved)
        return LSQRIterate(x, residual, drop, self._is_live)
