"""What a method is given, what it yields, and what it hears back."""

import enum
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

from .._backend.api import public
from .._backend.forecast import Forecast
from .._backend.place import Place
from .._backend.random import Gaussians
from .._backend.scaling import relative
from .._certify.certificate import Certificate
from .._certify.estimators import Estimator
from .._certify.evidence import Evidence
from .._problem.problem import Problem, Solution
from .._tensors.cores import is_capped

MOST_STEPS, MOST_SWEEPS = 10_000, 100
IF_SINGULAR = "only if the system proves singular"
_PATIENCE = 3  # checks in a row without progress
_ABOVE_FLOOR, _MOST_LOWERED = 10, 1e3  # where an aim starts at least; at one claim


@public
class Status(enum.Enum):
    """Why a solve ended.

    Examples
    --------
    >>> import ttgpu
    >>> ttgpu.solve([[None]], [1, 2]).status is ttgpu.Status.CONVERGED
    True
    """

    CONVERGED = "converged"
    MAXITER = "maxiter"  # The iterations ran out.
    STALLED = "stalled"  # Truncation or roundoff stopped the true residuals from falling.
    RANK_LIMIT = "rank_limit"  # The tolerance needs higher ranks than are allowed.
    SKETCHED = "sketched"  # The sketch's work is done, and the original misses the tolerance.
    STOPPED = "stopped"  # The callback asked to stop.
    INTERRUPTED = "interrupted"  # Ctrl-C.


@dataclass(frozen=True)
class Goal:
    """What is asked of a method."""

    rtol: float
    max_rank: int | None
    gaussians: Gaussians
    spare: Place | None = None  # a GPU that a method may move to
    solves: int = 1  # of the same operator, which share the cost of a set-up
    is_repeated: bool = False  # Then later solves can use what this one keeps.
    is_singular: bool = False  # The methods for a regular square system have broken down.
    has_kernel: bool = False  # One has been found.
    is_inner: bool = False  # Then only the residual counts: not the rank, nor the error.
    head_start: float = 0.0  # the digits that x0 has gained
    is_rtol_given: bool = True  # by the user, or by the method that this solve serves

    def cap_binds(self, problem: Problem) -> bool:
        return is_capped(problem.operator.columns, self.max_rank)

    def is_of_given_rank(self, problem: Problem) -> bool:
        """Whether the best that X can be is a minimum within `max_rank`."""
        return self.cap_binds(problem) and not problem.prepared.is_square and not self.is_inner

    def scale_of(self, problem: Problem, fit: float) -> float:
        """What rtol is a share of, for a fit of this size. By default, an offset does not count."""
        if self.is_rtol_given or problem.prepared.is_square:
            return fit
        return min(fit, problem.variation or fit)

    def afresh(self) -> "Goal":
        """For another problem, of which nothing is known yet."""
        return Goal(self.rtol, self.max_rank, self.gaussians, is_rtol_given=self.is_rtol_given)

    def takes_as_regular(self, problem: Problem) -> bool:
        return problem.prepared.is_square and not self.is_singular

    def digits(self, problem: Problem) -> float:
        """That a method must gain from the start."""
        return max(-math.log10(max(self.rtol, problem.place.eps)) - self.head_start, 1.0)

    def noisy_digits(self, problem: Problem) -> float:
        """Those for which X must fit noise, which has no low rank. The part of F that no X can
        reach shows how much there is."""
        noise = min(relative(problem.outside, problem.rhs.norm), 1.0)
        return math.log10(max(noise / max(self.rtol, problem.place.eps), 1.0))


@dataclass(frozen=True)
class Step:
    """One iteration, with the method's own estimates, or None where it has none."""

    method: str
    solution: Callable[[], Solution]
    seconds: float = 0.0  # of counted work since the last step
    shortfall: float = 1.0  # the factor by which its estimates miss its own goal
    residual: float | None = None  # ‖r‖
    normal: float | None = None  # ‖Lᴴr‖ / ‖LᴴF‖, in the method's variables
    rank: int | None = None
    place: Place | None = None  # where it ran, if the method moves
    estimator: Callable[[], Estimator] | None = None  # if it has paid for one, or knows a cheap one
    is_regular: bool = False  # whether it solves L X = F itself
    has_least_norm: bool = False  # whether it has stayed off any kernel
    is_exact: bool = False  # whether its estimator rests on an exact inverse
    steps: int = 0  # of LSQR on dense tensors so far, which a search for a kernel must match
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Claim:
    """Asks the driver to certify X, and to keep it if it is the best so far."""

    x: Solution
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Verdict:
    """The driver's answer to a claim."""

    claimed: Certificate
    best: Certificate
    shortfall_of: Callable[[Certificate], float]

    @property
    def shortfall(self) -> float:
        """The factor by which the claim misses the aim."""
        return self.shortfall_of(self.claimed)

    @property
    def is_done(self) -> bool:
        """A fit that may be anywhere along a kernel does not end the work on one that is not."""
        best = self.best
        is_rival = self.claimed.findings.has_least_norm and not best.findings.has_least_norm
        return self.shortfall_of(best) <= 1 and not (is_rival and best.error == math.inf)


# A claim is answered with a verdict. The value is why the method ended, should that be a failure.
# A direct method returns CONVERGED if its solution is exact, and STALLED if it has broken down.
Steps: TypeAlias = Generator[Step | Claim, Verdict, Status]


class Method(Protocol):
    @property
    def title(self) -> str: ...

    @property
    def limit(self) -> int | None:
        """Its iterations, where the user sets none. None for a direct method."""

    def cost(self, problem: Problem, goal: Goal) -> Forecast: ...

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps: ...


@runtime_checkable
class Batching(Method, Protocol):
    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        """Works on problems that share their operator all at once, from zero and for at most
        `limit` steps. What it returns tells each its steps and finishes it. Empty if it cannot."""


def alone(direct: Batching, problem: Problem, goal: Goal) -> Steps:
    """As a batch of one."""
    batch = direct.batch([problem], goal, 1)
    return (yield from batch[0]) if batch else Status.STALLED


def after_batch(method: Method, problem: Problem, goal: Goal, steps: list[Step]) -> Steps:
    """The steps that a batch has taken, and more of their own if those fall short."""
    yield from steps
    if (verdict := (yield Claim(steps[-1].solution()))).is_done:
        return Status.STALLED
    return (yield from method.steps(problem, goal, verdict.best))


class Aim:
    """What a method's own estimate must reach before it claims X. A claim that falls short lowers
    it, down to the roundoff of one product. `size` is that of the estimate at X = 0."""

    def __init__(self, problem: Problem, goal: Goal, size: float, margin: float = 1.0) -> None:
        self._floor = problem.place.eps * size
        self.value = max(margin * goal.rtol * size, _ABOVE_FLOOR * self._floor)
        self._has_tolerance, self._idle = goal.rtol > 0, 0
        self._residual, self._shortfall = problem.rhs.norm, math.inf

    def ends(self, verdict: Verdict, estimate: float, promised: float = math.inf) -> bool:
        """Whether the method is done or has stalled. If not, it goes on to an aim that will do."""
        if verdict.is_done or self.has_stalled(verdict, promised):
            return True
        if estimate <= self.value:
            self.lower(verdict, estimate)
        return False

    def lower(self, verdict: Verdict, estimate: float) -> None:
        """By twice the factor by which a claim with this estimate has missed."""
        self.value = max(estimate / min(max(2 * verdict.shortfall, 2), _MOST_LOWERED), self._floor)

    def has_stalled(self, verdict: Verdict, promised: float = math.inf) -> bool:
        """Whether no true norm has fallen at several claims in a row. Even a slow fall is progress
        if the method `promised` no more."""
        best = verdict.best
        shortfall = verdict.shortfall_of(best) if self._has_tolerance else best.normal
        fall = self._residual - best.residual
        is_clear = fall > 0.02 * self._residual or shortfall < 0.9 * self._shortfall
        is_as_promised = fall > promised / 2 > 1e-6 * self._residual
        self._idle = 0 if is_clear or is_as_promised else self._idle + 1
        self._residual, self._shortfall = best.residual, shortfall
        return self._idle >= _PATIENCE
