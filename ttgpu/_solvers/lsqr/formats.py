"""A task in each of LSQR's formats: the space, the way in, and the way back to a solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._backend.arrays import Array, concat, or_one, reshape
from ..._operator.merging import merged_cores, merged_operator, split_cores
from ..._operator.nearby.frame import Frame
from ..._operator.nearby.paper import best_triangles
from ..._operator.system import System
from ..._problem.problem import Solution
from ..._tensors.cores import ranks_of
from ..._tensors.forms import Tensor, as_cores, as_row
from ..._tensors.truncation import Accuracy, decomposed
from ..._tensors.tucker import Tucker, tucker_of
from ..compact import dense_solution
from ..task import PaperTask, Task
from .algorithm import Space, Vector
from .dense import dense_space, gram_space, implicit_rhs
from .options import LSQR
from .truncated import Trains, train_space, tucker_space


@dataclass(frozen=True)
class Encoding:
    frame: Frame
    space: Space
    rhs: Vector
    vector: Callable[[Tensor], Vector]
    solution: Callable[[Vector], Solution]
    rank: Callable[[Vector], int | None] = lambda _: None
    dense: Callable[[Vector], Array] = lambda y: y  # a dense iterate as the tensor Y
    padding: Array | float = 0.0  # what the space adds to the squared residual


def dense_encoding(tasks: list[Task], options: LSQR, *, by_gram: bool) -> Encoding:
    """A batch of right-hand sides. A solution is made from one row of the iterate."""
    task, system = tasks[0], tasks[0].system
    place, unknowns = task.problem.place, math.prod(system.operator.columns)
    workspace = system.operator.gram_workspace if by_gram else system.operator.dense_workspace
    place.require(len(tasks) * (workspace + 8 * unknowns), "format='dense'", "Use method='amen'")
    is_named = isinstance(task, PaperTask)
    if is_named or options.preconditioner is None:
        frame, scales = _frame(system, options), None
    else:
        frame, scales = system.diagonal.frame, system.diagonal.scales
    operator, equations = frame.operator, [t.problem.in_frame(frame) for t in tasks]

    def vector(x: Tensor) -> Array:
        y = as_row(frame.to_y(x))
        return y if scales is None else y / or_one(scales)

    def dense(row: Array) -> Array:
        return reshape(row if scales is None else row * scales, *operator.columns)

    def solution(row: Array) -> Solution:
        if is_named:
            return frame.to_x(decomposed(dense(row), Accuracy(0.0, task.max_rank)))
        return dense_solution(task, frame, dense(row))

    if not by_gram:
        rhs = concat([equation.rhs.row for equation in equations])
        return Encoding(frame, dense_space(operator, scales), rhs, vector, solution, dense=dense)
    images = concat([equation.image for equation in equations])
    squares = place.as_real().put(np.array([[equation.rhs.norm**2] for equation in equations]))
    rhs = implicit_rhs(images if scales is None else images * scales, squares)
    space = gram_space(operator.gram, len(tasks), scales)
    return Encoding(frame, space, rhs, vector, solution, dense=dense, padding=squares)


def truncated_encoding(task: Task, options: LSQR) -> Encoding:
    frame, accuracy = (
        _frame(task.system, options),
        Accuracy(options.round_tol or 0.0, task.max_rank),
    )
    operator, cores = frame.operator, task.problem.rhs.cores
    if options.format == "tucker":
        rhs = tucker_of(cores)
        return Encoding(
            frame,
            tucker_space(operator, max(rhs.ranks), accuracy),
            [rhs],
            vector=lambda x: [tucker_of(as_cores(frame.to_y(x)))],
            solution=lambda y: _tucker_in_x(frame, y[0]),
            rank=lambda y: max(y[0].ranks),
        )
    shape = operator.columns
    is_merged = options.format == "matrix" and len(shape) > 2
    operator = merged_operator(operator) if is_merged else operator

    def trains(tensor: Tensor) -> Trains:
        return Trains.of(merged_cores(as_cores(tensor)) if is_merged else as_cores(tensor))

    return Encoding(
        frame,
        train_space(operator, max(ranks_of(cores)), accuracy, options.rounding, task.gaussians),
        trains(cores),
        vector=lambda x: trains(frame.to_y(x)),
        solution=lambda y: frame.to_x(split_cores(y.cores, shape) if is_merged else y.cores),
        rank=lambda y: max(ranks_of(y.cores)),
    )


def _frame(system: System, options: LSQR) -> Frame:
    if options.preconditioner == "auto":
        return system.whitened
    return best_triangles(system.operator) if options.preconditioner else Frame(system.operator)


def _tucker_in_x(frame: Frame, y: Tucker) -> Tucker:
    pairs = zip(frame.changes, y.factors)
    return Tucker(y.core, [u if c.right is None else c.right @ u for c, u in pairs], copy=False)
