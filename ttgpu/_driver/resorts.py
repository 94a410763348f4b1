"""What is tried after the whole plan has left a dense X in doubt, before any warning."""

import math
from collections.abc import Callable
from dataclasses import replace

from .._backend.place import Place
from .._backend.scaling import exp2, log2, norm, relative
from .._certify.certificate import Certificate
from .._certify.criteria import tolerated_error, wanted_error
from .._certify.evidence import Bounds, Evidence
from .._methods.protocol import Status
from .._problem.problem import Problem
from .._problem.residual import LARGEST_DENSE
from .._tensors.forms import as_row, put_tensor
from .._transforms.prepared import prepare
from .._transforms.rewrites import is_firm
from .run import Run
from .settings import default_rtol

_DECIDED = 0.3  # of X: a change by the rounding of the input that leaves it no digit
_LARGER = 10  # times another X: one that loses more by its rounding


def is_in_doubt(run: Run) -> bool:
    """Whether a dense X has stalled, or may be far off. Beside an offset, the rest of X counts."""
    problem, goal, rtol = run.problem, run.plan.goal, run.criterion.rtol
    is_dense = problem.operator.unknowns <= LARGEST_DENSE and not goal.cap_binds(problem)
    if run.plan.is_named or not (rtol and is_dense) or problem.is_trivial:
        return False
    if run.status is not Status.CONVERGED:
        return run.status is Status.STALLED
    return run.criterion.is_lacking(run.best)


def without_damping(run: Run, solve: Callable[[Problem], Run]) -> Run:
    """Under a weak damping, roundoff fills the kernel of a singular L. With none, X keeps off it,
    and then differs from the damped minimiser by (damp ‖L⁺‖)² at most."""
    problem, prepared = run.problem, run.problem.prepared
    if not prepared.damp or is_firm(problem.operator, prepared.damp):
        return run
    undamped = prepare(prepared.reduced, replace(prepared.objective, damp=0.0), problem.place)
    again = solve(problem.with_operator(undamped))
    if not _is_trusted(again):
        return _unless_cut_short(run, again)
    best = again.best
    # The sensitivity is the root mean square of the singular values of L⁺.
    damp = exp2(log2(prepared.objective.damp) - undamped.exponent)
    bias = (damp * best.estimator.sensitivity) ** 2
    bias *= min(problem.operator.unknowns, again.problem.operator.equations)
    rtol = run.criterion.rtol
    if not bias <= min(wanted_error(rtol), run.plan.goal.share(problem) * tolerated_error(rtol)):
        return run
    fit_error = best.fit_error * relative(problem.rhs.norm, again.problem.rhs.norm)
    bounds = Bounds(fit_error, best.error + bias)
    x = problem.carried(best.tensor, again.problem)
    return replace(run, best=Certificate(problem, x, Evidence(bounds=bounds)), status=again.status)


def from_double(run: Run, again: Run, single: Place) -> Run:
    """The solve of the same numbers in double precision, if its X still fits once it is rounded.

    Where the factors are singular but for their own rounding, that rounding decides the minimiser.
    The X of `run`, which leaves the weak directions out, is then of more use.
    """
    if not _is_trusted(again):
        return _unless_cut_short(run, again)
    problem, exact = again.problem, again.best
    by_rounding = exact.error * single.eps / problem.place.eps
    if min(by_rounding, run.best.error) > _DECIDED and not exact.estimator.has_kernel:
        return run
    cores = put_tensor(problem.train_for_user(exact.tensor).cores, single.host())
    x = problem.from_user(put_tensor(cores, problem.place))
    change = as_row(x) - as_row(exact.tensor) if x else as_row(exact.tensor)
    # A stiff penalty magnifies the rounding of any X, so only the data can tell a poor one.
    in_data, *others = (norm(part.apply_dense(change)) for part in problem.operator.parts)
    fit, fit_error = (
        min(exact.best_fit, problem.variation or math.inf),
        exact.fit_error + math.hypot(in_data, *others),
    )
    is_poor = in_data > max(math.sqrt(default_rtol(single)) * fit, single.eps * problem.rhs.norm)
    if is_poor and _size(again) > _LARGER * _size(run):
        return run
    bounds = Bounds(fit_error, exact.error + single.eps)
    rounded = Certificate(problem, x, replace(exact.evidence, bounds=bounds, sweep=None))
    # By default, nothing is asked of X beyond its own roundoff.
    is_converged = not again.plan.goal.is_rtol_given or again.criterion.is_converged(rounded)
    return replace(again, best=rounded, status=Status.CONVERGED if is_converged else Status.STALLED)


def _size(run: Run) -> float:
    return run.problem.train_for_user(run.best.tensor).norm()


def _is_trusted(run: Run) -> bool:
    is_fair = run.status is Status.CONVERGED and run.best.x is not None
    return is_fair and not run.criterion.is_doubtful(run.best)


def _unless_cut_short(run: Run, again: Run) -> Run:
    is_cut_short = again.status in (Status.STOPPED, Status.INTERRUPTED)
    return replace(run, status=again.status) if is_cut_short else run
