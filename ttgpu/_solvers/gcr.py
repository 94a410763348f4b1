"""GCR on a square system with dense iterates, preconditioned by the nearest pencil.

It has the iterates of GMRES (Eisenstat, Elman and Schultz, 1983), and does not square the
condition number as LSQR does.
"""

import functools
import math

from .._backend.arrays import Array, inner, reshape
from .._backend.scaling import norm
from .._tensors.forms import as_row
from .compact import dense_solution, offer_compact
from .task import Status, Step, Steps, Task

_KEPT_ENTRIES = 2**26  # in all the directions of one cycle
_LONGEST_CYCLE = 40
_LEAST_DROP = 0.5  # of the true residual in a cycle, for another to be worth its while


def gcr_steps(task: Task) -> Steps:
    inverse, place = task.system.triangular, task.problem.place
    assert inverse is not None
    frame, equation = inverse.frame, task.problem.in_frame(inverse.frame)
    shape, scale = frame.operator.columns, task.problem.rhs.norm / equation.rhs.norm
    cycle = min(max(_KEPT_ENTRIES // (2 * task.system.unknowns), 4), _LONGEST_CYCLE)
    start = task.best.tensor
    y = place.zeros(1, task.system.unknowns) if start is None else as_row(frame.to_y(start))
    goal, before = task.rtol * equation.rhs.norm / 2, math.inf
    while True:
        residual = equation.residual(reshape(y, *shape)).row
        if not (size := norm(residual)) < _LEAST_DROP * before:
            break
        before = size
        searched: list[tuple[Array, Array]] = []
        while len(searched) < cycle and size > goal:
            direction = inverse.preimage(residual)
            image = frame.operator.apply_dense(direction)
            whole = norm(image, strict=False)
            for old_direction, old_image in searched if whole < math.inf else ():
                overlap = inner(old_image, image)
                direction, image = direction - overlap * old_direction, image - overlap * old_image
            if not (length := norm(image, strict=False)) > place.eps**0.5 * whole:
                break
            searched.append((direction / length, image / length))
            step = inner(image, residual) / length**2
            y, residual = y + step * direction, residual - step * image
            size = norm(residual)
            solution = functools.partial(dense_solution, task, frame, reshape(y, *shape))
            yield Step(solution, scale * size, None)
        if size <= goal:
            shortfall = (
                task.shortfall(task.offer(frame.to_x(reshape(y, *shape))))
                if not task.cap_binds
                else 0
            )
            if shortfall <= 1:
                break
            goal = size / min(2 * shortfall, 1e3)
    offer_compact(task, frame, reshape(y, *shape))
    return Status.STALLED
