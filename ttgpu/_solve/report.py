"""A finished run in the user's terms: the result, and advice if it did not converge."""

import itertools

from .._backend.place import warn
from .._solvers.options import LSQR
from .._solvers.steps import Status
from .._tensors.train import TensorTrain
from .._tensors.tucker import tucker_of
from .result import ConvergenceWarning, Interrupted, Result
from .run import Run

_FAILURES = (Status.MAXITER, Status.STALLED, Status.RANK_LIMIT)


def finished(run: Run, status: Status) -> Result:
    result = _result_of(run, status)
    if status is Status.INTERRUPTED:
        raise Interrupted(result)
    if result.status in _FAILURES and run.rtol > 0:
        warn(result.message, ConvergenceWarning)
    return result


def _result_of(run: Run, status: Status) -> Result:
    problem, norms, history = run.problem, run.best.norms, tuple(run.journal.history)
    x, method = problem.solution(run.best.x), run.settings.method
    if isinstance(method, LSQR) and method.format == "tucker" and isinstance(x, TensorTrain):
        x = tucker_of(x.cores)  # No step improved on the start.
    max_rank = run.settings.max_rank
    if status is Status.STALLED and max_rank is not None and max(x.ranks) >= max_rank:
        status = Status.RANK_LIMIT
    methods = [name for name, _ in itertools.groupby(progress.method for progress in history)]
    relative = problem.relative_residual(norms.residual), problem.relative_normal(norms.normal)
    absolute = problem.in_user_units(norms)
    return Result(
        x=x,
        status=status,
        message=_message(run, status, min(relative), methods[-1] if methods else ""),
        residual_norm=absolute.residual,
        normal_residual_norm=absolute.normal,
        relative_residual=relative[0],
        relative_normal_residual=relative[1],
        history=history,
        method=" -> ".join(methods) or "none",
        device=problem.operator.place.name,
    )


def _message(run: Run, status: Status, reached: float, method: str) -> str:
    where = f"at a relative residual of {reached:.2g}, short of rtol={run.rtol:g}"
    max_rank = run.settings.max_rank
    match status:
        case Status.CONVERGED:
            return f"Converged to rtol={run.rtol:g}."
        case Status.MAXITER if run.rtol == 0:
            return "Ran the iterations asked for."
        case Status.MAXITER:
            return f"Ran out of iterations {where}. Raise maxiter or rtol."
        case Status.RANK_LIMIT if max_rank is not None:
            return f"Stalled at max_rank={max_rank} {where}. Raise max_rank or rtol."
        case Status.RANK_LIMIT:
            return (
                f"Stopped {where}: the residual falls too slowly with the rank, so no low-rank "
                "solution seems to exist. Raise rtol, or set max_rank to go on to that rank."
            )
        case Status.STALLED if method.endswith(("tt", "tucker", "matrix")):
            return f"Truncation stalled LSQR {where}. Lower round_tol, or use method='amen'."
        case Status.STALLED:
            return (
                f"Stalled {where}: the problem is too ill-conditioned for that in "
                f"{run.problem.operator.place.precision}. Raise rtol, or regularise with damp."
            )
        case Status.SKETCHED:
            return f"The sketch leaves the original problem {where}. SRHT(refine=...) goes further."
        case _:
            return f"Was {status.value} {where}."
