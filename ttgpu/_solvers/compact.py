"""From a dense solution to the train of least rank that is as good."""

import math
from collections.abc import Iterator

from .._backend.arrays import Array, reshape
from .._backend.linalg import triangle
from .._backend.place import Place
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._operator.nearby.frame import Frame
from .._tensors.cores import Cores, contracted, full_ranks, ranks_of
from .._tensors.truncation import Accuracy, decomposed, trimmed
from .task import Task

_MARGINS = (1e-1, 1e-3, 1e-5)  # of the truncations tried, below rtol
_ALWAYS_TRIED = 2**12  # entries


def dense_solution(task: Task, frame: Frame, y: Array) -> Cores | Array:
    """Y as an X that max_rank allows."""
    return frame.to_x(decomposed(y, Accuracy(0.0, task.max_rank)) if task.cap_binds else y)


def offer_compact(task: Task, frame: Frame, y: Array) -> None:
    """Y is truncated, not X: in its frame the norm is near that of the fit."""
    x, changes = frame.to_x(y), []
    for cores in map(frame.to_x, _truncations(task, y)):
        change = norm(contracted(cores) - x) / (norm(x) or 1.0)
        is_close = change <= max(task.rtol, 20 * task.problem.place.eps)
        if is_close and task.fits(found := task.certified(cores)):
            task.best, task.unchecked = found, None
            break
        changes.append((change, cores))
    else:
        task.offer(dense_solution(task, frame, y) if task.cap_binds else x)
    # If Y has a low rank and an error, the coarsest truncation has cut only the error.
    if changes and task.rtol and changes[0][0] <= 10 * task.best.error:
        task.offer(changes[0][1])


def _truncations(task: Task, y: Array) -> Iterator[Cores]:
    """Ever finer. The first is so coarse that it suits only a Y of exactly low rank."""
    floor = 10 * task.problem.place.eps
    tolerances = [max(tol, floor) for tol in (task.rtol**0.5, *(m * task.rtol for m in _MARGINS))]
    if not task.wants_least_rank:
        return
    if not (task.cap_binds or _may_have_low_rank(y, max(task.rtol / 2, floor))):
        return
    exact, last = decomposed(y, Accuracy(tolerances[-1] / 2)), None
    for tol in tolerances:
        cores = trimmed(exact, Accuracy(tol).share(y.ndim - 1, y), task.max_rank, by_gram=False)
        if list(ranks_of(cores)) == full_ranks(y.shape):
            return
        if ranks_of(cores) != last:
            yield cores
        last = ranks_of(cores)


def _may_have_low_rank(y: Array, tol: float) -> bool:
    """False if the widest bond needs over half its full rank, which spares an SVD."""
    ranks = full_ranks(y.shape)
    if math.prod(y.shape) <= _ALWAYS_TRIED or max(ranks) < 8:
        return True
    matrix = reshape(y, math.prod(y.shape[: ranks.index(max(ranks))]), -1)
    matrix = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.mT
    rank = matrix.shape[0] // 2
    columns = matrix[:, :: max(matrix.shape[1] // (4 * rank), 1)]
    upper = triangle(columns @ fixed_noise(Place.of(y), columns.shape[1], rank))
    return float(abs(upper[-1, -1])) <= tol * norm(y)
