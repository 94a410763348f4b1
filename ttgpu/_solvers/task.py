"""What a solver is given, and what it yields."""

import enum
import functools
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeAlias

from .._backend.place import Place
from .._backend.random import Gaussians
from .._backend.scaling import relative
from .._problem.certificate import Certificate
from .._problem.judges import BoundingJudge, ExactJudge, Judge
from .._problem.problem import Problem, Solution
from .._tensors.cores import full_ranks
from .._tensors.forms import stored_entries

_WORRYING_ERROR = 3e-3  # An estimate may be a few times too low, and 1% must never pass unsaid.
_RESIDUAL_TIE = 1e3  # times eps: residuals closer than this say nothing about which X is better
_PATIENCE = 3  # checks in a row without progress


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
class Step:
    """One iteration, with the solver's own estimates, or None where it has none."""

    solution: Callable[[], Solution]
    residual: float | None  # ‖r‖
    normal: float | None  # ‖Lᴴr‖ / ‖LᴴF‖, in the solver's frame
    rank: int | None = None


Steps: TypeAlias = Generator[Step, None, Status]  # Returns why it ended, in case that is a failure.


class Task:
    """A problem, its tolerance, and the best solution so far.

    A solution has converged if its fit is within rtol‖F‖ of the best fit. The solvers aim further:
    at rtol times the best fit itself, which may be a tiny part of F, and at an accurate X.
    """

    wants_least_rank = True

    def __init__(
        self,
        problem: Problem,
        start: Solution | None,
        rtol: float,
        max_rank: int | None,
        gaussians: Gaussians,
        spare: Place | None = None,
    ) -> None:
        """`spare` is a GPU that a solver may move to."""
        self.spare = spare
        self.places = {
            "reduction": problem.system.reduction.place.name,
            "iteration": problem.place.name,
        }
        self.problem, self.system, self.rtol = problem, problem.system, rtol
        self.max_rank, self.gaussians = max_rank, gaussians
        self.best = self.certified(start)
        self._judge = functools.cache(self._default_judge)
        self.unchecked: Step | None = None
        self.has_least_norm = False  # set by a solver that stays off the kernel
        self.tolerated_error = max(_WORRYING_ERROR, 30 * rtol)
        self.wanted_error = min(self.tolerated_error, 1e3 * rtol)

    @property
    def judge(self) -> Judge:
        return self._judge()

    def judge_by(self, judge: Callable[[], Judge]) -> None:
        """A solver may have paid for a better judge, or know a cheaper one."""
        self._judge = functools.cache(judge)
        self.best.reopen()

    def _default_judge(self) -> Judge:
        system = self.system
        if system.quick_inverse is not None:
            return ExactJudge(self.problem, system.quick_inverse)
        return BoundingJudge(self.problem, system.frame, system.gains)

    @property
    def cap_binds(self) -> bool:
        """Whether max_rank rules out some tensors of X's shape."""
        return (self.max_rank or math.inf) < max(full_ranks(self.problem.operator.columns))

    @property
    def aim(self) -> float:
        """The gap that the solvers aim for."""
        return self.rtol and self.rtol * self.judge.fit

    def fits(self, certificate: Certificate) -> bool:
        """Whether the gap meets the aim. A tiny residual settles that, and costs far less."""
        least_fit = self.problem.rhs.norm - certificate.residual
        return certificate.residual <= self.rtol * least_fit or certificate.gap <= self.aim

    def certified(self, x: Solution | None) -> Certificate:
        return Certificate(self.problem, x, lambda: self.judge)

    def offer(self, x: Solution) -> Certificate:
        """Certify `x`, and keep it if it is the best so far."""
        candidate = self.certified(x)
        if self._is_better(candidate):
            self.best = candidate
        self.unchecked = None
        return candidate

    def check_last_step(self) -> None:
        if self.unchecked is not None:
            self.offer(self.unchecked.solution())

    @property
    def is_converged(self) -> bool:
        allowed = self.rtol * math.hypot(self.problem.rhs.norm, self.problem.outside)
        return self.is_done or (self.rtol > 0 and self.best.gap <= allowed)

    @property
    def is_done(self) -> bool:
        return self.shortfall(self.best) <= 1

    @property
    def is_doubtful(self) -> bool:
        """Whether the best X may be far from the minimiser."""
        if self.problem.is_trivial:
            return False
        judge = self.judge
        # Single precision cannot tell a kernel from singular values that the data still hold.
        is_coarse = judge.has_kernel and not judge.is_onto and self.problem.place.is_single
        is_arbitrary = not (judge.sees_kernel or self.has_least_norm)
        is_unsure = (is_coarse or is_arbitrary) and self.best.x is not None
        return is_unsure or self.best.error > self.tolerated_error

    def shortfall(self, certificate: Certificate) -> float:
        """By what factor a solution misses the aim."""
        if self.problem.is_trivial or certificate.residual == 0:
            return 0.0
        if certificate.x is None or not self.rtol:
            return math.inf
        if not self.fits(certificate):
            return certificate.gap / self.aim if self.aim else math.inf
        # No iteration removes the part of X in a kernel.
        return 1.0 if self.judge.has_kernel else certificate.error / self.wanted_error

    def _is_better(self, candidate: Certificate) -> bool:
        best = self.best
        if self.rtol and best.x is not None and self.fits(best) and self.fits(candidate):
            is_smaller = stored_entries(candidate.tensor) < stored_entries(best.tensor)
            return candidate.error <= best.error * (2 if is_smaller else 1)
        if abs(candidate.residual - best.residual) > self._tie:
            return candidate.residual < best.residual
        return candidate.gap < best.gap if self.rtol else candidate.normal < best.normal

    @property
    def _tie(self) -> float:
        return _RESIDUAL_TIE * self.problem.place.eps * self.best.residual


class PaperTask(Task):
    """The stopping rule of Algorithm 1: ‖r‖ ≤ rtol‖F‖ or ‖Lᴴr‖ ≤ rtol‖LᴴF‖."""

    @property
    def is_converged(self) -> bool:
        return self.is_done

    def shortfall(self, certificate: Certificate) -> float:
        reached = self.problem.relative_residual(certificate.residual)
        if reached > self.rtol:
            reached = min(reached, self.problem.relative_normal(certificate.normal))
        return relative(reached, self.rtol)

    def _is_better(self, candidate: Certificate) -> bool:
        if abs(candidate.residual - self.best.residual) <= self._tie:
            return candidate.normal < self.best.normal
        return candidate.residual < self.best.residual or self.shortfall(candidate) <= 1


class Patience:
    """Counts the checks in a row at which no true norm has fallen."""

    def __init__(self, task: Task) -> None:
        self._task, self._idle = task, 0
        self._residual, self._shortfall = task.problem.rhs.norm, math.inf

    def has_run_out(self, promised: float = math.inf) -> bool:
        """Call after each check. Even a slow fall is progress if the solver `promised` no more."""
        best = self._task.best
        shortfall = self._task.shortfall(best) if self._task.rtol else best.normal
        fall = self._residual - best.residual
        is_clear = fall > 0.02 * self._residual or shortfall < 0.9 * self._shortfall
        self._idle = (
            0 if is_clear or fall > promised / 2 > 1e-6 * self._residual else self._idle + 1
        )
        self._residual, self._shortfall = best.residual, shortfall
        return self._idle >= _PATIENCE
