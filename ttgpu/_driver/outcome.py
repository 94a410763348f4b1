"""A finished run in the user's terms: its result, and a warning if that is not to be trusted."""

import functools
from collections.abc import Callable
from typing import Any

from .._backend.place import Place
from .._certify.certificate import Certificate
from .._certify.criteria import PapersRule
from .._methods.lsqr.options import LSQR
from .._methods.protocol import Status
from .._problem.equation import QUICK
from .._tensors.train import TensorTrain
from .._tensors.tucker import tucker_of
from .messages import doubt, ending, refusal
from .result import ConvergenceWarning, Deferred, Result
from .run import Run
from .schedule import ByCost
from .settings import Settings
from .watch import Norms, Watch

_FAILURES = (Status.MAXITER, Status.STALLED, Status.RANK_LIMIT)
_SLOW = 2e10  # multiplications


def finished(
    run: Run, watch: Watch, settings: Settings, *, is_masked_kernel: bool = False
) -> Result:
    if isinstance(run.schedule, ByCost) and _is_refused(run, watch, settings):
        raise MemoryError(refusal(run.schedule, settings.method == "direct"))
    problem, status, method = run.problem, run.status, settings.method
    x = problem.to_user(run.best.x)
    if isinstance(method, LSQR) and method.format == "tucker" and isinstance(x, TensorTrain):
        x = tucker_of(x.cores)  # No step improved on the start.
    is_at_cap = run.schedule.goal.cap_binds(problem) and max(x.ranks) >= (settings.max_rank or 0)
    if status is Status.STALLED and is_at_cap:
        status = Status.RANK_LIMIT
    # A fixed number of the paper's steps asks for no verdict, and Ctrl-C for no more work.
    is_fixed = isinstance(run.criterion, PapersRule) and not run.criterion.rtol
    is_judged = status is not Status.INTERRUPTED and not is_fixed
    is_converged = status is Status.CONVERGED
    message = ending(run, status, watch.methods, may_damp=not is_masked_kernel)
    if is_judged and (status is Status.STOPPED or (run.best.is_stationary and is_converged)):
        # The estimate can take longer than the steps did.
        later = _deferred(lambda: run.best.error, problem.place, is_slow=run.best.is_held_by_rank)
        return watch.result(x, status, message, _norms(run), later, None)
    message += doubt(run, status, is_masked_kernel=is_masked_kernel) if is_judged else ""
    error, warning = (run.best.error, _warning(run)) if is_judged else (None, None)
    return watch.result(x, status, message, _norms(run), error, warning)


def _deferred(value: Callable[[], Any], place: Place, *, is_slow: bool = False) -> Deferred:
    def compute() -> Any:
        with place.scope():
            return value()

    return Deferred(compute, is_slow)


def _warning(run: Run) -> type[Warning] | None:
    if not run.criterion.rtol or not (
        run.status in _FAILURES or run.criterion.is_doubtful(run.best)
    ):
        return None
    # A sketch is inexact by request, so no convergence has failed.
    return UserWarning if run.status is Status.SKETCHED else ConvergenceWarning


def _is_refused(run: Run, watch: Watch, settings: Settings) -> bool:
    """Whether lack of memory has left nothing worth returning."""
    if run.status is Status.MAXITER and not watch.history:
        return settings.maxiter != 0
    has_failed = run.status is Status.STALLED and run.schedule.failure is not None
    return has_failed and run.best.residual > run.problem.rhs.norm / 2


def _norms(run: Run) -> Norms:
    """Those that take long are put off until they are read. All are after Ctrl-C, and after sweeps
    that were stopped without knowing their residual."""
    problem, best = run.problem, run.best
    is_unknown = best.evidence is not None and not best.known_residual
    may_work = run.status is not Status.INTERRUPTED and not (
        run.status is Status.STOPPED and is_unknown
    )

    def timely(compute: Callable[[], Any], is_quick: bool = True) -> Any:
        deferred = _deferred(compute, problem.place)
        return deferred.compute() if may_work and is_quick else deferred

    def residual(in_units: Callable[..., float]) -> float:
        whole = best.unreduced
        return in_units(best.residual) if whole is None else in_units(whole, is_whole=True)

    @functools.cache
    def parts() -> list[float]:
        if not problem.operator.parts[1:]:
            return [residual(problem.residual_in_user_units)]
        return problem.norms_of_parts(best.r, is_unreduced=best.unreduced is not None)

    # A check on the user's own arrays cannot wait, since they may be overwritten.
    has_parts = may_work and not (
        best.known_residual and problem.operator.parts[1:] and best.unreduced is None
    )
    return Norms(
        timely(lambda: residual(problem.residual_in_user_units)),
        timely(lambda: residual(problem.relative_residual)),
        timely(lambda: parts()[0], has_parts),
        timely(lambda: tuple(parts()[1:]), has_parts),
        *_normal_norms(best, may_work),
    )


def _normal_norms(best: Certificate, may_work: bool) -> list[float | Deferred]:
    problem = best.problem
    if best.known_residual:  # Nothing has formed r, and even to price that takes a while.
        later = functools.cache(functools.partial(problem.equation.residual, best.tensor))
        return [Deferred(norm, is_slow=True) for norm in problem.normal_norms(later)]
    r = best.r
    works = r.normal_work, r.normal_work + problem.equation.zero.normal_work
    return [
        norm() if work < QUICK and may_work else Deferred(norm, work > _SLOW)
        for norm, work in zip(problem.normal_norms(lambda: r), works)
    ]
