"""AMEn (Dolgov and Savostyanov, 2014): which kind of sweep comes next, and when to stop."""

import functools
import math
from collections.abc import Iterator

from ..._backend.arrays import Array
from ..._backend.scaling import log2
from ..._certify.certificate import Certificate
from ..._certify.spectrum import Spectrum
from ..._problem.equation import Equation
from ..._problem.problem import Problem
from ..._tensors.cores import Cores, full_ranks, ranks_of
from ..._tensors.forms import put_tensor
from ..._tensors.rounding import round_by_qr, rounded
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy, decomposed
from ..._transforms.variables import Variables
from ..protocol import Claim, Goal, Patience, Status, Step, Steps
from .equations import Site, normal_sites, system_sites
from .options import AMEn
from .sweep import Kind, Sweep, Sweeper

_DEFAULT_MAX_RANK = 128  # where the full rank is out of reach
_FULL_RANK_ENTRIES = 2**20  # of X, up to which the full rank is within reach of a sweep
_FIRST_RANK, _FIRST_TOL = 4, 1e-3
_TRIED_RANK = 32  # Below this, slow progress says little: a flat spectrum may be about to end.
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


def amen_steps(
    problem: Problem,
    goal: Goal,
    start: Certificate,
    variables: Variables,
    spectrum: Spectrum,
    options: AMEn,
    *,
    on_system: bool,
) -> Steps:
    """Sweep on the normal equations or, with `on_system`, on a square system itself.

    Sweeps grow or polish X until the next is expected to bring the estimated residual within
    `aim`. That one is a closing sweep, and its X is certified. If X falls short, the aim is
    lowered.
    """
    equation, max_rank = problem.in_variables(variables), rank_cap(problem, goal)
    sites = (system_sites if on_system else normal_sites)(equation.operator, equation.rhs.cores)
    rough = functools.cache(functools.partial(_rough_rhs, sites, equation, goal, max_rank))
    size = equation.rhs.norm if on_system else float(rough()[1]) or equation.zero.normal
    if not size:  # Zero is a minimiser.
        return Status.STALLED
    sweeper = Sweeper(
        sites,
        _start(start, goal, variables, max_rank) or [0 * rough()[0][0], *rough()[0][1:]],
        size=size,
        is_hermitian=not on_system,
        is_singular=spectrum.has_kernel or equation.operator.is_wide,
        max_rank=max_rank,
        enrichment=options.enrichment,
        gaussians=goal.gaussians,
    )
    scale = problem.rhs.norm / equation.rhs.norm
    floor = 20 * problem.place.eps * size
    # A normal residual understates the error in the fit, by up to the condition number.
    margin = 1.0 if on_system else max(math.sqrt(spectrum.least / spectrum.typical), _LEAST_MARGIN)
    aim, patience = max(margin * goal.rtol * size, floor), Patience(problem, goal)

    # A core underestimates what its truncation adds to the residual, the more so as d grows.
    spare = min(max(math.sqrt(len(sites)), 2), 5) if on_system else 2
    sweeps: list[Sweep] = []
    kind, has_missed, tries, least = Kind.GROWING, False, 0, math.inf
    while True:
        place = goal.spare and sweeper.move_if_cheaper(goal.spare)
        sweep = sweeper.sweep(aim / (spare * math.sqrt(len(sites))), kind)
        is_closing = kind is Kind.CLOSING
        sweeps.append(sweep)
        solution = functools.cache(functools.partial(_solution, variables, sweeper.cores, max_rank))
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
            # Each sweep now leaves other noise, so the best of a few is kept.
            if is_closing:
                verdict = yield Claim(solution())
                best = verdict.best
                tries, least = (
                    (tries + 1, least) if 2 * best.residual > least else (1, best.residual)
                )
                if verdict.is_done or tries >= (_FEW_TRIES if best.is_at_roundoff else _MOST_TRIES):
                    return Status.STALLED
            kind = Kind.GROWING if is_closing else Kind.CLOSING
            continue
        expected = min(sweep.total, _UNSEEN * sweep.residual) if on_system else sweep.residual
        is_claimed = is_closing and sweep.residual < (_CHECK_WITHIN if on_system else 1) * aim
        is_near_miss = False
        is_too_slow = all(
            _is_out_of_reach(seen, problem, goal, min(s.residual for s in seen) / aim)
            for seen in (sweeps, sweeps[:-1])  # One poor sweep is no evidence.
        )
        if is_claimed or is_too_slow or _is_idle(sweeps, 2 if sweep.residual > size else 1):
            verdict = yield Claim(solution())
            if verdict.is_done:
                if not goal.is_inner and len(sweeps) > _QUICK_SWEEPS:
                    yield from _shed_spurious_rank(goal.rtol, variables, sweeper.cores)
                return Status.CONVERGED
            excess = verdict.excess
            if is_too_slow and _is_out_of_reach(sweeps, problem, goal, excess):
                return Status.RANK_LIMIT
            if not _is_growing(sweeps) and patience.has_run_out(verdict):
                yield Claim(most_promising())
                is_capped = max_rank <= sweep.rank < max(full_ranks(equation.operator.columns))
                return Status.RANK_LIMIT if is_capped else Status.STALLED
            is_near_miss = on_system and is_closing and excess < 2 and not has_missed
            has_missed = has_missed or is_claimed
            if is_claimed and not is_near_miss:
                aim = max(aim / min(max(2 * excess, 2 if on_system else 4), 100), floor / 10)
        is_starved = is_closing and (is_claimed or _rate(sweeps) > _STARVED)
        # A warm start has its bases already, so the first sweep may have done all but tidy up.
        is_warm = on_system and len(sweeps) == 1 and start.x is not None
        is_nearly_done = is_warm and sweep.latest < _CHECK_WITHIN * aim
        if is_near_miss or is_nearly_done or (expected * _rate(sweeps) < aim and not is_starved):
            kind = Kind.CLOSING
        else:
            kind = Kind.GROWING if is_closing or _needs_rank(sweeps, max_rank) else Kind.POLISHING


def is_within_reach(problem: Problem) -> bool:
    """Whether a sweep can afford the full rank."""
    return len(problem.operator.modes) == 2 or problem.operator.unknowns <= _FULL_RANK_ENTRIES


def rank_cap(problem: Problem, goal: Goal) -> int:
    full = max(full_ranks(problem.operator.columns))
    return goal.max_rank or (full if is_within_reach(problem) else _DEFAULT_MAX_RANK)


def _start(start: Certificate, goal: Goal, variables: Variables, max_rank: int) -> Cores | None:
    if start.tensor is None:
        return None
    y = variables.to_y(start.tensor)
    if isinstance(y, list):
        return y
    # Below its residual, a dense iterate holds errors of full rank.
    reached = start.residual / start.problem.rhs.norm if start.findings.is_regular else 0.0
    return decomposed(y, Accuracy(max(goal.rtol / 10, reached), max_rank))


def _rough_rhs(
    sites: list[Site], equation: Equation, goal: Goal, max_rank: int
) -> tuple[Cores, Array]:
    """The right-hand side at low rank, and its norm.

    Its cores give the bases of X = 0. The first sweep sees the right-hand side only through
    those, and random ones would be nearly orthogonal to it, the more so as d grows.
    """
    least = max(ranks_of(equation.rhs.cores)) // equation.operator.rank  # that L(X) = F needs
    rank = min(max(least, _FIRST_RANK), _TRIED_RANK, max_rank)
    rhs = [[site.rhs for site in sites]]
    return rounded(rhs, Accuracy(_FIRST_TOL, rank), "auto", goal.gaussians, rank)


def _solution(variables: Variables, cores: Cores, max_rank: int) -> Cores:
    cores = put_tensor(cores, variables.original.place)
    if max(ranks_of(cores)) > max_rank:  # Enrichment may leave the ranks above the cap.
        cores = round_by_qr([as_stack(cores)], Accuracy(0.0, max_rank))
    return variables.to_x(cores)


def _shed_spurious_rank(rtol: float, variables: Variables, cores: Cores) -> Iterator[Claim]:
    """Inexact local solves leave singular values near rtol. If a wide fit_error parts them from the
    rest, they are cut, provided that X still meets the aim."""
    fine = round_by_qr([as_stack(put_tensor(cores, variables.original.place))], Accuracy(rtol**0.8))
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
    if not smaller or last.rank <= max(_TRIED_RANK, *ranks_of(problem.rhs.cores)):
        return False
    reached = min(sweep.residual for sweep in sweeps if 1.5 * sweep.rank > last.rank)
    decay = (log2(smaller[-1].residual) - log2(reached)) / (last.rank - smaller[-1].rank)
    return excess > 1 and decay * (max_rank - last.rank) < log2(min(excess, 10))
