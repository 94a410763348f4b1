"""The options of one solve, checked once."""

from collections.abc import Callable
from dataclasses import dataclass

from .._backend.arrays import as_scalar
from .._backend.checks import check_count, check_number
from .._backend.foreign import pytorch
from .._backend.place import Place
from .._methods.amen.options import AMEn
from .._methods.lsqr.options import LSQR
from .result import Progress

_NAMES = ("auto", "direct", "lsqr", "amen")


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
        if not isinstance(self.method, LSQR | AMEn) and self.method not in _NAMES:
            raise ValueError(
                "method must be 'auto', 'direct', 'lsqr', 'amen', or an options object such as "
                f"ttgpu.LSQR() or ttgpu.AMEn(), not {self.method!r}."
            )
        check_number("rtol", self.rtol, optional=True)
        check_count("maxiter", self.maxiter, 0, optional=True)
        check_count("max_rank", self.max_rank, 1, optional=True)
        pytorch.refuse_transforms([self.damp])
        check_number("damp", self.damp)
        for name in ("rtol", "maxiter", "max_rank", "damp"):
            object.__setattr__(self, name, as_scalar(getattr(self, name)))
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one argument, not {self.callback!r}.")

    def rtol_in(self, place: Place) -> float:
        return default_rtol(place) if self.rtol is None else float(self.rtol)


def default_rtol(place: Place) -> float:
    return 1e-4 if place.is_single else 1e-8
