"""What a solve returns, reports on the way, and warns of."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from .._backend.api import public
from .._methods.protocol import Status
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker

# A Tucker tensor comes only from LSQR("tucker"). Naming it here would make type checkers reject
# every use of a train.
Solution: TypeAlias = TensorTrain | Any
_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Deferred:
    compute: Callable[[], Any]
    is_slow: bool  # enough that nobody should wait for it unasked


def lazy_fields(*names: str) -> Callable[[_Class], _Class]:
    """Lets these fields of a dataclass be given a `Deferred` in place of their value."""

    def decorate(owner: _Class) -> _Class:
        for name in names:
            setattr(owner, name, _LazyField(name))
        return owner

    return decorate


def is_slow(instance: object, name: str) -> bool:
    """Whether reading this lazy field would take long."""
    return getattr(vars(instance)[name], "is_slow", False)


class _LazyField:
    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: float | Deferred) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: object, owner: Any = None) -> Any:
        if instance is None:
            return self
        if isinstance(value := vars(instance)[self._name], Deferred):
            value = vars(instance)[self._name] = value.compute()
        return value


@public
class ConvergenceWarning(UserWarning):
    """A solve ended without meeting its tolerance, or its X may be far from the minimiser.

    Examples
    --------
    >>> import warnings, ttgpu
    >>> terms, F = ttgpu.gallery.convection_diffusion(n=8)
    >>> with warnings.catch_warnings(action="error", category=ttgpu.ConvergenceWarning):
    ...     ttgpu.solve(terms, F, method="lsqr", maxiter=1)
    Traceback (most recent call last):
    ttgpu.ConvergenceWarning: ...
    """


@public
@dataclass(frozen=True)
class Progress:
    """One iteration, by the method's own estimates, which truncation can make optimistic.

    Attributes
    ----------
    iteration
        Counted from 1 over all the methods that ran.
    method
        The method that took the step.
    relative_residual, relative_normal_residual
        Estimates of ‖r‖ / ‖F‖ and ‖Lᴴr‖ / ‖LᴴF‖, or None where the method has none. In
        sweeps over `Samples`, the first is the relative error on those held out.
    rank
        The largest rank of the iterate, or None if it is dense.

    Examples
    --------
    >>> import ttgpu
    >>> terms, F = ttgpu.gallery.convection_diffusion(n=8)
    >>> def is_good_enough(progress):
    ...     return progress.relative_residual < 0.5
    >>> ttgpu.solve(terms, F, method="lsqr", callback=is_good_enough).status.name
    'STOPPED'
    """

    iteration: int
    method: str
    relative_residual: float | None
    relative_normal_residual: float | None
    rank: int | None
    _x: Callable[[], TensorTrain | Tucker] | None = field(default=None, repr=False, compare=False)

    @property
    def x(self) -> Solution:
        """The iterate, built on demand. Only a callback has it: a history keeps no iterates."""
        if self._x is None:
            raise AttributeError("A history keeps no iterates. Read x in a callback.")
        return self._x()


@public
@lazy_fields(
    "residual_norm",
    "relative_residual",
    "normal_residual_norm",
    "relative_normal_residual",
    "error_estimate",
    "misfit_norm",
    "penalty_norms",
)
@dataclass(frozen=True, eq=False)
class Result:
    """A solution with its true residuals, recomputed from `x` on the original problem.

    With r = F − L(x). With weights, penalties or damping, the norms are those of the whole
    problem: √(Σ W|r|² + Σ ‖Px‖² + damp²‖x‖²) and ‖LᴴWr − Σ PᴴPx − damp²x‖. The target of a
    `Penalty` counts as a part of F.

    Attributes
    ----------
    x
        The solution, on `device`: a `TensorTrain`, or a `Tucker` tensor from LSQR("tucker").
    status, message
        Why the solve ended, and what to change if it did not converge.
    residual_norm, normal_residual_norm
        ‖r‖ and ‖Lᴴr‖. They are inf or 0 if beyond the range of a float. The second
        can take longer than the solve, so unless it has decided convergence it is computed when
        first read. After sweeps over `Samples` it is NaN.
    relative_residual, relative_normal_residual
        ‖r‖ / ‖F‖ and ‖Lᴴr‖ / ‖LᴴF‖, right at any scale.
    misfit_norm, penalty_norms
        √(Σ W|r|²), and the same for each penalty, without the damping. They are None in files
        before format version 4.
    history
        A `Progress` for each iteration.
    method
        The methods that ran, in order.
    device
        Where `x` is: "cpu", or "cuda:N".
    placement
        The device of the "reduction" and of the "iteration", which differ only under "auto". There,
        "sweeps" is where AMEn's last sweep ran. Empty in files before format version 3.
    error_estimate
        Of ‖x − x*‖ / ‖x*‖, for the minimiser x* of least norm. It is inf where roundoff hides x*.
        After a fit of given rank, or a stop by the callback, it is computed when first read.
        It is None after Ctrl-C, after a named LSQR with rtol=0, and in files of format version 1.
        For `Samples` it is the relative error on those that were held out.

    Examples
    --------
    >>> import ttgpu
    >>> terms, F = ttgpu.gallery.convection_diffusion(n=8)
    >>> result = ttgpu.solve(terms, F)
    >>> result.converged, result.x.shape, bool(result.error_estimate < 1e-6)
    (True, (8, 8, 8), True)
    """

    x: Solution
    status: Status
    message: str
    residual_norm: float
    normal_residual_norm: float
    relative_residual: float
    relative_normal_residual: float
    history: tuple[Progress, ...]
    method: str
    device: str
    error_estimate: float | None = None
    placement: dict[str, str] = field(default_factory=dict)
    misfit_norm: float | None = None
    penalty_norms: tuple[float, ...] | None = None

    @property
    def converged(self) -> bool:
        """Whether the fit L(x) is within about rtol‖F‖ of the best fit there is.

        In least squares with `max_rank` and no `rtol`, whether `x` is a minimum within that rank.
        Under a named LSQR, whether either relative residual is within rtol. After sweeps over
        `Samples`, whether the error on those held out has settled, below that of their mean.
        """
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        return len(self.history)

    def plot(self) -> Any:
        """A matplotlib figure of the convergence and the ranks."""
        from .plot import convergence_figure

        return convergence_figure(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(later_fields() | state)

    def __repr__(self) -> str:
        error = normal = "not computed until it is read"
        if not is_slow(self, "error_estimate"):
            estimate = self.error_estimate
            error = "none" if estimate is None else f"{estimate:.1g} (relative)"
        where = self.device
        if set(self.placement.values()) - {self.device}:
            where = ", ".join(f"{name} ({phase})" for phase, name in self.placement.items())
        if not is_slow(self, "normal_residual_norm"):
            size, share = self.normal_residual_norm, self.relative_normal_residual
            normal = "none" if math.isnan(size) else f"{size:.3g} (relative {share:.3g})"
        return (
            f"Result: {self.message}\n"
            f"  method           {self.method}, {self.iterations} iterations on {where}\n"
            f"  residual         {self.residual_norm:.6g} (relative {self.relative_residual:.3g})\n"
            f"  normal residual  {normal}\n"
            f"  error estimate   {error}\n"
            f"  x                {self.x!r}"
        )


def later_fields() -> dict[str, Any]:
    """What stands for the fields that older results lack."""
    return {"error_estimate": None, "placement": {}, "misfit_norm": None, "penalty_norms": None}


@public
class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `result` holds the best solution so far.

    Examples
    --------
    >>> import ttgpu
    >>> terms, F = ttgpu.gallery.convection_diffusion(n=8)
    >>> def ctrl_c(progress):
    ...     raise KeyboardInterrupt
    >>> try:
    ...     ttgpu.solve(terms, F, method="lsqr", callback=ctrl_c)
    ... except ttgpu.Interrupted as interruption:
    ...     print(interruption.result.x.shape)
    (8, 8, 8)
    """

    def __init__(self, result: Result) -> None:
        super().__init__("the best solution so far is in this exception's result attribute")
        self.result = result
