"""Samples that determine X are one tall least squares problem, which the planner solves."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.arrays import reshape, to_host
from .._backend.dense.cg import conjugate_gradients
from .._backend.forecast import bounded, seconds
from .._backend.scaling import norm, relative
from .._certify.certificate import Certificate
from .._methods.protocol import Status
from .._operators.design import design_entries
from .._operators.linear import operator_in
from .._operators.operator import Operator
from .._tensors.forms import as_cores
from .._tensors.train import TensorTrain
from .._transforms.unused import count_of_used
from .fit_doubts import uselessness
from .flat import Flat, by_variables
from .outcome import finished
from .pipeline import Pipeline
from .resorts import from_double, is_in_doubt
from .result import Interrupted, Progress, Result
from .run import Run
from .sampled import Sampled, Split
from .settings import Settings
from .watch import Watch

_COPIES = 5  # of the design matrix, as it is built, split and factorised
_DIGITS, _STEPS_LEFT_OUT = 1e-4, 30  # of the error on the samples that are held out
_VECTORS = 30  # of the size of X
_CALLS_OF_SWEEPS = 5000  # for each mode, in a whole fit
_UNBOUND = 1e-4  # of X and of the residual: what a cut to a max_rank that does not bind may change


def may_determine(sampled: Sampled, settings: Settings) -> bool:
    """Whether samples, penalties and damping are enough for a dense X, and there is room for it."""
    host = sampled.placement.home.host()
    if not _has_room(sampled, _VECTORS * sampled.unknowns):
        return False
    if sampled.is_capped_by(settings) and (settings.method == "direct" or not _is_quick(sampled)):
        return False
    data = operator_in(sampled.linear, host)
    penalties = [operator_in(penalty.linear, host) for penalty in sampled.penalties]
    rows = sampled.count + sum(penalty.equations for penalty in penalties)
    if not settings.damp and rows < count_of_used(data):
        return False
    if (
        sampled.is_completed
        and settings.method != "direct"
        and _is_completion(sampled, [data, *penalties])
    ):
        return False
    return _has_room(sampled, flat_entries(sampled))


def flat_entries(sampled: Sampled) -> float:
    """What it takes to solve for a dense X."""
    entries = sum(design_entries(own) for own, _ in by_variables(sampled, sampled.linear))
    entries *= len(sampled)
    for penalty in sampled.penalties:
        parts = by_variables(sampled, penalty.linear)
        entries += sum(design_entries(own) * own.equations for own, _ in parts)
    return _COPIES * entries + _VECTORS * sampled.unknowns


def _is_quick(sampled: Sampled) -> bool:
    """Beside sweeps, so that it is worth finding out whether max_rank binds at all."""
    host, unknowns = sampled.placement.home.host(), sampled.unknowns
    exact = seconds(host, multiplications=unknowns**2 * (len(sampled) + unknowns))
    return exact < seconds(host, _CALLS_OF_SWEEPS * len(sampled.linear.input_shape))


def _has_room(sampled: Sampled, entries: float) -> bool:
    places = sampled.placement.home.host(), sampled.placement.iteration
    return all(place.has_room(bounded(entries) * place.itemsize) for place in places)


def _is_completion(sampled: Sampled, operators: list[Operator]) -> bool:
    """Whether whole parts of X have no sample, and nothing ties them to the rest. The minimiser is
    zero there, and only a low rank can fill them in."""
    if any(penalty.target is not None for penalty in sampled.penalties):
        return False
    modes = zip(*(operator.modes[: sampled.variables] for operator in operators))
    apart = [j for j, own in enumerate(modes) if all(mode.is_diagonal for mode in own)]
    if sampled.rows.ndim == 1 or not apart:
        return False
    parts = math.prod(sampled.linear.input_shape[j] for j in apart)
    return parts > len(sampled) or len(np.unique(sampled.rows[:, apart], axis=0)) < parts


def fitted_exactly(
    sampled: Sampled,
    split: Split,
    settings: Settings,
    rng: np.random.Generator,
) -> Result | None:
    """None if the samples are too few, and leave X open. Where they are enough, a kernel is one of
    the model, and X has the least norm."""
    if not may_determine(sampled, settings):
        return None
    host = sampled.placement.home.host()
    shape = sampled.linear.input_shape
    callback = settings.callback
    flat = Flat.of(sampled)

    def run_on(chosen: Any, own: Settings) -> tuple[Run, Watch]:
        return next(Pipeline(own, rng).runs(flat.inputs(chosen).for_plan(own)))

    def folded(x: Any) -> TensorTrain:
        return TensorTrain(as_cores(reshape(x.full(), *shape)))

    def told(progress: Progress) -> object:
        return callback and callback(replace(progress, _x=lambda: folded(progress.x)))

    is_capped = sampled.is_capped_by(settings)  # Then this is a trial, which nobody watches.
    own = replace(settings, max_rank=None, callback=None if is_capped else callback and told)
    run, watch = run_on(slice(None), own)
    if (single := run.problem.place).is_single and is_in_doubt(run):
        double = Flat.of(replace(sampled, placement=sampled.placement.in_double()))
        inputs = double.inputs(slice(None)).for_plan(own)
        run = from_double(run, next(Pipeline(own, rng).runs(inputs, watch))[0], single)
    is_ended = run.status not in (Status.STOPPED, Status.INTERRUPTED)
    are_few = sampled.count < count_of_used(operator_in(sampled.linear, host))
    if is_ended and are_few and not run.problem.is_trivial and not run.is_unique:
        return None
    cut = _cut_to_rank(run, shape, settings.max_rank) if is_capped else None
    if is_capped and cut is None:
        return None
    try:
        result = finished(run, watch, own)
    except Interrupted as stop:
        raise Interrupted(replace(stop.result, x=folded(stop.result.x))) from None
    result = replace(result, x=folded(result.x) if cut is None else watch.placement.delivered(cut))
    if not is_ended or _covers_all(sampled):
        return result

    fitted, held = split
    linear, values = flat.linear(held), flat.values[held].ravel()

    def misfit(x: Any) -> np.ndarray:
        return flat.weighted(held, values - linear.matvec(to_host(x.full())))

    if (missed := _left_out(run, flat, held, misfit(result.x))) is None:
        check, _ = run_on(fitted, replace(own, callback=None, progress=False))
        if check.status is Status.INTERRUPTED:
            raise Interrupted(result)
        missed = misfit(check.problem.to_user(check.best.x))
    error = relative(norm(missed), norm(flat.weighted(held, values)))
    useless = uselessness(error, sampled.error_of_mean(fitted, held), settings.rtol_in(host))
    where = (
        f"On {len(held):,} samples that a second solve held out, the relative error is {error:.2g}."
    )
    # X is the minimiser whatever that shows of the model, so there is nothing to warn of.
    message = " ".join([result.message, where, *useless])
    return replace(result, message=message, error_estimate=error)


def _cut_to_rank(run: Run, shape: tuple[int, ...], max_rank: int | None) -> TensorTrain | None:
    """The minimiser within max_rank, which the run then certifies. None if that cap binds."""
    problem, exact = run.problem, run.best
    if run.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if run.status is not Status.CONVERGED or exact.tensor is None or not run.is_unique:
        return None
    x = reshape(problem.to_user(exact.x).full(), *shape)
    cut = TensorTrain.from_dense(x, problem.place.eps**0.75, max_rank)
    found = Certificate(
        problem,
        problem.from_user(as_cores(reshape(cut.full(), *problem.prepared.reduced.given.columns))),
        replace(exact.evidence, bounds=None),
    )
    before, after = (math.hypot(each.residual, problem.outside) for each in (exact, found))
    allowed = _UNBOUND * before + run.criterion.rtol * problem.rhs.norm
    if norm(cut.full() - x) > _UNBOUND * norm(x) or after > before + allowed:
        return None
    run.best = found
    return cut


def _left_out(run: Run, flat: Flat, held: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
    """What a solve without these rows would miss of them: (I − H)⁻¹ r, for their block H of the hat
    matrix. None if there is no inverse at hand, or if X hangs on them so much that this is slow."""
    if run.problem.is_trivial or (solve := run.best.estimator.solve_normal) is None:
        return None
    place, linear = run.problem.place, flat.linear(held)

    def apply(z: np.ndarray) -> np.ndarray:
        gradient = place.put(linear.rmatvec(flat.weighted(held, z)))
        return z - flat.weighted(held, linear.matvec(to_host(solve(gradient[None, :]))))

    steps = conjugate_gradients(apply, lambda r: r, 0 * residual, residual)
    aim = _DIGITS * norm(residual)
    met = (
        step.x
        for step in itertools.islice(steps, _STEPS_LEFT_OUT)
        if norm(step.residual, strict=False) <= aim
    )
    return next(met, None)


def _covers_all(sampled: Sampled) -> bool:
    """Whether every entry of F has been seen."""
    entries = np.prod(sampled.linear.output_shape[: sampled.variables], dtype=float)
    is_possible = sampled.rows.ndim == 2 and entries <= len(sampled)
    return bool(is_possible and len(np.unique(sampled.rows, axis=0)) == entries)
