"""The system for one core, Σ left ⊗ block ⊗ right, and its preconditioners."""

from dataclasses import replace
from typing import NamedTuple

from ..._backend.arrays import (
    Array,
    adjoint,
    conj,
    epsilon,
    matmul,
    namespace,
    permute,
    quotient,
    read,
    reshape,
    squared_norm,
    squares,
)
from ..._backend.dense.linalg import eigh, hermitian_part, trace
from ..._backend.place import Place
from ..._operators.interfaces import LocalOperator, closed
from .krylov import fixed_cg, gmres

_CLEARLY_FASTER = 1.5  # times the digits gained


def diagonal_of(operator: LocalOperator) -> Array:
    """Shaped (rank * size, next rank)."""
    stacks = (operator.left, operator.blocks, operator.right)
    a, b, c = map(namespace(operator.left).linalg.diagonal, stacks)
    pairs = matmul(operator.by_input(a).mT, b)
    return matmul(reshape(pairs, c.shape[0], -1).mT, c)


def assembled(operator: LocalOperator) -> Array:
    """The matrix, (test, trial)."""
    bond, inputs, size, _ = operator.blocks.shape
    lefts = reshape(operator.left, -1, inputs, operator.left.shape[1] ** 2)
    pairs = matmul(lefts.mT, reshape(operator.blocks, bond, inputs, -1))
    matrix = closed(reshape(pairs, bond, 1, -1), reshape(operator.right, bond, 1, -1))
    rank, following = operator.left.shape[1], operator.right.shape[1]
    matrix = reshape(matrix, rank, rank, size, size, following, following)
    return reshape(permute(matrix, 1, 3, 5, 0, 2, 4), rank * size * following, -1)


class Rotation(NamedTuple):
    """A basis in which the blocks of a site are nearly diagonal, and the blocks in it."""

    basis: Array
    blocks: Array


class Jacobi:
    """A local operator, preconditioned by its diagonal."""

    def __init__(self, operator: LocalOperator) -> None:
        self._operator, self._diagonal = operator, diagonal_of(operator)

    def solve(
        self, residual: Array, steps: int, *, is_hermitian: bool, is_singular: bool
    ) -> tuple[Array, Array]:
        """A correction for a (rank * size, next rank) residual, and the squared norm it leaves."""
        diagonal, eps = reshape(self._diagonal, -1), epsilon(residual)
        largest = namespace(residual).max(abs(diagonal))
        # Directions in the kernel get no correction, so a singular system stays bounded.
        inverse = quotient(1.0, diagonal, floor=eps**0.85 * largest)
        # Without a shift, roundoff in the residual would drive X far along a kernel.
        shift = eps**0.7 * largest if is_singular else None

        def apply(vector: Array) -> Array:
            image = reshape(self._operator(vector), -1)
            return image if shift is None else image + shift * vector

        krylov = fixed_cg if is_hermitian else gmres
        x, left_over = krylov(apply, inverse, residual, steps)
        return reshape(x, *residual.shape), squared_norm(left_over)

    def squared_norms(self, left: Array, right: Array) -> Array:
        """The squared norm of the operator's image of each left[:, i] ⊗ right[i, :], roughly."""
        weighted = squares(left).mT @ squares(self._diagonal)
        return namespace(left).sum(weighted * squares(right), axis=1)


class Rotated(Jacobi):
    """A local operator in orthonormal bases in which it is nearly diagonal.

    Each basis diagonalises the operator's partial trace over the other two indices. The result
    is exactly diagonal for a Hermitian Kronecker product or Kronecker sum, such as a Laplacian.
    """

    def __init__(self, operator: LocalOperator, rotation: Rotation | None) -> None:
        xp = namespace(operator.left)
        stacks = (operator.left, operator.blocks, operator.right)
        a, b, c = operator.by_input(trace(stacks[0])), trace(stacks[1]), trace(stacks[2])[:, None]
        total = xp.sum(a * b * c)
        phase = conj(total) * quotient(1.0, abs(total))  # Turns the spectrum to the positive axis.

        def basis(stack: Array, weights: Array) -> Array:
            size = stack.shape[-1]
            marginals = reshape(stack, -1, size * size)
            weights = xp.sum(reshape(phase * weights, -1, marginals.shape[0]), axis=0)
            return eigh(hermitian_part(reshape(weights @ marginals, size, size)))[1]

        if rotation is None:
            middle = basis(operator.blocks, a * c)
            rotation = Rotation(middle, _rotated(operator.blocks, middle))
        self.rotation = rotation
        bases = (basis(operator.left, b * c), rotation.basis, basis(operator.right, (a * b).mT))
        self._into, self._out_of = _product(*bases), _product(*map(adjoint, bases))
        left, right = _rotated(operator.left, bases[0]), _rotated(operator.right, bases[2])
        super().__init__(replace(operator, left=left, blocks=rotation.blocks, right=right))

    def solve(
        self, residual: Array, steps: int, *, is_hermitian: bool, is_singular: bool
    ) -> tuple[Array, Array]:
        x, left_over = super().solve(
            self._into(residual), steps, is_hermitian=is_hermitian, is_singular=is_singular
        )
        return self._out_of(x), left_over

    def squared_norms(self, left: Array, right: Array) -> Array:
        left, right = self._into.partial(left)[0, ...].mT, right @ self._into.right[0, ...]
        return super().squared_norms(left, right)


def bases_help(
    operator: LocalOperator, rotation: Rotation | None, residual: Array, steps: int
) -> bool:
    """By trial. Far from normality they give a diagonal of both signs, which can stall GMRES."""
    plain, rotated = (
        local.solve(residual, steps, is_hermitian=False, is_singular=False)[1]
        for local in (Jacobi(operator), Rotated(operator, rotation))
    )
    size, plain, rotated = read([squared_norm(residual), plain, rotated])
    return not plain < size * min((rotated / (size or 1)) ** _CLEARLY_FASTER, 0.25)


def _product(left: Array, block: Array, right: Array) -> LocalOperator:
    return LocalOperator(left[None, ...], block[None, None, ...], right[None, ...])


def _rotated(stack: Array, basis: Array) -> Array:
    matrices = reshape(stack, -1, *basis.shape)
    return reshape(matmul(adjoint(basis), matmul(matrices, basis)), *stack.shape)


def solved_directly(operator: LocalOperator, residual: Array, shift: float) -> Array:
    """The correction from the assembled operator, plus `shift` times its diagonal."""
    place, matrix = Place.of(residual), assembled(operator)
    diagonal = abs(place.xp.linalg.diagonal(matrix))
    shifts = shift * (diagonal + place.eps * (place.xp.max(diagonal) + place.eps))
    matrix = matrix + place.eye(matrix.shape[0]) * shifts
    return reshape(place.xp.linalg.solve(matrix, reshape(residual, -1, 1)), *residual.shape)
