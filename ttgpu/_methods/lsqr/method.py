"""LSQR as the paper has it, and as the plan uses it: on dense iterates, or on trains."""

import functools
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

from ..._backend.forecast import Cost, Forecast, bounded, seconds
from ..._certify.certificate import Certificate
from ..._certify.condition import full_estimate, full_seconds, quick_estimate, quick_seconds
from ..._inverses.diagonal import jacobi
from ..._operators.costs import product_entries
from ..._operators.normal import Normal
from ..._operators.operator import Operator
from ..._problem.problem import Problem
from ..._problem.residual import LARGEST_DENSE
from ..._transforms.preconditioner import Preconditioner
from ..._transforms.whitening import best_triangles, whitened
from ..compact import claim_compactly
from ..protocol import (
    IF_SINGULAR,
    MOST_STEPS,
    Claim,
    Goal,
    Status,
    Step,
    Steps,
    Verdict,
    after_batch,
)
from .formats import (
    Encoding,
    dense_encoding,
    dense_seconds,
    train_seconds,
    truncated_encoding,
    truncating,
)
from .options import LSQR
from .steps import batch_steps, lsqr_steps

_DENSE_ENTRIES = 2**26  # that format="auto" gives to the work on a dense X
_HIGHEST_RANK = 128  # of trains, where the user sets none
_STEPS_A_DIGIT, _TRUNCATED_STEPS_A_DIGIT, _TYPICAL_RANK = 4, 20, 30  # optimistic guesses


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
        if options.format != "dense":
            encoding = truncated_encoding(problem, goal, self._preconditioner(problem), options)
            yield from lsqr_steps(problem, goal, encoding, start, is_papers=True)
            return Status.STALLED
        for encoding in self._encodings([problem], goal):
            last = yield from lsqr_steps(problem, goal, encoding, start, is_papers=True)
            if (verdict := (yield Claim(encoding.solution(last)))).is_done:
                break
            start = verdict.best
        return Status.STALLED

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        if self._resolved(problems[0], goal).format != "dense":
            return []
        taken = batch_steps(problems, goal, next(self._encodings(problems, goal)), limit)
        return [after_batch(self, each, goal, steps) for each, steps in zip(problems, taken)]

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


class DenseLSQR:
    """Preconditioned, unless that would change which minimiser has the least norm."""

    title, limit = "LSQR on dense iterates", MOST_STEPS

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if goal.takes_as_regular(problem):
            return IF_SINGULAR
        if goal.cap_binds(problem):
            return "its iterates exceed max_rank"
        least = seconds(problem.place, 50, entries=problem.operator.unknowns)
        held = bounded(8 * problem.operator.unknowns) * problem.place.itemsize
        setup, refined = (
            quick_seconds(problem.prepared) / goal.solves,
            functools.partial(self._cost, problem, goal),
        )
        return Cost(setup, least, goal.digits(problem), held, refined)

    def _cost(self, problem: Problem, goal: Goal, pace: float | None = None) -> Forecast:
        """At one step for each digit, until the condition estimate is worth its price."""
        prepared, quick = problem.prepared, quick_seconds(problem.prepared)
        cost = replace(_dense_cost(problem, goal), steps=(pace or 1) * goal.digits(problem))
        # The search for cancellation ends about as soon as a solve does.
        search = min(full_seconds(prepared) - quick, cost.seconds)

        def refined() -> Forecast:
            spectrum = quick_estimate(prepared).spectrum
            spread = spectrum.typical / spectrum.least
            return self._cost(problem, goal, min(spread, _STEPS_A_DIGIT**0.5) ** 2)

        return replace(
            cost, setup=(quick + search) / goal.solves, refined=None if pace else refined
        )

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        estimate = full_estimate if problem.prepared.is_square else quick_estimate
        if not goal.has_kernel and estimate(problem.prepared).is_unique:
            verdict = yield from self._passes(problem, goal, start, is_unique=True)
            if not verdict.best.estimator.has_kernel or verdict.best.error < goal.rtol**0.5:
                return Status.STALLED
        yield from self._passes(problem, goal, None, is_unique=False)
        return Status.STALLED

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        is_unique = full_estimate(problems[0].prepared).is_unique
        taken = batch_steps(problems, goal, next(self._encodings(problems, goal, is_unique)), limit)
        return [after_batch(self, each, goal, steps) for each, steps in zip(problems, taken)]

    def _passes(
        self, problem: Problem, goal: Goal, start: Certificate | None, *, is_unique: bool
    ) -> Generator[Step | Claim, Verdict, Verdict]:
        for encoding in self._encodings([problem], goal, is_unique):
            last = yield from lsqr_steps(problem, goal, encoding, start, is_papers=False)
            y = encoding.dense(last)
            verdict = yield from claim_compactly(problem, goal, encoding.preconditioner, y)
            if verdict.is_done:
                break
            start = verdict.best if is_unique else verdict.claimed
        return verdict

    def _encodings(
        self, problems: Sequence[Problem], goal: Goal, is_unique: bool
    ) -> Iterator[Encoding]:
        prepared = problems[0].prepared
        preconditioner = whitened(prepared) if is_unique else Preconditioner(prepared.operator)
        scales = jacobi(prepared).scales if is_unique else None
        # A correction knows LᴴF better than F.
        for by_gram in [True] if goal.is_inner else _ways(prepared.operator):
            yield dense_encoding(problems, preconditioner, scales, by_gram=by_gram)


class TrainLSQR:
    """For factors that sweeps could not make dense."""

    title, limit = "LSQR on trains", MOST_STEPS

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        operator = problem.operator
        if operator.has_small_factors:
            return "it is for large sparse or matrix-free factors"
        fits = not goal.cap_binds(problem) and problem.place.has_room(_dense_bytes(problem))
        if fits or operator.is_weighted:
            return "dense iterates fit, and need no truncation"
        if goal.takes_as_regular(problem) and not operator.is_opaque:
            return IF_SINGULAR
        return _train_cost(problem, goal)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        goal = replace(goal, max_rank=goal.max_rank or _HIGHEST_RANK)
        encoding = truncated_encoding(problem, goal, Preconditioner(problem.operator), LSQR("tt"))
        yield from lsqr_steps(problem, goal, encoding, start, is_papers=False)
        return Status.STALLED


def _ways(operator: Operator) -> list[bool]:
    """By LᴴL or not. That is faster but gives out sooner. Then L finishes, if there is room."""
    if not Normal(operator).is_by_blocks:
        return [False]
    return [True, False] if product_entries(operator) <= _DENSE_ENTRIES else [True]


def _workspace(operator: Operator) -> int:
    by_terms = operator.terms * product_entries(operator) // 2
    return Normal(operator).workspace if Normal(operator).is_by_blocks else by_terms


def _dense_bytes(problem: Problem) -> float:
    operator = problem.operator
    # LᴴL spares the rows of the residual only where the certificate can use it too.
    by_gram = Normal(operator).is_by_blocks and Normal(operator).workspace <= LARGEST_DENSE
    held = Normal(operator).workspace * Normal(operator).is_by_blocks + 2 * product_entries(
        operator
    ) * (not by_gram)
    return bounded(held + 8 * operator.unknowns) * problem.place.itemsize


def _dense_cost(problem: Problem, goal: Goal) -> Cost:
    steps = _STEPS_A_DIGIT * goal.digits(problem)
    return Cost(0.0, dense_seconds(problem.operator), steps, _dense_bytes(problem))


def _train_cost(problem: Problem, goal: Goal) -> Cost:
    operator, rank = problem.operator, min(goal.max_rank or _TYPICAL_RANK, _TYPICAL_RANK)
    needed = 8 * sum(operator.rows) * operator.terms * rank ** min(len(operator.columns) - 1, 2)
    steps = _TRUNCATED_STEPS_A_DIGIT * goal.digits(problem)
    return Cost(0.0, train_seconds(operator, rank), steps, needed * problem.place.itemsize)
