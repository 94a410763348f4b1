"""LSQR's steps: when its estimates deserve a check against the truth, and when to give up."""

import functools
import itertools
from collections.abc import Callable, Generator, Sequence

import numpy as np

from ..._backend.arrays import Array, concat, reshape, to_host
from ..._certify.certificate import Certificate
from ..._problem.problem import Problem, Solution
from ..protocol import Aim, Claim, Goal, Step, Verdict
from .algorithm import LSQRIterate, Vector, lsqr
from .formats import Encoding

_FIRST_CHECK = 8.0
_CHECK_SPACING = 1.3  # Checks grow apart, so their share of the time stays small.
_SPARE = 10  # Where F can be fitted X may have a low rank, which a spare digit lets it keep.


def lsqr_steps(
    problem: Problem, goal: Goal, encoding: Encoding, start: Certificate | None, *, is_papers: bool
) -> Generator[Step | Claim, Verdict, Vector]:
    """Returns the last iterate. Under the paper's rule, its own estimates say when to stop."""
    start = None if start is None or start.tensor is None else start
    x0 = None if start is None else encoding.vector(start.tensor)
    has_least_norm = encoding.preconditioner.is_trivial and (
        not start or start.findings.has_least_norm
    )
    first_normal = 1.0 if start is None else problem.relative_normal(start.normal)
    earlier = 0 if start is None else start.findings.steps
    aim, next_check = Aim(problem, goal, 1.0), _FIRST_CHECK
    last_residual = problem.rhs.norm if start is None else start.residual

    for number, iterate in enumerate(lsqr(encoding.space, encoding.rhs, x0), 1):
        residual = _number(_residual(iterate, encoding))
        normal = _number(iterate.normal_drop) * first_normal
        estimate = min(problem.relative_residual(residual), normal)
        if not is_papers and problem.relative_residual(residual) < goal.rtol**0.5:
            estimate *= _SPARE
        solution, rank = _solution(encoding, iterate.x), encoding.rank(iterate.x)
        work, shortfall = encoding.seconds(rank or 0), estimate / aim.value
        yield Step(
            encoding.name,
            solution,
            work,
            shortfall,
            residual,
            normal,
            rank,
            has_least_norm=has_least_norm,
            steps=(earlier + number) * (rank is None),
        )
        # Truncation lets the recurrence drift without any sign, so it is also checked unasked.
        is_due = rank is not None and number >= next_check
        if goal.rtol and (estimate < aim.value or is_due):
            if aim.ends((yield Claim(solution())), estimate, last_residual - residual):
                break
            next_check, last_residual = _CHECK_SPACING * number if is_due else next_check, residual
        if not _number(iterate.is_live):
            break
    return iterate.x


def batch_steps(
    problems: Sequence[Problem], goal: Goal, encoding: Encoding, limit: int
) -> list[list[Step]]:
    """Dense LSQR on several right-hand sides at once: the steps each took to reach its goal.

    Only the last step of each has its own solution.
    """
    place, xp = problems[0].place, problems[0].place.xp
    # A little stricter than asked, so that few fail their check and need a solve of their own.
    aim = goal.rtol / 2
    residual_aim = place.as_real().put(np.array([[aim * each.rhs.norm] for each in problems]))

    kept, is_open, records = place.zeros(1, 1), residual_aim >= 0, []
    for iterate in itertools.islice(lsqr(encoding.space, encoding.rhs), limit):
        residual, normal = _residual(iterate, encoding), iterate.normal_drop
        records.append(concat([residual, normal, xp.astype(is_open, normal.dtype)], axis=1))
        kept = xp.where(is_open, iterate.x, kept)
        is_open = is_open & iterate.is_live & (residual >= residual_aim) & (normal >= aim)
        if not bool(xp.any(is_open)):
            break
    step = functools.partial(
        Step, encoding.name, has_least_norm=encoding.preconditioner.is_trivial, steps=len(records)
    )
    solutions = (_solution(encoding, reshape(kept[k, :], 1, -1)) for k in range(len(problems)))
    return [
        [step(x, residual=r, normal=normal) for r, normal, was_open in record.tolist() if was_open]
        for x, record in zip(solutions, to_host(xp.stack(records, axis=1)))
    ]


def _residual(iterate: LSQRIterate, encoding: Encoding) -> Array:
    return abs(iterate.residual**2 - encoding.padding) ** 0.5


def _number(array: Array) -> float:
    return float(array[(0,) * array.ndim])


def _solution(encoding: Encoding, x: Vector) -> Callable[[], Solution]:
    return functools.cache(lambda: encoding.solution(x))
