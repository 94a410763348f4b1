"""The problem as the solvers see it, and the way back to the user's units."""

import math
from dataclasses import dataclass

import numpy as np

from .._backend.scaling import exp2, headroom, log2, log_norm, shifted
from .._operator.operator import Operator
from .._operator.reduction import Reduction, Tensor
from .._operator.rewrites import damped, normalised, zero_padded
from .._solvers.steps import Norms, Solution
from .._tensors.cores import Cores, balanced, left_orthogonalised, rescaled, zero_cores
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker, train_of
from .certificate import true_norms


class System:
    """An operator reduced, damped and scaled to unit size: the work that every F shares."""

    def __init__(self, operator: Operator, damp: float, *, reduce: bool = True) -> None:
        self.reduction = Reduction(operator, skip=not reduce)
        reduced = self.reduction.operator
        self.operator, self.exponent = normalised(damped(reduced, damp) if damp else reduced)
        self.is_square = operator.rows == operator.columns and not damp


@dataclass(frozen=True)
class Certificate:
    """A solution of the scaled problem with its true norms. None stands for zero."""

    x: Solution | None
    norms: Norms


class Problem:
    """Every step from the original to here is exact, so its norms are the original's."""

    def __init__(self, system: System, rhs: Tensor) -> None:
        target = system.reduction.target(rhs)
        self.operator, self.is_square = system.operator, system.is_square
        self.rhs = zero_padded(target.cores, self.operator.rows)
        self.zero = Certificate(None, true_norms(self.operator, self.rhs, None))
        self._rhs_exponent, self._log_outside = target.exponent, target.log_outside
        self._normal_exponent = target.exponent + system.exponent
        self._x_exponent = target.exponent - system.exponent if self.zero.norms.normal else 0
        self._log_rhs_norm = self._log_residual(self.zero.norms.residual)
        if abs(self._x_exponent) > 3.6 * headroom(self.rhs[0]) * len(self.rhs):
            raise ValueError(
                f"The solution is of size 2**{self._x_exponent}, beyond what "
                f"{self.operator.place.precision} cores can hold. Rescale F or the factors."
            )

    def certify(self, x: Solution) -> Certificate:
        return Certificate(x, true_norms(self.operator, self.rhs, cores_of(x)))

    def goal(self, rtol: float) -> Norms:
        """The scaled norms at which the original problem meets `rtol`."""
        allowed = log2(rtol) + self._log_rhs_norm
        residual = 0.0
        if allowed > self._log_outside:
            share = 1 - exp2(2 * (self._log_outside - allowed))
            residual = exp2(allowed - self._rhs_exponent) * math.sqrt(share)
        return Norms(residual, rtol * self.zero.norms.normal)

    def relative_residual(self, residual: float) -> float:
        if self._log_rhs_norm == -math.inf:
            return math.inf if residual else 0.0
        return exp2(self._log_residual(residual) - self._log_rhs_norm)

    def relative_normal(self, normal: float) -> float:
        first = self.zero.norms.normal
        return normal / first if first else math.inf if normal else 0.0

    def meets(self, norms: Norms, rtol: float) -> bool:
        return (
            min(self.relative_residual(norms.residual), self.relative_normal(norms.normal)) <= rtol
        )

    def in_user_units(self, norms: Norms) -> Norms:
        normal = exp2(log2(norms.normal) + self._normal_exponent)
        return Norms(exp2(self._log_residual(norms.residual)), normal)

    def start(self, x0: Cores | None) -> Certificate:
        """The certificate of a start in the user's units."""
        if x0 is None or self.zero.norms.normal == 0:  # Then zero is a minimiser.
            return self.zero
        cores, exponent = balanced(x0, "x0")
        *leading, last = left_orthogonalised(cores)
        exponent -= self._x_exponent
        if not abs(log_norm(last) + exponent) < headroom(last):
            return self.zero  # So far off scale that its squares would overflow, or zero itself.
        return self.certify([*leading, shifted(last, exponent)])

    def solution(self, x: Solution | None) -> TensorTrain | Tucker:
        """A solution in the user's units, sharing no memory with the solver."""
        if isinstance(x, Tucker):
            core, *factors = rescaled([x.core, *x.factors], self._x_exponent)
            return Tucker(core, factors)
        cores = x or zero_cores(self.operator.columns, self.operator.place)
        return TensorTrain(rescaled(cores, self._x_exponent))

    def _log_residual(self, residual: float) -> float:
        inside = log2(residual) + self._rhs_exponent
        return float(np.logaddexp2(2 * inside, 2 * self._log_outside)) / 2


def cores_of(x: Solution | TensorTrain) -> Cores:
    if isinstance(x, Tucker):
        return train_of(x)
    return x.cores if isinstance(x, TensorTrain) else x
