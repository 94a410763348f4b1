"""What a result says of itself: why the solve ended, what is doubtful, and the remedy."""

import math

from .._solvers.task import PaperTask, Status, Task

_ILL_POSED = 1e4  # the factor by which noise grows, beyond that of a well-scaled PDE


def ending(task: Task, status: Status, method: str, max_rank: int | None) -> str:
    if status is Status.CONVERGED:
        return f"Converged to rtol={task.rtol:g}."
    if status is Status.MAXITER and task.rtol == 0:
        return "Ran the iterations asked for."
    where = f"at {_reached(task)}, short of rtol={task.rtol:g}"
    match status:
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
                f"Stalled {where}: the problem is singular, or too ill-conditioned for that in "
                f"{task.problem.place.precision}. Raise rtol, or regularise with damp."
            )
        case Status.SKETCHED:
            return f"The sketch leaves the original problem {where}. SRHT(refine=...) goes further."
        case _:
            return f"Was {status.value} {where}."


def doubt(task: Task, status: Status) -> str:
    """What else the user should know about X, or nothing."""
    if task.problem.is_trivial:
        return ""
    judge, error, is_far = task.judge, task.best.error, task.is_doubtful
    if judge.has_kernel:
        which = "X may be far from" if is_far else "X is"
        kind = "singular to working precision" if error == math.inf else "singular"
        return (
            f" The problem is {kind}, so its minimiser is not unique. {which} the one of least "
            "norm. Set damp to make it unique."
        )
    if is_far and status is Status.CONVERGED:
        remedies = ["Lower rtol", "regularise with damp"]
        remedies += ["use method='auto'"] * isinstance(task, PaperTask)
        remedies += ["use double precision"] * task.problem.place.is_single
        return (
            f" But the problem is ill-conditioned, and X may be far from the minimiser: its error "
            f"is estimated at {error:.1g}. {', '.join(remedies[:-1])}, or {remedies[-1]}."
        )
    if is_far and status is Status.SKETCHED:
        return f" X may be far from the minimiser: its error is estimated at {error:.1g}."
    if judge.sensitivity > _ILL_POSED:
        return (
            f" The problem is ill-conditioned: noise in F can grow {judge.sensitivity:.0e} times "
            "in X. If F is noisy, regularise with damp."
        )
    return ""


def _reached(task: Task) -> str:
    """The norm that decides convergence, by its own name."""
    problem, best = task.problem, task.best
    residual = problem.relative_residual(best.residual)
    said = f"a relative residual of {residual:.2g}"
    if isinstance(task, PaperTask) or not task.rtol:
        return (
            f"{said} and a relative normal residual of {problem.relative_normal(best.normal):.2g}"
        )
    if task.judge.is_onto:
        return said
    gap = best.gap / math.hypot(problem.rhs.norm, problem.outside)
    return f"{said}, with the fit {gap:.2g}‖F‖ from the best"
