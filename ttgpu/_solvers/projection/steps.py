"""Galerkin projection (after Powell, Silvester and Simoncini, 2017; Kressner and Tobler, 2010).

Each step solves the equation on the bases, samples its residual, and adds to the bases a sparse
solve with the residual's leading directions.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..._backend.arrays import Array
from ..._operator.equation import Equation, RightHandSide
from ..._operator.nearby.gains import gains_of
from ..._operator.operator import Operator
from ..._problem.judges import BoundingJudge
from ..._tensors.cores import Cores, ranks_of
from ..._tensors.forms import transformed
from ..task import Patience, Status, Step, Steps, Task
from .forms import Form
from .small import least_rank, solved
from .subspace import Subspace

_LARGEST_BASIS, _TRIED_BASIS = 2048, 256  # Below the second, slow progress says little.
_INNER_SHARE = 0.4  # of the residual that a step is expected to leave, allowed to its small solve
_SLOW = 0.7  # A step that leaves more of the residual may have been held back by its small solve.
_IDLE_STEPS = 3  # So many steps that are slow together call for a check, and for closer shifts.
_FIRST_STEPS = 8  # in which a Galerkin residual may well rise
_UNUSED = 0.01  # of the residual: what dropping a direction from a basis may add to it
_CLAIMED, _FILLED = 0.8, 0.9  # of the goal: where to check, and how much truncation may use up


class _Record(NamedTuple):
    size: int  # of the largest basis
    inside: float  # the residual within the bases
    residual: float


def projection_steps(task: Task, pose: Callable[[Task], Form]) -> Steps:
    form = pose(task)
    subspace = Subspace(form.operator, form.rhs, form.start, task.gaussians)
    cores, size = form.start and subspace.restricted(form.start), RightHandSide(form.rhs).norm
    floor = 10 * task.problem.place.eps * size
    goal, patience = max(task.rtol * size, floor), Patience(task)

    history = [_Record(0, size, size)]
    while True:
        small = Equation(subspace.operator(), RightHandSide(subspace.restricted(form.rhs)))
        allowed = max(_allowed_inside(history), goal / 10)
        cores, inside = solved(small, cores, allowed, task)
        residuals = subspace.residuals(small.operator, small.rhs.tensor, cores)
        norms = subspace.norms_outside(residuals)
        outside, estimate = math.hypot(*norms), math.hypot(inside, *norms)
        history.append(_Record(subspace.size, inside, estimate))

        spare = math.sqrt(max((_FILLED * goal) ** 2 - outside**2, 0))
        solution = functools.cache(
            functools.partial(_x, form, subspace.columns, small, cores, spare)
        )
        # Until a sparse solve has been made, the bases know nothing of L's least gain.
        if has_grown := len(history) > 2:
            task.judge_by(functools.partial(_judge, task, form, small.operator))
        residual, normal = (None, estimate / size) if form.is_normal else (estimate, None)
        yield Step(solution, residual, normal, max(ranks_of(cores)))

        is_claimed = has_grown and estimate < _CLAIMED * goal
        is_too_slow, is_idle = _is_out_of_reach(history, goal, task), _is_idle(history)
        if is_claimed or is_too_slow or is_idle:
            shortfall = task.shortfall(task.offer(solution()))
            if task.is_done:
                return Status.CONVERGED
            if is_too_slow:
                return Status.RANK_LIMIT
            if patience.has_run_out():
                return Status.STALLED
            if is_claimed:
                goal = max(goal / min(1.5 * shortfall, 1e3), floor / 10)
        for basis in subspace.bases if is_idle else ():
            basis.shifts.narrow()
        if outside > inside / 2 or inside > allowed or not has_grown:
            least = max(min(record.residual for record in history), goal)
            unused = _UNUSED * least / (small.operator.typical_gain or math.inf)
            cores = subspace.renew(cores, residuals, norms, goal / 20, unused)


def _x(form: Form, bases: list[Array | None], small: Equation, cores: Cores, spare: float) -> Cores:
    return form.to_x(transformed(least_rank(small, cores, spare), bases))


def _judge(task: Task, form: Form, small: Operator) -> BoundingJudge:
    """The bases hold the directions of least gain, so the small operator has nearly L's."""
    gains = gains_of(small)
    if form.is_squared:
        gains = replace(gains, typical=gains.typical**0.5, least=gains.least**0.5)
    return BoundingJudge(task.problem, form.frame, gains)


def _allowed_inside(history: list[_Record]) -> float:
    """The tolerance of the projected solve. It tightens after a slow step, since an error within
    the bases causes a residual several times as large outside them."""
    before, last = history[max(len(history) - 2, 0)], history[-1]
    rate = last.residual / before.residual if before.residual else 1.0
    allowed = _INNER_SHARE * min(max(rate, 0.03), 0.5) * min(last.residual, history[0].residual)
    return min(allowed, max(last.inside, allowed / 10) / 3) if rate > _SLOW else allowed


def _is_idle(history: list[_Record]) -> bool:
    if len(history) <= _FIRST_STEPS:
        return False
    return history[-1].residual >= _SLOW * history[-1 - _IDLE_STEPS].residual


def _is_out_of_reach(history: list[_Record], goal: float, task: Task) -> bool:
    """Whether the goal needs too large a basis, at the rate since its size last doubled."""
    last = history[-1]
    if last.size < _TRIED_BASIS or last.residual <= goal:
        return False
    # Bases of over half the rows gain nothing over dense factors.
    largest = min(_LARGEST_BASIS, max(task.problem.operator.columns) // 2)
    before = [record for record in history if 2 * record.size <= last.size][-1]
    decay = math.log(before.residual / last.residual) / (last.size - before.size)
    return 2 * decay * (largest - last.size) < math.log(last.residual / goal)
