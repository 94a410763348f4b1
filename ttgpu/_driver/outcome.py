"""A finished run in the user's terms: its result, and a warning if that is not to be trusted."""

import itertools
from collections.abc import Callable
from typing import Any

from .._backend.warning import warn
from .._certify.criteria import PapersRule
from .._methods.lsqr.options import LSQR
from .._methods.protocol import Status
from .._problem.equation import QUICK
from .._tensors.train import TensorTrain
from .._tensors.tucker import tucker_of
from .deferred import Deferred
from .messages import doubt, ending, refusal
from .result import ConvergenceWarning, Interrupted, Result
from .run import Run
from .schedule import ByCost
from .settings import Settings
from .watch import Watch

_FAILURES = (Status.MAXITER, Status.STALLED, Status.RANK_LIMIT)
_SLOW = 2e10  # multiplications


def finished(run: Run, watch: Watch, settings: Settings) -> Result:
    status, criterion = run.status, run.criterion
    if isinstance(run.schedule, ByCost) and _is_refused(run, watch, settings):
        raise MemoryError(refusal(run.schedule, settings.method == "direct"))
    result = _result_of(run, watch, settings)
    if status is Status.INTERRUPTED:
        raise Interrupted(result)
    is_asked = criterion.rtol and status is not Status.STOPPED
    if is_asked and (status in _FAILURES or criterion.is_doubtful(run.best)):
        # A sketch is inexact by request, so no convergence has failed.
        warn(result.message, UserWarning if status is Status.SKETCHED else ConvergenceWarning)
    return result


def _is_refused(run: Run, watch: Watch, settings: Settings) -> bool:
    """Whether lack of memory has left nothing worth returning."""
    if run.status is Status.MAXITER and not watch.history:
        return settings.maxiter != 0
    has_failed = run.status is Status.STALLED and run.schedule.failure is not None
    return has_failed and run.best.residual > run.problem.rhs.norm / 2


def _result_of(run: Run, watch: Watch, settings: Settings) -> Result:
    problem, best, status, method = run.problem, run.best, run.status, settings.method
    x, history = problem.to_user(best.x), tuple(watch.history)
    if isinstance(method, LSQR) and method.format == "tucker" and isinstance(x, TensorTrain):
        x = tucker_of(x.cores)  # No step improved on the start.
    is_at_cap = run.schedule.goal.cap_binds(problem) and max(x.ranks) >= (settings.max_rank or 0)
    if status is Status.STALLED and is_at_cap:
        status = Status.RANK_LIMIT
    methods = [name for name, _ in itertools.groupby(progress.method for progress in history)]
    # A fixed number of the paper's steps asks for no verdict, and Ctrl-C for no more work.
    is_fixed = isinstance(run.criterion, PapersRule) and not run.criterion.rtol
    is_judged = status is not Status.INTERRUPTED and not is_fixed
    works = best.r.normal_work, best.r.normal_work + problem.equation.zero.normal_work
    normal: Any = [
        norm()
        if work < QUICK and status is not Status.INTERRUPTED
        else Deferred(norm, work > _SLOW)
        for norm, work in zip(problem.normal_norms(best.r), works)
    ]

    def residual(in_units: Callable[..., float]) -> Any:
        def compute() -> float:
            with problem.place.scope():
                whole = best.unreduced
                return in_units(best.residual) if whole is None else in_units(whole, is_whole=True)

        return Deferred(compute, is_slow=False) if status is Status.INTERRUPTED else compute()

    return Result(
        x=watch.placement.delivered(x),
        status=status,
        message=ending(run, status, methods) + (doubt(run, status) if is_judged else ""),
        residual_norm=residual(problem.residual_in_user_units),
        normal_residual_norm=normal[0],
        relative_residual=residual(problem.relative_residual),
        relative_normal_residual=normal[1],
        history=history,
        method=" -> ".join(methods) or "none",
        device=watch.placement.home.name,
        placement=watch.places,
        error_estimate=best.error if is_judged else None,
    )
