"""The system for one core, Σₚ leftₚ ⊗ blockₚ ⊗ rightₚ, and its preconditioned solvers.

They take a fixed number of steps, so nothing is read from the device while they run.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..._backend.arrays import (
    Array,
    adjoint,
    concat,
    conj,
    epsilon,
    namespace,
    permute,
    quotient,
    real,
    reshape,
)
from ..._backend.contract import kronecker
from ..._backend.linalg import eigh
from ..._backend.place import Place


@dataclass(frozen=True)
class LocalOperator:
    """Each stack is (edges, trial, test). Each product moves its index to the end."""

    left: Array
    blocks: Array
    right: Array

    def partial(self, core: Array) -> Array:
        """All but the right factor: (edges, next rank, left test * size)."""
        edges, size, _ = self.blocks.shape
        product = reshape(core, self.left.shape[1], -1).mT @ self.left
        product = reshape(product, edges, size, -1).mT @ self.blocks
        return reshape(product, edges, -1, self.left.shape[2] * size)

    def __call__(self, core: Array) -> Array:
        return closed(self.partial(core), self.right)


def closed(partial: Array, right: Array) -> Array:
    """The last product, summed over the edges: (left test * size, right test)."""
    return reshape(partial, -1, partial.shape[2]).mT @ reshape(right, -1, right.shape[2])


class Jacobi:
    """A local operator, preconditioned by its diagonal."""

    def __init__(self, operator: LocalOperator) -> None:
        self._operator = operator
        stacks = (operator.left, operator.blocks, operator.right)
        a, b, c = map(namespace(operator.left).linalg.diagonal, stacks)
        self._diagonal = reshape(a[:, :, None] * b[:, None, :], a.shape[0], -1).mT @ c

    def solve(
        self, residual: Array, steps: int, *, is_hermitian: bool, is_singular: bool
    ) -> tuple[Array, Array]:
        """A correction for a (rank * size, next rank) residual, and the squared norm it leaves."""
        xp, diagonal = namespace(residual), reshape(self._diagonal, -1)
        # Directions in the kernel get no correction, so a singular system stays bounded.
        is_resolved = xp.abs(diagonal) > epsilon(residual) ** 0.85 * xp.max(xp.abs(diagonal))
        inverse = quotient(1.0, xp.where(is_resolved, diagonal, xp.zeros_like(diagonal)))
        krylov = _conjugate_gradients if is_hermitian else _conjugate_residuals
        # Without a shift, roundoff in the residual would drive X far along a kernel.
        shift = epsilon(residual) ** 0.7 * xp.max(xp.abs(diagonal)) if is_singular else None

        def apply(vector: Array) -> Array:
            image = reshape(self._operator(vector), -1)
            return image if shift is None else image + shift * vector

        x, left_over = krylov(apply, inverse, reshape(residual, -1), steps)
        return reshape(x, *residual.shape), real(xp.vecdot(left_over, left_over))

    def gains(self, left: Array, right: Array) -> Array:
        """The squared norm of the operator's image of each left[:, i] ⊗ right[i, :], roughly."""
        weighted = abs(left.mT) ** 2 @ abs(self._diagonal) ** 2
        return namespace(left).vecdot(weighted, abs(right) ** 2)


class Diagonalised(Jacobi):
    """A local operator in orthonormal bases in which it is nearly diagonal.

    Each basis diagonalises the operator's partial trace over the other two indices. The result
    is exactly diagonal for a Hermitian Kronecker product or Kronecker sum, such as a Laplacian.
    """

    def __init__(self, operator: LocalOperator, block_basis: Array | None) -> None:
        xp = namespace(operator.left)
        stacks = (operator.left, operator.blocks, operator.right)
        a, b, c = (xp.sum(xp.linalg.diagonal(stack), axis=1) for stack in stacks)
        total = xp.sum(a * b * c)
        phase = conj(total) * quotient(1.0, abs(total))  # Turns the spectrum to the positive axis.

        def basis(stack: Array, weights: Array) -> Array:
            marginal = (phase * weights) @ reshape(stack, stack.shape[0], -1)
            return eigh(reshape(marginal, *stack.shape[1:]))[1]

        self.block_basis = basis(operator.blocks, a * c) if block_basis is None else block_basis
        bases = (basis(operator.left, b * c), self.block_basis, basis(operator.right, a * b))
        self._into = LocalOperator(*(w[None, ...] for w in bases))
        self._out_of = LocalOperator(*(adjoint(w)[None, ...] for w in bases))
        rotated = [adjoint(w) @ stack @ w for w, stack in zip(bases, stacks)]
        super().__init__(LocalOperator(*rotated))

    def solve(
        self, residual: Array, steps: int, *, is_hermitian: bool, is_singular: bool
    ) -> tuple[Array, Array]:
        x, left_over = super().solve(
            self._into(residual), steps, is_hermitian=is_hermitian, is_singular=is_singular
        )
        return self._out_of(x), left_over

    def gains(self, left: Array, right: Array) -> Array:
        return super().gains(self._into.partial(left)[0, ...].mT, right @ self._into.right[0, ...])


def solved_directly(operator: LocalOperator, residual: Array, shift: float) -> Array:
    """The correction from the assembled operator, plus `shift` times its diagonal."""
    place, (edges, rank, _) = Place.of(residual), operator.right.shape
    pairs = reshape(kronecker(operator.left, operator.blocks), edges, -1)
    size = residual.shape[0]
    matrix = reshape(pairs.mT @ reshape(operator.right, edges, -1), size, size, rank, rank)
    matrix = reshape(permute(matrix, 1, 3, 0, 2), size * rank, -1)  # (test, trial)
    diagonal = place.xp.abs(place.xp.linalg.diagonal(matrix))
    matrix += place.eye(size * rank) * (
        shift * (diagonal + place.eps * (place.xp.max(diagonal) + place.eps))
    )
    return reshape(place.xp.linalg.solve(matrix, reshape(residual, -1, 1)), size, rank)


def _conjugate_gradients(
    operator: Callable[[Array], Array], inverse: Array, residual: Array, steps: int
) -> tuple[Array, Array]:
    xp = namespace(residual)
    x, direction = xp.zeros_like(residual), inverse * residual
    energy = real(xp.vecdot(residual, direction))
    floor, never = epsilon(residual) ** 1.5 * energy, xp.full_like(energy, xp.inf)
    for _ in range(steps):
        image = operator(direction)
        curvature = real(xp.vecdot(direction, image))
        is_live = (energy > floor) & (curvature > 0)
        length = energy / xp.where(is_live, curvature, never)
        x, residual = x + length * direction, residual - length * image
        search = inverse * residual
        previous, energy = energy, real(xp.vecdot(residual, search))
        direction = search + (energy / xp.where(is_live, previous, never)) * direction
    return x, residual


def _conjugate_residuals(
    operator: Callable[[Array], Array], inverse: Array, residual: Array, steps: int
) -> tuple[Array, Array]:
    """GCR, which has the iterates of GMRES and needs no small least squares problem."""
    xp = namespace(residual)
    x = xp.zeros_like(residual)
    directions = images = x[None, :][:0, :]
    for _ in range(steps):
        direction = inverse * residual
        image = operator(direction)
        floor = epsilon(residual) * real(xp.vecdot(image, image))
        overlaps = conj(images @ conj(image))
        direction, image = direction - overlaps @ directions, image - overlaps @ images
        energy = real(xp.vecdot(image, image))
        scale = xp.where(energy > floor, energy, xp.full_like(energy, xp.inf)) ** -0.5
        direction, image = scale * direction, scale * image
        length = xp.vecdot(image, residual)
        x, residual = x + length * direction, residual - length * image
        directions, images = (
            concat([directions, direction[None, :]]),
            concat([images, image[None, :]]),
        )
    return x, residual
