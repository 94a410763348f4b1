"""Fits of a train at one rank and one set of weights after another, with their scores."""

import collections
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from .._backend.random import generator
from .._backend.scaling import norm
from .._driver.figures import figures_of
from .._driver.inputs import Inputs
from .._driver.penalties import CheckedPenalty
from .._driver.pipeline import Pipeline
from .._driver.result import Deferred, Progress
from .._driver.sampled import Sampled
from .._driver.settings import Settings, default_rtol
from .._driver.whitened_samples import TrainPenalty, WhitenedSamples, train_penalties
from .._fitting.search import Search
from .._fitting.sweep import Fit
from .._methods.protocol import Status
from .._operators.linear import operator_in
from .._operators.operator import Operator
from .._operators.train_operator import operator_of
from .._tensors.cores import Cores, full_ranks
from .._tensors.forms import norm_of, stored_entries
from .._tensors.train import TensorTrain
from .._transforms.prepared import Objective, Prepared, Reduced, prepare
from .._transforms.rewrites import row_scaled
from .linearised import Linearised
from .ranks import Point, ladder

# A rank finds the strongest direction of the noise, which gains twice what its parameters would.
_INFLATION = 2  # of the degrees of freedom
_FIRST_RANK = 6
_MOST_SWEEPS, _SWEEPS_A_FIT = 400, 6  # The next fit on the path goes on from the last.
_FIRST_WEIGHT = 1e-3  # of that at which a penalty is as large as the data's operator
_ROUNDOFF = 10  # by which a fit on a grid may miss its tolerance, and one to samples must beat it


def weighed(given: Inputs | Sampled, lambdas: np.ndarray) -> tuple[list[CheckedPenalty], float]:
    """The penalties, and the damping."""
    penalties = list(map(CheckedPenalty.times, given.penalties, lambdas))
    return penalties, 0.0 if penalties else math.sqrt(lambdas[0])


def settings_at(damp: float, rank: int | None = None) -> Settings:
    return Settings("auto", None, None, rank, damp, None, False)


def count_of(given: Inputs | Sampled) -> int:
    """Of the values that have weight."""
    if isinstance(given, Sampled):
        return given.count
    weights = given.shared_weights
    return math.prod(given.linear.output_shape) if weights is None else weights.count


def prepared_at(given: Inputs | Sampled, lambdas: np.ndarray) -> Prepared:
    """As `Linearised` takes it."""
    penalties, damp = weighed(given, lambdas)
    if isinstance(given, Inputs):
        return replace(given, penalties=penalties).prepared(damp, is_put_off=True)
    place = given.placement.iteration
    operators = [
        operator_of(TrainPenalty.of(own, place).cores) if own.weights else own.operator(place)
        for own in penalties
    ]
    return prepare(Reduced(data_operator(given), is_put_off=True), Objective(damp, operators))


def data_operator(given: Inputs | Sampled) -> Operator:
    """For samples, one whose Gram matrix theirs would be if the modes were independent."""
    if isinstance(given, Inputs):
        return given.operator
    place = given.placement.iteration
    first, *others = (place.ones(rows) / math.sqrt(rows) for rows in given.linear.output_shape)
    return row_scaled(operator_in(given.linear, place), [first * norm(given.all_roots), *others])


class TrainPath:
    _tie: float  # the share of a score that the fits leave uncertain

    def __init__(self, given: Inputs | Sampled, max_rank: int, seed: int) -> None:
        self._given, self._seed, self._place = given, seed, given.placement.iteration
        shape = given.linear.input_shape
        self.max_rank, self.count = min(max_rank, max(full_ranks(shape))), count_of(given)
        self.visited: list[list[float]] = []  # the rank, the score and the weights of each fit
        self.on_fit: Callable[[], object] = lambda: None
        self._floor = 0.0  # of the scores, below which they are roundoff

    def is_better(self, point: Point, other: Point) -> bool:
        return point.score < (1 - self._tie) * other.score - self._floor

    def _norms(self, x: TensorTrain, lambdas: np.ndarray) -> list[float]:
        """Of the penalties, with these weights."""
        penalties, damp = weighed(self._given, lambdas)
        norms = [TrainPenalty.of(penalty, self._place).norm_at(x) for penalty in penalties]
        return norms or [damp * x.norm()]

    def _gcv(self, mean_square: float, edf: float) -> float:
        return mean_square / max(1 - edf / self.count, 1 / self.count) ** (2 * _INFLATION)

    def _point(
        self, x: Cores, lambdas: np.ndarray, mean_square: float, score: float, norms: list[float]
    ) -> Point:
        point = Point(x, lambdas, score, mean_square, np.square(norms))
        self.visited.append([point.rank, score, *lambdas])
        self.on_fit()
        return point


class GridPath(TrainPath):
    """By GCV. One rank caps all bonds."""

    _given: Inputs
    _tie = 3e-5

    def fitted(self, rank: int, lambdas: np.ndarray, start: Cores) -> Point:
        penalties, damp = weighed(self._given, lambdas)
        x, whole, edf = self._solved(penalties, damp, rank, start)
        norms = self._norms(x, lambdas)
        mean_square = max(whole**2 - sum(np.square(norms)), 0.0) / self.count
        return self._point(x.cores, lambdas, mean_square, self._gcv(mean_square, edf), norms)

    def first(self, scales: np.ndarray) -> Point:
        """An ill-posed fit has penalties of any size, so theirs are taken from a damped one."""
        rank = min(_FIRST_RANK, self.max_rank)
        x, whole, edf = self._solved([], self._given.operator.typical_value, rank, None)
        size = norm_of(self._given.tensor(0))
        self._floor = (_ROUNDOFF * default_rtol(self._place) * size) ** 2 / self.count
        lambdas = _evident(scales, whole**2 / self.count, edf, np.square(self._norms(x, scales)))
        return self.grown(self.fitted(rank, lambdas, x.cores))

    def grown(self, start: Point) -> Point:
        for rank in ladder(start.rank, self.max_rank):
            if not self.is_better(higher := self.fitted(rank, start.lambdas, start.x), start):
                break
            start = higher
        return start

    def _solved(
        self, penalties: list[CheckedPenalty], damp: float, rank: int, start: Cores | None
    ) -> tuple[TensorTrain, float, float]:
        """X, the root of its objective, and about its degrees of freedom."""
        inputs = replace(self._given, penalties=penalties, starts=[start])
        settings = replace(settings_at(damp, rank), callback=_has_swept_enough)
        run, _ = next(Pipeline(settings, generator(self._seed)).runs(inputs))
        if run.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        x, problem = cast(TensorTrain, run.problem.to_user(run.best.x)), run.problem
        edf = Linearised(problem.prepared, x.cores).rough_edf()
        whole = figures_of(run).norms.residual_norm
        return x, whole.compute() if isinstance(whole, Deferred) else whole, edf


class SamplePath(TrainPath):
    """By the error on the samples that are held out, or by GCV on the others. The sweeps find the
    rank of each bond."""

    _given: Sampled
    _tie = 1e-3

    def __init__(self, given: Sampled, max_rank: int, seed: int, *, is_by_gcv: bool) -> None:
        super().__init__(given, max_rank, seed)
        self._whitened, self._is_by_gcv = WhitenedSamples.of(given, self._place), is_by_gcv
        self._split = given.split(generator(seed))
        self.count = int(np.count_nonzero(given.all_roots[self._split[0]]))
        self._rtol = default_rtol(given.placement.home)
        self._floor = (self._rtol * self._whitened.unit / _ROUNDOFF) ** 2

    def fitted(self, rank: int, lambdas: np.ndarray, start: Cores) -> Point:
        return self._scored(rank, lambdas, start, Search.settled)

    def first(self, scales: np.ndarray) -> Point:
        found = self._scored(self.max_rank, _FIRST_WEIGHT * scales, None, self._searched)
        edf = min(stored_entries(found.x), self.count)
        lambdas = _evident(found.lambdas, found.score, edf, found.penalties)
        evident = self.fitted(found.rank, lambdas, found.x)
        return found if self.is_better(found, evident) else evident

    def grown(self, start: Point) -> Point:
        return self._scored(self.max_rank, start.lambdas, start.x, self._searched)

    def _searched(self, search: Search) -> Fit:
        collections.deque(itertools.islice(search.trials(self._rtol), _MOST_SWEEPS), 0)
        return search.best

    def _scored(
        self, rank: int, lambdas: np.ndarray, start: Cores | None, sweeps: Callable[[Search], Fit]
    ) -> Point:
        given, whitened, rng = self._given, self._whitened, generator(self._seed)
        penalties = train_penalties(*weighed(given, lambdas), given.linear.input_shape, self._place)
        fit = sweeps(whitened.search(penalties, self._split, start, rank, rng))
        x = whitened.to_x(fit.cores)
        of_entry = whitened.unit**2 * given.values.size / given.count
        mean_square, score = of_entry * fit.residual**2, of_entry * fit.error**2
        if self._is_by_gcv:
            edf = Linearised(prepared_at(given, lambdas), x.cores).rough_edf()
            score = self._gcv(mean_square, edf)
        return self._point(x.cores, lambdas, mean_square, score, self._norms(x, lambdas))


def _has_swept_enough(progress: Progress) -> bool:
    return progress.method == "amen" and progress.iteration >= _SWEEPS_A_FIT


def _evident(lambdas: np.ndarray, variance: float, edf: float, squares: np.ndarray) -> np.ndarray:
    """MacKay's (1992) update. The squares are those of the penalties with these weights."""
    with np.errstate(all="ignore"):
        factors = variance * edf / len(squares) / squares
    return lambdas * np.where((factors > 0) & (factors < math.inf), factors, 1.0)
