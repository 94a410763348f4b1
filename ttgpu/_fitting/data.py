"""Samples of unit size, with the rows that they meet."""

import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Array, reshape, squared_norm
from .._backend.caching import cached_property
from .._backend.place import Place
from .._backend.scaling import norm
from .._tensors.cores import Cores
from .factors import ModeBasis
from .sites import Indexed, SampleSite, Scattered


@dataclass(frozen=True)
class Data:
    bases: list[ModeBasis]
    rows: np.ndarray  # (samples, modes), or for scattered points just (samples,)
    values: np.ndarray  # times the roots
    roots: np.ndarray  # of the weights
    place: Place

    def __len__(self) -> int:
        return len(self.values)

    def part(self, chosen: np.ndarray) -> "Data":
        return Data(
            self.bases, self.rows[chosen], self.values[chosen], self.roots[chosen], self.place
        )

    @cached_property
    def sites(self) -> list[SampleSite]:
        if self.rows.ndim == 1:
            rows = self.place.upload(self.rows)
            return [Scattered(self.place.xp.take(b.blocks, rows, axis=3)) for b in self.bases]
        return [
            Indexed.of(
                b.blocks, index, b.size if b.blocks is None else b.blocks.shape[3], self.place
            )
            for b, index in zip(self.bases, self.rows.T)
        ]

    @cached_property
    def targets(self) -> Array:
        return self.place.put(self.values)

    @cached_property
    def weighted_end(self) -> Array:
        return reshape(self.place.put(self.roots), 1, 1, -1)

    @property
    def mean(self) -> complex:
        return np.vdot(self.roots, self.values) / np.vdot(self.roots, self.roots)

    def spread_about(self, constant: complex) -> float:
        """The `error` of a constant."""
        return norm(self.values - constant * self.roots) / math.sqrt(len(self))

    def error(self, cores: Cores) -> float:
        """The root mean square of the residual."""
        left = self.weighted_end
        for site, core in zip(self.sites, cores):
            left = site.advanced(left, core)
        return math.sqrt(float(squared_norm(self.targets - reshape(left, -1))) / len(self))
