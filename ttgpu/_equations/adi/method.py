"""Low-rank ADI as an iterative method. It needs no definite operator, only separate spectra."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._backend.forecast import Cost, Forecast, seconds
from ..._certify.certificate import Certificate
from ..._certify.estimators import Estimator, bounded_by
from ..._certify.evidence import Evidence
from ..._inverses.shifted import shifted_mode
from ..._methods.protocol import Goal, Status, Step, Steps, stalled
from ..._problem.problem import Problem
from ..._tensors.cores import Cores, ranks_of
from .iteration import Factors, Iteration
from .probe import has_cancelling_eigenvalues
from .shifts import WINDOW, Shifts
from .sides import SylvesterEquation, coupling, equation_of, sign_of_spectrum

_ROUNDS_A_DIGIT, _STEPS_A_ROUND, _NEW_SHIFTS = 1.3, 3, 0.4  # optimistic guesses
_ITERATED, _TRUNCATED = 0.6, 0.45  # shares of the tolerance, which add up about in their squares
_BLOWN_UP = 1e6  # times F: the spectra are not apart
_MOVE = 1.01  # by which a singular shift is moved


class ADI:
    title, limit = "low-rank ADI", 1000

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        operator = problem.operator
        if not problem.prepared.is_square or not operator.is_sum or len(operator.columns) != 2:
            return "it is for a square system with two modes"
        if not operator.has_large_mode or operator.is_opaque or problem.rhs.is_dense:
            return "it needs a large sparse mode, and F of low rank"
        least = seconds(problem.place.host(), 1500, entries=1000 * sum(operator.columns))
        return Cost(least, refined=functools.partial(self._cost, problem, goal))

    def _cost(self, problem: Problem, goal: Goal) -> Forecast:
        if coupling(problem) is None:
            return "it needs two matrices in each mode"
        pair = {
            shifted_mode(problem.prepared, j)[1]: n for j, n in enumerate(problem.operator.rows)
        }
        rank = max(ranks_of(problem.rhs.tensor))
        rounds = _ROUNDS_A_DIGIT * (goal.digits(problem) + goal.head_start)  # It starts from zero.
        lus, rows = [shifted.cost(is_complex=False) for shifted in pair], sum(pair.values())
        solves = sum(_NEW_SHIFTS * lu.setup + rank * lu.step for lu in lus) * _STEPS_A_ROUND
        width = int(rank * _STEPS_A_ROUND * rounds)
        dense = _dense_seconds(problem, rows, width / 2, width / rounds)
        needed = 2 * sum(lu.bytes for lu in lus) + 10 * rows * width * problem.place.itemsize
        return Cost(0.0, solves + dense, rounds, needed)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        equation, size = equation_of(problem), problem.rhs.norm
        iteration = Iteration(equation, keep=goal.is_repeated)
        shifts = Shifts(
            equation, sign_of_spectrum(problem, equation), _worth_reusing(problem, equation)
        )
        rows, lus = sum(len(s.rest) for s in equation.sides), {s.shifted for s in equation.sides}
        aim, count, step = goal.tolerance(problem) * size, 0, None
        while True:
            before, width = sum(lu.seconds for lu in lus), iteration.width
            with np.errstate(all="ignore"):  # A residual that blows up ends it.
                for pair in shifts.round():
                    moved = _MOVE * pair[0], _MOVE * pair[1]
                    if not (iteration.step(pair) or iteration.step(moved)):
                        return stalled(step)
                    count, residual = count + 1, iteration.residual
                    if not _ITERATED * aim < residual < _BLOWN_UP * size:
                        break
            if not residual < _BLOWN_UP * size:
                return stalled(step)
            factors = functools.cache(
                functools.partial(iteration.factors, count, _TRUNCATED * aim, goal.max_rank)
            )
            work = _dense_seconds(problem, rows, iteration.width, iteration.width - width)
            estimator = functools.cache(functools.partial(_estimator, problem, factors, shifts))
            step = Step(
                "adi",
                functools.partial(_cores, problem, factors),
                work + sum(lu.seconds for lu in lus) - before,
                residual / (_ITERATED * aim),
                residual=residual,
                rank=iteration.width,
                evidence=Evidence(estimator, is_regular=True),
            )
            yield step
            if residual <= _ITERATED * aim:
                is_capped = factors().left.shape[1] == goal.max_rank
                return step.attempt(Status.STALLED if is_capped else Status.CONVERGED)
            if iteration.width > min(problem.operator.columns):
                return step.attempt(Status.RANK_LIMIT)
            problem.place.host().require(8 * rows * iteration.width, "ADI's factors", "Raise rtol")


def _cores(problem: Problem, factors: Callable[[], Factors]) -> Cores:
    left, right, _ = factors()
    return [problem.place.put(left[None, ...]), problem.place.put(right.T[..., None])]


def _estimator(problem: Problem, factors: Callable[[], Factors], shifts: Shifts) -> Estimator:
    """L has a kernel if each term holds a matrix with a zero column, the same one in each mode."""
    table, modes = coupling(problem), [shifted_mode(problem.prepared, j)[0] for j in (0, 1)]
    assert table is not None
    are_singular = [mode.have_zero_column for mode in modes]
    pairs = ((p, q) for p in (0, 1) for q in (0, 1) if are_singular[0][p] and are_singular[1][q])
    has_kernel = any(not table[1 - p, 1 - q] for p, q in pairs)
    has_kernel = has_kernel or has_cancelling_eigenvalues(problem, shifts)
    return bounded_by(problem, factors().least, has_kernel=has_kernel)


def _worth_reusing(problem: Problem, equation: SylvesterEquation) -> float:
    """What an old shift may leave, to be as quick as a new one, which gains a digit."""
    side, rank = equation.left, len(equation.core)
    lu = side.shifted.cost(is_complex=False)
    step = rank * lu.step + _dense_seconds(problem, len(side.rest), 30 * rank, rank) / 2
    return math.pow(10, -step / (step + lu.setup))


def _dense_seconds(problem: Problem, rows: int, width: float, new: float) -> float:
    """Of a round that adds so many columns, with their share of the truncation and its check."""
    products = rows * (4 * WINDOW**2 + 12 * width * new) + 30 * width**2 * new
    return seconds(
        problem.place.host(), 1000 + 100 * min(new, WINDOW), products, 30 * rows * (WINDOW + new)
    )
