"""The loop that runs the solvers in turn, and tells the user of each step."""

import math
from collections.abc import Iterable
from dataclasses import replace

from .._problem.problem import Problem
from .._solvers.task import PaperTask, Status, Step, Task
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .placement import Placement
from .result import Progress
from .rules import Solver
from .settings import Settings


class Run:
    """Passes each step to the history, the progress bar and the callback."""

    def __init__(self, settings: Settings, placement: Placement) -> None:
        self.placement = placement
        self.history: list[Progress] = []
        self._callback = settings.callback
        self._bar = None
        if settings.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=settings.maxiter, desc="ttgpu", leave=False)

    def iterate(
        self, task: Task, solvers: Iterable[Solver], maxiter: int | None, label: str = ""
    ) -> Status:
        """For `maxiter` iterations in all, or each solver for its own limit."""
        status, remaining = Status.MAXITER, iter(solvers)
        last = math.inf if maxiter is None else len(self.history) + maxiter
        try:
            while len(self.history) < last and not _needs_no_step(task):
                if (solver := next(remaining, None)) is None:
                    break
                end = len(self.history) + solver.limit if maxiter is None else last
                status = self._follow(task, solver, end, label)
                task.check_last_step()
                if status is Status.STOPPED or _is_good_enough(task):
                    break
        except KeyboardInterrupt:
            task.check_last_step()
            return Status.INTERRUPTED
        return Status.CONVERGED if task.is_converged else status

    def replay(self, task: Task, solver: Solver, steps: list[Step]) -> None:
        """Take over steps that a batch has made."""
        for task.unchecked in steps:
            self._record(task.problem, solver.name, task.unchecked)
        task.check_last_step()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _follow(self, task: Task, solver: Solver, end: float, label: str) -> Status:
        steps = solver.steps(task)
        while len(self.history) < end:
            try:
                task.unchecked = next(steps)
            except StopIteration as ending:
                return ending.value
            if self._record(task.problem, label + solver.name, task.unchecked):
                return Status.STOPPED
        return Status.MAXITER

    def _record(self, problem: Problem, method: str, step: Step) -> bool:
        """Whether the callback asks to stop."""
        residual = None if step.residual is None else problem.relative_residual(step.residual)
        progress = Progress(len(self.history) + 1, method, residual, step.normal, step.rank)
        self.history.append(progress)
        if self._bar is not None:
            shown = {"residual": residual, "normal": step.normal, "rank": step.rank}
            self._bar.set_postfix({k: v for k, v in shown.items() if v is not None}, refresh=False)
            self._bar.update()
        if self._callback is None:
            return False

        def iterate() -> TensorTrain | Tucker:
            return self.placement.delivered(problem.to_user(step.solution()))

        return bool(self._callback(replace(progress, _x=iterate)))


def _needs_no_step(task: Task) -> bool:
    """To judge a start on large sparse modes takes factorisations, so a poor one is not judged."""
    is_poor = task.best.residual > task.rtol * task.problem.rhs.norm
    if task.problem.operator.has_large_mode and is_poor and not isinstance(task, PaperTask):
        return task.problem.is_trivial
    return task.is_done


def _is_good_enough(task: Task) -> bool:
    """Short of the aim, but not so short that another solver should be set up."""
    return (
        task.best.x is not None
        and task.is_converged
        and (task.judge.has_kernel or task.best.error <= task.tolerated_error)
    )
