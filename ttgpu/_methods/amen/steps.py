"""AMEn (Dolgov and Savostyanov, 2014): which kind of sweep comes next, and when to stop."""

import functools
import math

from ..._backend.scaling import log2
from ..._certify.certificate import Certificate
from ..._certify.evidence import Evidence
from ..._certify.spectrum import Spectrum
from ..._tensors.cores import Cores, full_ranks, ranks_of
from ..._tensors.forms import norm_of
from ..._tensors.rounding import round_by_qr
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy
from ..._transforms.rank import is_clear
from ..protocol import Attempt, Goal, Status, Step, Steps
from .sweep import Growth, Kind, Sweep, Sweeper
from .system import Iterate, System, cold_starts, is_within_reach, rank_cap

_FIRST_RANK, _FIRST_TOL = 4, 1e-3
_TRIED_RANK = 32  # Below this, slow progress says little: a flat spectrum may be about to end.
_GROWTH = 1.5  # of the rank, over which its effect is judged
_NOISE = 0.01  # of the squared residual: if that growth gains less, the rest is taken for noise
_ACCURATE = 1e-6  # of the squared fit: after so small a gain, only the aim is worth more rank
_WORTHWHILE = 10  # the factor by which twice the rank must otherwise cut the gradient
_CHECK_WITHIN = 3  # times the aim. A check costs a few sweeps, so it waits until it may pass.
_QUICK_SWEEPS = 5  # A solve that ends within these has had no time to gather spurious rank.
_LEAST_MARGIN = 0.1
_UNSEEN = 3  # The true residual of a system is up to this many times the largest of a core.
_DIVERGED = 1e4  # times the right-hand side
_FEW_TRIES, _MOST_TRIES = 3, 12
_STARVED = 0.1  # A closing sweep that leaves more of the residual was short of rank.
_BRISK = 0.2  # While sweeps leave less of the residual, the ranks suffice.
_IDLE_SWEEPS, _IDLE_DROP = 3, 0.7  # Estimates that fall less in so many sweeps raise suspicion.


def amen_steps(
    system: System, goal: Goal, start: Certificate, spectrum: Spectrum, enrichment: int
) -> Steps:
    """Sweeps grow or polish X until the next is expected to bring the estimated residual within
    the tolerance. That one is a closing sweep. On a system, the true residual then decides, and
    if it misses although the estimates did not, they must fall further."""
    course = _Course(system, goal)
    if not course.begin(start, enrichment):  # Zero is a minimiser.
        return None
    # A normal residual understates the error in the fit, by up to the condition number.
    margin = max((spectrum.least / spectrum.typical) ** 0.5, _LEAST_MARGIN)
    floor = system.problem.place.eps * course.size
    aim = max(course.tolerance * course.size * (1.0 if system.on_system else margin), 10 * floor)
    # A growing sweep would cut the bases of a warm start, which may well suffice as they are.
    planned = [Kind.CLOSING if system.on_system and isinstance(start.x, list) else Kind.GROWING]
    while True:
        yield course.sweep(planned.pop(0), aim)
        if course.has_diverged:
            return course.ended(Status.STALLED)
        if course.is_at_roundoff(aim):
            return (yield from _best_of_a_few(course, aim))
        has_arrived, is_too_slow = course.has_arrived(aim), course.is_too_slow(aim)
        if not has_arrived and (attempt := course.held_by_noise(aim, is_too_slow)):
            return attempt
        if has_arrived or is_too_slow or course.is_idle:
            if (shortfall := course.checked(aim)) <= 1:
                return course.without_spurious_rank()
            if is_too_slow and course.is_out_of_reach(course.sweeps, shortfall):
                return course.ended(Status.RANK_LIMIT)
            if course.idle_checks >= _IDLE_SWEEPS:
                return course.ended(Status.RANK_LIMIT if course.is_capped else Status.STALLED)
            if is_near_miss := has_arrived and shortfall < _CHECK_WITHIN:
                planned = [Kind.GROWING, Kind.CLOSING]
            if has_arrived and not (is_near_miss and course.sweeps[-1].total > aim):
                aim = max(aim / min(2 * shortfall, 1e3), floor)
        planned = planned or [course.next_kind(aim, has_missed=has_arrived)]


def _best_of_a_few(course: "_Course", aim: float) -> Steps:
    """At roundoff each sweep leaves other noise, so closing sweeps are tried while they gain."""
    tries, least = 0, math.inf
    while True:
        if course.kind is not Kind.CLOSING:
            yield course.sweep(Kind.CLOSING, aim)
        if (shortfall := course.checked(aim)) <= least / 2:
            tries, least = 0, shortfall
        tries += 1
        if shortfall <= 1 or tries >= (_MOST_TRIES if course.may_gain else _FEW_TRIES):
            return course.ended(Status.STALLED)
        yield course.sweep(Kind.GROWING, aim)


class _Course:
    """The sweeps so far, and what their estimates say."""

    def __init__(self, system: System, goal: Goal) -> None:
        self._problem, self._goal, self._system = system.problem, goal, system
        self._max_rank = rank_cap(system.problem, goal)
        self.sweeps: list[Sweep] = []
        self._by_rank: list[Iterate] = []  # the latest, back to the last of a much lower rank
        self._best: Iterate | None = None  # of those that were checked
        self._least_shortfall, self.idle_checks = math.inf, 0
        self.tolerance = goal.tolerance(system.problem)

    def begin(self, start: Certificate, enrichment: int) -> bool:
        """False if the right-hand side is zero."""
        problem, goal, system = self._problem, self._goal, self._system
        rank = min(max(system.least_rank, _FIRST_RANK), _TRIED_RANK, self._max_rank)
        rhs = problem.preconditioned_rhs(system.variables)
        if start.tensor is None or not system.on_system:
            [(y, self.size)] = cold_starts(system.sites, Accuracy(_FIRST_TOL, rank), goal.gaussians)
        if system.on_system:
            self.size = rhs.norm
        elif not self.size:
            self.size = problem.preconditioned(system.variables).zero.normal
        if not self.size:
            return False
        self._scale = problem.rhs.norm / rhs.norm
        if start.tensor is not None:
            # Below its residual, a dense iterate holds errors of full rank.
            is_rough = not isinstance(start.tensor, list) and start.evidence.is_regular
            reached = start.residual / problem.rhs.norm if is_rough else 0.0
            y = system.warm_start(
                start.tensor, Accuracy(max(self.tolerance / 10, reached), self._max_rank)
            )
        growth = Growth(enrichment, self._max_rank, self.size, goal.gaussians)
        self._sweeper = Sweeper(system.sites, y, system.solver(is_rough=False), growth)
        return True

    def sweep(self, kind: Kind, aim: float) -> Step:
        """One whose truncations together stay within `aim`."""
        system, spare, on_system = self._system, self._goal.spare, self._system.on_system
        place = spare and self._sweeper.move_if_cheaper(spare)
        root = math.sqrt(len(system.sites.forth))
        # A core underestimates what its truncation adds to the residual, the more so as d grows.
        margin = min(max(root, 2), 5) if on_system else 2
        sweep, self.kind = self._sweeper.sweep(aim / margin / root, kind), kind
        self.last = Iterate(system, sweep, self._sweeper.cores, self._max_rank)
        if not any(earlier.residual < sweep.residual for earlier in self.sweeps):
            self.most_promising = self.last
        self.sweeps.append(sweep)
        lower = [own for own in self._by_rank if _GROWTH * own.sweep.rank <= sweep.rank]
        others = [own for own in self._by_rank if own not in lower and own.sweep.rank < sweep.rank]
        self._by_rank = [] if on_system else [*lower[-1:], *others, self.last]
        return Step(
            "amen-square" if on_system else "amen",
            self.last.solution,
            sweep.seconds,
            sweep.residual / aim,
            self._scale * sweep.residual if on_system else system.residual_after(sweep),
            normal=None if on_system else sweep.residual / self.size,
            rank=sweep.rank if on_system else self.last.rank,
            place=place,
            evidence=self.last.evidence(),
        )

    def checked(self, aim: float) -> float:
        """The last iterate's residual over its tolerance: the true one of a system, and the
        estimated one of the normal equations."""
        shortfall = self._expected / aim
        if self._system.on_system:
            shortfall = self.last.residual / (self.tolerance * self._problem.rhs.norm)
        if not self.is_growing:
            self.idle_checks = (
                0 if shortfall < 0.98 * self._least_shortfall else self.idle_checks + 1
            )
        if shortfall < self._least_shortfall:
            self._best, self._least_shortfall = self.last, shortfall
        return shortfall

    def ended(self, status: Status) -> Attempt:
        """With the best iterate, by the true residual."""
        best = self._best or self.most_promising
        if best is not self.most_promising and self.most_promising.residual < best.residual:
            best = self.most_promising
        return best.attempt(status)

    @property
    def may_gain(self) -> bool:
        """Whether the true residual of a system stands clear of its roundoff."""
        if not self._system.on_system or self._best is None:
            return False
        size = self._problem.operator.terms**0.5 * norm_of(self._best.x) + self._problem.rhs.norm
        return is_clear(self._best.residual, self._problem.place.eps * size)

    def held_by_noise(self, aim: float, is_too_slow: bool) -> Attempt | None:
        """The end of a noisy fit, once more rank no longer buys a better one."""
        last, system = self.last, self._system
        if self._goal.is_rtol_given or is_within_reach(self._problem) or not last.evidence().sweep:
            return None
        earlier, residual = self._by_rank[0], system.residual_after(last.sweep)
        if residual is None or _GROWTH * earlier.sweep.rank > last.sweep.rank:
            return None
        gain = last.sweep.fitted - earlier.sweep.fitted
        rank, is_accurate = last.sweep.rank, gain < _ACCURATE * last.sweep.fitted
        # Low ranks cost little, so there the aim may lie as far off as the cap.
        reach = _decay(self.sweeps) * (rank if rank > _TRIED_RANK else self._max_rank - rank)
        wanted = last.sweep.residual / aim if is_accurate else _WORTHWHILE * (rank > _TRIED_RANK)
        if not (is_too_slow or (gain < _NOISE * residual**2 and reach < log2(wanted))):
            return None
        error = functools.cache(functools.partial(system.error_between, earlier.y, last.y, gain))
        return Attempt(last.x, last.evidence(error=error), Status.RANK_LIMIT)

    def next_kind(self, aim: float, *, has_missed: bool) -> Kind:
        was_closing = self.kind is Kind.CLOSING
        is_short_of_rank = was_closing and (has_missed or self._rate > _STARVED)
        if self._expected * self._rate < aim and not is_short_of_rank:
            return Kind.CLOSING
        is_at_cap = self.sweeps[-1].rank >= self._max_rank
        may_grow = was_closing or self.is_growing or self._rate > _BRISK or is_at_cap
        return Kind.GROWING if may_grow else Kind.POLISHING

    def has_arrived(self, aim: float) -> bool:
        """Whether a closing sweep has come so near that its X may well pass."""
        is_lenient = self._system.on_system and len(self.sweeps) > 1
        estimate = self.sweeps[-1].residual / _CHECK_WITHIN if is_lenient else self._expected
        return self.kind is Kind.CLOSING and estimate < aim

    def is_too_slow(self, aim: float) -> bool:
        return all(
            self.is_out_of_reach(seen, min(s.residual for s in seen) / aim)
            for seen in (self.sweeps, self.sweeps[:-1])  # One poor sweep is no evidence.
        )

    def is_out_of_reach(self, sweeps: list[Sweep], shortfall: float) -> bool:
        """Extrapolates the residual's recent fall with the rank up to its cap. True if it would
        then neither meet the goal nor have gained a digit."""
        full = max(full_ranks(self._problem.operator.columns))
        if self._goal.max_rank is not None or self._max_rank >= full or not sweeps:
            return False
        if (rank := sweeps[-1].rank) <= max(_TRIED_RANK, self._system.rank_of_rhs):
            return False
        reach = _decay(sweeps, is_hopeful=True) * (self._max_rank - rank)
        return shortfall > 1 and reach < log2(min(shortfall, 10))

    def is_at_roundoff(self, aim: float) -> bool:
        """Whether the residual has stopped above the aim, at about the error of one product."""
        best = min(self.sweeps, key=lambda sweep: sweep.residual)
        is_noise = not is_clear(best.residual, self._problem.place.eps * best.size)
        return best is not self.sweeps[-1] and aim < best.residual and is_noise

    @property
    def has_diverged(self) -> bool:
        """At low rank the residual of an ill-conditioned system may leap once, and return."""
        if self.last is self.most_promising:
            return False
        before, last, size = self.sweeps[-2].residual, self.sweeps[-1].residual, self.size
        return not last < size / self._problem.place.eps or min(before, last) > _DIVERGED * size

    @property
    def is_idle(self) -> bool:
        count = _IDLE_SWEEPS * (2 if self.sweeps[-1].residual > self.size else 1)
        earlier, recent = self.sweeps[:-count], self.sweeps[-count:]
        if not earlier or self.is_growing:
            return False
        return min(s.residual for s in recent) >= _IDLE_DROP * min(s.residual for s in earlier)

    @property
    def is_growing(self) -> bool:
        return self.sweeps[-1].rank > max((sweep.rank for sweep in self.sweeps[:-1]), default=0)

    @property
    def is_capped(self) -> bool:
        full = max(full_ranks(self._problem.operator.columns))
        return self._max_rank <= self.sweeps[-1].rank < full

    def without_spurious_rank(self) -> Attempt:
        """Inexact local solves leave singular values near the tolerance. If a wide gap parts them
        from the rest, they are cut, provided that X still meets it."""
        attempt, system = self.last.attempt(Status.CONVERGED), self._system
        if self._goal.is_inner or len(self.sweeps) <= _QUICK_SWEEPS:
            return attempt
        fine = self._rounded(self.last.y, 0.8)
        if ranks_of(fine) == ranks_of(self.last.y):
            return attempt
        if ranks_of(self._rounded(fine, 0.5)) != ranks_of(fine):
            return attempt
        x = system.variables.to_x(fine)
        if system.on_system:
            allowed = self.tolerance * self._problem.rhs.norm
            is_within = self._problem.equation.residual(x).norm <= allowed
        else:
            is_within = system.gradient_norm(fine) <= self.tolerance * self.size
        lean = Attempt(x, Evidence(is_regular=system.on_system), Status.CONVERGED)
        return lean if is_within else attempt

    def _rounded(self, y: Cores, digits: float) -> Cores:
        """To this share of the digits that are asked for."""
        tol = self.tolerance * max(self._goal.rtol, self.tolerance) ** (digits - 1)
        return round_by_qr([as_stack(y)], Accuracy(tol))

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


def _decay(sweeps: list[Sweep], *, is_hopeful: bool = False) -> float:
    """The bits that the residual has lately lost for each unit of rank, since the last sweep of a
    much lower rank. Infinite if there is none.

    It is hopeful to count from the worst to the best, and from one sweep earlier. A sweep may
    have been lucky, and a residual that leaps up or down is not held by the rank."""
    rank = sweeps[-1].rank
    if not (smaller := [sweep for sweep in sweeps if _GROWTH * sweep.rank <= rank]):
        return math.inf
    later = [sweep.residual for sweep in sweeps if _GROWTH * sweep.rank > rank]
    seen = [*(sweep.residual for sweep in smaller[-2:]), *later]
    before, reached = (max(seen), min(seen)) if is_hopeful else (smaller[-1].residual, min(later))
    return (log2(before) - log2(reached)) / (rank - smaller[-1].rank)
