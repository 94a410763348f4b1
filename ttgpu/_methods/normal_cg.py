"""Conjugate gradients on the normal equations, for a dense X. No vector is larger than X."""

import functools
import math
from collections.abc import Callable, Sequence

from .._backend.arrays import Array, inner, read, real, reshape
from .._backend.caching import cached
from .._backend.dense.cg import conjugate_gradients
from .._backend.forecast import Cost, Forecast, seconds
from .._backend.scaling import norm
from .._certify.certificate import Certificate, cheapest_estimator
from .._certify.criteria import default_scale, tolerated_error, wanted_error
from .._certify.estimators import Estimator
from .._certify.evidence import Evidence
from .._certify.ritz import (
    Lanczos,
    RitzEstimator,
    is_plainly_regular,
    least_by_probe,
    ritz_error,
)
from .._inverses.inverse import Inverse
from .._inverses.separable import separable_normal, separable_normal_cost
from .._operators.normal import Normal
from .._problem.problem import Problem
from .._tensors.forms import as_row
from .._transforms.prepared import Prepared, short_side
from .lsqr.method import DenseLSQR, dense_bytes
from .protocol import MOST_STEPS, Attempt, Goal, Status, Step, Steps, stalled

# Guesses: where the preconditioner holds all of L, and where it lacks weights or a large mode.
_STEPS_A_DIGIT, _STEPS_WITHOUT = 2.5, 6
_MARGIN = 0.8  # of the tolerance
_LEAST_PROBE = 30  # steps


class NormalCG:
    title, limit = "CG on the normal equations", MOST_STEPS

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        prepared, operator = problem.prepared, problem.operator
        if prepared.is_square or operator.is_wide or goal.has_kernel:
            return "it is for least squares with one minimiser"
        if not isinstance(short_side(prepared), str):
            return "the short side is better conditioned"
        if goal.cap_binds(problem):
            return "its iterates exceed max_rank"
        if operator.is_matrix_free:
            return "a factor is known only by its products"
        is_whole = not operator.is_weighted and not any(
            mode.is_large and not mode.is_diagonal for mode in operator.all_modes
        )
        own = separable_normal_cost(prepared)
        steps = (_STEPS_A_DIGIT if is_whole else _STEPS_WITHOUT) * goal.digits(problem)

        def refined() -> Cost:
            needed = own.bytes + dense_bytes(problem)
            return Cost(own.setup / goal.solves, _step_seconds(prepared), steps, needed)

        return Cost(own.setup / goal.solves, own.step, steps, own.bytes, refined)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        """Each step lowers the squared residual by a known gain."""
        if (inverse := separable_normal(problem.prepared)) is None:
            return None
        image, gradient = problem.equation.image, start.r.gradient
        x = 0 * image if start.tensor is None else as_row(start.tensor)
        fitted, square = float(real(inner(x, image + gradient))), start.residual**2
        shape, work = problem.operator.columns, _step_seconds(problem.prepared)
        lanczos, least, first, last = Lanczos(), 1.0, None, None
        for step in conjugate_gradients(
            Normal(problem.operator).apply, inverse.solve_normal, x, gradient
        ):
            before, curvature, after = read([step.before, step.curvature, step.after])
            if not (curvature > 0 and before > 0 and after >= 0):
                break
            lanczos.extend(before, curvature, after)
            gain, first = before * (before / curvature), first or before
            fitted, square = fitted + gain, square - gain
            left, residual = math.sqrt(after), math.sqrt(max(square, after))
            allowed = _MARGIN * _tolerance(problem, goal, abs(fitted) ** 0.5, residual, left)
            if (shortfall := left / math.sqrt(least) / allowed) <= 1:
                least = lanczos.least
                error = ritz_error(inverse, left, least, norm(step.x))
                wanted = _MARGIN * wanted_error(goal.rtol)
                shortfall = max(left / math.sqrt(least) / allowed, error / (wanted or math.inf))
            solution = functools.partial(reshape, step.x, *shape)
            drop = math.sqrt(after / first) if start.tensor is None else None
            yield (last := Step("cg-normal", solution, work, shortfall, residual, drop))
            if shortfall <= 1 or after < problem.place.eps**2 * first:
                estimator = _estimator(problem, goal, inverse, lanczos, step.x, step.residual)
                return Attempt(solution(), Evidence(estimator), Status.CONVERGED)
        return stalled(last)

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        """LSQR has the same iterates, and scalars for each right-hand side."""
        return DenseLSQR(is_preconditioned=True).batch(problems, goal, limit)


def _tolerance(problem: Problem, goal: Goal, fit: float, residual: float, left: float) -> float:
    """For the distance from the best fit, of which `left` is the estimate."""
    scale = default_scale(problem, fit, residual, left) if not goal.is_rtol_given else fit
    return max(goal.rtol * scale, 2 * problem.place.eps * fit) or math.inf


def _estimator(
    problem: Problem, goal: Goal, inverse: Inverse, lanczos: Lanczos, x: Array, gradient: Array
) -> Callable[[], Estimator]:
    """F may lack L's weakest directions. The damping or the factors can rule them out. Only
    otherwise are they sought by a probe, and if that fails, as for any other method."""
    prepared, least, steps = problem.prepared, lanczos.least, len(lanczos)
    tolerated = goal.share(problem) * tolerated_error(goal.rtol)
    is_held = norm(gradient) <= tolerated * prepared.damp**2 * norm(x)

    @functools.cache
    def estimator() -> Estimator:
        if is_held or is_plainly_regular(prepared):
            return RitzEstimator(problem, inverse, least)
        if not (probed := _probed(prepared)):
            probed += filter(None, [least_by_probe(prepared, inverse, 3 * steps + _LEAST_PROBE)])
        if probed:
            return RitzEstimator(problem, inverse, min(least, *probed))
        return cheapest_estimator(problem).after(steps, has_least_norm=False)

    return estimator


@cached
def _probed(prepared: Prepared) -> list[float]:
    """The least Ritz value of a probe, for later solves."""
    return []


def _step_seconds(prepared: Prepared) -> float:
    operator = prepared.operator
    vectors = seconds(operator.place, 20, entries=8 * operator.unknowns)
    return Normal(operator).seconds + separable_normal_cost(prepared).step + vectors
