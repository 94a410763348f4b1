"""Counts of work as seconds on a reference machine.

No clock is read, so one problem gets one plan on every run. Only the ratios between the figures
decide anything. The CPU's were measured on one core of the benchmarks' machine; the GPU's are
assumed.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from .place import Place

_Key = TypeVar("_Key")
_ENDLESS = 1e100  # Counts of many modes pass the range of a float.
UNNOTICED = 0.004  # seconds, by which the more accurate of two ways may be the slower


class Work(NamedTuple):
    calls: float = 0  # of the array library, each of which is a launch on a GPU
    decompositions: float = 0  # each at the price of a small one
    multiplications: float = 0  # in dense matrix products
    bytes_moved: float = 0  # to or from the device
    decomposed_entries: float = 0  # of the square matrices whose SVD or eigenvectors are found
    entries: float = 0  # that are read and written once

    def __add__(self, other: "Work") -> "Work":  # type: ignore[override]
        return Work(*map(operator.add, self, other))

    def __mul__(self, times: float) -> "Work":  # type: ignore[override]
        return Work(*(times * amount for amount in self))


class Rates(NamedTuple):
    """The seconds that a device takes for one unit of each kind of work, in double precision."""

    call: float
    decomposition: float
    multiplication: float
    byte: float
    decomposed_entry: float
    entry: float = 0.0

    def seconds(self, work: Work) -> float:
        return sum(map(operator.mul, self, work))


_CPU = Rates(3e-6, 6e-5, 4.5e-11, 0, 0, entry=8e-10)
_GPU = Rates(1e-5, 2e-4, 2e-12, 0, 0, entry=4e-11)
_GPU_SLOWDOWN = 32  # of that card in double precision


def bounded(count: float) -> float:
    return float(min(count, _ENDLESS))


def seconds(
    place: Place,
    calls: float = 0,
    multiplications: float = 0,
    entries: float = 0,
    decompositions: float = 0,
) -> float:
    work = Work(calls, decompositions, bounded(multiplications), 0, 0, bounded(entries))
    return _rates(place.is_gpu, place.precision, place.double_slowdown).seconds(work)


@functools.cache
def _rates(is_gpu: bool, precision: str, double_slowdown: float) -> Rates:
    rates, dtype = _GPU if is_gpu else _CPU, np.dtype(precision)
    width = dtype.itemsize / 8
    single = rates.multiplication / (_GPU_SLOWDOWN if is_gpu else 2)
    multiplication = single * (double_slowdown if np.finfo(dtype).bits == 64 else 1)
    multiplication *= 4 if dtype.kind == "c" else 1
    return rates._replace(multiplication=multiplication, entry=rates.entry * width)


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


def cheapest(
    forecasts: dict[_Key, Forecast],
    place: Place,
    limit: float = math.inf,
    price: Callable[[_Key, Cost], float] = lambda _, cost: cost.seconds,
) -> _Key | None:
    """The candidate of least price that fits in memory, or None if none is within `limit`.

    A lower bound is replaced by its better forecast, in `forecasts`, only once it comes first.
    """
    while True:
        costs = {key: cost for key, cost in forecasts.items() if isinstance(cost, Cost)}
        prices = {key: own for key, cost in costs.items() if (own := price(key, cost)) <= limit}
        ranked = sorted(prices, key=prices.__getitem__)
        best = next((key for key in ranked if place.has_room(costs[key].bytes)), None)
        if best is None or (refined := costs[best].refined) is None:
            return best
        try:
            forecasts[best] = refined()
        except MemoryError:
            forecasts[best] = "there is no room to analyse it"


def by_price(
    forecasts: dict[_Key, Forecast],
    place: Place,
    limit: float = math.inf,
    price: Callable[[_Key, Cost], float] = lambda _, cost: cost.seconds,
) -> Iterator[_Key]:
    """The `cheapest`, again and again. Each leaves `forecasts` when the next is asked for."""
    while (best := cheapest(forecasts, place, limit, price)) is not None:
        yield best
        del forecasts[best]
