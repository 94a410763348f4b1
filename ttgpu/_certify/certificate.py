"""The truth about one solution, recomputed from it and from the problem."""

import math

from .._backend.caching import cached_property
from .._backend.forecast import UNNOTICED, Cost, by_price
from .._backend.scaling import relative
from .._inverses.catalogue import FACTORISATIONS
from .._problem.problem import Problem, Solution
from .._problem.residual import Residual
from .._tensors.forms import Tensor, norm_of
from .._tensors.tucker import Tucker, train_of
from .._transforms.rank import is_clear, is_negligible
from .condition import full_estimate, full_seconds
from .estimators import BoundingEstimator, Estimator, ExactEstimator, SearchingEstimator
from .evidence import EstimatedResidual, Evidence

_SOLVES = 3  # that an estimate takes


def cheapest_estimator(problem: Problem) -> Estimator:
    """By an exact inverse, where one costs hardly more than to estimate the singular values."""
    prepared = problem.prepared
    limit = UNNOTICED + full_seconds(prepared)
    forecasts = {each: each.cost(prepared) for each in FACTORISATIONS}
    for factorisation in by_price(forecasts, problem.place, limit, _with_solves):
        if (inverse := factorisation.inverse(prepared)) is not None and inverse.is_exact:
            return ExactEstimator(problem, factorisation, inverse)
    return SearchingEstimator(problem, full_estimate(prepared))


def _with_solves(_: object, cost: Cost) -> float:
    return cost.setup + _SOLVES * cost.step


class Certificate:
    """Each quantity is computed when first asked for. None stands for X = 0."""

    def __init__(
        self, problem: Problem, x: Solution | None, evidence: Evidence | None = None
    ) -> None:
        x = x if x is None or isinstance(x, Tucker) else problem.without_unused(x)
        self.x, self.problem, self.evidence = x, problem, evidence or Evidence()
        self.tensor: Tensor | None = train_of(x) if isinstance(x, Tucker) else x
        self.sweep = self.evidence.sweep

    def on(self, problem: Problem) -> "Certificate":
        """The certificate of the same X for another form of the problem."""
        if problem is self.problem:
            return self
        x = None if self.tensor is None else problem.carried(self.tensor, self.problem)
        return Certificate(problem, x)

    @cached_property
    def r(self) -> Residual:
        return self.problem.equation.residual(self.tensor)

    @property
    def is_stationary(self) -> bool:
        """Whether no small change within its rank improves X."""
        return self.sweep is not None and self.sweep.is_stationary

    @property
    def is_long(self) -> bool:
        """Whether X is a train that needs r, each core of which would be as long as a tall mode."""
        is_train = isinstance(self.x, list) and self.problem.prepared.reduced.is_put_off
        return is_train and not self.is_stationary

    @property
    def is_held_by_rank(self) -> bool:
        return self.sweep is not None and self.sweep.error is not None

    @property
    def known_residual(self) -> float | None:
        """If the method has brought it along."""
        return None if self.sweep is None else self.sweep.residual

    @property
    def least_residual(self) -> float:
        """A lower bound, for less work where there is a way."""
        return self.known_residual or self.r.lower_bound

    @cached_property
    def estimator(self) -> Estimator:
        evidence = self.evidence
        estimator = evidence.estimator() if evidence.estimator else cheapest_estimator(self.problem)
        if evidence.steps:
            estimator = estimator.after(evidence.steps, has_least_norm=evidence.has_least_norm)
        is_missed = evidence.has_kernel and not estimator.has_kernel
        return estimator.knowing(0.0) if is_missed else estimator

    @property
    def residual(self) -> float:
        """‖r‖, without the part of F that the reduction has set aside."""
        return self.known_residual or self.r.norm

    @cached_property
    def unreduced(self) -> float | None:
        """The whole of ‖r‖, from the user's own factors. The reduction leaves an error that grows
        with ‖X‖, so this is None only where X is too small for that to matter."""
        problem, spread = self.problem, max(self.problem.prepared.roundoffs)
        if self.tensor is None or not spread:
            return None
        is_harmless = is_negligible(
            relative(spread * self.roundoff, problem.rhs.norm), problem.place.eps
        )
        return None if is_harmless else problem.unreduced_residual(self.tensor)

    @property
    def uncertainty(self) -> float:
        """What the reduction has done to the fit, at least. Nothing finer can be claimed."""
        reduced = math.hypot(self.residual, self.problem.outside)
        return 0.0 if self.unreduced is None else abs(self.unreduced - reduced)

    @property
    def normal(self) -> float:
        """‖Lᴴr‖."""
        return self.r.normal

    @property
    def can_fit_all(self) -> bool:
        return self.evidence.is_regular or self.estimator.has_full_row_rank

    @property
    def fitted(self) -> float:
        """√(‖F‖² − ‖r‖²), which the best fit is at least. Zero if that has cancelled."""
        whole, residual = self.problem.rhs.norm, self.residual
        is_resolved = whole - residual > self.problem.place.eps**0.5 * whole
        return math.sqrt((whole - residual) * (whole + residual)) if is_resolved else 0.0

    @property
    def best_fit(self) -> float:
        """‖L(X*)‖, roughly."""
        if self.can_fit_all:
            return self.problem.rhs.norm
        return (self.sweep and self.sweep.fit) or self.estimator.fit

    @cached_property
    def fit_error(self) -> float:
        """‖L(X) − L(X*)‖, the distance from the best fit."""
        if self.problem.is_trivial and self.x is None:
            return 0.0
        if self.evidence.bounds:
            return self.evidence.bounds.fit_error
        if self.can_fit_all:
            return self.residual
        return min(self.residual, self.estimator.fit_error(self._seen))

    @cached_property
    def error(self) -> float:
        """An estimate of ‖X − X*‖ / ‖X*‖, for the minimiser X* of least norm."""
        if self.tensor is None:
            return 0.0 if self.problem.is_trivial else 1.0
        if self.evidence.bounds:
            return self.evidence.bounds.error
        estimator = self.estimator
        if estimator.is_blurred or self._has_unconfirmed_kernel:
            return math.inf
        by_rank = self.sweep and self.sweep.error
        if by_rank and isinstance(estimator, BoundingEstimator) and not estimator.has_kernel:
            return by_rank()
        return estimator.error(self.tensor, self._seen) + estimator.preconditioner.roundoff

    @property
    def _has_unconfirmed_kernel(self) -> bool:
        """Single precision may have taken singular values for a kernel, and left out most of X."""
        estimator, problem = self.estimator, self.problem
        is_forced = estimator.has_full_row_rank and not any(problem.prepared.roundoffs)
        is_coarse = problem.place.is_single and estimator.has_kernel and not is_forced
        return is_coarse and not estimator.is_kernel_confirmed

    @cached_property
    def roundoff(self) -> float:
        """About the residual that rounding X, or one product with it, leaves."""
        size = 0.0 if self.tensor is None else norm_of(self.tensor)
        problem = self.problem
        return problem.place.eps * (problem.operator.terms**0.5 * size + problem.rhs.norm)

    @property
    def is_at_roundoff(self) -> bool:
        """Whether X is a fair answer, with a residual that roundoff would explain."""
        is_fair = self.tensor is not None and self.residual < 0.9 * self.problem.rhs.norm
        return is_fair and not is_clear(self.residual, self.roundoff)

    @cached_property
    def _seen(self) -> Residual:
        estimator, sweep = self.estimator, self.sweep
        is_bound = isinstance(estimator, BoundingEstimator)  # It reads the norms alone.
        if sweep is None or not is_bound or sweep.variables is not estimator.preconditioner:
            return estimator.seen(self.tensor, self.r)
        return EstimatedResidual(self.r, self.residual, sweep.gradient)
