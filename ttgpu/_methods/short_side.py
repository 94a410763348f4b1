"""Conjugate gradients on (L Lᴴ + λ²) Z = F, for X = LᴴZ (Craig, 1955).

X stays in the range of Lᴴ, whatever the preconditioner is. So it has the least norm, and the
directions that only the damping holds, which make the long side slow, never enter.
"""

import functools
import math
from dataclasses import replace

from .._backend.arrays import Array, inner, read, real, reshape
from .._backend.dense.cg import conjugate_gradients
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.scaling import norm, relative
from .._certify.certificate import Certificate
from .._certify.condition import quick_estimate, quick_seconds
from .._certify.criteria import default_scale, wanted_error
from .._certify.evidence import Bounds, Evidence
from .._inverses.diagonal import jacobi
from .._operators.costs import product_entries
from .._operators.normal import Normal
from .._problem.problem import Problem
from .._transforms.prepared import Prepared, short_side
from .._transforms.whitening import whitened
from .protocol import MOST_STEPS, Attempt, Goal, Status, Step, Steps, stalled

_STEPS_A_DIGIT = 2  # an optimistic guess
_LEAST_DROP = 100  # times eps
_DIVERGED = 1e6  # times the first residual, which shows that F is not in the range


class ShortSide:
    title, limit = "CG on the short side", MOST_STEPS

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if isinstance(short := short_side(problem.prepared), str):
            return short
        if goal.cap_binds(problem):
            return "its iterates exceed max_rank"
        operator, place = problem.operator, problem.place
        held = Normal(short.operator).workspace + 8 * short.operator.unknowns
        needed = bounded(held + 2 * product_entries(operator)) * place.itemsize
        setup = (quick_seconds(problem.prepared) + quick_seconds(short)) / goal.solves
        return Cost(setup, _step_seconds(short), _STEPS_A_DIGIT * goal.digits(problem), needed)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        short, data = short_side(problem.prepared), problem.operator.parts[0]
        assert not isinstance(short, str)
        if not quick_estimate(short).is_unique:
            return None
        preconditioner, inverse = whitened(short), jacobi(short).scales ** 2
        F = reshape(problem.rhs.parts[0].row, *data.rows)
        rhs, size = reshape(preconditioner.adjoint_to_y(F), 1, -1), problem.rhs.norm

        def solution(z: Array) -> Array:
            return reshape(data.H.apply_dense(preconditioner.rows_to_x(z)), *data.columns)

        tolerance, work = goal.tolerance(problem), _step_seconds(short)
        evidence, first, last = Evidence(has_least_norm=True), None, None
        search = conjugate_gradients(
            preconditioner.normal.apply, lambda r: inverse * r, 0 * rhs, rhs
        )
        for step in search:
            scalars = [step.before, step.after, step.curvature, real(inner(step.x, rhs))]
            before, after, curvature, fitted = read(scalars)
            if not (
                curvature > 0
                and (drop := math.sqrt(after / (first := first or before))) < _DIVERGED
            ):
                break
            residual = math.hypot(drop * size, short.damp * math.sqrt(abs(fitted)))
            x = functools.cache(functools.partial(solution, step.x))
            last = Step("cg-short", x, work, drop / tolerance, residual, drop, evidence=evidence)
            yield last
            if drop >= tolerance:
                continue
            if not short.damp or drop < _LEAST_DROP * problem.place.eps:
                return last.attempt(Status.CONVERGED)
            bounds, missed = _bounds(problem, goal, x(), preconditioner.rows_to_x(step.x))
            if missed <= 1:
                return Attempt(x(), replace(evidence, bounds=bounds), Status.CONVERGED)
            if (tolerance := drop / (2 * missed)) < _LEAST_DROP * problem.place.eps:
                return last.attempt(Status.CONVERGED)  # The damping is too small to bound X.
        return stalled(last)


def _bounds(problem: Problem, goal: Goal, x: Array, z: Array) -> tuple[Bounds, float]:
    """With s the true residual of Z, the fit is within ‖s‖ of the best, and X within ‖s‖ / 2λ.
    Also the factor by which those miss the goal."""
    found, damp = Certificate(problem, x), problem.prepared.damp
    size = norm(found.r.parts[0].row - damp**2 * z)
    bounds, scale = Bounds(size, relative(size, 2 * damp * norm(x))), found.fitted
    scale = scale if goal.is_rtol_given else default_scale(problem, scale, found.residual, size)
    return bounds, max(map(relative, bounds, (goal.rtol * scale, wanted_error(goal.rtol))))


def _step_seconds(short: Prepared) -> float:
    operator = short.operator
    return Normal(operator).seconds + seconds(operator.place, 30, entries=8 * operator.unknowns)
