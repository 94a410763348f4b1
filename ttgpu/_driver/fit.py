"""The solve for samples: exact where they determine X, and otherwise by sweeps."""

import contextlib
import functools
import math

import numpy as np

from .._backend.scaling import norm, relative
from .._fitting.sweep import Fit
from .._methods.protocol import Status
from .._tensors.cores import ranks_of
from .._tensors.forms import norm_of
from .._tensors.train import TensorTrain
from .fit_doubts import doubts
from .fit_exactly import fitted_exactly
from .inputs import start_of
from .result import ConvergenceWarning, Result
from .sampled import Sampled, Split
from .settings import Settings
from .steps import followed
from .watch import Norms, Watch
from .whitened_samples import WhitenedSamples, train_penalties

_MOST_SWEEPS, _DEFAULT_MAX_RANK = 400, 32
_METHOD = "als"
_LOW_RANK = "It is a fit of low rank, and not the exact minimiser."


def fit(sampled: Sampled, settings: Settings, rng: np.random.Generator) -> Result:
    split = sampled.split(rng)
    with sampled.placement.scope():
        if (result := fitted_exactly(sampled, split, settings, rng)) is not None:
            return result
        if settings.method == "direct":
            raise ValueError(
                f"These {len(sampled):,} samples do not determine the {sampled.unknowns:,} entries "
                "of X within max_rank and the memory there is. Use method='auto'."
            )
        return by_sweeps(sampled, split, settings, rng)


def by_sweeps(
    sampled: Sampled,
    split: Split,
    settings: Settings,
    rng: np.random.Generator,
    *,
    is_tuned: bool = False,
) -> Result:
    """If x0 `is_tuned` on this split, only the last sweeps on all the samples remain."""
    given = place = sampled.placement.iteration
    if sampled.penalties or settings.damp:
        place = given.as_double()  # In whitened modes, a penalty passes the range of single.
    whitened = WhitenedSamples.of(sampled, place)
    trains = train_penalties(sampled.penalties, settings.damp, sampled.linear.input_shape, place)
    max_rank, rtol = settings.max_rank or _DEFAULT_MAX_RANK, settings.rtol_in(given)
    search = whitened.search(trains, split, start_of(sampled.x0, place, max_rank), max_rank, rng)

    watch = Watch(settings, sampled.placement)

    def ends(step: Fit) -> Status | None:
        iterate, rank = functools.partial(whitened.to_x, step.cores), max(ranks_of(step.cores))
        is_stopped = watch.record(_METHOD, step.error / search.size, None, rank, iterate)
        return Status.STOPPED if is_stopped else None

    most = _MOST_SWEEPS if settings.maxiter is None else settings.maxiter
    with contextlib.closing(watch):
        _, status = followed(search.final_steps() if is_tuned else search.steps(rtol, most), ends)
    status = status or (Status.CONVERGED if search.has_settled else Status.MAXITER)

    cores, error = search.best.cores, search.best.error / search.size
    x = TensorTrain((place.put(given.put(core)) for core in whitened.to_x(cores).cores), copy=False)
    unit, data = whitened.unit, whitened.data
    misfit = unit * math.sqrt(len(data)) * data.error(cores)
    norms = [each.norm_at(x) for each in trains]
    whole = math.hypot(unit * norm(data.values), *(norm_of(p.target) for p in trains if p.target))
    residual = math.hypot(misfit, *norms)
    are_free = [basis.blocks is None and not sampled.penalties for basis in data.bases]
    of_mean, met = search.error_of_mean / search.size, search.best.residual / search.size
    found = doubts(sampled, are_free, error, met, of_mean, rtol)
    status = Status.STALLED if status is Status.CONVERGED and found.is_useless else status
    is_doubtful = rtol and (found.sentences or status is not Status.CONVERGED)
    return watch.result(
        x,
        status,
        " ".join([_ending(status, error, len(split[1])), _LOW_RANK, *found.sentences]),
        Norms(residual, relative(residual, whole), misfit, tuple(norms[: len(sampled.penalties)])),
        error,
        ConvergenceWarning if is_doubtful else None,
    )


def _ending(status: Status, error: float, held: int) -> str:
    where = f"a relative error of {error:.2g} on the {held:,} samples that were held out"
    match status:
        case Status.CONVERGED | Status.STALLED:
            return f"The fit has settled at {where}."
        case Status.MAXITER:
            return f"Ran out of sweeps at {where}. Raise maxiter or rtol."
        case _:
            return f"Was {status.value} at {where}."
