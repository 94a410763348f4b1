"""Alternating least squares at one rank (Holtz, Rohwedder and Schneider, 2012), and its end.

Each local solve lowers the objective by a known amount, its gain. The root of a gain is the
distance by which the fit L(X) has moved.
"""

import functools
import math
from collections.abc import Hashable

import numpy as np

from ..._backend.caching import cached_property
from ..._backend.place import Place
from ..._backend.random import Gaussians
from ..._backend.scaling import relative
from ..._certify.evidence import Evidence
from ..._tensors.cores import Cores, added, full_ranks, ranks_of, shape_of
from ..._tensors.forms import put_tensor
from ..._tensors.rounding import round_by_qr
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy
from ..protocol import Attempt, Goal, Status, Step
from .cohort import Cohort, Swept
from .sweep import Kind, Sweeper
from .system import Iterate, System, widened, with_gradient

_OF_OBJECTIVE = 3e-5  # what the last sweep may have gained
_OF_FIT = 1e-5  # of its square: what all the sweeps to come may gain
_LEAST_RATE, _MOST_RATE = 0.5, 0.95  # at which their gains are taken to fall
_BRISK = 0.01  # While gains fall at this rate, the residual may be about to vanish.
_SLOW, _CYCLE = 0.6, 5  # From this rate on, one sweep in so many starts from an extrapolation.
_IDLE_SWEEPS = 3
_PROBING_SWEEPS, _PROBED = 8, 0.01  # at a higher rank, or until one adds so little to their gain


class Descent:
    def __init__(
        self, system: System, goal: Goal, y: Cores, rank: int, place: Place, fit: float = 0.0
    ) -> None:
        """`fit` is that of Y, if it comes from an earlier descent."""
        self.system, self._goal, self.rank, self._first_fit = system, goal, rank, fit
        self.start, self.place, self.solver = y, place, system.solver(is_rough=True)
        self.cohort: Cohort | None = None  # Without one, the next sweep is from `start`.
        self._before_trial: Cohort | None = None
        self._gains: list[float] = []
        self._recent: list[Cores] = []  # since the last extrapolation
        self._least_rate = _LEAST_RATE
        self.residual: float | None = None  # the latest that is known

    @property
    def likeness(self) -> Hashable:
        """Equal for descents that can sweep together. Hard local systems need one's own solver."""
        own = self.solver.pace.is_struggling and id(self)
        if self.cohort:
            return self.cohort.likeness, own
        return self.rank, ranks_of(self.start), self.place, own

    def extrapolate_if_slow(self) -> None:
        """Try the next sweep from where the last two lead if their rate holds (Aitken)."""
        if len(self._recent) < _CYCLE or (rate := math.sqrt(self._rate(2))) < _SLOW:
            return
        before, now = self._recent[-3::2]
        self._recent, self._least_rate, length = [], rate, rate / (1 - rate)
        # Its cohort cuts this sum to the rank.
        self.start = added([(1 + length) * now[0], *now[1:]], [-length * before[0], *before[1:]])
        self._before_trial, self.cohort = self.cohort, None

    def step(self, cohort: Cohort, swept: Swept) -> Step | None:
        """None after a trial that has not gained."""
        system, sweep, before_trial = self.system, swept.sweep, self._before_trial
        self.cohort, self.solver, self._before_trial = cohort, cohort.solver, None
        if before_trial and sweep.fitted <= self.last.sweep.fitted:
            self.cohort = before_trial
            return None
        self.last: Iterate = Iterate(system, sweep, swept.cores, self.rank, swept.solution)
        self._least_values = functools.cache(lambda: _least_values(swept.carries))
        self._gains.append(max(sweep.gain, 0.0))
        self._recent = [*self._recent[-_CYCLE:], self.last.y]
        self._fit, residual = math.sqrt(max(sweep.fitted, 0.0)), system.residual_after(sweep)
        # What was certified holds only until the sweeps have gained much of it.
        is_stale = sweep.gain > _BRISK * (self.residual or 0.0) ** 2
        self.residual = residual or (None if is_stale else self.residual)
        return Step(
            "amen",
            self.last.solution,
            sweep.seconds,
            self._shortfall,
            residual,
            rank=self.last.rank,
            place=swept.place,
            evidence=self._evidence(residual is not None and self.is_stationary),
        )

    def attempt(self, status: Status, *, is_stationary: bool = False) -> Attempt:
        return Attempt(self.last.x, self._evidence(is_stationary), status)

    def renewed(self, rank: int, place: Place) -> "Descent":
        """With directions of the gradient in place of those that are weaker than the last step."""
        system, goal = self.system, self._goal
        size = max(self.remaining / self._fit, place.eps**0.5) * self.last.sweep.size
        y = with_gradient(
            system.sites.moved(place), put_tensor(self.last.y, place), size, rank, goal.gaussians
        )
        return Descent(system, goal, y, rank, place, self._fit)

    def refined(self) -> "Descent":
        """It goes on in the precision of the problem."""
        self.start, self.place, self.cohort = self.last.y, self.system.problem.place, None
        self._recent = []
        return self

    @property
    def is_coarse(self) -> bool:
        """Whether it sweeps in a lower precision than the problem's."""
        return self.place != self.system.problem.place

    @property
    def suits_single(self) -> bool:
        """Whether the fit is in the range of single precision, and the residual above its noise."""
        eps = self.place.as_single().eps
        return min(self._fit, self._some_residual) > eps**0.5 * self.system.problem.rhs.norm

    @property
    def is_held_by_precision(self) -> bool:
        return self._has_settled or not self._gains[-1] > self.place.eps**1.5 * self._fit**2

    def without_spare_rank(self) -> Cores:
        return round_by_qr([as_stack(self.last.y)], Accuracy(self.tolerance / (self._fit or 1.0)))

    @cached_property
    def tolerance(self) -> float:
        """That of a fit which the rank does not hold back."""
        problem, is_noisy = self.system.problem, self.system.residual_after(self.last.sweep)
        share = self._goal.rtol if is_noisy else self._goal.tolerance(problem)
        return max(share, 10 * problem.place.eps) * self._fit

    @property
    def has_arrived(self) -> bool:
        is_near = self.remaining <= self._goal.rtol * self._fit and self.remaining <= self.tolerance
        return self.is_idle or (bool(self._goal.rtol) and is_near)

    @property
    def is_held_by_rank(self) -> bool:
        """Whether X has settled, with a residual and a weakest direction that are not negligible.
        It has not, while the sweeps would still move it by as much as the rank leaves out."""
        if not self._has_settled:
            return False
        is_above = min(self._tail, self._some_residual) > self.tolerance
        return is_above and (self.remaining <= self._tail or self.is_idle)

    @property
    def is_slowed_by_rank(self) -> bool:
        """Whether slow sweeps move X by less than the rank leaves out."""
        is_slow = len(self._gains) > 2 and self._rate(1) > _LEAST_RATE / 2
        least = min(self._tail, self._some_residual) if is_slow else 0.0
        return least > max(math.sqrt(self._gains[-1]), self.tolerance)

    @property
    def has_idle_rank(self) -> bool:
        """Whether X has settled without some of its directions, while its gradient has others."""
        worthwhile = _OF_FIT * self._fit**2
        has_gained = self._fit**2 - self._first_fit**2 > worthwhile
        if not (has_gained and self._has_settled and self._tail < self.remaining):
            return False
        gradient = self.system.gradient_norm(self.last.y)
        return (gradient * self.last.sweep.size / self._fit) ** 2 > worthwhile

    @property
    def is_stationary(self) -> bool:
        is_known = self.residual is not None
        return self.rank == self._goal.max_rank and is_known and self.is_held_by_rank

    @property
    def is_idle(self) -> bool:
        """Whether the gains are roundoff."""
        earlier, recent = self._gains[:-_IDLE_SWEEPS], self._gains[-_IDLE_SWEEPS:]
        is_tiny = max(recent) <= self.system.problem.place.eps * self._fit**2
        return is_tiny and bool(earlier) and min(recent) >= min(earlier)

    @property
    def remaining(self) -> float:
        """How far the sweeps to come would move the fit."""
        rate = max(self._rate(1), self._least_rate)
        return math.sqrt(self._gains[-1] * rate / (1 - rate))

    def _evidence(self, is_stationary: bool) -> Evidence:
        error = functools.cache(functools.partial(_error_at_rank, self.system, self.last))
        return self.last.evidence(is_descent=True, is_stationary=is_stationary, error=error)

    def _rate(self, sweeps: int) -> float:
        """By what factor the gains have fallen over the last so many."""
        before = self._gains[-1 - sweeps] if len(self._gains) > sweeps else 0.0
        return min(relative(self._gains[-1], before), _MOST_RATE**sweeps)

    @property
    def _has_settled(self) -> bool:
        is_vanishing = self.residual is None and self._rate(1) < _BRISK
        return bool(self._goal.rtol) and not is_vanishing and (self._shortfall <= 1 or self.is_idle)

    @property
    def _shortfall(self) -> float:
        of_objective = relative(self._gains[-1], _OF_OBJECTIVE * self._some_residual**2)
        return math.sqrt(max(of_objective, relative(self.remaining**2, _OF_FIT * self._fit**2)))

    @property
    def _some_residual(self) -> float:
        """A bound on it, where it is not known."""
        if self.residual is not None:
            return self.residual
        return math.sqrt(self.system.least_clear_square(self.last.sweep))

    @property
    def _tail(self) -> float:
        """What the rank leaves out, if each bond has as many values again, all like its least."""
        y, size = self.last.y, self.last.sweep.size
        bonds = zip(self._least_values(), ranks_of(y)[1:], full_ranks(shape_of(y))[1:])
        squares = (rank * value**2 for value, rank, full in bonds if rank < full)
        return math.sqrt(sum(squares)) * self._fit / (size or 1.0)


def _least_values(carries: list[np.ndarray]) -> list[float]:
    return [float(np.linalg.svdvals(carry)[-1]) for carry in carries]


def _error_at_rank(system: System, iterate: Iterate) -> float:
    """Its distance from the minimiser of any rank, judged by sweeps at twice its own."""
    place, rank = system.problem.place, 2 * iterate.rank + 4
    gaussians, gains = Gaussians(place, 0), [0.0]
    y = with_gradient(system.sites, iterate.y, place.eps**0.5 * iterate.sweep.size, rank, gaussians)
    sweeper = Sweeper(system.sites, widened(y, rank, gaussians), system.solver(is_rough=True))
    while len(gains) <= _PROBING_SWEEPS and not (gains[2:] and gains[-1] <= _PROBED * sum(gains)):
        gains.append(sweeper.sweep(0.0, Kind.POLISHING).gain)
    return system.error_between(iterate.y, sweeper.cores, sum(gains))
