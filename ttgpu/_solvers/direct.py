"""Solvers for an operator that is inverted exactly."""

import functools
import math

from .._backend.arrays import Array, adjoint, reshape
from .._backend.linalg import numerical_rank, svd
from .._backend.scaling import norm
from .._operator.nearby.frame import Frame
from .._problem.judges import ExactJudge
from .._tensors.forms import transformed
from .._tensors.rounding import round_by_qr
from .._tensors.sums import as_stack
from .._tensors.truncation import Accuracy
from .compact import dense_solution, offer_compact
from .task import Status, Step, Steps, Task


def refinement_steps(task: Task) -> Steps:
    """Solve, then refine until the correction is negligible or no longer halves."""
    inverse = task.system.inverse
    assert inverse is not None
    task.judge_by(functools.partial(ExactJudge, task.problem, inverse))
    frame, equation = inverse.frame, task.problem.in_frame(inverse.frame)
    residual, y, before = equation.zero, None, math.inf
    scale = task.problem.rhs.norm / equation.rhs.norm
    while True:
        correction = reshape(
            inverse.preimage(inverse.coordinates_of(residual)), *frame.operator.columns
        )
        y = correction if y is None else y + correction
        residual, size = equation.residual(y), norm(correction)
        yield Step(functools.partial(dense_solution, task, frame, y), scale * residual.norm, None)
        if size >= before / 2 or _is_negligible(correction, y, frame, task.rtol):
            break
        before = size
    offer_compact(task, frame, y)
    return Status.STALLED


def _is_negligible(correction: Array, y: Array, frame: Frame, rtol: float) -> bool:
    if norm(correction) > rtol * norm(y):
        return False
    return frame.is_trivial or norm(frame.to_x(correction)) <= rtol * norm(frame.to_x(y))


def one_term_steps(task: Task) -> Steps:
    """X = F ×₁ A₁⁺ ⋯ ×_d A_d⁺, which keeps a train a train, with any number of modes."""
    frame, inverses = task.system.frame, []
    for mode, change in zip(frame.operator.modes, frame.changes):
        left, values, right = svd(mode.dense().array[0, ...])
        rank, _ = numerical_rank(values, mode.columns)
        inverse = adjoint(right[:rank, :]) @ adjoint(left[:, :rank] / values[:rank])
        inverses.append(inverse if change.left is None else inverse @ change.left)
    y = transformed(task.problem.rhs.tensor, inverses)
    if not isinstance(y, list):
        yield Step(functools.partial(dense_solution, task, frame, y), None, None)
        offer_compact(task, frame, y)
        return Status.STALLED
    roundoff = 10 * task.problem.place.eps * math.sqrt(len(y))
    x = frame.to_x(round_by_qr([as_stack(y)], Accuracy(roundoff, task.max_rank)))
    yield Step(lambda: x, None, None, max(core.shape[0] for core in x))
    task.offer(x)
    return Status.STALLED
