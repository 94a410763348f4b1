"""A task in each of LSQR's formats: the space, the way in, and the way back to a solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .._backend.arrays import Array, concat, reshape, squared_norm
from .._backend.contract import mode_product
from .._operator.merging import merged_cores, merged_operator, split_cores
from .._operator.operator import Operator
from .._operator.preconditioners import preconditioned
from .._tensors.cores import Cores, flattened, ranks_of
from .._tensors.sums import assembled
from .._tensors.truncation import Accuracy, decomposed
from .._tensors.tucker import Tucker, tucker_of
from .dense import dense_space, gram_space, implicit_rhs
from .lsqr import Space, Vector
from .options import LSQR
from .steps import Solution, Task
from .truncated import Trains, train_space, tucker_space


@dataclass(frozen=True)
class Encoding:
    space: Space
    rhs: Vector
    vector: Callable[[Cores], Vector]
    solution: Callable[[Vector], Solution]
    rank: Callable[[Vector], int | None] = lambda _: None
    padding: Array | float = 0.0  # what the space adds to the squared residual


class Preconditioner:
    """The change of variables X = Y ×₁ P₁ ⋯ ×_d P_d, and the operator that acts on Y."""

    def __init__(self, operator: Operator, kind: str | None) -> None:
        self._inverses: list[Array | None] = [None] * len(operator.modes)
        self.operator = operator
        if kind is not None:
            self.operator, self._inverses = preconditioned(operator, kind)

    def to_y(self, cores: Cores) -> Cores:
        inv = self.operator.place.xp.linalg.inv
        return [c if p is None else mode_product(inv(p), c) for p, c in zip(self._inverses, cores)]

    def to_x(self, y: Solution) -> Solution:
        if isinstance(y, Tucker):
            factors = [u if p is None else p @ u for p, u in zip(self._inverses, y.factors)]
            return Tucker(y.core, factors, copy=False)
        return [c if p is None else mode_product(p, c) for p, c in zip(self._inverses, y)]


def dense_encoding(
    operator: Operator, rhs: list[Cores], max_rank: int | None, *, by_gram: bool
) -> Encoding:
    """A batch of right-hand sides. A solution is made from one row of the iterate."""
    place, unknowns = operator.place, math.prod(operator.columns)
    workspace = operator.gram_workspace if by_gram else operator.dense_workspace
    place.require(len(rhs) * (workspace + 8 * unknowns), "format='dense'", "Use method='amen'")

    def solution(row: Array) -> Cores:
        return decomposed(reshape(row, *operator.columns), Accuracy(0.0, max_rank))

    if not by_gram:
        return Encoding(dense_space(operator), concat([*map(flattened, rhs)]), flattened, solution)
    images = concat([flattened(assembled(operator.H.apply_train(cores))) for cores in rhs])
    squares = concat([reshape(squared_norm(cores[-1]), 1, 1) for cores in rhs])
    space = gram_space(operator.gram, len(rhs))
    return Encoding(space, implicit_rhs(images, squares), flattened, solution, padding=squares)


def truncated_encoding(operator: Operator, task: Task, options: LSQR) -> Encoding:
    accuracy = Accuracy(options.round_tol or 0.0, task.max_rank)
    if options.format == "tucker":
        rhs = tucker_of(task.rhs)
        return Encoding(
            tucker_space(operator, max(rhs.ranks), accuracy),
            [rhs],
            vector=lambda cores: [tucker_of(cores)],
            solution=lambda x: x[0],
            rank=lambda x: max(x[0].ranks),
        )
    shape = operator.columns
    is_merged = options.format == "matrix" and len(shape) > 2
    operator = merged_operator(operator) if is_merged else operator

    def vector(cores: Cores) -> Trains:
        return Trains.of(merged_cores(cores) if is_merged else cores)

    return Encoding(
        train_space(operator, max(ranks_of(task.rhs)), accuracy, options.rounding, task.gaussians),
        vector(task.rhs),
        vector,
        solution=lambda x: split_cores(x.cores, shape) if is_merged else x.cores,
        rank=lambda x: max(ranks_of(x.cores)),
    )
