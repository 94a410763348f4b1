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
from ..._transforms.variables import Variables
from ..protocol import Claim, Goal, Patience, Status, Step, Steps, Verdict
from .sweep import Kind, Sweep
from .system import TRIED_RANK, System, rank_cap

_CHECK_WITHIN = 3  # times the aim. A check costs a few sweeps, so it waits until it may pass.
_QUICK_SWEEPS = 5  # A solve that ends within these has had no time to gather spurious rank.
_LEAST_MARGIN = 0.1
_UNSEEN = 3  # The true residual of a system is up to this many times the largest of a core.
_DIVERGED = 1e4  # times the right-hand side
_ROUNDOFF = 30  # times eps ‖X‖
_FEW_TRIES, _MOST_TRIES = 3, 12
_STARVED = 0.1  # A closing sweep that leaves more of the residual was short of rank.
_BRISK = 0.2  # While sweeps leave less of the residual, the ranks suffice.
_IDLE_SWEEPS, _IDLE_DROP = 3, 0.7  # Estimates that fall less in so many sweeps raise suspicion.


def amen_steps(problem: Problem, goal: Goal, start: Certificate, system: System) -> Steps:
    """Sweeps grow or polish X until the next is expected to bring the estimated residual within
    `aim`. That one is a closing sweep, and its X is certified. If X falls short although the
    estimates did not, the aim is lowered."""
    equation, variables, spectrum = system.equation, system.variables, system.spectrum
    on_system, max_rank, size = system.on_system, system.max_rank, system.size
    if not size:  # Zero is a minimiser.
        return Status.STALLED
    system.begin(start)
    scale = problem.rhs.norm / equation.rhs.norm
    floor = 20 * problem.place.eps * size
    # A normal residual understates the error in the fit, by up to the condition number.
    margin = 1.0 if on_system else max(math.sqrt(spectrum.least / spectrum.typical), _LEAST_MARGIN)
    aim, patience = max(margin * goal.rtol * size, floor), Patience(problem, goal)

    sweeps: list[Sweep] = []
    # A growing sweep would cut the bases of a warm start, which may well suffice as they are.
    kind = Kind.CLOSING if on_system and isinstance(start.x, list) else Kind.GROWING
    is_near_miss, tries = False, _Tries()
    while True:
        place = goal.spare and system.sweeper.move_if_cheaper(goal.spare)
        (sweep, y), is_closing = system.sweep(aim, kind), kind is Kind.CLOSING
        sweeps.append(sweep)
        solution = functools.cache(functools.partial(_x_of, variables, y))
        yield Step(
            "amen-square" if on_system else "amen",
            solution,
            sweep.seconds,
            sweep.residual / aim,
            residual=scale * sweep.residual if on_system else _residual(equation, sweep, scale),
            normal=None if on_system else sweep.residual / size,
            rank=sweep.rank,
            place=place,
            is_regular=on_system,
        )

        if not any(earlier.residual < sweep.residual for earlier in sweeps):
            most_promising = solution
        elif _has_diverged(sweeps, size, problem.place.eps):
            yield Claim(most_promising())
            return Status.STALLED
        if _is_at_roundoff(sweeps, aim, problem.place.eps):
            if is_closing and tries.are_over((yield Claim(solution()))):
                return Status.STALLED
            kind = Kind.GROWING if is_closing else Kind.CLOSING
            continue
        expected = min(sweep.total, _UNSEEN * sweep.residual) if on_system else sweep.residual
        hoped = sweep.residual / _CHECK_WITHIN if on_system and len(sweeps) > 1 else expected
        is_claimed = is_closing and hoped < aim
        is_mended, is_near_miss = is_near_miss, False
        is_too_slow = all(
            _is_out_of_reach(seen, problem, goal, min(s.residual for s in seen) / aim)
            for seen in (sweeps, sweeps[:-1])  # One poor sweep is no evidence.
        )
        if is_claimed or is_too_slow or _is_idle(sweeps, 2 if sweep.residual > size else 1):
            verdict = yield Claim(solution())
            if verdict.is_done:
                if not goal.is_inner and len(sweeps) > _QUICK_SWEEPS:
                    yield from _shed_spurious_rank(goal.rtol, variables, y())
                return Status.CONVERGED
            excess = verdict.excess
            if is_too_slow and _is_out_of_reach(sweeps, problem, goal, excess):
                return Status.RANK_LIMIT
            if not _is_growing(sweeps) and patience.has_run_out(verdict):
                yield Claim(most_promising())
                is_capped = max_rank <= sweep.rank < max(full_ranks(equation.operator.columns))
                return Status.RANK_LIMIT if is_capped else Status.STALLED
            is_near_miss = on_system and is_claimed and excess < _CHECK_WITHIN
            if is_claimed and not (is_near_miss and sweep.total > aim):
                aim = max(aim / min(max(2 * excess, 2 if on_system else 4), 100), floor / 10)
        is_starved = is_closing and (is_claimed or _rate(sweeps) > _STARVED)
        if is_mended or (expected * _rate(sweeps) < aim and not is_starved):
            kind = Kind.CLOSING
        else:
            kind = Kind.GROWING if is_closing or _needs_rank(sweeps, max_rank) else Kind.POLISHING


class _Tries:
    """At roundoff each sweep leaves other noise, so the best of a few is kept."""

    def __init__(self) -> None:
        self._count, self._least = 0, math.inf

    def are_over(self, verdict: Verdict) -> bool:
        best = verdict.best
        if 2 * best.residual <= self._least:
            self._count, self._least = 0, best.residual
        self._count += 1
        return verdict.is_done or self._count >= (
            _FEW_TRIES if best.is_at_roundoff else _MOST_TRIES
        )


def _x_of(variables: Variables, y: Callable[[], Cores]) -> Cores:
    return variables.to_x(y())


def _shed_spurious_rank(rtol: float, variables: Variables, cores: Cores) -> Iterator[Claim]:
    """Inexact local solves leave singular values near rtol. If a wide gap parts them from the
    rest, they are cut, provided that X still meets the aim."""
    fine = round_by_qr([as_stack(cores)], Accuracy(rtol**0.8))
    if ranks_of(fine) == ranks_of(cores):
        return
    if ranks_of(round_by_qr([as_stack(fine)], Accuracy(rtol**0.5))) == ranks_of(fine):
        yield Claim(variables.to_x(fine))


def _residual(equation: Equation, sweep: Sweep, scale: float) -> float | None:
    """‖F − L(X)‖ from the normal equations, until that cancels to roundoff."""
    square = equation.rhs.norm**2
    left_over = square - sweep.fitted
    is_resolved = left_over > 100 * equation.operator.place.eps * square
    return scale * math.sqrt(left_over) if is_resolved else None


def _rate(sweeps: list[Sweep]) -> float:
    """By what factor the last sweep reduced the residual."""
    last, previous = sweeps[-1].residual, sweeps[max(len(sweeps) - 2, 0)].residual
    return last / previous if last < previous else 1.0


def _has_diverged(sweeps: list[Sweep], size: float, eps: float) -> bool:
    """At low rank the residual of an ill-conditioned system may leap for one sweep, and return."""
    before, last = sweeps[-2].residual, sweeps[-1].residual
    return not last < size / eps or min(before, last) > _DIVERGED * size


def _is_at_roundoff(sweeps: list[Sweep], aim: float, eps: float) -> bool:
    """Whether the residual has stopped above the aim, at about the error of one product."""
    best = min(sweeps, key=lambda sweep: sweep.residual)
    return best is not sweeps[-1] and aim < best.residual < _ROUNDOFF * eps * best.size


def _is_growing(sweeps: list[Sweep]) -> bool:
    return sweeps[-1].rank > max((sweep.rank for sweep in sweeps[:-1]), default=0)


def _needs_rank(sweeps: list[Sweep], max_rank: int) -> bool:
    return _is_growing(sweeps) or _rate(sweeps) > _BRISK or sweeps[-1].rank >= max_rank


def _is_idle(sweeps: list[Sweep], lenience: int) -> bool:
    earlier, recent = sweeps[: -lenience * _IDLE_SWEEPS], sweeps[-lenience * _IDLE_SWEEPS :]
    if not earlier or _is_growing(sweeps):
        return False
    return min(s.residual for s in recent) >= _IDLE_DROP * min(s.residual for s in earlier)


def _is_out_of_reach(sweeps: list[Sweep], problem: Problem, goal: Goal, excess: float) -> bool:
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
    return excess > 1 and decay * (max_rank - last.rank) < log2(min(excess, 10))
