"""Sketch and solve, then certify, and perhaps refine, on the original problem."""

from dataclasses import replace

import numpy as np

from .._backend.random import Gaussians
from .._backend.scaling import log_norm
from .._operator.kronecker import arrays_of
from .._operator.operator import Operator
from .._operator.reduction import Tensor
from .._operator.sketch import SRHT, sketched
from .._solvers.steps import Status
from .._tensors.cores import Cores, ranks_of
from .inputs import Inputs
from .problem import Problem, System, cores_of
from .run import Journal, Run
from .settings import Settings
from .stages import stages_for


def sketch_and_solve(
    inputs: Inputs,
    start: Cores | None,
    srht: SRHT,
    settings: Settings,
    journal: Journal,
    rng: np.random.Generator,
) -> tuple[Run, Status]:
    operator, rhs, damp = inputs.operator(), inputs.tensor(0), float(settings.damp)
    for array in arrays_of(rhs):
        log_norm(array, "F")
    small_operator, small_rhs = sketched(operator, rhs, srht.size, rng)
    small = Problem(System(small_operator, damp), small_rhs)
    run = Run(
        small, small.start(start), settings, journal, Gaussians(inputs.place, rng), "sketched "
    )
    status = run.iterate(stages_for(small, settings), settings.maxiter)

    x = cores_of(small.solution(run.best.x))
    if srht.refine or not _is_cheaper_unreduced(operator, rhs, x):
        problem = Problem(inputs.system(damp), rhs)
    else:
        problem = Problem(System(operator, damp, reduce=False), rhs)
    run = replace(run, problem=problem, best=problem.start(x), label="")
    if srht.refine and status not in (Status.STOPPED, Status.INTERRUPTED):
        status = run.iterate(stages_for(problem, settings), srht.refine)
        status = Status.SKETCHED if status is Status.MAXITER else status
    if status is Status.INTERRUPTED:
        return run, status
    if run.is_converged:
        return run, Status.CONVERGED
    return run, Status.SKETCHED if status is Status.CONVERGED else status


def _is_cheaper_unreduced(operator: Operator, rhs: Tensor, x: Cores) -> bool:
    """Whether one certificate on the tall factors costs less than reducing them."""
    if not isinstance(rhs, list):
        return False
    bonds = [a + operator.terms * b for a, b in zip(ranks_of(rhs), ranks_of(x))]
    bonds[0] = bonds[-1] = 1
    widths = [operator.terms * columns for columns in operator.columns]
    direct = (a * b * (8 * max(a, b) + 2 * w) for a, b, w in zip(bonds, bonds[1:], widths))
    return all(cost < width**2 for cost, width in zip(direct, widths))
