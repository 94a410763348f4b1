"""What a method is given, what it reports on its way, and what it returns."""

import enum
import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

from .._backend.api import public
from .._backend.arrays import Array
from .._backend.forecast import Forecast
from .._backend.place import Place
from .._backend.random import Gaussians
from .._backend.scaling import relative
from .._certify.certificate import Certificate
from .._certify.evidence import Evidence
from .._problem.problem import Problem, Solution
from .._tensors.cores import is_capped
from .._tensors.forms import Tensor
from .._tensors.truncation import Accuracy, decomposed
from .._transforms.preconditioner import Preconditioner

MOST_STEPS, MOST_SWEEPS = 10_000, 100
IF_SINGULAR = "only if the system proves singular"
_UNSEEN = 1e-5  # of the tolerance: what may be cut from X below max_rank
_ROUNDOFF = 2  # times eps: the least tolerance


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
    missed: float = 0.0  # in a restart: the factor by which the start must be improved
    is_rtol_given: bool = True  # by the user, or by the method that this solve serves

    def cap_binds(self, problem: Problem) -> bool:
        return is_capped(problem.operator.columns, self.max_rank)

    def is_of_given_rank(self, problem: Problem) -> bool:
        """Whether the best that X can be is a minimum within `max_rank`."""
        return self.cap_binds(problem) and not problem.prepared.is_square and not self.is_inner

    def tolerance(self, problem: Problem) -> float:
        """The share of the fit by which X may miss it. By default, an offset in F counts for
        nothing. It is never below roundoff."""
        return max(self.rtol * self.share(problem), _ROUNDOFF * problem.place.eps)

    def share(self, problem: Problem) -> float:
        """Of F and of X, that errors are measured against."""
        return 1.0 if self.is_rtol_given else problem.varying_share

    def from_start(self, start: Certificate) -> "Goal":
        """With the digits that this start has gained."""
        if start.x is None or start.is_long:
            return self
        size, least = start.problem.rhs.norm, start.least_residual
        residual = least if least > self.rtol * size else start.residual
        return (
            replace(self, head_start=math.log10(size / residual)) if 0 < residual < size else self
        )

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
    shortfall: float = 1.0  # its estimate over its tolerance
    residual: float | None = None  # ‖r‖
    normal: float | None = None  # ‖Lᴴr‖ / ‖LᴴF‖, in the method's variables
    rank: int | None = None
    place: Place | None = None  # where it ran, if the method moves
    evidence: Evidence = field(default_factory=Evidence)

    def attempt(self, status: Status) -> "Attempt":
        """The end of a method at this step."""
        return Attempt(self.solution(), self.evidence, status)


class Attempt(NamedTuple):
    """What a method returns. CONVERGED says that it has met its own test, or that it is direct and
    exact. Whether X is accurate is for its certificate to say."""

    x: Solution
    evidence: Evidence
    status: Status


Steps: TypeAlias = Generator[Step, None, Attempt | None]  # None if the method breaks down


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
        """The steps of problems that share their operator, taken all at once, from zero and at
        most `limit` of them. Empty if the method cannot do that."""


def stalled(last: Step | None) -> Attempt | None:
    """The end of a method that cannot go on, after this step or before any."""
    return None if last is None else last.attempt(Status.STALLED)


def alone(direct: Batching, problem: Problem, goal: Goal) -> Steps:
    """The steps of a batch of one."""
    batch = direct.batch([problem], goal, 1)
    return (yield from batch[0]) if batch else None


def dense_solution(problem: Problem, goal: Goal, variables: Preconditioner, y: Array) -> Tensor:
    """A dense Y as an X that max_rank allows. In Y the norm is near that of the fit."""
    if not goal.cap_binds(problem):
        return variables.to_x(y)
    roundoff = max(_UNSEEN * goal.tolerance(problem), 4 * problem.place.eps)
    return variables.to_x(decomposed(y, Accuracy(roundoff, goal.max_rank)))
