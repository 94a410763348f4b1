"""What the user sees of each step: the history, the progress bar and the callback."""

from collections.abc import Callable
from dataclasses import replace

from .._methods.protocol import Step
from .._problem.problem import Problem
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .placement import Placement
from .result import Progress
from .settings import Settings


class Watch:
    def __init__(self, settings: Settings, placement: Placement) -> None:
        self.placement = placement
        self.history: list[Progress] = []
        self.places = {"reduction": placement.reduction.name, "iteration": placement.iteration.name}
        self._callback, self._bar = settings.callback, None
        if settings.progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=settings.maxiter, desc="ttgpu", leave=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def observe(self, problem: Problem, step: Step, label: str = "") -> bool:
        """Whether the callback asks to stop."""
        residual = None if step.residual is None else problem.relative_residual(step.residual)
        if step.place is not None:
            self.places["sweeps"] = step.place.name
        method, iterate = label + step.method, lambda: problem.to_user(step.solution())
        return self.record(method, residual, step.normal, step.rank, iterate)

    def record(
        self,
        method: str,
        residual: float | None,
        normal: float | None,
        rank: int | None,
        iterate: Callable[[], TensorTrain | Tucker],
    ) -> bool:
        """The same, for relative norms."""
        self.history.append(Progress(len(self.history) + 1, method, residual, normal, rank))
        if self._bar is not None:
            shown = {"residual": residual, "normal": normal, "rank": rank}
            self._bar.set_postfix({k: v for k, v in shown.items() if v is not None}, refresh=False)
            self._bar.update()
        if self._callback is None:
            return False
        progress = replace(self.history[-1], _x=lambda: self.placement.delivered(iterate()))
        return bool(self._callback(progress))
