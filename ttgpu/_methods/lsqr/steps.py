"""LSQR's steps: what they report, and when they end."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._backend.arrays import Array, concat, reshape, to_host
from ..._certify.certificate import Certificate
from ..._certify.criteria import PapersRule
from ..._certify.evidence import Evidence
from ..._problem.problem import Problem, Solution
from ..protocol import Attempt, Goal, Status, Step, Steps
from .algorithm import LSQRIterate, Vector, lsqr
from .formats import Encoding

_FIRST_CHECK = 8.0
_CHECK_SPACING = 1.3  # Checks grow apart, so their share of the time stays small.
_PATIENCE = 3  # checks in a row without progress
_SPARE = 10  # Where F can be fitted X may have a low rank, which a spare digit lets it keep.


def lsqr_steps(
    problem: Problem, goal: Goal, encoding: Encoding, start: Certificate | None
) -> Iterator[Step]:
    """One for each iterate, until only roundoff is left to fit."""
    start = None if start is None or start.tensor is None else start
    x0 = None if start is None else encoding.vector(start.tensor)
    is_off_kernel = not start or start.evidence.has_least_norm
    has_least_norm = encoding.preconditioner.is_trivial and is_off_kernel
    first_normal = 1.0 if start is None else problem.relative_normal(start.normal)
    earlier, tolerance = 0 if start is None else start.evidence.steps, goal.tolerance(problem)
    iterates = lsqr(encoding.space, encoding.rhs, x0, first_normal)
    for number, iterate in enumerate(iterates, earlier + 1):
        residual = _number(_residual(iterate, encoding))
        normal, rank = _number(iterate.normal_drop), encoding.rank(iterate.x)
        yield Step(
            encoding.name,
            _solution(encoding, iterate.x),
            encoding.seconds(rank or 0),
            min(problem.relative_residual(residual), normal) / tolerance,
            residual,
            normal,
            rank,
            evidence=Evidence(has_least_norm=has_least_norm, steps=number * (rank is None)),
        )
        if not _number(iterate.is_live):
            return


def to_tolerance(problem: Problem, goal: Goal, steps: Iterator[Step]) -> Steps:
    """Until the recurrences, which are exact for dense iterates, meet the tolerance."""
    for step in steps:
        yield step
        can_fit = problem.relative_residual(step.residual or 0.0) < goal.rtol**0.5
        if goal.rtol and step.shortfall * (_SPARE if can_fit else 1) < 1:
            break
    return step.attempt(Status.CONVERGED)


def to_papers_rule(problem: Problem, goal: Goal, steps: Iterator[Step]) -> Steps:
    """Until the true ‖r‖ or ‖Lᴴr‖ meets the tolerance, or neither falls any more. They are taken
    when the recurrences meet it, and now and then for trains, whose recurrences drift unseen."""
    rule, best = PapersRule(goal.rtol and goal.tolerance(problem)), Certificate(problem, None)
    below, next_check, idle, promised_from = 1.0, _FIRST_CHECK, 0, problem.rhs.norm
    for number, step in enumerate(steps, 1):
        yield step
        is_due = step.rank is not None and number >= next_check
        if not goal.rtol or not (is_due or step.shortfall < below):
            continue
        found = Certificate(problem, step.solution(), step.evidence)
        if (shortfall := rule.shortfall(found)) <= 1:
            return step.attempt(Status.CONVERGED)
        # Even a slow fall is progress, if the recurrence has promised no more.
        fall, promised = best.residual - found.residual, promised_from - (step.residual or 0.0)
        has_fallen = fall > 0.02 * best.residual or fall > promised / 2 > 1e-6 * best.residual
        idle = 0 if has_fallen or shortfall < 0.9 * rule.shortfall(best) else idle + 1
        best, promised_from = found if rule.is_better(found, best) else best, step.residual or 0.0
        if idle == _PATIENCE:
            break
        below = (
            min(below, step.shortfall / min(2 * shortfall, 1e3)) if step.shortfall < 1 else below
        )
        next_check = _CHECK_SPACING * number if is_due else next_check
    found = Certificate(problem, step.solution(), step.evidence)
    best = found if best.x is None or rule.is_better(found, best) else best
    return Attempt(best.x, best.evidence, Status.STALLED)


def batch_steps(
    problems: Sequence[Problem], goal: Goal, encoding: Encoding, limit: int
) -> list[Steps]:
    """Dense LSQR on several right-hand sides at once: the steps each took to reach its goal.

    Only the last step of each has its own solution.
    """
    place, xp = problems[0].place, problems[0].place.xp
    # A little stricter than asked, so that few fail their check and need a solve of their own.
    aim = min(map(goal.tolerance, problems)) / 2 * bool(goal.rtol)
    residual_aim = place.as_real().put(np.array([[aim * each.rhs.norm] for each in problems]))

    kept, is_open, records = place.zeros(1, 1), residual_aim >= 0, []
    for iterate in itertools.islice(lsqr(encoding.space, encoding.rhs), limit):
        residual, normal = _residual(iterate, encoding), iterate.normal_drop
        records.append(concat([residual, normal, xp.astype(is_open, normal.dtype)], axis=1))
        kept = xp.where(is_open, iterate.x, kept)
        is_open = is_open & iterate.is_live & (residual >= residual_aim) & (normal >= aim)
        if not bool(xp.any(is_open)):
            break
    evidence = Evidence(has_least_norm=encoding.preconditioner.is_trivial, steps=len(records))

    def replayed(number: int, record: np.ndarray) -> Steps:
        x = _solution(encoding, reshape(kept[number, :], 1, -1))
        for r, normal, _ in record[record[:, 2] > 0].tolist():
            yield Step(encoding.name, x, residual=r, normal=normal, evidence=evidence)
        return Attempt(x(), evidence, Status.CONVERGED)

    return list(itertools.starmap(replayed, enumerate(to_host(xp.stack(records, axis=1)))))


def _residual(iterate: LSQRIterate, encoding: Encoding) -> Array:
    return abs(iterate.residual**2 - encoding.padding) ** 0.5


def _number(array: Array) -> float:
    return float(array[(0,) * array.ndim])


def _solution(encoding: Encoding, x: Vector) -> Callable[[], Solution]:
    return functools.cache(lambda: encoding.solution(x))
