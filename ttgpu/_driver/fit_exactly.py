"""Samples that determine X are one tall least squares problem, which the planner solves."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.arrays import is_sparse, reshape, to_host
from .._backend.random import Gaussians
from .._backend.scaling import norm, relative
from .._backend.warning import warn
from .._methods.protocol import Status
from .._operators.design import design_entries, design_matrix
from .._operators.linear import operator_in
from .._tensors.forms import as_row
from .._tensors.train import TensorTrain
from .fit_doubts import doubts
from .inputs import Inputs
from .outcome import finished
from .plan import planned
from .result import ConvergenceWarning, Interrupted, Progress, Result
from .run import Run
from .sampled import Sampled
from .settings import Settings
from .watch import Watch

_COPIES = 5  # of the design matrix, as it is built, split and factorised


def may_determine(sampled: Sampled, settings: Settings) -> bool:
    """Whether there are enough samples for a dense X, and there is room for their rows."""
    if sampled.unknowns > len(sampled) or sampled.is_capped_by(settings):
        return False
    host = sampled.placement.home.host()
    entries = design_entries(operator_in(sampled.linear, host)) * len(sampled)
    return all(
        p.has_room(int(_COPIES * entries) * p.itemsize) for p in (host, sampled.placement.iteration)
    )


def fitted_exactly(
    sampled: Sampled,
    split: tuple[np.ndarray, np.ndarray],
    settings: Settings,
    rng: np.random.Generator,
) -> Result | None:
    """None if the samples leave X open."""
    if not may_determine(sampled, settings):
        return None
    host, shape, callback = (
        sampled.placement.home.host(),
        sampled.linear.input_shape,
        settings.callback,
    )
    design = design_matrix(operator_in(sampled.linear, host), sampled.rows, host.put(sampled.roots))
    if is_sparse(design) and not sampled.penalties and not abs(design).sum(axis=0).all():
        return None
    values = host.put(sampled.roots) * sampled.values
    penalties = [[[operator_in(penalty, host).sparse_matrix()]] for penalty in sampled.penalties]
    x0 = None if sampled.x0 is None else reshape(as_row(sampled.x0), -1)

    def run_on(chosen: Any, watch: Watch, own: Settings) -> Run:
        inputs = Inputs.checked(
            [[design[chosen]]], {"F": values[chosen]}, x0, None, None, penalties
        )
        inputs = replace(inputs, placement=sampled.placement)
        problem = inputs.problem(0, own.damp)
        run = planned(problem, own, Gaussians(problem.place, rng), inputs.start(None))
        run.iterate(watch.observe, own.maxiter)
        return run

    def folded(x: Any) -> TensorTrain:
        return TensorTrain.from_dense(reshape(x.full(), *shape))

    def told(progress: Progress) -> object:
        return callback and callback(replace(progress, _x=lambda: folded(progress.x)))

    own = replace(settings, max_rank=None, callback=callback and told)
    with contextlib.closing(Watch(own, sampled.placement)) as watch:
        run = run_on(slice(None), watch, own)
        is_ended = run.status not in (Status.STOPPED, Status.INTERRUPTED)
        if is_ended and not run.problem.is_trivial and run.best.estimator.has_kernel:
            return None
        try:
            result = finished(run, watch, own)
        except Interrupted as stop:
            raise Interrupted(replace(stop.result, x=folded(stop.result.x))) from None
    result = replace(result, x=folded(result.x))
    if not is_ended or _covers_all(sampled):
        return result

    fitted, held = split
    quiet = replace(own, callback=None, progress=False)
    check = run_on(fitted, Watch(quiet, sampled.placement), quiet)
    if check.status is Status.INTERRUPTED:
        raise Interrupted(result)
    x = to_host(check.problem.to_user(check.best.x).full())
    error = relative(norm(values[held] - design[held] @ x), norm(values[held]))
    of_mean, rtol = sampled.error_of_mean(fitted, held), settings.rtol_in(host)
    found = doubts(sampled, [], error, result.relative_residual, of_mean, rtol)
    where = (
        f"On {len(held):,} samples that a second solve held out, the relative error is {error:.2g}."
    )
    message = " ".join([result.message, where, *found.sentences])
    if found.sentences and rtol:
        warn(message, ConvergenceWarning)
    return replace(result, message=message, error_estimate=error)


def _covers_all(sampled: Sampled) -> bool:
    """Whether every entry of F has been seen."""
    entries = np.prod(sampled.linear.output_shape, dtype=float)
    is_possible = sampled.rows.ndim == 2 and entries <= len(sampled)
    return bool(is_possible and len(np.unique(sampled.rows, axis=0)) == entries)
