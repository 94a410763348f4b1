"""The steps of a sketched solve: before the run, and after it."""

import functools
from dataclasses import replace

import numpy as np

from .._backend.scaling import log_norm
from .._certify.condition import ConditionEstimate, full_estimate
from .._certify.estimators import BoundingEstimator, Estimator
from .._methods.protocol import Status
from .._operators.operator import Operator
from .._problem.problem import Problem
from .._tensors.cores import Cores, ranks_of
from .._tensors.forms import Tensor, arrays_of
from .._tensors.tucker import Tucker, train_of
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared, Reduced, prepare
from .._transforms.sketch import SRHT, sketched
from .inputs import Inputs
from .plan import planned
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
    """The X of a run on the sketch, certified and perhaps refined on the original problem."""
    small, operator, rhs = first.problem, inputs.operator, inputs.tensor(0)
    x = small.to_user(first.best.x)
    cores = train_of(x) if isinstance(x, Tucker) else x.cores
    may_stay_tall = not srht.refine and small.place == operator.place
    if may_stay_tall and _is_cheaper_unreduced(operator, rhs, cores):
        problem = Problem(
            prepare(Reduced(operator, skip=True), small.prepared.objective), rhs, inputs.targets
        )
        estimator = functools.cache(functools.partial(_by_sketch, problem, small.prepared))
    else:
        problem, estimator = Problem(inputs.prepared(settings.damp), rhs, inputs.targets), None
    run = planned(problem, first.schedule.goal.afresh(), settings.method, cores, estimator)
    run.status = status = first.status
    if srht.refine and status not in (Status.STOPPED, Status.INTERRUPTED):
        run.iterate(watch.observe, srht.refine)
        run.status = Status.SKETCHED if run.status is Status.MAXITER else run.status
    elif status is not Status.INTERRUPTED and run.criterion.is_converged(run.best):
        run.status = Status.CONVERGED
    elif status is Status.CONVERGED:
        run.status = Status.SKETCHED
    return run


def _by_sketch(problem: Problem, sketch: Prepared) -> Estimator:
    """A sketch has nearly the singular values of the operator."""
    preconditioner, spectrum, *_ = full_estimate(sketch)
    scale = 2.0 ** (sketch.exponent - problem.prepared.exponent)
    spectrum = replace(spectrum, typical=scale * spectrum.typical, least=scale * spectrum.least)
    return BoundingEstimator(
        problem,
        ConditionEstimate(Preconditioner(problem.operator, preconditioner.changes), spectrum),
    )


def _is_cheaper_unreduced(operator: Operator, rhs: Tensor, x: Cores) -> bool:
    """Whether one certificate on the tall factors costs less than reducing them."""
    if not isinstance(rhs, list):
        return False
    bonds = [a + operator.terms * b for a, b in zip(ranks_of(rhs), ranks_of(x))]
    bonds[0] = bonds[-1] = 1
    widths = [operator.terms * columns for columns in operator.columns]
    direct = (a * b * (8 * max(a, b) + 2 * w) for a, b, w in zip(bonds, bonds[1:], widths))
    return all(cost < width**2 for cost, width in zip(direct, widths))
