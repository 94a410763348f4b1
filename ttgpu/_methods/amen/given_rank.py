"""The best train of a given rank, by alternating least squares (Holtz, Rohwedder and Schneider,
2012). Each local solve lowers the objective by a known amount, which tells when to stop."""

import functools
import math

from ..._backend.caching import cached_property
from ..._backend.random import Gaussians
from ..._backend.scaling import headroom, log2, relative
from ..._certify.certificate import Certificate
from ..._certify.evidence import Evidence
from ..._tensors.cores import Cores, full_ranks, ranks_of, shape_of
from ..._tensors.rounding import round_by_qr
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy
from ..protocol import Aim, Claim, Goal, Status, Step, Steps
from .sweep import Kind
from .system import Iterate, System

_FIRST_RANK = 32  # A higher cap is approached by doubling, since X may need far less.
_OF_OBJECTIVE = 3e-5  # what the last sweep may have gained
_OF_FIT = 1e-5  # of its square: what all the sweeps to come may gain
_LEAST_RATE, _MOST_RATE = 0.5, 0.9  # at which their gains are taken to fall
_BRISK = 0.01  # While gains fall at this rate, the residual may be about to vanish.
_IDLE_SWEEPS = 3
_PROBING_SWEEPS, _PROBED = 8, 0.01  # at a higher rank, or until one adds so little to their gain


def given_rank_steps(system: System, goal: Goal, start: Certificate, *, may_certify: bool) -> Steps:
    """Unless it `may_certify`, it ends wherever its own evidence would not do: if the residual has
    cancelled, or X does not need the rank."""
    cap = goal.max_rank or 0
    ranks = ranks_of(start.tensor) if isinstance(start.tensor, list) else ()
    accuracy = Accuracy(0.0, rank := min(cap, max([_FIRST_RANK, *ranks])))
    if start.tensor is None:
        y, size = system.cold_start(accuracy, goal.gaussians)
        # Beside an F that is not reduced, the fit may be too small for its squares.
        if not size or not (may_certify or log2(size) > -headroom(y[0])):
            return Status.STALLED
    else:
        y = system.warm_start(start.tensor, accuracy)
    descent = _Descent(system, goal, y, rank)
    while True:
        yield descent.step()
        if descent.is_held_by_rank and descent.rank == cap and descent.residual is None:
            if not may_certify:
                return Status.STALLED
            descent.residual = (yield descent.claim()).claimed.residual
        if descent.is_stationary:
            yield descent.claim(is_stationary=True)
            return Status.RANK_LIMIT
        if descent.is_held_by_rank and descent.rank < cap:
            descent = _Descent(system, goal, descent.last.y, min(2 * descent.rank, cap))
        elif descent.has_arrived:
            if not may_certify:
                return Status.STALLED
            y = descent.without_spare_rank()
            verdict = yield Claim(system.variables.to_x(y))
            if descent.is_idle or descent.aim.ends(verdict, descent.remaining):
                if max(ranks_of(y)) == cap and not verdict.is_done:
                    yield descent.claim(is_stationary=True)
                return Status.STALLED


class _Descent:
    """The sweeps at one rank. Distances are those between fits L(X)."""

    def __init__(self, system: System, goal: Goal, y: Cores, rank: int) -> None:
        self._system, self._goal, self.rank = system, goal, rank
        self._sweeper = system.at_rank(y, rank, goal.gaussians)
        self._gains: list[float] = []
        self.residual: float | None = None  # the latest that is known

    def step(self) -> Step:
        system, spare, sweeper = self._system, self._goal.spare, self._sweeper
        place = spare and sweeper.move_if_cheaper(spare)
        sweep = sweeper.sweep(0.0, Kind.POLISHING)
        self.last = Iterate(system, sweep, sweeper.cores, self.rank)
        self._least_values = functools.cache(sweeper.least_values)
        self._gains.append(max(sweep.gain, 0.0))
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
            place=place,
            evidence=self._evidence(self.is_stationary and residual is not None),
        )

    def claim(self, *, is_stationary: bool = False) -> Claim:
        return Claim(self.last.x, self._evidence(is_stationary))

    def _evidence(self, is_stationary: bool) -> Evidence | None:
        error = functools.cache(functools.partial(_error_at_rank, self._system, self.last))
        return self.last.evidence(is_descent=True, is_stationary=is_stationary, error=error)

    @cached_property
    def aim(self) -> Aim:
        """That of a fit which the rank does not hold back."""
        problem = self._system.problem
        is_noisy = self._system.residual_after(self.last.sweep) is not None
        scale = self._fit if is_noisy else self._goal.scale_of(problem, self._fit)
        return Aim(problem, self._goal, scale)

    @property
    def has_arrived(self) -> bool:
        is_near = self.remaining <= self._goal.rtol * self._fit and self.remaining <= self.aim.value
        return self.is_idle or (bool(self._goal.rtol) and is_near)

    @property
    def is_held_by_rank(self) -> bool:
        """Whether X has settled, with a residual and a weakest direction that stand above the aim.
        It has not, while the sweeps would still move it by as much as the rank leaves out."""
        is_vanishing = self.residual is None and self._rate < _BRISK
        if not self._goal.rtol or is_vanishing or (self._shortfall > 1 and not self.is_idle):
            return False
        is_above = min(self._tail, self._some_residual) > self.aim.value
        return is_above and (self.remaining <= self._tail or self.is_idle)

    @property
    def is_stationary(self) -> bool:
        is_known = self.residual is not None
        return self.rank == self._goal.max_rank and is_known and self.is_held_by_rank

    @property
    def is_idle(self) -> bool:
        """Whether the gains are roundoff."""
        earlier, recent = self._gains[:-_IDLE_SWEEPS], self._gains[-_IDLE_SWEEPS:]
        is_tiny = max(recent) <= self._system.problem.place.eps * self._fit**2
        return is_tiny and bool(earlier) and min(recent) >= min(earlier)

    @property
    def remaining(self) -> float:
        """How far the sweeps to come would move the fit."""
        rate = min(max(self._rate, _LEAST_RATE), _MOST_RATE)
        return math.sqrt(self._gains[-1] * rate / (1 - rate))

    def without_spare_rank(self) -> Cores:
        return round_by_qr([as_stack(self.last.y)], Accuracy(self.aim.value / (self._fit or 1.0)))

    @property
    def _rate(self) -> float:
        before, last = [0.0, *self._gains][-2:]
        return last / before if last < before else 1.0

    @property
    def _shortfall(self) -> float:
        of_objective = relative(self._gains[-1], _OF_OBJECTIVE * self._some_residual**2)
        return math.sqrt(max(of_objective, relative(self.remaining**2, _OF_FIT * self._fit**2)))

    @property
    def _some_residual(self) -> float:
        """A bound on it, where it is not known."""
        if self.residual is not None:
            return self.residual
        return math.sqrt(self._system.least_clear_square(self.last.sweep))

    @property
    def _tail(self) -> float:
        """What the rank leaves out, if each bond has as many values again, all like its least."""
        y, size = self.last.y, self.last.sweep.size
        bonds = zip(self._least_values(), ranks_of(y)[1:], full_ranks(shape_of(y))[1:])
        squares = (rank * value**2 for value, rank, full in bonds if rank < full)
        return math.sqrt(sum(squares)) * self._fit / (size or 1.0)


def _error_at_rank(system: System, iterate: Iterate) -> float:
    """Its distance from the minimiser of any rank, judged by sweeps at twice its own."""
    gaussians = Gaussians(system.problem.place, 0)
    sweeper, gains = system.at_rank(iterate.y, 2 * iterate.rank + 4, gaussians), [0.0]
    while len(gains) <= _PROBING_SWEEPS and not (gains[2:] and gains[-1] <= _PROBED * sum(gains)):
        gains.append(sweeper.sweep(0.0, Kind.POLISHING).gain)
    return system.error_between(iterate.y, sweeper.cores, sum(gains))
