"""AMEn (Dolgov and Savostyanov, 2014): which kind of sweep comes next, and when to stop."""

import functools
import math
from collections.abc import Iterator

from ..._backend.scaling import log2
from ..._certify.certificate import Certificate
from ..._certify.spectrum import Spectrum
from ..._tensors.cores import full_ranks, ranks_of
from ..._tensors.rounding import round_by_qr
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy
from ..._transforms.rank import is_clear
from ..protocol import Aim, Claim, Goal, Status, Step, Steps
from .sweep import Growth, Kind, Sweep, Sweeper
from .system import Iterate, System, is_within_reach, rank_cap

_FIRST_RANK, _FIRST_TOL = 4, 1e-3
_TRIED_RANK = 32  # Below this, slow progress says little: a flat spectrum may be about to end.
_GROWTH = 1.5  # of the rank, over which its effect is judged
_NOISE = 0.01  # of the squared residual: if that growth gains less, the rest is taken for noise
_ACCURATE = (
    1e-6  # of the squared fit: after so small a gain, only the aim itself is worth more rank
)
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
    the aim. That one is a closing sweep, and its X is certified. If X falls short although the
    estimates did not, the aim is lowered."""
    course = _Course(system, goal)
    if not course.begin(start, enrichment):  # Zero is a minimiser.
        return Status.STALLED
    # A normal residual understates the error in the fit, by up to the condition number.
    margin = max((spectrum.least / spectrum.typical) ** 0.5, _LEAST_MARGIN)
    aim = Aim(system.problem, goal, course.size, 1.0 if system.on_system else margin * course.share)
    # A growing sweep would cut the bases of a warm start, which may well suffice as they are.
    planned = [Kind.CLOSING if system.on_system and isinstance(start.x, list) else Kind.GROWING]
    while True:
        yield course.sweep(planned.pop(0), aim.value)
        if course.has_diverged:
            yield _claim(course.most_promising)
            return Status.STALLED
        if course.is_at_roundoff(aim.value):
            return (yield from _best_of_a_few(course, aim.value))
        has_arrived, is_too_slow = course.has_arrived(aim.value), course.is_too_slow(aim.value)
        if not has_arrived and (claim := course.last_claim(aim.value, is_too_slow)):
            yield claim
            return Status.RANK_LIMIT
        if has_arrived or is_too_slow or course.is_idle:
            verdict = yield _claim(course.last)
            if verdict.is_done:
                yield from course.without_spurious_rank()
                return Status.CONVERGED
            if is_too_slow and course.is_out_of_reach(course.sweeps, verdict.shortfall):
                return Status.RANK_LIMIT
            if not course.is_growing and aim.has_stalled(verdict):
                yield _claim(course.most_promising)
                return Status.RANK_LIMIT if course.is_capped else Status.STALLED
            is_near_miss = has_arrived and system.on_system and verdict.shortfall < _CHECK_WITHIN
            if is_near_miss:
                planned = [Kind.GROWING, Kind.CLOSING]
            if has_arrived and not (is_near_miss and course.sweeps[-1].total > aim.value):
                aim.lower(verdict, aim.value)
        planned = planned or [course.next_kind(aim.value, has_missed=has_arrived)]


def _claim(iterate: Iterate) -> Claim:
    return Claim(iterate.x, iterate.evidence())


def _best_of_a_few(course: "_Course", aim: float) -> Steps:
    """At roundoff each sweep leaves other noise, so closing sweeps are tried while they gain."""
    tries, least = 0, math.inf
    while True:
        if course.kind is not Kind.CLOSING:
            yield course.sweep(Kind.CLOSING, aim)
        verdict = yield _claim(course.last)
        if 2 * verdict.best.residual <= least:
            tries, least = 0, verdict.best.residual
        tries += 1
        if verdict.is_done or tries >= (_FEW_TRIES if verdict.best.is_at_roundoff else _MOST_TRIES):
            return Status.STALLED
        yield course.sweep(Kind.GROWING, aim)


class _Course:
    """The sweeps so far, and what their estimates say."""

    def __init__(self, system: System, goal: Goal) -> None:
        self._problem, self._goal, self._system = system.problem, goal, system
        self._max_rank = rank_cap(system.problem, goal)
        self.sweeps: list[Sweep] = []
        self._by_rank: list[Iterate] = []  # the latest, back to the last of a much lower rank

    def begin(self, start: Certificate, enrichment: int) -> bool:
        """False if the right-hand side is zero."""
        problem, goal, system = self._problem, self._goal, self._system
        rank = min(max(system.least_rank, _FIRST_RANK), _TRIED_RANK, self._max_rank)
        rhs = problem.preconditioned_rhs(system.variables)
        if start.tensor is None or not system.on_system:
            y, self.size = system.cold_start(Accuracy(_FIRST_TOL, rank), goal.gaussians)
        if system.on_system:
            self.size = rhs.norm
        elif not self.size:
            self.size = problem.preconditioned(system.variables).zero.normal
        if not self.size:
            return False
        self._scale = problem.rhs.norm / rhs.norm
        # Of the tolerance: what an offset in F leaves of it.
        self.share = goal.scale_of(problem, problem.rhs.norm) / problem.rhs.norm
        if start.tensor is not None:
            # Below its residual, a dense iterate holds errors of full rank.
            is_rough = not isinstance(start.tensor, list) and start.findings.is_regular
            reached = start.residual / problem.rhs.norm if is_rough else 0.0
            y = system.warm_start(
                start.tensor, Accuracy(max(goal.rtol / 10, reached), self._max_rank)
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
            is_regular=on_system,
            evidence=self.last.evidence(),
        )

    def last_claim(self, aim: float, is_too_slow: bool) -> Claim | None:
        """Of a noisy fit, once more rank no longer buys a better one, and the aim is far off."""
        last, system = self.last, self._system
        if self._goal.is_rtol_given or is_within_reach(self._problem) or not last.evidence():
            return None
        earlier, residual = self._by_rank[0], system.residual_after(last.sweep)
        if residual is None or _GROWTH * earlier.sweep.rank > last.sweep.rank:
            return None
        gain = last.sweep.fitted - earlier.sweep.fitted
        rank, is_accurate = last.sweep.rank, gain < _ACCURATE * last.sweep.fitted
        # Low ranks cost little, so there the aim may lie as far off as the cap.
        reach = _decay(self.sweeps, 1) * (rank if rank > _TRIED_RANK else self._max_rank - rank)
        wanted = last.sweep.residual / aim if is_accurate else _WORTHWHILE * (rank > _TRIED_RANK)
        if not (is_too_slow or (gain < _NOISE * residual**2 and reach < log2(wanted))):
            return None
        error = functools.cache(functools.partial(system.error_between, earlier.y, last.y, gain))
        return Claim(last.x, last.evidence(error=error))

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
        reach = _decay(sweeps, 2) * (self._max_rank - rank)  # One sweep may have been lucky.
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

    def without_spurious_rank(self) -> Iterator[Claim]:
        """Inexact local solves leave singular values near rtol. If a wide gap parts them from the
        rest, they are cut, provided that X still meets the aim."""
        if self._goal.is_inner or len(self.sweeps) <= _QUICK_SWEEPS:
            return
        cores, rtol = self.last.y, self._goal.rtol
        fine = round_by_qr([as_stack(cores)], Accuracy(self.share * rtol**0.8))
        if ranks_of(fine) == ranks_of(cores):
            return
        if ranks_of(round_by_qr([as_stack(fine)], Accuracy(self.share * rtol**0.5))) == ranks_of(
            fine
        ):
            yield Claim(self._system.variables.to_x(fine))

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


def _decay(sweeps: list[Sweep], count: int) -> float:
    """The bits that the residual has lately lost for each unit of rank, from the worst of so many
    sweeps of a much lower rank. Infinite if there are none."""
    rank = sweeps[-1].rank
    if not (smaller := [sweep for sweep in sweeps if _GROWTH * sweep.rank <= rank]):
        return math.inf
    reached = min(sweep.residual for sweep in sweeps if _GROWTH * sweep.rank > rank)
    before = max(sweep.residual for sweep in smaller[-count:])
    return (log2(before) - log2(reached)) / (rank - smaller[-1].rank)
