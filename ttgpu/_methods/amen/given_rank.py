"""The best train of a given rank, for one right-hand side or several: which descent comes next,
and when they end."""

import collections
from collections.abc import Hashable, Iterator, Sequence

from ..._backend.place import Place
from ..._backend.scaling import headroom, log2
from ..._certify.certificate import Certificate
from ..._certify.evidence import Evidence
from ..._tensors.cores import core_shapes, ranks_of
from ..._tensors.truncation import Accuracy
from ..protocol import Attempt, Goal, Status, Step, Steps
from .cohort import Cohort
from .descent import Descent
from .sweep import sweep_seconds
from .system import System, cold_starts, joined

_FIRST_RANK = 32  # A higher cap is approached by doubling, since X may need far less.
_IN_SINGLE = 0.7  # of the time of a sweep, below which it pays to add one in double


def given_rank_steps(system: System, goal: Goal, start: Certificate, *, is_reduced: bool) -> Steps:
    """Unless the problem `is_reduced`, a true residual is too long to form, so they end if its
    square has cancelled."""
    if start.tensor is None:
        descents = _from_zero([system], goal, is_reduced=is_reduced)
    else:
        ranks = ranks_of(start.tensor) if isinstance(start.tensor, list) else ()
        rank = _first_rank(system, goal, 2 * max(ranks, default=0))
        y = system.warm_start(start.tensor, Accuracy(0.0, rank))
        descents = {0: Descent(system, goal, y, rank, _places(system, rank)[-1])}
    events = _descend(descents, goal, is_reduced=is_reduced)
    return (yield from _own(event for _, event in events))


def given_rank_batch(systems: Sequence[System], goal: Goal, limit: int) -> list[Steps]:
    """The same from zero, all at once, on problems that are not reduced."""
    events: list[list[Step | Attempt]] = [[] for _ in systems]
    descents = _from_zero(systems, goal, is_reduced=False)
    for k, event in _descend(descents, goal, is_reduced=False):
        events[k].append(event)
        if len(events[k]) > limit:
            descents.pop(k, None)
    return list(map(_own, map(iter, events)))


def _own(events: Iterator[Step | Attempt]) -> Steps:
    for event in events:
        if isinstance(event, Attempt):
            return event
        yield event
    return None


def _from_zero(systems: Sequence[System], goal: Goal, *, is_reduced: bool) -> dict[int, Descent]:
    """For each that has a start. Beside an F that is not reduced, the fit may be too small for its
    squares."""
    rank, sites = _first_rank(systems[0], goal), joined(systems)
    for place in _places(systems[0], min(2 * rank, goal.max_rank or rank)):
        starts = cold_starts(sites.moved(place), Accuracy(0.0, rank), goal.gaussians)
        has_room = is_reduced and place == systems[0].problem.place
        descents = {
            k: Descent(system, goal, y, rank, place)
            for k, (system, (y, size)) in enumerate(zip(systems, starts))
            if size and (has_room or log2(size) > -headroom(y[0]))
        }
        if len(descents) == len(systems):
            break
    return descents


def _first_rank(system: System, goal: Goal, least: int = 0) -> int:
    guess = min(2 * system.least_rank, _FIRST_RANK) if system.least_rank > 1 else _FIRST_RANK
    return min(goal.max_rank or 0, max(guess, least))


def _places(system: System, rank: int) -> list[Place]:
    """That of the problem, after one in single precision if the device's rates favour that."""
    place, shapes = system.problem.place, core_shapes(system.problem.operator.columns, rank)
    bond = max(site.blocks.bonds[1] for site in system.sites.forth)
    single, double = (sweep_seconds(own, shapes, bond, 3) for own in (place.as_single(), place))
    return [place.as_single(), place] if single < _IN_SINGLE * double else [place]


def _descend(
    descents: dict[int, Descent], goal: Goal, *, is_reduced: bool
) -> Iterator[tuple[int, Step | Attempt]]:
    """The steps of each, and its end. One that is taken from `descents` goes no further.

    The largest group sweeps next. A smaller one that faces the other way then joins it."""
    groups = collections.defaultdict[Hashable, dict[int, Descent]](dict)
    for k, descent in descents.items():
        groups[descent.likeness][k] = descent
    while groups:
        members = groups.pop(max(groups, key=lambda likeness: len(groups[likeness])))
        cohort = _cohort_of(list(members.values()), goal)
        results = cohort.sweep(goal.spare)
        for k, descent in members.items():
            after: Descent | Attempt = descent
            if step := descent.step(cohort, results[descent.system]):
                yield k, step
                if k not in descents:
                    continue
                after = _after(descent, goal, is_reduced=is_reduced)
            if isinstance(after, Descent):
                after.extrapolate_if_slow()
                groups[after.likeness][k] = descents[k] = after
            else:
                del descents[k]  # It holds the arrays of its whole cohort.
                yield k, after


def _cohort_of(members: list[Descent], goal: Goal) -> Cohort:
    first, sources = members[0], collections.defaultdict(list)
    for member in members:
        if member.cohort:
            sources[member.cohort].append(member.system)
    if sources:
        return Cohort.gathered(sources)
    systems, starts = [own.system for own in members], [own.start for own in members]
    return Cohort.of(systems, starts, first.rank, first.solver, first.place, goal.gaussians)


def _after(descent: Descent, goal: Goal, *, is_reduced: bool) -> Descent | Attempt:
    """The descent that takes the next sweep, or the end."""
    cap, system = goal.max_rank or 0, descent.system
    if descent.rank < cap and (descent.is_held_by_rank or descent.is_slowed_by_rank):
        rank = min(2 * descent.rank, cap)
        return descent.renewed(rank, _places(system, rank)[0 if descent.suits_single else -1])
    if descent.is_coarse:
        return descent.refined() if descent.is_held_by_precision else descent
    if descent.is_held_by_rank and descent.residual is None:
        if not is_reduced:
            return descent.attempt(Status.STALLED)
        descent.residual = descent.last.residual
    if descent.is_stationary:
        return descent.attempt(Status.RANK_LIMIT, is_stationary=True)
    if descent.has_idle_rank:
        return descent.renewed(descent.rank, descent.place)
    if not descent.has_arrived:
        return descent
    y = descent.without_spare_rank()
    is_at_minimum = is_reduced and descent.is_idle and max(ranks_of(y)) == cap
    if is_at_minimum and descent.last.residual > descent.tolerance:
        return descent.attempt(Status.RANK_LIMIT, is_stationary=True)
    status = Status.STALLED if descent.is_idle else Status.CONVERGED
    return Attempt(system.variables.to_x(y), Evidence(), status)
