"""What the user sees of a solve: the history, the progress bar, the callback and the result."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .._backend.api import warn
from .._backend.arrays import Array
from .._backend.place import Place
from .._methods.protocol import Status, Step
from .._problem.problem import Problem
from .._tensors.forms import put_tensor, transformed
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .placement import Placement
from .result import Interrupted, Progress, Result
from .settings import Settings


class Norms(NamedTuple):
    """Each is a number, or is deferred."""

    residual_norm: Any
    relative_residual: Any
    misfit_norm: Any
    penalty_norms: Any
    normal_residual_norm: Any = math.nan
    relative_normal_residual: Any = math.nan


class Watch:
    def __init__(self, settings: Settings, placement: Placement) -> None:
        self.placement = placement
        self.bases: Sequence[Array | None] = ()  # that carry the solver's X to the user's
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
        progress = replace(self.history[-1], _x=lambda: self._delivered(iterate()))
        return bool(self._callback(progress))

    def result(
        self,
        x: TensorTrain | Tucker,
        status: Status,
        message: str,
        norms: Norms,
        error: Any,
        warning: type[Warning] | None,
    ) -> Result:
        """How every solve ends: it returns, warns first, or raises what Ctrl-C has left."""
        result = Result(
            x=self._delivered(x),
            status=status,
            message=message,
            history=tuple(self.history),
            method=" -> ".join(self.methods) or "none",
            device=self.placement.home.name,
            placement=self.places,
            error_estimate=error,
            **norms._asdict(),
        )
        if status is Status.INTERRUPTED:
            raise Interrupted(result)
        if warning is not None and status is not Status.STOPPED:
            warn(message, warning)
        return result

    def _delivered(self, x: TensorTrain | Tucker) -> TensorTrain | Tucker:
        if self.bases and isinstance(x, TensorTrain):
            cores = put_tensor(x.cores, Place.of(next(q for q in self.bases if q is not None)))
            x = TensorTrain(transformed(cores, self.bases), copy=False)
        return self.placement.delivered(x)

    @property
    def methods(self) -> list[str]:
        """In the order in which they took steps."""
        return [name for name, _ in itertools.groupby(step.method for step in self.history)]
