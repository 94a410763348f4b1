"""The square equations that a problem can be posed as, for Galerkin's condition."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._operator.nearby.frame import Frame
from ..._operator.operator import Operator
from ..._tensors.cores import Cores
from ..._tensors.forms import as_cores
from ..._tensors.rounding import round_by_qr
from ..._tensors.truncation import Accuracy
from ..task import Task


@dataclass(frozen=True)
class Form:
    frame: Frame
    operator: Operator
    rhs: Cores
    start: Cores | None
    to_x: Callable[[Cores], Cores]
    is_squared: bool = True  # Then the operator has the squares of L's singular values.
    is_normal: bool = False  # Then its residual is Lᴴr, and otherwise r.


def the_system(task: Task) -> Form:
    """L X = F."""
    frame = Frame(task.problem.operator)
    rhs, start = task.problem.rhs.cores, _start(task, frame)
    return Form(frame, frame.operator, rhs, start, frame.to_x, is_squared=False)


def normal_equations(task: Task) -> Form:
    """LᴴL X = LᴴF."""
    frame = task.system.whitened
    rhs = round_by_qr([frame.operator.H.apply_train(task.problem.rhs.cores)], Accuracy(0.0))
    return Form(frame, frame.operator.gram, rhs, _start(task, frame), frame.to_x, is_normal=True)


def least_norm_equations(task: Task) -> Form:
    """L Lᴴ Z = F with X = LᴴZ, for a wide L."""
    frame, accuracy = Frame(task.problem.operator), Accuracy(task.rtol / 1000, task.max_rank)
    adjoint = frame.operator.H
    task.has_least_norm = True

    def to_x(z: Cores) -> Cores:
        return round_by_qr([adjoint.apply_train(z)], accuracy)

    return Form(frame, adjoint.gram, task.problem.rhs.cores, None, to_x)


def _start(task: Task, frame: Frame) -> Cores | None:
    task.has_least_norm = False
    return None if task.best.tensor is None else as_cores(frame.to_y(task.best.tensor))
