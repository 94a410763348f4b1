"""Random numbers that are the same on every device."""

import functools
import math
from typing import TypeAlias

import numpy as np

from .arrays import Array, reshape
from .place import Place

Seed: TypeAlias = int | np.random.Generator | None
# To copy draws is far quicker than to make them. No grid is in step with a prime period.
_FEW_DRAWS, _PERIOD = 2**12, 65_521


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"seed must be None, a non-negative integer or a NumPy Generator, not {seed!r}."
        ) from error


class Gaussians:
    """Standard normal arrays, cut at random offsets from a pool that stays on the device.

    The pool is drawn on the host and moved again only when it must grow, by half at least.
    """

    def __init__(self, place: Place, seed: Seed) -> None:
        self._place = place
        self._rng = generator(seed)
        self._pool = place.zeros(0)

    def draw(self, *shape: int) -> Array:
        size = math.prod(shape)
        if self._pool.shape[0] < size + size // 4 + 1024:
            self._pool = self._place.put(self._rng.standard_normal(2 * size + 4096, np.float32))
        start = int(self._rng.integers(self._pool.shape[0] - size))
        return reshape(self._pool[start : start + size], *shape)


def fixed_noise(place: Place, *shape: int, stream: int = 0) -> Array:
    """Entries of mean zero and variance one, for an estimate that must not vary with the user's
    seed. None is near zero, or every problem of some size would hide a kernel behind it."""
    size = math.prod(shape)
    pool = _first_draws(stream, _FEW_DRAWS if size <= _FEW_DRAWS else _PERIOD)
    return place.put(
        (pool[:size].copy() if size <= len(pool) else np.resize(pool, size)).reshape(shape)
    )


@functools.lru_cache(maxsize=16)
def _first_draws(stream: int, count: int) -> np.ndarray:
    normal = np.random.default_rng(stream).standard_normal(count, np.float32)
    return np.copysign(np.sqrt(0.2 + 0.8 * normal**2), normal)
