"""A finished run in the user's terms: its result, and a warning if that is not to be trusted."""

from .._certify.criteria import PapersRule
from .._methods.lsqr.options import LSQR
from .._methods.protocol import Status
from .._tensors.train import TensorTrain
from .._tensors.tucker import tucker_of
from .figures import figures_of
from .messages import doubt, ending, refusal
from .result import ConvergenceWarning, Result
from .run import Run
from .settings import Settings
from .watch import Watch

_FAILURES = (Status.MAXITER, Status.STALLED, Status.RANK_LIMIT)


def finished(
    run: Run, watch: Watch, settings: Settings, *, is_masked_kernel: bool = False
) -> Result:
    if not run.plan.is_named and _is_refused(run, watch, settings):
        raise MemoryError(refusal(run, settings.method == "direct"))
    problem, status, method = run.problem, run.status, settings.method
    x = problem.to_user(run.best.x)
    if isinstance(method, LSQR) and method.format == "tucker" and isinstance(x, TensorTrain):
        x = tucker_of(x.cores)  # No step improved on the start.
    is_at_cap = run.plan.goal.cap_binds(problem) and max(x.ranks) >= (settings.max_rank or 0)
    if status is Status.STALLED and is_at_cap:
        status = Status.RANK_LIMIT
    # A fixed number of the paper's steps asks for no judgement, and Ctrl-C for no more work.
    is_fixed = isinstance(run.criterion, PapersRule) and not run.criterion.rtol
    is_judged = status is not Status.INTERRUPTED and not is_fixed
    is_converged, figures = status is Status.CONVERGED, figures_of(run)
    message = ending(run, status, watch.methods, may_damp=not is_masked_kernel)
    if is_judged and (status is Status.STOPPED or (run.best.is_stationary and is_converged)):
        # The estimate can take longer than the steps did.
        return watch.result(x, status, message, figures.norms, figures.later_error, None)
    message += doubt(run, status, is_masked_kernel=is_masked_kernel) if is_judged else ""
    error, warning = (run.best.error, _warning(run)) if is_judged else (None, None)
    return watch.result(x, status, message, figures.norms, error, warning)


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
    has_failed = run.status is Status.STALLED and bool(run.failure)
    return has_failed and run.best.residual > run.problem.rhs.norm / 2
