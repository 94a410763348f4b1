"""LSQR as the paper has it, and as the plan uses it: on dense iterates, or on trains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ..._backend.forecast import Cost, Forecast, bounded, seconds
from ..._certify.certificate import Certificate
from ..._certify.condition import full_estimate, quick_estimate, quick_seconds
from ..._inverses.diagonal import jacobi
from ..._inverses.separable import separable_normal_cost
from ..._operators.costs import product_entries
from ..._operators.normal import Normal
from ..._operators.operator import Operator
from ..._problem.problem import Problem
from ..._problem.residual import LARGEST_DENSE
from ..._transforms.preconditioner import Preconditioner
from ..._transforms.whitening import best_triangles, whitened
from ..protocol import IF_SINGULAR, MOST_STEPS, Goal, Status, Steps
from .formats import (
    Encoding,
    dense_encoding,
    dense_seconds,
    train_seconds,
    truncated_encoding,
    truncating,
)
from .options import LSQR
from .steps import batch_steps, lsqr_steps, to_papers_rule, to_tolerance

_DENSE_ENTRIES = 2**26  # that format="auto" gives to the work on a dense X
_BELOW_RULE = 10  # The paper's rule on ‖Lᴴr‖ understates the distance from the best fit.
_HIGHEST_RANK = 128  # of trains, where the user sets none
_STEPS_A_DIGIT, _TRUNCATED_STEPS_A_DIGIT, _TYPICAL_RANK = 8, 20, 30  # guesses


@dataclass(frozen=True)
class PapersLSQR:
    """Algorithm 1, with the user's options."""

    options: LSQR
    title, limit = "LSQR", MOST_STEPS

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if self._resolved(problem, goal).format != "dense":
            return _train_cost(problem, goal)
        return _dense_cost(problem, goal)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        options = self._resolved(problem, goal)
        if options.format == "dense":
            encodings = self._encodings([problem], goal)
        else:
            variables = self._preconditioner(problem)
            encodings = iter([truncated_encoding(problem, goal, variables, options)])
        for encoding in encodings:
            steps = lsqr_steps(problem, goal, encoding, start)
            attempt = yield from to_papers_rule(problem, goal, steps)
            if attempt is None or attempt.status is Status.CONVERGED:
                break
            start = Certificate(problem, attempt.x, attempt.evidence)
        return attempt

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        if self._resolved(problems[0], goal).format != "dense":
            return []
        return batch_steps(problems, goal, next(self._encodings(problems, goal)), limit)

    def _encodings(self, problems: Sequence[Problem], goal: Goal) -> Iterator[Encoding]:
        preconditioner = self._preconditioner(problems[0])
        for by_gram in _ways(problems[0].operator):
            encoding = dense_encoding(problems, preconditioner, None, by_gram=by_gram)
            yield truncating(encoding, goal.max_rank)

    def _resolved(self, problem: Problem, goal: Goal) -> LSQR:
        if self.options.format != "auto":
            return self.options
        operator = problem.operator
        fits = operator.is_weighted or _workspace(operator) <= _DENSE_ENTRIES
        is_dense = fits and not goal.cap_binds(problem)
        return replace(self.options, format="dense" if is_dense else "tt")

    def _preconditioner(self, problem: Problem) -> Preconditioner:
        if self.options.preconditioner == "auto":
            return whitened(problem.prepared)
        return (best_triangles if self.options.preconditioner else Preconditioner)(problem.operator)


@dataclass(frozen=True, eq=False)
class DenseLSQR:
    """A preconditioner would change which minimiser has the least norm."""

    is_preconditioned: bool
    limit = MOST_STEPS

    @property
    def title(self) -> str:
        return "LSQR on dense iterates" + ("" if self.is_preconditioned else ", for the least norm")

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if goal.takes_as_regular(problem):
            return IF_SINGULAR
        if goal.has_kernel and self.is_preconditioned:
            return "it cannot keep X off a kernel"
        if goal.cap_binds(problem):
            return "its iterates exceed max_rank"
        least = seconds(problem.place, 50, entries=problem.operator.unknowns)
        held = bounded(8 * problem.operator.unknowns) * problem.place.itemsize
        setup, steps = (
            quick_seconds(problem.prepared) / goal.solves,
            _STEPS_A_DIGIT * goal.digits(problem),
        )
        return Cost(setup, least, steps, held, lambda: self._cost(problem, goal, setup))

    def _cost(self, problem: Problem, goal: Goal, setup: float) -> Cost:
        cost = _dense_cost(problem, goal)
        return replace(
            cost, setup=setup, step=cost.step + separable_normal_cost(problem.prepared).step
        )

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        prepared = problem.prepared
        estimate = quick_estimate if self.is_preconditioned else full_estimate
        estimate = full_estimate if prepared.is_square else estimate
        if self.is_preconditioned != (not goal.has_kernel and estimate(prepared).is_unique):
            return None
        is_own = start.evidence.steps and (self.is_preconditioned or start.evidence.has_least_norm)
        encoding = self._encoding([problem], by_gram=_ways(problem.operator)[-1 if is_own else 0])
        steps = lsqr_steps(
            problem, goal, encoding, start if is_own or self.is_preconditioned else None
        )
        return (yield from to_tolerance(problem, goal, steps))

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        fitting = DenseLSQR(full_estimate(problems[0].prepared).is_unique)
        encoding = fitting._encoding(problems, by_gram=_ways(problems[0].operator)[0])
        return batch_steps(problems, goal, encoding, limit)

    def _encoding(self, problems: Sequence[Problem], *, by_gram: bool) -> Encoding:
        prepared = problems[0].prepared
        if self.is_preconditioned:
            return dense_encoding(
                problems, whitened(prepared), jacobi(prepared).scales, by_gram=by_gram
            )
        return dense_encoding(problems, Preconditioner(prepared.operator), None, by_gram=by_gram)


class TrainLSQR:
    """For factors that sweeps could not make dense."""

    title, limit = "LSQR on trains", MOST_STEPS

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        operator = problem.operator
        if operator.has_small_factors:
            return "it is for large sparse or matrix-free factors"
        fits = not goal.cap_binds(problem) and problem.place.has_room(dense_bytes(problem))
        if fits or operator.is_weighted:
            return "dense iterates fit, and need no truncation"
        if goal.takes_as_regular(problem) and not operator.is_opaque:
            return IF_SINGULAR
        return _train_cost(problem, goal)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        goal = replace(goal, max_rank=goal.max_rank or _HIGHEST_RANK)
        encoding = truncated_encoding(problem, goal, Preconditioner(problem.operator), LSQR("tt"))
        goal = replace(goal, rtol=goal.rtol / _BELOW_RULE)
        return to_papers_rule(problem, goal, lsqr_steps(problem, goal, encoding, start))


def _ways(operator: Operator) -> list[bool]:
    """By LᴴL or not. That is faster but gives out sooner. Then L finishes, if there is room."""
    if not Normal(operator).is_by_blocks:
        return [False]
    return [True, False] if product_entries(operator) <= _DENSE_ENTRIES else [True]


def _workspace(operator: Operator) -> int:
    by_terms = operator.terms * product_entries(operator) // 2
    return Normal(operator).workspace if Normal(operator).is_by_blocks else by_terms


def dense_bytes(problem: Problem) -> float:
    operator = problem.operator
    # LᴴL spares the rows of the residual only where the certificate can use it too.
    by_gram = Normal(operator).is_by_blocks and Normal(operator).workspace <= LARGEST_DENSE
    held = Normal(operator).workspace * Normal(operator).is_by_blocks + 2 * product_entries(
        operator
    ) * (not by_gram)
    return bounded(held + 8 * operator.unknowns) * problem.place.itemsize


def _dense_cost(problem: Problem, goal: Goal) -> Cost:
    steps = _STEPS_A_DIGIT * goal.digits(problem)
    return Cost(0.0, dense_seconds(problem.operator), steps, dense_bytes(problem))


def _train_cost(problem: Problem, goal: Goal) -> Cost:
    operator, rank = problem.operator, min(goal.max_rank or _TYPICAL_RANK, _TYPICAL_RANK)
    needed = 8 * sum(operator.rows) * operator.terms * rank ** min(len(operator.columns) - 1, 2)
    steps = _TRUNCATED_STEPS_A_DIGIT * goal.digits(problem)
    return Cost(0.0, train_seconds(operator, rank), steps, needed * problem.place.itemsize)
