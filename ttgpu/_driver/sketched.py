"""The steps of a sketched solve: before the run, and after it."""

from dataclasses import replace

import numpy as np

from .._backend.scaling import log_norm
from .._certify.criteria import PapersRule
from .._certify.estimators import ExactEstimator
from .._methods.protocol import Status
from .._tensors.forms import Tensor, arrays_of
from .._tensors.tucker import Tucker, train_of
from .._transforms.prepared import Prepared, Reduced, prepare
from .._transforms.sketch import SRHT, sketched
from .inputs import Inputs
from .original import Original
from .run import Run
from .settings import Settings
from .watch import Watch

_FAR = 0.9  # a relative error, which is one at X = 0
_MOST_PASSES = 8


def sketched_problem(
    inputs: Inputs, srht: SRHT, damp: float, rng: np.random.Generator
) -> tuple[Prepared, Tensor]:
    rhs = inputs.tensor(0)
    for array in arrays_of(rhs):
        log_norm(array, "F")
    operator, rhs = sketched(inputs.operator, rhs, srht.size, rng)
    return prepare(
        Reduced(operator),
        replace(inputs.objective(damp), row_scales=()),
        inputs.placement.iteration,
    ), rhs


def unsketched(first: Run, inputs: Inputs, srht: SRHT, settings: Settings, watch: Watch) -> Run:
    """The X of a run on the sketch, certified and perhaps refined on the original problem. That
    goes by thin passes over the tall factors for as long as they cost less than the exact
    reduction."""
    original, status = Original(first, inputs, settings), first.status
    x = first.problem.to_user(first.best.x)
    cores = train_of(x) if isinstance(x, Tucker) else x.cores
    steps = 0 if status in (Status.STOPPED, Status.INTERRUPTED) else srht.refine
    # A named method takes its own steps, and a kernel needs the methods that keep X off it.
    may_pass = not steps or (settings.method == "auto" and first.is_unique)
    run = original.by_passes([cores], steps) if may_pass else None
    if run is not None and steps:
        run, steps = original.refined(run, steps, watch)
        status, cores = run.status, run.problem.train_for_user(run.best.tensor).cores
    if run is None or steps:
        run = original.reduced(cores, watch, steps)
    run.status = run.status if steps else status
    if steps:
        run.status = Status.SKETCHED if run.status is Status.MAXITER else run.status
    elif status is not Status.INTERRUPTED and run.criterion.is_converged(run.best):
        run.status = Status.CONVERGED
    elif status is Status.CONVERGED:
        run.status = Status.SKETCHED
    is_papers = isinstance(run.criterion, PapersRule)
    return run if is_papers else _nearer_than_zero(run, original, settings, watch)


def _nearer_than_zero(run: Run, original: Original, settings: Settings, watch: Watch) -> Run:
    """The error of a sketch goes with the residual, which dwarfs the fit in many modes. That of a
    step of refinement goes with the fit. If a few steps do not do, the sketch is given up."""
    is_thin = (
        run.problem.prepared.reduced.is_skipped and settings.method == "auto" and run.is_unique
    )
    for _ in range(_MOST_PASSES * is_thin):
        if not _may_be_far(run):
            break
        run, steps_left = original.refined(run, 1, watch)
        if run.status is Status.CONVERGED and not run.criterion.is_converged(run.best):
            run.status = Status.SKETCHED
        if steps_left:
            break
    if not _may_be_far(run):
        return run
    is_better = run.best.residual < run.problem.rhs.norm
    x = run.problem.train_for_user(run.best.tensor).cores if is_better else None
    return original.reduced(x, watch, settings.maxiter)


def _may_be_far(run: Run) -> bool:
    has_ended = run.status in (Status.CONVERGED, Status.STOPPED, Status.INTERRUPTED)
    if has_ended:
        return False
    # A bound is relative to X alone, which may be twice as large as the minimiser.
    return not run.best.error < _FAR / (1 if isinstance(run.best.estimator, ExactEstimator) else 2)
