"""How the system for one core is solved, as the earlier sweeps advise."""

import math
from typing import cast

from ..._backend.arrays import Array, epsilon, namespace, reshape, squares
from ..._operators.blocks import TermBlocks, is_large
from ..._operators.interfaces import LocalOperator
from .krylov import MOST_STEPS, Pace
from .local import Jacobi, Rotated, Rotation, bases_help, solved_directly
from .sites import Site

_FEW_STEPS, _FIRST_STEPS = 2, 4  # The former cost less than to factorise even a small system.
_TRIAL_STEPS = 5  # from which new bases are tried
_SMALL, _LARGEST_DIRECT = 128, 1200  # unknowns of a local system, for a direct solve
_WEAK = 0.03  # of the terms themselves: a coupling between them that the steps may ignore


class LocalSolver:
    def __init__(self, *, is_hermitian: bool, is_singular: bool, is_rough: bool) -> None:
        """It `is_rough` where a few digits are all that the sweeps are likely to need."""
        self.is_hermitian, self._is_singular, self._is_rough = is_hermitian, is_singular, is_rough
        self.pace = Pace(_FEW_STEPS if is_rough else _FIRST_STEPS, is_hermitian=is_hermitian)
        self._needs_bases = not is_hermitian
        self._skipped = 0  # pairs of different terms, which come last in each bond

    def skip_if_weak(self, cross: int, blocks: TermBlocks, right: Array) -> None:
        """Leave out so many pairs from now on, if they are negligible at the first core."""
        xp, square = namespace(right), reshape(right[..., : right.shape[-2]], right.shape[0], -1)
        sizes = xp.sum(squares(blocks.array), axis=(1, 2)) * xp.sum(squares(square), axis=1)
        self._skipped = cross * bool(xp.sum(sizes[-cross:]) < _WEAK**2 * xp.max(sizes))

    def adapt(self, asked: float, left_over: float, *, has_gained: bool) -> None:
        """After a sweep, which `has_gained` if it brought most of what its steps promised."""
        self.pace.adapt(asked, left_over)
        self._skipped *= has_gained
        # Normal equations come whitened, so new bases pay only once the steps have become many.
        if self.is_hermitian and not self._needs_bases and self.pace.steps > _TRIAL_STEPS:
            self._needs_bases, self.pace.steps = True, _FIRST_STEPS

    def try_bases(self, operator: LocalOperator, residual: Array, site: Site, mirror: Site) -> None:
        if not self.is_hermitian and (steps := self.pace.steps) > _TRIAL_STEPS:
            rotated = _rotated(operator, site, mirror)
            self._needs_bases = bases_help(Jacobi(operator), rotated, residual, steps)

    def preconditioned(self, operator: LocalOperator, site: Site, mirror: Site) -> Jacobi:
        if self._needs_bases and operator.left.ndim == 3 and not is_large(operator.blocks):
            return _rotated(operator, site, mirror)
        if not self._skipped:
            return Jacobi(operator)
        stacks = operator.left, cast(TermBlocks, operator.blocks).array, operator.right
        left, blocks, right = (stack[: -self._skipped, ...] for stack in stacks)
        return Jacobi(LocalOperator(left, TermBlocks(blocks), right))

    def by_steps(self, local: Jacobi, residual: Array) -> tuple[Array, Array]:
        """A correction, and the squared norm of the residual that it leaves."""
        return local.solve(
            residual, self.pace.steps, is_hermitian=self.is_hermitian, is_singular=self._is_singular
        )

    def directly(self, operator: LocalOperator, residual: Array) -> Array | None:
        """A correction, unless steps cost less, as they do for a batch."""
        if not self.pace.is_struggling:
            is_brisk = self._is_rough and self.pace.steps <= _FEW_STEPS
            largest = 0 if self._is_singular or is_brisk else _SMALL
        else:
            share = 1 if self.is_hermitian else self.pace.steps / MOST_STEPS
            largest = int(_LARGEST_DIRECT * share)
        if math.prod(residual.shape) > largest or residual.ndim > 2 or is_large(operator.blocks):
            return None
        shift = epsilon(residual) ** (0.7 if self._is_singular else 0.9)
        return solved_directly(operator, residual, shift, is_hermitian=self.is_hermitian)


def _rotated(operator: LocalOperator, site: Site, mirror: Site) -> Rotated:
    local = Rotated(operator, mirror.blocks, site.rotation)
    if site.rotation is None:
        site.rotation = basis, blocks = local.rotation
        mirror.rotation = Rotation(basis, blocks.mirrored())
    return local
