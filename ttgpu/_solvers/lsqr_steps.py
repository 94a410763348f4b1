"""LSQR on a task: when its estimates deserve a check against the truth."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from .._backend.arrays import Array, concat, to_host
from .formats import Encoding, Preconditioner, dense_encoding, truncated_encoding
from .lsqr import Iterate, Vector, lsqr
from .options import LSQR
from .steps import Solution, Status, Step, Steps, Task

_FIRST_CHECK = 8.0
_CHECK_SPACING = 1.3  # Checks grow apart, so their share of the time stays small.


def lsqr_steps(task: Task, options: LSQR, *, by_gram: bool = False) -> Steps:
    preconditioner = Preconditioner(task.operator, options.preconditioner)
    is_exact = options.format == "dense"
    if is_exact:
        encoding = dense_encoding(
            preconditioner.operator, [task.rhs], task.max_rank, by_gram=by_gram
        )
    else:
        encoding = truncated_encoding(preconditioner.operator, task, options)
    x0 = None if task.x0 is None else encoding.vector(preconditioner.to_y(task.x0))

    strictness, next_check = 1.0, _FIRST_CHECK
    for number, iterate in enumerate(lsqr(encoding.space, encoding.rhs, x0), 1):
        residual = _number(_residual(iterate, encoding))
        normal = _number(iterate.normal_drop) * task.start.normal
        is_claimed = (
            residual < strictness * task.goal.residual or normal < strictness * task.goal.normal
        )
        # Truncation lets the recurrence drift without any sign, so it is also checked unasked.
        is_due = not is_exact and task.goal.normal > 0 and number >= next_check
        solution = _solution(encoding, preconditioner, iterate.x)
        yield Step(solution, residual, normal, encoding.rank(iterate.x), is_claimed or is_due)
        if not _number(iterate.is_live):
            break
        strictness /= 4 if is_claimed else 1
        next_check = _CHECK_SPACING * number if is_due else next_check
    return Status.STALLED


def batch_steps(tasks: list[Task], options: LSQR, limit: int, *, by_gram: bool) -> list[list[Step]]:
    """Dense LSQR on several right-hand sides at once: the steps each took to reach its goal.

    Only the last step of each has its own solution.
    """
    place = tasks[0].operator.place
    xp = place.xp
    preconditioner = Preconditioner(tasks[0].operator, options.preconditioner)
    rhs = [task.rhs for task in tasks]
    encoding = dense_encoding(preconditioner.operator, rhs, tasks[0].max_rank, by_gram=by_gram)
    # A little stricter than asked, so that few fail their check and need a solve of their own.
    columns = [[task.goal.residual / 2, task.goal.normal / 2, task.start.normal] for task in tasks]
    table = place.as_real().put(np.array(columns))
    residual_goal, normal_goal, first_normal = (table[:, k : k + 1] for k in range(3))

    kept, is_open, records = place.zeros(1, 1), first_normal >= 0, []
    for iterate in itertools.islice(lsqr(encoding.space, encoding.rhs), limit):
        residual, normal = _residual(iterate, encoding), iterate.normal_drop * first_normal
        records.append(concat([residual, normal, xp.astype(is_open, normal.dtype)], axis=1))
        kept = xp.where(is_open, iterate.x, kept)
        is_open = is_open & iterate.is_live & (residual >= residual_goal) & (normal >= normal_goal)
        if not bool(xp.any(is_open)):
            break
    return [
        [
            Step(_solution(encoding, preconditioner, kept[row, :]), residual, normal, None, False)
            for residual, normal, was_open in record.tolist()
            if was_open
        ]
        for row, record in enumerate(to_host(xp.stack(records, axis=1)))
    ]


def _residual(iterate: Iterate, encoding: Encoding) -> Array:
    return abs(iterate.residual**2 - encoding.padding) ** 0.5


def _number(array: Array) -> float:
    return float(array[(0,) * array.ndim])


def _solution(
    encoding: Encoding, preconditioner: Preconditioner, x: Vector
) -> Callable[[], Solution]:
    return functools.cache(lambda: preconditioner.to_x(encoding.solution(x)))
