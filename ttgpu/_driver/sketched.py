"""The steps of a sketched solve: before the run, and after it."""

import numpy as np

from .._backend.scaling import log_norm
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


def sketched_problem(
    inputs: Inputs, srht: SRHT, damp: float, rng: np.random.Generator
) -> tuple[Prepared, Tensor]:
    rhs = inputs.tensor(0)
    for array in arrays_of(rhs):
        log_norm(array, "F")
    operator, rhs = sketched(inputs.operator, rhs, srht.size, rng)
    return prepare(Reduced(operator), inputs.objective(damp), inputs.placement.iteration), rhs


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
        run = original.reduced(cores)
    run.status = status
    if steps:
        run.iterate(watch.observe, steps)
        run.status = Status.SKETCHED if run.status is Status.MAXITER else run.status
    elif status is not Status.INTERRUPTED and run.criterion.is_converged(run.best):
        run.status = Status.CONVERGED
    elif status is Status.CONVERGED:
        run.status = Status.SKETCHED
    return run
