"""Which solvers run on a problem. Each hands over to the next if it gives up."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._operator.operator import Operator
from .._operator.preconditioners import has_full_rank_term
from .._solvers.amen import DEFAULT_MAX_RANK, amen_steps
from .._solvers.lsqr_steps import batch_steps, lsqr_steps
from .._solvers.options import LSQR, AMEn
from .._solvers.steps import Step, Steps, Task
from .._tensors.cores import full_ranks
from .problem import Problem
from .settings import Settings

_LSQR_STEPS = 10_000
_AMEN_SWEEPS = 100
_CHEAP_STEP = 5e7  # multiplications: a dense solve then ends before AMEn has found its ranks
_SMALL_SYSTEM = 1000  # unknowns: above, LSQR loses too much by squaring the condition number
_DENSE_ENTRIES = 2**26


@dataclass(frozen=True)
class Stage:
    name: str
    steps: Callable[[Task], Steps]
    limit: int  # iterations, where the user sets none
    batch: Callable[..., list[list[Step]]] | None = None
    hands_over_x: bool = True


def stages_for(problem: Problem, settings: Settings) -> list[Stage]:
    method = settings.method
    if method == "auto":
        return _automatic(problem, settings)
    if method == "amen" or isinstance(method, AMEn):
        return _amen(problem, method if isinstance(method, AMEn) else AMEn())
    return _lsqr(problem.operator, method if isinstance(method, LSQR) else LSQR(), settings)


def _automatic(problem: Problem, settings: Settings) -> list[Stage]:
    operator = problem.operator
    dense = []
    if _suits_dense(operator, settings.max_rank):
        preconditioner = "auto" if has_full_rank_term(operator) else None
        dense = _lsqr(operator, LSQR("dense", preconditioner=preconditioner), settings)
    if any(mode.is_sparse and not mode.is_small for mode in operator.modes):
        return dense or [_capped(stage) for stage in _lsqr(operator, LSQR("tt"), settings)]
    if dense and len(operator.modes) == 1:
        return dense
    if problem.is_square:
        is_small = math.prod(operator.columns) <= _SMALL_SYSTEM
    else:
        is_small = bool(dense) and min(operator.gram_work, operator.round_trip_work) <= _CHEAP_STEP
    return dense + _amen(problem, AMEn()) if is_small else _amen(problem, AMEn()) + dense


def _amen(problem: Problem, options: AMEn) -> list[Stage]:
    def stage(name: str, on_system: bool) -> Stage:
        steps = functools.partial(amen_steps, options=options, on_system=on_system)
        # On a singular system, X may have grown so far along the kernel that it is no start.
        return Stage(name, steps, _AMEN_SWEEPS, hands_over_x=not on_system)

    least_squares = stage("amen", on_system=False)
    return (
        [stage("amen-square", on_system=True), least_squares]
        if problem.is_square
        else [least_squares]
    )


def _lsqr(operator: Operator, options: LSQR, settings: Settings) -> list[Stage]:
    if options.format == "auto":
        options = replace(
            options, format="dense" if _suits_dense(operator, settings.max_rank) else "tt"
        )
    if options.round_tol is None:
        round_tol = max(settings.tolerance(operator.place) / 1000, 10 * operator.place.eps)
        options = replace(options, round_tol=round_tol)
    name = f"lsqr-{options.format}"
    if options.format != "dense":
        return [Stage(name, functools.partial(lsqr_steps, options=options), _LSQR_STEPS)]

    def stage(by_gram: bool) -> Stage:
        steps = functools.partial(lsqr_steps, options=options, by_gram=by_gram)
        batch = functools.partial(batch_steps, options=options, by_gram=by_gram)
        return Stage(name, steps, _LSQR_STEPS, batch)

    if operator.gram_work >= operator.round_trip_work:
        return [stage(by_gram=False)]
    # LᴴL is faster but gives out sooner. Then the operator itself finishes, if there is room.
    if operator.dense_workspace > _DENSE_ENTRIES:
        return [stage(by_gram=True)]
    return [stage(by_gram=True), stage(by_gram=False)]


def _capped(stage: Stage) -> Stage:
    def steps(task: Task) -> Steps:
        return stage.steps(replace(task, max_rank=task.max_rank or DEFAULT_MAX_RANK))

    return replace(stage, steps=steps)


def _suits_dense(operator: Operator, max_rank: int | None) -> bool:
    """Whether dense iterates fit with ease, and no rank cap would cut the answer."""
    by_gram = operator.gram_work < operator.round_trip_work
    workspace = operator.gram_workspace if by_gram else operator.dense_workspace
    return workspace <= _DENSE_ENTRIES and (max_rank or math.inf) >= max(
        full_ranks(operator.columns)
    )
