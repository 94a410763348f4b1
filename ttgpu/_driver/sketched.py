"""Sketch and solve, then certify, and perhaps refine, on the original problem."""

import numpy as np

from .._backend.random import Gaussians
from .._backend.scaling import log_norm
from .._operator.operator import Operator
from .._operator.sketch import SRHT, sketched
from .._operator.system import System, UnreducedSystem
from .._problem.problem import Problem
from .._solvers.task import Status, Task
from .._tensors.cores import Cores, ranks_of
from .._tensors.forms import Tensor, arrays_of
from .._tensors.tucker import Tucker, train_of
from .inputs import Inputs
from .rules import solvers_for
from .run import Run
from .settings import Settings


def sketch_and_solve(
    inputs: Inputs, srht: SRHT, settings: Settings, run: Run, rng: np.random.Generator
) -> tuple[Task, Status]:
    start = inputs.start(settings.max_rank)
    operator, rhs, damp = inputs.prepared.operator, inputs.tensor(0), settings.damp
    for array in arrays_of(rhs):
        log_norm(array, "F")
    small_operator, small_rhs = sketched(operator, rhs, srht.size, rng)
    place = inputs.placement.iteration
    small = Problem(System(small_operator, inputs.objective(damp), place), small_rhs)
    gaussians = Gaussians(place, rng)
    task = settings.task(small, start, gaussians)
    status = run.iterate(task, solvers_for(task, settings.method), settings.maxiter, "sketched ")

    x = small.to_user(task.best.x)
    cores = train_of(x) if isinstance(x, Tucker) else x.cores
    if srht.refine or place != operator.place or not _is_cheaper_unreduced(operator, rhs, cores):
        system = inputs.system(damp)
    else:
        system = UnreducedSystem(operator, small.system)
    task = settings.task(Problem(system, rhs), cores, gaussians)
    if srht.refine and status not in (Status.STOPPED, Status.INTERRUPTED):
        status = run.iterate(task, solvers_for(task, settings.method), srht.refine)
        status = Status.SKETCHED if status is Status.MAXITER else status
    if status is Status.INTERRUPTED:
        return task, status
    if task.is_converged:
        return task, Status.CONVERGED
    return task, Status.SKETCHED if status is Status.CONVERGED else status


def _is_cheaper_unreduced(operator: Operator, rhs: Tensor, x: Cores) -> bool:
    """Whether one certificate on the tall factors costs less than reducing them."""
    if not isinstance(rhs, list):
        return False
    bonds = [a + operator.terms * b for a, b in zip(ranks_of(rhs), ranks_of(x))]
    bonds[0] = bonds[-1] = 1
    widths = [operator.terms * columns for columns in operator.columns]
    direct = (a * b * (8 * max(a, b) + 2 * w) for a, b, w in zip(bonds, bonds[1:], widths))
    return all(cost < width**2 for cost, width in zip(direct, widths))
