"""The loop that drives the solvers, holds them to the truth, and keeps the best solution."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from .._backend.random import Gaussians
from .._solvers.steps import Norms, Status, Step, Task
from .problem import Certificate, Problem, cores_of
from .result import Progress
from .settings import Settings
from .stages import Stage

_IDLE_CHECKS = 3  # in a row, before a solver counts as stalled


class Journal:
    """Passes each step to the history, the progress bar and the callback."""

    def __init__(self, settings: Settings) -> None:
        self.history: list[Progress] = []
        self._callback = settings.callback
        self._bar = None
        if settings.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=settings.maxiter, desc="ttgpu", leave=False)

    def record(self, problem: Problem, method: str, step: Step) -> bool:
        """Whether the callback asks to stop."""
        residual = None if step.residual is None else problem.relative_residual(step.residual)
        normal = None if step.normal is None else problem.relative_normal(step.normal)
        progress = Progress(len(self.history) + 1, method, residual, normal, step.rank)
        self.history.append(progress)
        if self._bar is not None:
            shown = {"residual": residual, "normal": normal, "rank": step.rank}
            self._bar.set_postfix({k: v for k, v in shown.items() if v is not None}, refresh=False)
            self._bar.update()
        if self._callback is None:
            return False
        return bool(self._callback(replace(progress, _x=lambda: problem.solution(step.solution()))))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@dataclass
class Run:
    """The work on one problem. `best` is always certified."""

    problem: Problem
    best: Certificate
    settings: Settings
    journal: Journal
    gaussians: Gaussians
    label: str = ""
    _unchecked: Step | None = None

    @property
    def rtol(self) -> float:
        return self.settings.tolerance(self.problem.operator.place)

    @property
    def is_converged(self) -> bool:
        return self.problem.meets(self.best.norms, self.rtol)

    def task(self, start: Certificate) -> Task:
        problem = self.problem
        x0 = None if start.x is None else cores_of(start.x)
        goal, max_rank = problem.goal(self.rtol), self.settings.max_rank
        return Task(problem.operator, problem.rhs, x0, start.norms, goal, max_rank, self.gaussians)

    def iterate(self, stages: Iterable[Stage], maxiter: int | None) -> Status:
        """Run the stages in turn, for `maxiter` iterations in all or each for its own limit."""
        status, first, start = Status.MAXITER, len(self.journal.history), self.best
        for stage in stages:
            used = len(self.journal.history) - first
            if self.is_converged or used == maxiter:
                break
            try:
                status = self._follow(
                    stage, start, stage.limit if maxiter is None else maxiter - used
                )
                self._check()
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
                self._check()
            if status in (Status.STOPPED, Status.INTERRUPTED):
                break
            start = self.best if stage.hands_over_x else start
        return (
            Status.CONVERGED if self.is_converged and status is not Status.INTERRUPTED else status
        )

    def replay(self, stage: Stage, steps: list[Step]) -> None:
        """Take over steps that a batch has made."""
        for self._unchecked in steps:
            self.journal.record(self.problem, stage.name, self._unchecked)
        self._check()

    def _follow(self, stage: Stage, start: Certificate, limit: int) -> Status:
        steps = stage.steps(self.task(start))
        idle, last_estimate = 0, start.norms.residual
        for _ in range(limit):
            try:
                step = self._unchecked = next(steps)
            except StopIteration as end:
                return end.value
            if self.journal.record(self.problem, self.label + stage.name, step):
                return Status.STOPPED
            if step.wants_check:
                before = self.best.norms
                self._check()
                if self.is_converged:
                    return Status.CONVERGED
                promised = last_estimate - (step.residual or 0.0)
                idle = 0 if _has_progressed(before, self.best.norms, promised) else idle + 1
                last_estimate = step.residual or 0.0
                if idle == _IDLE_CHECKS:
                    return Status.STALLED
        return Status.MAXITER

    def _check(self) -> None:
        if self._unchecked is not None:
            candidate = self.problem.certify(self._unchecked.solution())
            self._unchecked = None
            if self.problem.meets(candidate.norms, self.rtol) or self._is_better(candidate.norms):
                self.best = candidate

    def _is_better(self, norms: Norms) -> bool:
        """By the residual, or by the normal residual where roundoff hides the difference."""
        best = self.best.norms
        if (
            abs(norms.residual - best.residual)
            > 1e3 * self.problem.operator.place.eps * best.residual
        ):
            return norms.residual < best.residual
        return norms.normal < best.normal


def _has_progressed(before: Norms, after: Norms, promised: float) -> bool:
    """Whether a true norm fell clearly, or the residual, however slowly, fell as estimated."""
    is_clear = after.residual < 0.98 * before.residual or after.normal < 0.9 * before.normal
    return is_clear or before.residual - after.residual > promised / 2 > 1e-6 * before.residual
