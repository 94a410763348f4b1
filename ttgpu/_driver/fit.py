"""The solve for samples: exact where they determine X, and otherwise by sweeps."""

import contextlib
import functools
import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import reshape
from .._backend.dense.contract import contract
from .._backend.place import Place
from .._backend.random import Gaussians
from .._backend.scaling import norm, relative
from .._fitting.data import Data
from .._fitting.factors import ModeBasis, bases_of, changed
from .._fitting.penalty import CorePenalty
from .._fitting.search import Fit, Search
from .._fitting.smoothing import smoothed_bases
from .._methods.protocol import Status
from .._operators.linear import cores_of
from .._operators.train_matrix import TensorTrainMatrix
from .._tensors.cores import Cores, ranks_of
from .._tensors.forms import as_cores, norm_of
from .._tensors.train import TensorTrain
from .._tensors.truncation import Accuracy, decomposed
from .fit_doubts import doubts
from .fit_exactly import fitted_exactly
from .inputs import start_of
from .penalties import CheckedPenalty
from .result import ConvergenceWarning, Result
from .sampled import Sampled
from .settings import Settings
from .steps import followed
from .watch import Norms, Watch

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
        with contextlib.closing(Watch(settings, sampled.placement)) as watch:
            return _by_sweeps(sampled, split, settings, watch, rng)


@dataclass(frozen=True)
class _Units:
    """The sweeps see values and weights of unit size, and X in the variables of `bases`."""

    bases: list[ModeBasis]
    value: float
    root: float

    @classmethod
    def of(cls, sampled: Sampled, place: Place) -> "_Units":
        is_scattered = sampled.rows.ndim == 1
        root = norm(sampled.roots) / math.sqrt(len(sampled))
        value = norm(sampled.roots / root * sampled.values) / math.sqrt(len(sampled))
        return cls(bases_of(sampled.linear, place, is_scattered=is_scattered), value or 1.0, root)

    def to_x(self, y: Cores) -> TensorTrain:
        first, *others = (changed(basis.to_x, core) for basis, core in zip(self.bases, y))
        return TensorTrain([self.value * first, *others], copy=False)

    def to_y(self, x: Cores) -> Cores:
        first, *others = (changed(basis.to_y, core) for basis, core in zip(self.bases, x))
        return [first / self.value, *others]

    def penalty(self, cores: Cores, target: Cores | None) -> tuple[Cores, Cores | None]:
        first, *others = (basis.in_y(core) for basis, core in zip(self.bases, cores))
        target = target and [target[0] / (self.root * self.value), *target[1:]]
        return [first / self.root, *others], target


def _as_trains(penalty: CheckedPenalty, place: Place) -> tuple[Cores, Cores | None]:
    """Its operator and its target, with the weights in them."""
    cores, target = cores_of(penalty.linear, place), penalty.rhs(place)
    if (weights := penalty.weights) is not None:
        roots = [place.put(own)[None, :, None] for own in weights.roots]
        if weights.rest is not None:
            rest = decomposed(place.put(weights.rest), Accuracy(place.eps))
            roots = [core * own for core, own in zip(rest, roots)]
        cores = [
            reshape(contract("anb,pnmq->apnmbq", w, c), w.shape[0] * c.shape[0], *c.shape[1:3], -1)
            for w, c in zip(roots, cores)
        ]
    return cores, None if target is None else as_cores(target)


def _norm_at(x: TensorTrain, cores: Cores, target: Cores | None) -> float:
    image = TensorTrainMatrix(cores, copy=False) @ x
    return (image - TensorTrain(target, copy=False) if target else image).norm()


def _by_sweeps(
    sampled: Sampled,
    split: tuple[np.ndarray, np.ndarray],
    settings: Settings,
    watch: Watch,
    rng: np.random.Generator,
) -> Result:
    given = place = sampled.placement.iteration
    if sampled.penalties or settings.damp:
        place = given.as_double()  # In whitened modes, a penalty passes the range of single.
    units = _Units.of(sampled, place)
    roots, gaussians = sampled.roots / units.root, Gaussians(place, rng)
    trains = [_as_trains(penalty, place) for penalty in sampled.penalties]
    if settings.damp:
        first, *others = (place.eye(basis.size)[None, :, :, None] for basis in units.bases)
        trains.append(([settings.damp * first, *others], None))
    in_y = [units.penalty(*each) for each in trains]
    bases = smoothed_bases(units.bases, [cores for cores, _ in in_y], len(sampled), place)
    penalties = [CorePenalty.of(*each, bases, len(sampled)) for each in in_y]
    data = Data(bases, sampled.rows, roots * sampled.values / units.value, roots, place)
    max_rank, rtol = settings.max_rank or _DEFAULT_MAX_RANK, settings.rtol_in(given)
    x0 = start_of(sampled.x0, place, max_rank)
    search = Search(data, penalties, split, x0 and units.to_y(x0), max_rank, gaussians)

    def ends(step: Fit) -> Status | None:
        iterate, rank = functools.partial(units.to_x, step.cores), max(ranks_of(step.cores))
        is_stopped = watch.record(_METHOD, step.error / search.size, None, rank, iterate)
        return Status.STOPPED if is_stopped else None

    most = _MOST_SWEEPS if settings.maxiter is None else settings.maxiter
    _, status = followed(search.steps(rtol, most), ends)
    status = status or (Status.CONVERGED if search.has_settled else Status.MAXITER)

    cores, error = search.best.cores, search.best.error / search.size
    x = TensorTrain((place.put(given.put(core)) for core in units.to_x(cores).cores), copy=False)
    unit = units.root * units.value
    misfit, norms = (
        unit * math.sqrt(len(data)) * data.error(cores),
        [_norm_at(x, *each) for each in trains],
    )
    whole = math.hypot(
        unit * norm(data.values), *(norm_of(target) for _, target in trains if target)
    )
    residual = math.hypot(misfit, *norms)
    are_free = [basis.blocks is None and not sampled.penalties for basis in units.bases]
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
