"""The last resort of a solve in single precision: the same numbers, solved in double."""

import math
from dataclasses import replace

from .._certify.certificate import Certificate
from .._methods.amen.options import AMEn
from .._methods.lsqr.options import LSQR
from .._methods.protocol import Status
from .._problem.residual import LARGEST_DENSE
from .._tensors.forms import put_tensor
from .methods import planned
from .run import Run, solved
from .settings import default_rtol
from .steps import Meter


def in_double_if_in_doubt(run: Run, meter: Meter, method: str | LSQR | AMEn) -> Run:
    """`run`, or a run in double precision whose X, once rounded to single, still fits.

    It does not where the factors are singular but for their own rounding. That minimiser is huge,
    and the X of `run`, which leaves the weak directions out, is of more use.
    """
    single, plan, criterion = run.problem.place, run.plan, run.criterion
    is_dense = run.problem.operator.unknowns <= LARGEST_DENSE and not plan.goal.cap_binds(
        run.problem
    )
    if (
        not (single.is_single and is_dense and criterion.rtol)
        or plan.is_named
        or meter.is_exhausted
    ):
        return run
    is_doubtful = run.status is Status.CONVERGED and criterion.is_doubtful(run.best)
    if not (is_doubtful or run.status is Status.STALLED):
        return run
    try:
        problem = run.problem.in_double()
        goal = plan.goal.afresh(problem.place)
        again = solved(planned(problem, goal, method), criterion, Certificate(problem, None), meter)
    except MemoryError:
        return run
    if again.status in (Status.STOPPED, Status.INTERRUPTED):
        return replace(run, status=again.status)
    if again.status is not Status.CONVERGED or criterion.is_doubtful(again.best):
        return run
    cores = put_tensor(problem.train_for_user(again.best.tensor).cores, single.host())
    x = problem.from_user(put_tensor(cores, problem.place))
    rounded = Certificate(problem, x, replace(again.best.evidence, bounds=None, sweep=None))
    fit = min(rounded.best_fit, problem.variation or math.inf)
    if not rounded.fit_error <= math.sqrt(default_rtol(single)) * fit:
        return run
    # By default, nothing is asked of X beyond its own roundoff.
    is_converged = not goal.is_rtol_given or criterion.is_converged(rounded)
    return replace(again, best=rounded, status=Status.CONVERGED if is_converged else Status.STALLED)
