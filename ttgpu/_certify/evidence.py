"""What a method has learnt on its way, which spares the certificate that work."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._backend.caching import cached_property
from .._problem.residual import Residual
from .._transforms.preconditioner import Preconditioner
from .estimators import Estimator


class Bounds(NamedTuple):
    """On the errors of X, where a condition estimate or the damping gives them with no solve."""

    fit_error: float  # ‖L(X) − L(X*)‖
    error: float  # ‖X − X*‖ / ‖X*‖


@dataclass(frozen=True)
class SweepEvidence:
    """What the last local system of a sweep on the normal equations says of X."""

    variables: Preconditioner
    residual: float | None  # ‖r‖, unless the squares that it comes from have cancelled
    fit: float  # √(‖F‖² − ‖r‖²), which is ‖L(X)‖ at a minimum
    gradient: Callable[[], float]  # an estimate of ‖Lᴴr‖ in these variables
    is_descent: bool = False  # Then X is no worse than the start that the method was given.
    is_stationary: bool = False  # Then no small change within its rank improves X.
    # Where the rank holds X off the minimiser: its relative error, judged by another rank.
    error: Callable[[], float] | None = None


@dataclass(frozen=True)
class Evidence:
    estimator: Callable[[], Estimator] | None = None  # from a factorisation, or from Ritz values
    is_exact: bool = False  # That estimator has an exact inverse at hand.
    bounds: Bounds | None = None  # for this X alone
    is_regular: bool = False  # The method has solved L X = F itself, so every F can be fitted.
    has_least_norm: bool = False  # X has never entered a kernel.
    has_kernel: bool = False  # One is known, which the estimator may miss.
    steps: int = 0  # of LSQR on dense tensors, which a search for a kernel must match
    sweep: SweepEvidence | None = None


class EstimatedResidual(Residual):
    """A residual with the two norms that a sweep has found."""

    def __init__(self, r: Residual, size: float, gradient: Callable[[], float]) -> None:
        super().__init__(r.operator, r.rhs, r.x)
        self.norm, self._gradient = size, gradient

    @cached_property
    def normal(self) -> float:
        return self._gradient()
