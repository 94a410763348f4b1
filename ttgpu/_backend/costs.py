"""What a piece of work would cost on a device, from a few rates measured there at first use."""

import functools
import math
import time
from collections.abc import Callable

import numpy as np

from .arrays import Array, contiguous, to_host
from .dense.linalg import svd
from .forecast import Rates, Work
from .gpu import cuda
from .place import Place

_MARGIN = 1.5  # by which a GPU must be expected to win: the model is rough
_ENOUGH = 2e-3  # seconds, from which a timing says more about the rate than about the call
_LEAST_PROBE, _LARGEST_PROBE = 256, 2048


# Better than any card, in each respect.
_IDEAL_GPU = Rates(call=5e-6, decomposition=1e-4, multiplication=1e-14, byte=0, decomposed_entry=0)


def cheaper(gpu: Place, work: Work, bytes_at: dict[Place, float]) -> Place:
    """The GPU or the host, for work whose input has so many bytes in each place."""
    host = gpu.host()
    here = measured(host).seconds(work)
    # To measure a GPU takes seconds of compiling, so it must first have a chance.
    if not bytes_at.get(gpu) and here <= _MARGIN * _IDEAL_GPU.seconds(work):
        return host
    if gpu.is_cuda and cuda.obstacle(gpu.device.id):
        return host
    link = measured(gpu).byte
    there = measured(gpu).seconds(work) + link * bytes_at.get(host, 0)
    return gpu if _MARGIN * there < here + link * bytes_at.get(gpu, 0) else host


@functools.cache
def measured(place: Place) -> Rates:
    with place.scope():
        large = place.put(np.random.default_rng(0).standard_normal((_LEAST_PROBE, _LEAST_PROBE)))
        small = contiguous(large[:64, :16])

        def operations() -> Array:
            return [small.mT @ (small + small) for _ in range(10)][-1]

        def products(side: int) -> Callable[[], Array]:
            matrix = place.ones(side, side)
            return lambda: matrix @ matrix

        def upload(side: int) -> Callable[[], Array]:
            matrix = place.host().ones(side, side)
            return lambda: place.put(matrix)

        return Rates(
            call=_seconds(operations) / 20,
            decomposition=_seconds(lambda: svd(small)[0]),
            multiplication=_rate(products, 3),
            byte=0.0 if place.is_host else _rate(upload, 2) / place.itemsize,
            decomposed_entry=_seconds(lambda: svd(large)[0]) / _LEAST_PROBE**2,
        )


def _rate(probe: Callable[[int], Callable[[], Array]], power: int) -> float:
    """Seconds for each of side**power units, at the first side that takes long enough."""
    side = _LEAST_PROBE
    while (seconds := _seconds(probe(side))) < _ENOUGH and side < _LARGEST_PROBE:
        side *= 2
    return seconds / side**power


def _seconds(function: Callable[[], Array]) -> float:
    """The best of three runs, of which the first may compile."""
    best = math.inf
    for _ in range(3):
        start = time.perf_counter()
        to_host(function()[:1, :1])  # Waits for the device.
        best = min(best, time.perf_counter() - start)
    return best
