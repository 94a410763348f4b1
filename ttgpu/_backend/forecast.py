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


class _Prices(NamedTuple):
    call: float  # of the array library
    multiplication: float  # in a dense matrix product
    entry: float  # that is read and written once


_CPU, _GPU = _Prices(3e-6, 4.5e-11, 8e-10), _Prices(1e-5, 2e-12, 4e-11)


def bounded(count: float) -> float:
    return float(min(count, _ENDLESS))


def seconds(
    place: Place, calls: float = 0, multiplications: float = 0, entries: float = 0
) -> float:
    prices, width = _GPU if place.is_gpu else _CPU, place.itemsize / 8
    arithmetic = prices.multiplication * bounded(multiplications) * (1 + place.is_complex)
    return prices.call * calls + width * (arithmetic + prices.entry * bounded(entries))


@dataclass(frozen=True)
class Cost:
    """In seconds and bytes.

    Where a good forecast itself takes work, a lower bound stands in for it, and `closer` does that
    work. So nothing is analysed that has no chance to be chosen.
    """

    setup: float
    step: float = 0.0
    steps: float = 1.0  # only a guess, unless the method is sure
    bytes: float = 0.0
    closer: "Callable[[], Forecast] | None" = None

    @property
    def seconds(self) -> float:
        return self.setup + self.steps * self.step


Forecast: TypeAlias = Cost | str  # or the reason why a method does not apply


def closest(forecast: Forecast, limit: float = math.inf, place: Place | None = None) -> Forecast:
    """The best forecast there is, or a lower bound that is over `limit` seconds, or for which
    there is no room in `place`."""
    while isinstance(forecast, Cost) and forecast.closer and forecast.seconds <= limit:
        if place is not None and not place.has_room(forecast.bytes):
            break
        forecast = forecast.closer()
    return forecast
