"""LSQR on a task: when its estimates deserve a check against the truth, and when to give up."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from ..._backend.arrays import Array, concat, reshape, to_host
from ..._problem.problem import Solution
from ..compact import offer_compact
from ..task import PaperTask, Patience, Status, Step, Steps, Task
from .algorithm import Iterate, Vector, lsqr
from .formats import Encoding, dense_encoding, truncated_encoding
from .options import LSQR

MOST_STEPS = 10_000
_FIRST_CHECK = 8.0
_CHECK_SPACING = 1.3  # Checks grow apart, so their share of the time stays small.
_SPARE = 10  # Where F can be fitted X may have a low rank, which a spare digit lets it keep.
_FIRST_FORECAST = 256  # steps


def lsqr_steps(task: Task, options: LSQR, *, by_gram: bool = False) -> Steps:
    is_exact, is_named = options.format == "dense", isinstance(task, PaperTask)
    if is_exact:
        encoding = dense_encoding([task], options, by_gram=by_gram)
    else:
        encoding = truncated_encoding(task, options)
    x0 = None if task.best.tensor is None else encoding.vector(task.best.tensor)
    task.has_least_norm = encoding.frame.is_trivial and (x0 is None or task.has_least_norm)
    first_normal, goal = _first_normal(task), task.rtol
    patience, forecast = Patience(task), _Forecast(task)
    next_check, last_residual = _FIRST_CHECK, task.best.residual

    for number, iterate in enumerate(lsqr(encoding.space, encoding.rhs, x0), 1):
        residual = _number(_residual(iterate, encoding))
        normal = _number(iterate.normal_drop) * first_normal
        step = Step(_solution(encoding, iterate.x), residual, normal, encoding.rank(iterate.x))
        yield step
        estimate = min(task.problem.relative_residual(residual), normal)
        if not is_named and task.problem.relative_residual(residual) < task.rtol**0.5:
            estimate *= _SPARE
        # Truncation lets the recurrence drift without any sign, so it is also checked unasked.
        is_due = not is_exact and task.rtol > 0 and number >= next_check
        if estimate < goal or is_due or forecast.is_due(number):
            shortfall = task.shortfall(task.offer(step.solution()))
            if task.is_done or patience.has_run_out(last_residual - residual):
                break
            if forecast.is_due(number) and forecast.is_hopeless(number):
                break
            if estimate < goal:
                goal = goal / 4 if is_named else estimate / min(2 * shortfall, 1e3)
            next_check, last_residual = _CHECK_SPACING * number if is_due else next_check, residual
        if not _number(iterate.is_live):
            break
    if is_exact and not is_named:
        offer_compact(task, encoding.frame, encoding.dense(iterate.x))
    return Status.STALLED


class _Forecast:
    """Checks the true norms each time the steps have doubled, and extrapolates their fall."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._missing: list[float] = []  # binary digits, at each doubling

    def is_due(self, number: int) -> bool:
        is_doubled = number >= _FIRST_FORECAST and number.bit_count() == 1
        return is_doubled and self._task.rtol > 0 and not isinstance(self._task, PaperTask)

    def is_hopeless(self, number: int) -> bool:
        self._missing.append(math.log2(self._task.shortfall(self._task.best)))
        if len(self._missing) < 3:
            return False
        oldest, older, missing = self._missing[-3:]
        # At a steady rate each doubling gains twice the last. An ill-posed problem gains the same.
        growth = 2 if older - missing > 1.3 * (oldest - older) else 1.3
        doublings = range(1, int(math.log2(MOST_STEPS / number)) + 2)
        return (older - missing) * sum(growth**k for k in doublings) < missing


def batch_steps(tasks: list[Task], options: LSQR, limit: int, *, by_gram: bool) -> list[list[Step]]:
    """Dense LSQR on several right-hand sides at once: the steps each took to reach its goal.

    Only the last step of each has its own solution.
    """
    place = tasks[0].problem.place
    xp, encoding = place.xp, dense_encoding(tasks, options, by_gram=by_gram)
    # A little stricter than asked, so that few fail their check and need a solve of their own.
    goal = tasks[0].rtol / 2
    residual_goal = place.as_real().put(np.array([[goal * t.problem.rhs.norm] for t in tasks]))

    kept, is_open, records = place.zeros(1, 1), residual_goal >= 0, []
    for iterate in itertools.islice(lsqr(encoding.space, encoding.rhs), limit):
        residual, normal = _residual(iterate, encoding), iterate.normal_drop
        records.append(concat([residual, normal, xp.astype(is_open, normal.dtype)], axis=1))
        kept = xp.where(is_open, iterate.x, kept)
        is_open = is_open & iterate.is_live & (residual >= residual_goal) & (normal >= goal)
        if not bool(xp.any(is_open)):
            break
    return [
        [
            Step(_solution(encoding, reshape(kept[row, :], 1, -1)), residual, normal)
            for residual, normal, was_open in record.tolist()
            if was_open
        ]
        for row, record in enumerate(to_host(xp.stack(records, axis=1)))
    ]


def _first_normal(task: Task) -> float:
    return 1.0 if task.best.x is None else task.problem.relative_normal(task.best.normal)


def _residual(iterate: Iterate, encoding: Encoding) -> Array:
    return abs(iterate.residual**2 - encoding.padding) ** 0.5


def _number(array: Array) -> float:
    return float(array[(0,) * array.ndim])


def _solution(encoding: Encoding, x: Vector) -> Callable[[], Solution]:
    return functools.cache(lambda: encoding.solution(x))
