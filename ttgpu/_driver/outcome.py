"""A finished task in the user's terms: its result, and a warning if that is not to be trusted."""

import itertools
from typing import Any

from .._backend.warning import warn
from .._solvers.lsqr.options import LSQR
from .._solvers.task import PaperTask, Status, Task
from .._tensors.train import TensorTrain
from .._tensors.tucker import tucker_of
from .deferred import Deferred
from .messages import doubt, ending
from .result import ConvergenceWarning, Interrupted, Result
from .run import Run
from .settings import Settings

_FAILURES = (Status.MAXITER, Status.STALLED, Status.RANK_LIMIT)
_QUICK, _SLOW = 1e7, 2e10  # multiplications


def finished(task: Task, status: Status, run: Run, settings: Settings) -> Result:
    result = _result_of(task, status, run, settings)
    if status is Status.INTERRUPTED:
        raise Interrupted(result)
    if task.rtol and status is not Status.STOPPED and (status in _FAILURES or task.is_doubtful):
        # A sketch is inexact by request, so no convergence has failed.
        warn(result.message, UserWarning if status is Status.SKETCHED else ConvergenceWarning)
    return result


def _result_of(task: Task, status: Status, run: Run, settings: Settings) -> Result:
    problem, best, method = task.problem, task.best, settings.method
    x, history = problem.to_user(best.x), tuple(run.history)
    if isinstance(method, LSQR) and method.format == "tucker" and isinstance(x, TensorTrain):
        x = tucker_of(x.cores)  # No step improved on the start.
    if status is Status.STALLED and task.cap_binds and max(x.ranks) >= (task.max_rank or 0):
        status = Status.RANK_LIMIT
    methods = [name for name, _ in itertools.groupby(progress.method for progress in history)]
    message = ending(task, status, methods[-1] if methods else "", settings.max_rank)
    # A fixed number of the paper's steps asks for no verdict, and Ctrl-C for no more work.
    is_judged = status is not Status.INTERRUPTED and (task.rtol or not isinstance(task, PaperTask))
    norms, work = problem.normal_norms(best.r), best.r.normal_work
    normal: Any = norms() if work < _QUICK else [Deferred(norms, k, work > _SLOW) for k in (0, 1)]
    return Result(
        x=run.placement.delivered(x),
        status=status,
        message=message + (doubt(task, status) if is_judged else ""),
        residual_norm=problem.residual_in_user_units(best.residual),
        normal_residual_norm=normal[0],
        relative_residual=problem.relative_residual(best.residual),
        relative_normal_residual=normal[1],
        history=history,
        method=" -> ".join(methods) or "none",
        device=run.placement.home.name,
        placement=task.places,
        error_estimate=best.error if is_judged else None,
    )
