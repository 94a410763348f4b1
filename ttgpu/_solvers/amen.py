"""AMEn (Dolgov and Savostyanov, 2014): how hard each sweep works, and when to give up."""

import functools
import math

from .._backend.arrays import squared_norm
from .._tensors.cores import Cores, full_ranks, ranks_of
from .._tensors.rounding import round_by_qr, round_by_sketch
from .._tensors.sums import as_stack
from .._tensors.truncation import Accuracy
from .equations import normal_sites, system_sites
from .options import AMEn
from .steps import Status, Step, Steps, Task
from .sweep import Plan, Report, Sweeper

DEFAULT_MAX_RANK = 128
_FIRST_RANK = 4
_TRIED_RANK = 32  # Below this, slow progress says little: a flat spectrum may be about to end.
_LOCAL_DROP = 0.03  # asked of the local solves; more is wasted while the other cores are wrong
_MOST_LOCAL_STEPS = 60
_PATIENCE = 4  # sweeps without progress


def amen_steps(task: Task, options: AMEn, *, on_system: bool) -> Steps:
    """Sweep on the normal equations or, with `on_system`, on a square system itself."""
    sites = (system_sites if on_system else normal_sites)(task.operator, task.rhs)
    max_rank = task.max_rank or DEFAULT_MAX_RANK
    cores = task.x0
    if cores is None:
        # The bases of the right-hand side: random ones would miss it, ever more so as d grows.
        rhs = [[site.rhs for site in sites]]
        first, *rest = round_by_sketch(rhs, Accuracy(0.0, _FIRST_RANK), task.gaussians, _FIRST_RANK)
        cores = [0 * first, *rest]
    sweeper = Sweeper(
        sites,
        cores,
        is_hermitian=not on_system,
        max_rank=max_rank,
        enrichment=options.enrichment,
        gaussians=task.gaussians,
    )
    square = float(squared_norm(task.rhs[-1]))
    goal = task.goal.residual if on_system else task.goal.normal
    goal = max(
        goal, 20 * task.operator.place.eps * (square**0.5 if on_system else task.start.normal)
    )

    reports: list[Report] = []
    steps, is_closing, verdict = 4, False, None
    while True:
        report = sweeper.sweep(Plan(steps, goal / (2 * math.sqrt(len(sites))), is_closing))
        reports.append(report)
        yield Step(
            functools.cache(functools.partial(_capped, sweeper.cores, max_rank)),
            residual=report.after if on_system else math.sqrt(max(square - report.fitted, 0)),
            normal=None if on_system else report.after,
            rank=report.rank,
            wants_check=is_closing,
        )
        if verdict is not None:
            return verdict
        if is_closing:
            goal /= 4
        verdict = _verdict(reports, task, goal, on_system)
        rate = min(report.after / report.before, 1) if report.before else 0
        is_closing = verdict is not None or (not is_closing and report.after * rate**0.5 < goal)
        steps = _next_steps(steps, report.local_drop)


def _next_steps(steps: int, drop: float) -> int:
    wanted = steps * math.log(_LOCAL_DROP) / math.log(min(max(drop, 1e-8), 0.9))
    return min(max(math.ceil(wanted), 2), 3 * steps, _MOST_LOCAL_STEPS)


def _verdict(reports: list[Report], task: Task, goal: float, on_system: bool) -> Status | None:
    """The reason to give up, if there is one."""
    last, max_rank = reports[-1], task.max_rank or DEFAULT_MAX_RANK
    full_rank = max(full_ranks(task.operator.columns))
    earlier, recent = reports[:-_PATIENCE], reports[-_PATIENCE:]
    if earlier and min(r.after for r in recent) > 0.7 * earlier[-1].after:
        # Sweeps on the system minimise nothing, so for them a growing rank is no promise.
        if on_system or last.rank <= max(r.rank for r in earlier):
            return Status.RANK_LIMIT if max_rank <= last.rank < full_rank else Status.STALLED
    if task.max_rank is None and full_rank > max_rank and last.after > goal:
        smaller = [r for r in reports if 1.5 * r.rank <= last.rank]
        if smaller and last.rank > max(_TRIED_RANK, *ranks_of(task.rhs)):
            decay = math.log(smaller[-1].after / last.after + 1e-300) / (
                last.rank - smaller[-1].rank
            )
            if decay * (max_rank - last.rank) < math.log(last.after / goal):
                return Status.RANK_LIMIT
    return None


def _capped(cores: Cores, max_rank: int) -> Cores:
    """Enrichment may leave the ranks above the cap."""
    if max(ranks_of(cores)) <= max_rank:
        return cores
    return round_by_qr([as_stack(cores)], Accuracy(0.0, max_rank))
