"""What passes between a solver and the loop that drives it."""

import enum
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeAlias

from .._backend.random import Gaussians
from .._operator.operator import Operator
from .._tensors.cores import Cores
from .._tensors.tucker import Tucker

Solution: TypeAlias = Cores | Tucker


class Status(enum.Enum):
    """Why a solve ended."""

    CONVERGED = "converged"
    MAXITER = "maxiter"  # The iterations ran out.
    STALLED = "stalled"  # Truncation or roundoff stopped the true residuals from falling.
    RANK_LIMIT = "rank_limit"  # The tolerance needs higher ranks than are allowed.
    SKETCHED = "sketched"  # The sketch's work is done, and the original misses the tolerance.
    STOPPED = "stopped"  # The callback asked to stop.
    INTERRUPTED = "interrupted"  # Ctrl-C.


@dataclass(frozen=True)
class Norms:
    residual: float  # ‖F − L(X)‖
    normal: float  # ‖Lᴴ(F − L(X))‖


@dataclass(frozen=True)
class Task:
    """Bring either norm from `start`, which are those of `x0`, down to `goal`."""

    operator: Operator
    rhs: Cores
    x0: Cores | None
    start: Norms
    goal: Norms
    max_rank: int | None
    gaussians: Gaussians


@dataclass(frozen=True)
class Step:
    """One iteration. Its norms are the solver's own estimates, or None where it has none."""

    solution: Callable[[], Solution]
    residual: float | None
    normal: float | None
    rank: int | None
    wants_check: bool  # A solver that is resumed after this takes it that the check failed.


Steps: TypeAlias = Generator[Step, None, Status]  # A solver that gives up returns the reason.
