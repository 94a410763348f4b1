"""A task in each of LSQR's formats: the space, the way in, and the way back to a solution."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._backend.arrays import Array, concat, or_one, reshape
from ..._backend.forecast import seconds
from ..._operators.costs import product_entries
from ..._operators.merging import Merged, merged_cores, split_cores
from ..._operators.normal import Normal
from ..._operators.operator import Operator
from ..._problem.problem import Problem, Solution
from ..._tensors.cores import ranks_of
from ..._tensors.forms import Tensor, as_cores, as_row
from ..._tensors.truncation import Accuracy, decomposed
from ..._tensors.tucker import Tucker, tucker_of
from ..._transforms.preconditioner import Preconditioner, product
from ..protocol import Goal
from .algorithm import Space, Vector
from .dense import dense_space, for_batch, gram_space, implicit_rhs
from .options import LSQR
from .truncated import Trains, train_space, tucker_space


@dataclass(frozen=True)
class Encoding:
    name: str
    seconds: Callable[[int], float]  # of a step at this rank
    preconditioner: Preconditioner
    space: Space
    rhs: Vector
    vector: Callable[[Tensor], Vector]
    solution: Callable[[Vector], Solution]
    rank: Callable[[Vector], int | None] = lambda _: None
    dense: Callable[[Vector], Array] = lambda y: y  # a dense iterate as the tensor Y
    padding: Array | float = 0.0  # what the space adds to the squared residual


def dense_seconds(operator: Operator) -> float:
    passes = 10 * operator.unknowns + (not Normal(operator).is_by_blocks) * 4 * operator.equations
    return Normal(operator).seconds + seconds(operator.place, 50, entries=passes)


def train_seconds(operator: Operator, rank: int) -> float:
    d, bond = len(operator.columns), operator.terms * rank
    roundings = 40 * sum(operator.rows) * bond**2 * (rank if d > 2 else 1)
    return seconds(operator.place, 400 * d, roundings)


def dense_encoding(
    problems: Sequence[Problem],
    preconditioner: Preconditioner,
    scales: Array | None,
    *,
    by_gram: bool,
) -> Encoding:
    """A batch of right-hand sides, with the preconditioned columns times `scales`. A solution
    is made from one row of the iterate."""
    operator, place = preconditioner.operator, preconditioner.operator.place
    workspace = Normal(operator).workspace if by_gram else product_entries(operator)
    needed = len(problems) * (workspace + 8 * operator.unknowns)
    place.require(needed, "format='dense'", "Use method='amen'")
    equations = [each.preconditioned(preconditioner) for each in problems]
    work = dense_seconds(operator)

    def vector(x: Tensor) -> Array:
        y = as_row(preconditioner.to_y(x))
        return y if scales is None else y / or_one(scales)

    def dense(row: Array) -> Array:
        return reshape(row if scales is None else row * scales, *operator.columns)

    encoding = functools.partial(
        Encoding,
        "lsqr-dense",
        lambda _: work,
        preconditioner,
        vector=vector,
        dense=dense,
        solution=lambda row: preconditioner.to_x(dense(row)),
    )
    if not by_gram:
        return encoding(dense_space(preconditioner, scales), concat([e.rhs.row for e in equations]))
    images = concat([equation.image for equation in equations])
    squares = place.as_real().put(np.array([[equation.rhs.norm**2] for equation in equations]))
    rhs = implicit_rhs(images if scales is None else images * scales, squares)
    is_batch = len(problems) > 1 and Normal(operator).work_by_blocks < math.inf
    normal = (
        for_batch(Normal(operator).operator, len(problems))
        if is_batch
        else preconditioner.normal.apply
    )
    return encoding(gram_space(normal, place.eps, scales), rhs, padding=squares)


def truncating(encoding: Encoding, max_rank: int | None) -> Encoding:
    """With dense iterates whose solutions are trains of at most this rank."""

    def solution(row: Array) -> Solution:
        return encoding.preconditioner.to_x(
            decomposed(encoding.dense(row), Accuracy(0.0, max_rank))
        )

    return replace(encoding, solution=solution)


def truncated_encoding(
    problem: Problem, goal: Goal, preconditioner: Preconditioner, options: LSQR
) -> Encoding:
    default = max(goal.rtol / 1000, 10 * problem.place.eps)
    accuracy = Accuracy(default if options.round_tol is None else options.round_tol, goal.max_rank)
    operator, cores = preconditioner.operator, problem.rhs.cores
    name, work = f"lsqr-{options.format}", functools.partial(train_seconds, operator)
    if options.format == "tucker":
        rhs = tucker_of(cores)
        return Encoding(
            name,
            work,
            preconditioner,
            tucker_space(operator, max(rhs.ranks), accuracy),
            [rhs],
            vector=lambda x: [tucker_of(as_cores(preconditioner.to_y(x)))],
            solution=lambda y: _tucker_in_x(preconditioner, y[0]),
            rank=lambda y: max(y[0].ranks),
        )
    shape = operator.columns
    is_merged = options.format == "matrix" and len(shape) > 2
    acting = Merged(operator) if is_merged else operator

    def trains(tensor: Tensor) -> Trains:
        return Trains.of(merged_cores(as_cores(tensor)) if is_merged else as_cores(tensor))

    return Encoding(
        name,
        work,
        preconditioner,
        train_space(acting, max(ranks_of(cores)), accuracy, options.rounding, goal.gaussians),
        trains(cores),
        vector=lambda x: trains(preconditioner.to_y(x)),
        solution=lambda y: preconditioner.to_x(
            split_cores(y.cores, shape) if is_merged else y.cores
        ),
        rank=lambda y: max(ranks_of(y.cores)),
    )


def _tucker_in_x(preconditioner: Preconditioner, y: Tucker) -> Tucker:
    pairs = zip(preconditioner.changes, y.factors)
    return Tucker(y.core, [product(c.right, u) for c, u in pairs], copy=False)
