"""AMEn (Dolgov and Savostyanov, 2014): how hard each sweep works, and when to give up."""

import functools
import math

from .._backend.arrays import squared_norm
from .._backend.scaling import log2
from .._tensors.cores import Cores, full_ranks, ranks_of
from .._tensors.rounding import round_by_qr, round_by_sketch
from .._tensors.sums import as_stack
from .._tensors.truncation import Accuracy
from .equations import Site, normal_sites, system_sites
from .options import AMEn
from .steps import Status, Step, Steps, Task
from .sweep import Plan, Report, Sweeper

DEFAULT_MAX_RANK = 128
_FIRST_RANK, _FIRST_TOL = 4, 1e-3
_TRIED_RANK = 32  # Below this, slow progress says little: a flat spectrum may be about to end.
_LOCAL_DROP = 0.03  # asked of the local solves; more is wasted while the other cores are wrong
_MOST_LOCAL_STEPS = 60
_PATIENCE = 4  # sweeps without progress


def amen_steps(task: Task, options: AMEn, *, on_system: bool) -> Steps:
    """Sweep on the normal equations or, with `on_system`, on a square system itself."""
    sites = (system_sites if on_system else normal_sites)(task.operator, task.rhs)
    max_rank = task.max_rank or DEFAULT_MAX_RANK
    sweeper = Sweeper(
        sites,
        task.x0 or _first_guess(sites, task, max_rank),
        is_hermitian=not on_system,
        max_rank=max_rank,
        enrichment=options.enrichment,
        gaussians=task.gaussians,
    )
    square = float(squared_norm(task.rhs[-1]))
    goal, size = (
        (task.goal.residual, square**0.5) if on_system else (task.goal.normal, task.start.normal)
    )
    goal = max(goal, 20 * task.operator.place.eps * size)

    reports: list[Report] = []
    steps, is_closing, verdict = 4, False, None
    while True:
        report = sweeper.sweep(Plan(steps, goal / (2 * math.sqrt(len(sites))), is_closing))
        reports.append(report)
        # A check costs as much as a few sweeps, so it waits until it is likely to pass.
        wants_check = is_closing and report.after < 3 * goal
        yield Step(
            functools.cache(functools.partial(_capped, sweeper.cores, max_rank)),
            residual=report.after
            if on_system
            else _residual(square, report, task.operator.place.eps),
            normal=None if on_system else report.after,
            rank=report.rank,
            wants_check=wants_check,
        )
        if verdict is not None:
            return verdict
        if wants_check:
            goal /= 4
        verdict = _verdict(reports, task, goal, on_system)
        # A closing sweep that hardly helped was short of rank, so the next one enriches.
        is_starved = is_closing and _rate(reports) > 0.1
        is_near = report.after * _rate(reports) < goal
        is_closing = verdict is not None or (is_near and not is_starved)
        steps = _next_steps(steps, report.local_drop)


def _first_guess(sites: list[Site], task: Task, max_rank: int) -> Cores:
    """Zero, in the bases of the right-hand side. Random ones would miss it, the more as d grows."""
    least = max(ranks_of(task.rhs)) // task.operator.rank  # the rank that L(X) = F needs
    rank = min(max(least, _FIRST_RANK), _TRIED_RANK, max_rank)
    rhs = [[site.rhs for site in sites]]
    first, *rest = round_by_sketch(rhs, Accuracy(_FIRST_TOL, rank), task.gaussians, rank)
    return [0 * first, *rest]


def _residual(square: float, report: Report, eps: float) -> float | None:
    """‖F − L(X)‖ from the normal equations, until that cancels to roundoff."""
    left_over = square - report.fitted
    return math.sqrt(left_over) if left_over > 100 * eps * square else None


def _rate(reports: list[Report]) -> float:
    """By what factor the last sweep reduced the residual."""
    last, previous = reports[-1].after, reports[max(len(reports) - 2, 0)].after
    return last / previous if last < previous else 1.0


def _next_steps(steps: int, drop: float) -> int:
    wanted = steps * math.log(_LOCAL_DROP) / math.log(min(max(drop, 1e-8), 0.9))
    return min(max(math.ceil(wanted), 1), 3 * steps, _MOST_LOCAL_STEPS)


def _verdict(reports: list[Report], task: Task, goal: float, on_system: bool) -> Status | None:
    """The reason to give up, if there is one."""
    last, max_rank = reports[-1], task.max_rank or DEFAULT_MAX_RANK
    full_rank = max(full_ranks(task.operator.columns))
    earlier, recent = reports[:-_PATIENCE], reports[-_PATIENCE:]
    is_idle = earlier and min(r.after for r in recent) > 0.7 * earlier[-1].after
    # Sweeps on the system minimise nothing, so for them a growing rank is no promise.
    if is_idle and (on_system or last.rank <= max(r.rank for r in earlier)):
        return Status.RANK_LIMIT if max_rank <= last.rank < full_rank else Status.STALLED
    if task.max_rank is None and full_rank > max_rank and _is_out_of_reach(reports, task, goal):
        return Status.RANK_LIMIT
    return None


def _is_out_of_reach(reports: list[Report], task: Task, goal: float) -> bool:
    """Whether the residual, falling with the rank as it lately has, misses the goal at the cap."""
    last = reports[-1]
    smaller = [report for report in reports if 1.5 * report.rank <= last.rank]
    if not smaller or last.after <= goal or last.rank <= max(_TRIED_RANK, *ranks_of(task.rhs)):
        return False
    decay = (log2(smaller[-1].after) - log2(last.after)) / (last.rank - smaller[-1].rank)
    return decay * (DEFAULT_MAX_RANK - last.rank) < log2(last.after / goal)


def _capped(cores: Cores, max_rank: int) -> Cores:
    """Enrichment may leave the ranks above the cap."""
    if max(ranks_of(cores)) <= max_rank:
        return cores
    return round_by_qr([as_stack(cores)], Accuracy(0.0, max_rank))
