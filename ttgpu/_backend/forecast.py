"""Counts of work as seconds on a reference machine.

No clock is read, so one problem gets one plan on every run. Only the ratios between the figures
decide anything. The CPU's were measured on one core of the benchmarks' machine; the GPU's are
assumed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from .place import Place

_ENDLESS = 1e100  # Counts of many modes pass the range of a float.
UNNOTICED = 0.004  # seconds, by which the more accurate of two ways may be the slower


@dataclass(frozen=True)
class Work:
    calls: float = 0  # of the array library, each of which is a launch on a GPU
    decompositions: float = 0  # each at the price of a small one
    multiplications: float = 0  # in dense matrix products
    bytes_moved: float = 0  # to or from the device
    decomposed_entries: float = 0  # of the square matrices whose SVD or eigenvectors are found

    def __add__(self, other: "Work") -> "Work":
        return Work(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    def __mul__(self, times: float) -> "Work":
        return Work(*(times * amount for amount in vars(self).values()))


class Rates(NamedTuple):
    """The seconds that a device takes for one unit of each kind of work, in double precision."""

    call: float
    decomposition: float
    multiplication: float
    byte: float
    decomposed_entry: float
    entry: float = 0.0  # that is read and written once

    def seconds(self, work: Work) -> float:
        return sum(a * b for a, b in zip(self, vars(work).values()))


_CPU = Rates(3e-6, 6e-5, 4.5e-11, 0, 0, entry=8e-10)
_GPU = Rates(1e-5, 2e-4, 2e-12, 0, 0, entry=4e-11)


def bounded(count: float) -> float:
    return float(min(count, _ENDLESS))


def seconds(
    place: Place,
    calls: float = 0,
    multiplications: float = 0,
    entries: float = 0,
    decompositions: float = 0,
) -> float:
    rates, width = _GPU if place.is_gpu else _CPU, place.itemsize / 8
    arithmetic = rates.multiplication * bounded(multiplications) * (1 + place.is_complex)
    fixed = rates.call * calls + rates.decomposition * decompositions
    return fixed + width * (arithmetic + rates.entry * bounded(entries))


@dataclass(frozen=True)
class Cost:
    """In seconds and bytes.

    Where a good forecast itself takes work, a lower bound stands in for it, and `refined` does that
    work. So nothing is analysed that has no chance to be chosen.
    """

    setup: float
    step: float = 0.0
    steps: float = 1.0  # only a guess, unless the method is direct
    bytes: float = 0.0
    refined: "Callable[[], Forecast] | None" = None

    @property
    def seconds(self) -> float:
        return self.setup + self.steps * self.step


Forecast: TypeAlias = Cost | str  # or the reason why a method does not apply


def best_forecast(
    forecast: Forecast, limit: float = math.inf, place: Place | None = None
) -> Forecast:
    """The best forecast there is, or a lower bound that is over `limit` seconds, or for which
    there is no room in `place`."""
    while isinstance(forecast, Cost) and forecast.refined and forecast.seconds <= limit:
        if place is not None and not place.has_room(forecast.bytes):
            break
        forecast = forecast.refined()
    return forecast
