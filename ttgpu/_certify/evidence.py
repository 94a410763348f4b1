"""What a method has learnt of its X on the way, which spares the certificate that work."""

from collections.abc import Callable
from dataclasses import dataclass

from .._backend.caching import cached_property
from .._problem.residual import Residual
from .._transforms.preconditioner import Preconditioner


@dataclass(frozen=True)
class Evidence:
    variables: Preconditioner
    residual: float | None  # ‖r‖, unless the squares that it comes from have cancelled
    fit: float  # √(‖F‖² − ‖r‖²), which is ‖L(X)‖ at a minimum
    gradient: Callable[[], float]  # an estimate of ‖Lᴴr‖ in these variables
    is_descent: bool = False  # Then X is no worse than the start that the method was given.
    is_stationary: bool = False  # Then no small change within its rank improves X.
    # Where the rank holds X off the minimiser: its relative error, judged by another rank.
    error: Callable[[], float] | None = None


class EstimatedResidual(Residual):
    """Its two norms, as the evidence has them."""

    def __init__(self, r: Residual, size: float, gradient: Callable[[], float]) -> None:
        super().__init__(r.operator, r.rhs, r.x)
        self.norm, self._gradient = size, gradient

    @cached_property
    def normal(self) -> float:
        return self._gradient()
