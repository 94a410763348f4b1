"""The search for the rank of a train and for its weights, along a path of warm starts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._tensors.cores import Cores, ranks_of

_STRIDE, _FINEST = 4, 1  # half decades
_MOST_MOVES = 12
_BISECTIONS = 8
_ROUNDS = 2


@dataclass(frozen=True)
class Point:
    """A fit on the path."""

    x: Cores
    lambdas: np.ndarray
    score: float  # the lower the better
    mean_square: float  # of the misfit
    penalties: np.ndarray  # the square of each, with its weight

    @property
    def rank(self) -> int:
        return max(ranks_of(self.x))


class Path(Protocol):
    max_rank: int
    count: int  # of the values that are fitted

    def first(self, scales: np.ndarray) -> Point:
        """At the rank from which more does not help. At these λ, each penalty is as large as L."""

    def fitted(self, rank: int, lambdas: np.ndarray, start: Cores) -> Point:
        """At most at this rank."""

    def grown(self, start: Point) -> Point:
        """With the same weights, and as much more rank as helps."""

    def is_better(self, point: Point, other: Point) -> bool:
        """By more than the fits can tell apart."""


def least_score(path: Path, scales: np.ndarray, *, is_one_weight: bool) -> Point:
    """The weights and the rank in turn, until the rank stays. Of fits that cannot be told apart,
    the simpler wins: the criterion is blind to what L hides, and that may be most of the error."""
    best, lines = path.first(scales), [np.ones(len(scales))]
    lines += [] if is_one_weight or len(scales) == 1 else list(np.eye(len(scales)))
    for stride in (_STRIDE, *[_FINEST] * _ROUNDS):
        before = best
        for line in lines:
            best = _along(path, best, line, stride)
        if stride == _FINEST and best is before:
            break
        rank, best = best.rank, _lowered(path, best)
        if best.rank == rank and path.is_better(best, before):
            best = grown if path.is_better(grown := path.grown(best), best) else best
        if best.rank == rank:
            break
    return best


def _along(path: Path, best: Point, line: np.ndarray, stride: int) -> Point:
    """A pattern search on the logarithms of the weights."""
    lambdas, points, at, least = best.lambdas, {0: best}, 0, best

    def tried(position: int) -> Point:
        if position not in points:
            own = lambdas * 10 ** (position / 2 * line)
            points[position] = path.fitted(best.rank, own, points[at].x)
        return points[position]

    def is_spent(higher: Point) -> bool:
        """Whether the penalties have vanished under their weights, so that more change nothing."""
        return higher.penalties @ line <= min(points[at].penalties @ line, higher.mean_square / 10)

    while stride >= _FINEST and len(points) <= _MOST_MOVES:
        higher = tried(at + stride)
        if path.is_better(higher, least) or not (path.is_better(least, higher) or is_spent(higher)):
            at += stride
        elif at <= 0 and path.is_better(tried(at - stride), points[at]):
            at -= stride
        else:
            stride //= 2
        least = min(least, points[at], key=lambda point: point.score)
    return points[at]


def _lowered(path: Path, best: Point) -> Point:
    least = best
    while best.rank > 1:
        lower = path.fitted(best.rank - 1 - best.rank // 12, best.lambdas, best.x)
        if path.is_better(least, lower):
            break
        best, least = lower, min(least, lower, key=lambda point: point.score)
    return best


def at_noise_level(path: Path, best: Point, variance: float) -> tuple[Point, bool]:
    """From the best score to the λ at which the misfit is that of the noise, and whether it is, as
    far as chance allows. The rank is raised only if no weight comes near enough."""
    chance = 3 * math.sqrt(2 / path.count) * variance
    point = _with_misfit(path, best, variance)
    for rank in ladder(best.rank, path.max_rank):
        if point.mean_square <= variance + chance:
            break
        point = _with_misfit(path, path.fitted(rank, best.lambdas, point.x), variance)
    return point, abs(point.mean_square - variance) <= chance


def _with_misfit(path: Path, point: Point, variance: float) -> Point:
    """A bracket by factors of ten, and bisection. It ends where a lower λ stops helping."""
    rank, is_under = point.rank, point.mean_square < variance
    for _ in range(_MOST_MOVES):
        other = path.fitted(rank, point.lambdas * (10 if is_under else 0.1), point.x)
        if (other.mean_square < variance) != is_under:
            break
        if not is_under and point.mean_square - other.mean_square < variance / path.count:
            return point
        point = other
    else:
        return point
    under, over = (point, other) if is_under else (other, point)
    for _ in range(_BISECTIONS):
        middle = path.fitted(rank, np.sqrt(under.lambdas) * np.sqrt(over.lambdas), under.x)
        under, over = (middle, over) if middle.mean_square < variance else (under, middle)
        if abs(middle.mean_square - variance) < 0.1 * variance / math.sqrt(path.count):
            break
    return middle


def ladder(rank: int, max_rank: int) -> Iterator[int]:
    """The ranks above this one, each about a third higher."""
    while rank < max_rank:
        yield (rank := min(rank + 1 + rank // 3, max_rank))
