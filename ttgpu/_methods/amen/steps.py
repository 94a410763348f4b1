"""AMEn (Dolgov and Savostyanov, 2014): which kind of sweep comes next, and when to stop."""

import functools
import math
from collections.abc import Callable, Iterator

from ..._backend.scaling import log2
from ..._certify.certificate import Certificate
from ..._problem.equation import Equation
from ..._problem.problem import Problem
from ..._tensors.cores import Cores, full_ranks, ranks_of
from ..._tensors.rounding import round_by_qr
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy
from ..._transforms.preconditioner import Preconditioner
from ..._transforms.rank import is_clear
from ..protocol import Aim, Claim, Goal, Status, Step, Steps
from .sweep import Kind, Sweep
from .system import TRIED_RANK, System, rank_cap

_CHECK_WITHIN = 3  # times the aim. A check costs a few sweeps, so it waits until it may pass.
_QUICK_SWEEPS = 5  # A solve that ends within these has had no time to gather spurious rank.
_LEAST_MARGIN = 0.1
_UNSEEN = 3  # The true residual of a system is up to this many times the largest of a core.
_DIVERGED = 1e4  # times the right-hand side
_FEW_TRIES, _MOST_TRIES = 3, 12
_STARVED = 0.1  # A closing sweep that leaves more of the residual was short of rank.
_BRISK = 0.2  # While sweeps leave less of the residual, the ranks suffice.
_IDLE_SWEEPS, _IDLE_DROP = 3, 0.7  # Estimates that fall less in so many sweeps raise suspicion.


def amen_steps(problem: Problem, goal: Goal, start: Certificate, system: System) -> Steps:
    """Sweeps grow or polish X until the next is expected to bring the estimated residual within
    the aim. That one is a closing sweep, and its X is certified. If X falls short although the
    estimates did not, the aim is lowered."""
    if not system.size:  # Zero is a minimiser.
        return Status.STALLED
    system.begin(start)
    aim, course = Aim(problem, goal, system.size, _margin(system)), _Course(problem, goal, system)
    # A growing sweep would cut the bases of a warm start, which may well suffice as they are.
    planned = [Kind.CLOSING if system.on_system and isinstance(start.x, list) else Kind.GROWING]
    while True:
        yield course.sweep(planned.pop(0), aim.value)
        if course.has_diverged:
            yield Claim(course.most_promising())
            return Status.STALLED
        if course.is_at_roundoff(aim.value):
            return (yield from _best_of_a_few(course, aim.value))
        has_arrived, is_too_slow = course.has_arrived(aim.value), course.is_too_slow(aim.value)
        if has_arrived or is_too_slow or course.is_idle:
            verdict = yield Claim(course.solution())
            if verdict.is_done:
                yield from course.without_spurious_rank()
                return Status.CONVERGED
            if is_too_slow and _is_out_of_reach(course.sweeps, problem, goal, verdict.shortfall):
                return Status.RANK_LIMIT
            if not course.is_growing and aim.has_stalled(verdict):
                yield Claim(course.most_promising())
                return Status.RANK_LIMIT if course.is_capped else Status.STALLED
            is_near_miss = has_arrived and system.on_system and verdict.shortfall < _CHECK_WITHIN
            if is_near_miss:
                planned = [Kind.GROWING, Kind.CLOSING]
            if has_arrived and not (is_near_miss and course.sweeps[-1].total > aim.value):
                aim.lower(verdict, aim.value)
        planned = planned or [course.next_kind(aim.value, has_missed=has_arrived)]


def _margin(system: System) -> float:
    """A normal residual understates the error in the fit, by up to the condition number."""
    spectrum = system.spectrum
    return (
        1.0 if system.on_system else max((spectrum.least / spectrum.typical) ** 0.5, _LEAST_MARGIN)
    )


def _best_of_a_few(course: "_Course", aim: float) -> Steps:
    """At roundoff each sweep leaves other noise, so closing sweeps are tried while they gain."""
    tries, least = 0, math.inf
    while True:
        if course.kind is not Kind.CLOSING:
            yield course.sweep(Kind.CLOSING, aim)
        verdict = yield Claim(course.solution())
        if 2 * verdict.best.residual <= least:
            tries, least = 0, verdict.best.residual
        tries += 1
        if verdict.is_done or tries >= (_FEW_TRIES if verdict.best.is_at_roundoff else _MOST_TRIES):
            return Status.STALLED
        yield course.sweep(Kind.GROWING, aim)


class _Course:
    """The sweeps so far, and what their estimates say."""

    def __init__(self, problem: Problem, goal: Goal, system: System) -> None:
        self._problem, self._goal, self._system = problem, goal, system
        self.sweeps: list[Sweep] = []

    def sweep(self, kind: Kind, aim: float) -> Step:
        system, spare = self._system, self._goal.spare
        place = spare and system.sweeper.move_if_cheaper(spare)
        (sweep, self._y), self.kind = system.sweep(aim, kind), kind
        self.solution = functools.cache(functools.partial(_x_of, system.preconditioner, self._y))
        if not any(earlier.residual < sweep.residual for earlier in self.sweeps):
            self.most_promising = self.solution
        self.sweeps.append(sweep)
        on_system, scale = system.on_system, self._problem.rhs.norm / system.equation.rhs.norm
        return Step(
            "amen-square" if on_system else "amen",
            self.solution,
            sweep.seconds,
            sweep.residual / aim,
            scale * sweep.residual if on_system else _residual(system.equation, sweep, scale),
            normal=None if on_system else sweep.residual / system.size,
            rank=sweep.rank,
            place=place,
            is_regular=on_system,
        )

    def next_kind(self, aim: float, *, has_missed: bool) -> Kind:
        was_closing = self.kind is Kind.CLOSING
        is_short_of_rank = was_closing and (has_missed or self._rate > _STARVED)
        if self._expected * self._rate < aim and not is_short_of_rank:
            return Kind.CLOSING
        is_at_cap = self.sweeps[-1].rank >= self._system.max_rank
        may_grow = was_closing or self.is_growing or self._rate > _BRISK or is_at_cap
        return Kind.GROWING if may_grow else Kind.POLISHING

    def has_arrived(self, aim: float) -> bool:
        """Whether a closing sweep has come so near that its X may well pass."""
        is_lenient = self._system.on_system and len(self.sweeps) > 1
        estimate = self.sweeps[-1].residual / _CHECK_WITHIN if is_lenient else self._expected
        return self.kind is Kind.CLOSING and estimate < aim

    def is_too_slow(self, aim: float) -> bool:
        return all(
            _is_out_of_reach(seen, self._problem, self._goal, min(s.residual for s in seen) / aim)
            for seen in (self.sweeps, self.sweeps[:-1])  # One poor sweep is no evidence.
        )

    def is_at_roundoff(self, aim: float) -> bool:
        """Whether the residual has stopped above the aim, at about the error of one product."""
        best = min(self.sweeps, key=lambda sweep: sweep.residual)
        is_noise = not is_clear(best.residual, self._problem.place.eps * best.size)
        return best is not self.sweeps[-1] and aim < best.residual and is_noise

    @property
    def has_diverged(self) -> bool:
        """At low rank the residual of an ill-conditioned system may leap once, and return."""
        if self.solution is self.most_promising:
            return False
        before, last, size = self.sweeps[-2].residual, self.sweeps[-1].residual, self._system.size
        return not last < size / self._problem.place.eps or min(before, last) > _DIVERGED * size

    @property
    def is_idle(self) -> bool:
        count = _IDLE_SWEEPS * (2 if self.sweeps[-1].residual > self._system.size else 1)
        earlier, recent = self.sweeps[:-count], self.sweeps[-count:]
        if not earlier or self.is_growing:
            return False
        return min(s.residual for s in recent) >= _IDLE_DROP * min(s.residual for s in earlier)

    @property
    def is_growing(self) -> bool:
        return self.sweeps[-1].rank > max((sweep.rank for sweep in self.sweeps[:-1]), default=0)

    @property
    def is_capped(self) -> bool:
        full = max(full_ranks(self._system.equation.operator.columns))
        return self._system.max_rank <= self.sweeps[-1].rank < full

    def without_spurious_rank(self) -> Iterator[Claim]:
        """Inexact local solves leave singular values near rtol. If a wide gap parts them from the
        rest, they are cut, provided that X still meets the aim."""
        if self._goal.is_inner or len(self.sweeps) <= _QUICK_SWEEPS:
            return
        cores, rtol = self._y(), self._goal.rtol
        fine = round_by_qr([as_stack(cores)], Accuracy(rtol**0.8))
        if ranks_of(fine) == ranks_of(cores):
            return
        if ranks_of(round_by_qr([as_stack(fine)], Accuracy(rtol**0.5))) == ranks_of(fine):
            yield Claim(self._system.preconditioner.to_x(fine))

    @property
    def _expected(self) -> float:
        """The true residual, from those of the cores."""
        last = self.sweeps[-1]
        return min(last.total, _UNSEEN * last.residual) if self._system.on_system else last.residual

    @property
    def _rate(self) -> float:
        """By what factor the last sweep reduced the residual."""
        last, previous = self.sweeps[-1].residual, self.sweeps[-2:][0].residual
        return last / previous if last < previous else 1.0


def _x_of(preconditioner: Preconditioner, y: Callable[[], Cores]) -> Cores:
    return preconditioner.to_x(y())


def _residual(equation: Equation, sweep: Sweep, scale: float) -> float | None:
    """‖F − L(X)‖ from the normal equations, until that cancels to roundoff."""
    square = equation.rhs.norm**2
    left_over = square - sweep.fitted
    is_resolved = left_over > 100 * equation.operator.place.eps * square
    return scale * math.sqrt(left_over) if is_resolved else None


def _is_out_of_reach(sweeps: list[Sweep], problem: Problem, goal: Goal, shortfall: float) -> bool:
    """Extrapolates the residual's recent fall with the rank up to its cap. True if it would
    then neither meet the goal nor have gained a digit."""
    last, max_rank = sweeps[-1], rank_cap(problem, goal)
    if goal.max_rank is not None or max_rank >= max(full_ranks(problem.operator.columns)):
        return False
    smaller = [sweep for sweep in sweeps if 1.5 * sweep.rank <= last.rank]
    if not smaller or last.rank <= max(TRIED_RANK, *ranks_of(problem.rhs.cores)):
        return False
    reached = min(sweep.residual for sweep in sweeps if 1.5 * sweep.rank > last.rank)
    before = max(sweep.residual for sweep in smaller[-2:])  # One may have been lucky.
    decay = (log2(before) - log2(reached)) / (last.rank - smaller[-1].rank)
    return shortfall > 1 and decay * (max_rank - last.rank) < log2(min(shortfall, 10))
