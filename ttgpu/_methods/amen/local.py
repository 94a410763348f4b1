"""The system for one core, Σ left ⊗ block ⊗ right, and its preconditioners."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..._backend.arrays import (
    Array,
    adjoint,
    conj,
    epsilon,
    matmul,
    namespace,
    quotient,
    read,
    reshape,
    row_inner,
    squared_norm,
    squares,
)
from ..._backend.dense.linalg import eigh, hermitian_part, solution, trace
from ..._backend.place import Place
from ..._operators.blocks import Blocks, TermBlocks
from ..._operators.interfaces import LocalOperator, traced
from .krylov import fixed_cg, gmres

_CLEARLY_FASTER = 1.5  # times the digits gained


class Rotation(NamedTuple):
    """A basis in which the blocks of a site are nearly diagonal, and the blocks in it."""

    basis: Array
    blocks: Blocks


class Jacobi:
    """A local operator, preconditioned by its diagonal."""

    def __init__(self, operator: LocalOperator) -> None:
        self._operator, self._diagonal = operator, operator.diagonal()

    def solve(
        self, residual: Array, steps: int, *, is_hermitian: bool, is_singular: bool
    ) -> tuple[Array, Array]:
        """A correction for a (rank * size, next rank) residual, and the squared norm it leaves."""
        rows, eps = (*residual.shape[:-2], -1), epsilon(residual)
        diagonal = reshape(self._diagonal, *rows)
        largest = namespace(residual).max(abs(diagonal))
        # Directions in the kernel get no correction, so a singular system stays bounded.
        inverse = quotient(1.0, diagonal, floor=eps**0.85 * largest)
        # Without a shift, roundoff in the residual would drive X far along a kernel.
        shift = eps**0.7 * largest if is_singular else None

        def apply(vector: Array) -> Array:
            image = reshape(self._operator(vector), *rows)
            return image if shift is None else image + shift * vector

        krylov = fixed_cg if is_hermitian else gmres
        x, left_over = krylov(apply, inverse, reshape(residual, *rows), steps)
        return reshape(x, *residual.shape), row_inner(left_over, left_over)

    def squared_norms(self, left: Array, right: Array) -> Array:
        """The squared norm of the operator's image of each left[:, i] ⊗ right[i, :], roughly."""
        weighted = squares(left).mT @ squares(self._diagonal)
        return namespace(left).sum(weighted * squares(right), axis=1)


class Rotated(Jacobi):
    """A local operator in orthonormal bases in which it is nearly diagonal.

    Each basis diagonalises the operator's partial trace over the other two indices. The result
    is exactly diagonal for a Hermitian Kronecker product or Kronecker sum, such as a Laplacian.
    """

    def __init__(self, operator: LocalOperator, mirror: Blocks, rotation: Rotation | None) -> None:
        """`mirror` is the operator's blocks, mirrored."""
        xp, blocks = namespace(operator.left), operator.blocks
        before, after = (trace(side)[:, None] for side in (operator.left, operator.right))
        of_left, of_right = traced(after, mirror), traced(before, blocks)
        total = xp.sum(of_right * after)
        phase = conj(total) * quotient(1.0, abs(total))  # Turns the spectrum to the positive axis.

        def basis(stack: Array, weights: Array, size: int) -> Array:
            marginal = (phase * weights).mT @ reshape(stack, -1, size * size)
            return eigh(hermitian_part(reshape(marginal, size, size)))[1]

        if rotation is None:
            middle = basis(blocks.weighted(before), after, blocks.size)
            rotation = Rotation(middle, blocks.changed(conj(middle)))
        self.rotation = rotation
        bases = (
            basis(operator.left, of_left, operator.left.shape[1]),
            rotation.basis,
            basis(operator.right, of_right, operator.right.shape[1]),
        )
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


def bases_help(plain: Jacobi, rotated: Rotated, residual: Array, steps: int) -> bool:
    """By trial. Far from normality they give a diagonal of both signs, which can stall GMRES."""
    left_over = (
        local.solve(residual, steps, is_hermitian=False, is_singular=False)[1]
        for local in (plain, rotated)
    )
    size, without, within = read([squared_norm(residual), *left_over])
    return not without < size * min((within / (size or 1)) ** _CLEARLY_FASTER, 0.25)


def _product(left: Array, block: Array, right: Array) -> LocalOperator:
    return LocalOperator(left[None, ...], TermBlocks(block[None, ...]), right[None, ...])


def _rotated(stack: Array, basis: Array) -> Array:
    return matmul(adjoint(basis), matmul(stack, basis))


def solved_directly(
    operator: LocalOperator, residual: Array, shift: float, *, is_hermitian: bool
) -> Array:
    """The correction from the assembled operator, plus `shift` times its diagonal."""
    place, size = Place.of(residual), math.prod(residual.shape)
    entries = reshape(operator.assembled(), -1)
    diagonal = abs(entries[:: size + 1])
    entries[:: size + 1] += shift * (diagonal + place.eps * (place.xp.max(diagonal) + place.eps))
    matrix, column = reshape(entries, size, size), reshape(residual, -1, 1)
    return reshape(solution(matrix, column, is_hermitian=is_hermitian), *residual.shape)
