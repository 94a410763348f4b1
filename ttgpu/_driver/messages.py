"""What a result says of itself: why the solve ended, what is doubtful, and the remedy."""

import math

from .._backend.forecast import Cost
from .._backend.memory import in_bytes
from .._certify.criteria import PapersRule
from .._methods.protocol import Status
from .._tensors.cores import ranks_of
from .._tensors.forms import as_cores
from .run import Run

_ILL_POSED = 1e4  # the factor by which noise grows, beyond that of a well-scaled PDE
_ON_NOISY_TRAIN = (
    " As is usual if F is noisy, no low-rank solution seems to exist. Set max_rank to ask for the "
    "best X of a rank."
)
_ON_MASKED_KERNEL = (
    "The gaps drop rows of this symmetric L, but not its columns. If it is a covariance, follow "
    "the Gaussian process example, docs/examples/gaussian-process.md. Otherwise add a penalty."
)


def refusal(run: Run, is_direct: bool) -> str:
    """Why no method has taken a step."""
    remedy = "Use method='auto'." if is_direct else "Use float32, or a coarser problem."
    reasons = [_direct_method_needs(run), run.failure, remedy]
    return " ".join([f"No {'exact ' * is_direct}method fits in memory.", *filter(None, reasons)])


def _direct_method_needs(run: Run) -> str:
    """What the leanest of those that do not fit would take, or nothing if there is none."""
    place, forecasts = run.problem.place, run.plan.forecasts.items()
    costs = {m: cost for m, cost in forecasts if m.limit is None and isinstance(cost, Cost)}
    if not (refused := [method for method in costs if not place.has_room(costs[method].bytes)]):
        return ""
    cost = costs[method := min(refused, key=lambda each: costs[each].bytes)]
    return (
        f"The leanest exact method, {method.title}, needs {'at least ' * bool(cost.refined)}"
        f"{in_bytes(cost.bytes)}, but {place.name} has {in_bytes(place.free_bytes())} free."
    )


def ending(run: Run, status: Status, methods: list[str], *, may_damp: bool) -> str:
    max_rank = run.plan.goal.max_rank
    if run.best.is_stationary and status in (Status.CONVERGED, Status.RANK_LIMIT):
        advice = f" That is short of rtol={run.criterion.rtol:g}. Raise max_rank for a closer fit."
        return (
            f"Found the best X of max_rank={max_rank}: no small change within that rank improves "
            f"it. It leaves {_reached(run)}.{advice * (status is Status.RANK_LIMIT)}"
        )
    if (
        run.best.is_held_by_rank
        and not max_rank
        and status in (Status.CONVERGED, Status.RANK_LIMIT)
    ):
        rank = max(ranks_of(as_cores(run.best.tensor)))
        said = (
            f"More rank no longer buys a better fit, so X is that of max_rank={rank}. It leaves "
            f"{_reached(run)}, and its error is estimated at {run.best.error:.1g}."
        )
        return said + _ON_NOISY_TRAIN * (status is Status.RANK_LIMIT)
    said = _reason(run, status, methods[-1] if methods else "", may_damp=may_damp)
    is_stuck = status in (Status.STALLED, Status.RANK_LIMIT) and "direct" not in methods
    if not is_stuck or run.plan.is_named or max_rank:
        return said
    tried = f"Tried: {', '.join(dict.fromkeys(methods))}."
    return " ".join(filter(None, [said, tried, run.failure, _direct_method_needs(run)]))


def _reason(run: Run, status: Status, method: str, *, may_damp: bool) -> str:
    rtol, max_rank = run.criterion.rtol, run.plan.goal.max_rank
    if status is Status.CONVERGED:
        return f"Converged to rtol={rtol:g}."
    if status is Status.MAXITER and rtol == 0:
        return "Ran the iterations asked for."
    if status is Status.INTERRUPTED or (status is Status.STOPPED and run.best.sweep):
        return f"Was {status.value}, short of rtol={rtol:g}."
    where = f"at {_reached(run)}, short of rtol={rtol:g}"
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
        case Status.STALLED if run.criterion.is_accurate(run.best):
            return (
                f"Roundoff holds the solve {where}, though the error of X is estimated at only "
                f"{run.best.error:.1g}. That is about what the precision makes attainable. Raise "
                "rtol, or choose units of similar size."
            )
        case Status.STALLED if run.best.is_at_roundoff and not run.best.estimator.has_kernel:
            return (
                f"Roundoff holds the solve {where}. The precision of {run.problem.place.precision} "
                "is the limit, and about that residual is all that is attainable. Raise rtol to it."
            )
        case Status.STALLED:
            remedy = ", or regularise with damp" * may_damp
            return (
                f"Stalled {where}: the problem is singular, or too ill-conditioned for that in "
                f"{run.problem.place.precision}. Raise rtol{remedy}."
            )
        case Status.SKETCHED:
            return f"The sketch leaves the original problem {where}. SRHT(refine=...) goes further."
        case _:
            return f"Was {status.value} {where}."


def doubt(run: Run, status: Status, *, is_masked_kernel: bool) -> str:
    """What else the user should know about X, or nothing."""
    if run.problem.is_trivial:
        return ""
    error, is_far = run.best.error, run.criterion.is_doubtful(run.best)
    if is_masked_kernel or not run.is_unique:
        which = "X may be far from" if is_far else "X is"
        kind = "singular to working precision" if error == math.inf else "singular"
        return (
            f" The problem is {kind}, so its minimiser is not unique. {which} the one of least "
            f"norm. {_ON_MASKED_KERNEL if is_masked_kernel else 'Set damp to make it unique.'}"
        )
    if is_far and status is Status.CONVERGED:
        remedies = ["Lower rtol", "regularise with damp"]
        remedies += ["use method='auto'"] * isinstance(run.criterion, PapersRule)
        remedies += ["use double precision"] * run.problem.place.is_single
        return (
            f" But the problem is ill-conditioned, and X may be far from the minimiser: its error "
            f"is estimated at {error:.1g}. {', '.join(remedies[:-1])}, or {remedies[-1]}."
        )
    if is_far and status is Status.SKETCHED:
        return f" X may be far from the minimiser: its error is estimated at {error:.1g}."
    return _on_noise(run.best.estimator.sensitivity)


def _on_noise(sensitivity: float) -> str:
    if sensitivity > _ILL_POSED:
        return (
            f" The problem is ill-conditioned: noise in F can grow {sensitivity:.0e} "
            "times in X. If F is noisy, regularise with damp."
        )
    return ""


def _reached(run: Run) -> str:
    """The norm that decides convergence, by its own name."""
    problem, best = run.problem, run.best
    residual = problem.relative_residual(best.residual)
    said = f"a relative residual of {residual:.2g}"
    if isinstance(run.criterion, PapersRule) or not run.criterion.rtol:
        return (
            f"{said} and a relative normal residual of {problem.relative_normal(best.normal):.2g}"
        )
    if best.is_held_by_rank or best.can_fit_all:
        return said
    apart = best.fit_error / math.hypot(problem.rhs.norm, problem.outside)
    return f"{said}, with the fit {apart:.2g} |F| from the best"
