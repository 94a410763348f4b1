"""The options of one solve, checked once."""

from collections.abc import Callable
from dataclasses import dataclass

from .._backend.arrays import as_scalar
from .._backend.checks import check_count, check_number
from .._backend.place import Place
from .._backend.random import Gaussians
from .._problem.problem import Problem
from .._solvers.amen.options import AMEn
from .._solvers.lsqr.options import LSQR
from .._solvers.task import PaperTask, Task
from .._tensors.cores import Cores
from .result import Progress


@dataclass(frozen=True)
class Settings:
    method: str | LSQR | AMEn
    rtol: float | None
    maxiter: int | None
    max_rank: int | None
    damp: float
    callback: Callable[[Progress], object] | None
    progress: bool

    def __post_init__(self) -> None:
        if not isinstance(self.method, LSQR | AMEn) and self.method not in ("auto", "lsqr", "amen"):
            raise ValueError(
                "method must be 'auto', 'lsqr', 'amen', or an options object such as "
                f"ttgpu.LSQR() or ttgpu.AMEn(), not {self.method!r}."
            )
        check_number("rtol", self.rtol, optional=True)
        check_count("maxiter", self.maxiter, 0, optional=True)
        check_count("max_rank", self.max_rank, 1, optional=True)
        check_number("damp", self.damp)
        for name in ("rtol", "maxiter", "max_rank", "damp"):
            object.__setattr__(self, name, as_scalar(getattr(self, name)))
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one argument, not {self.callback!r}.")

    def task(
        self, problem: Problem, x0: Cores | None, gaussians: Gaussians, spare: Place | None = None
    ) -> Task:
        default = 1e-4 if problem.place.is_single else 1e-8
        rtol = default if self.rtol is None else float(self.rtol)
        kind = PaperTask if self.method == "lsqr" or isinstance(self.method, LSQR) else Task
        return kind(problem, problem.from_user(x0), rtol, self.max_rank, gaussians, spare)
