"""Samples of unit size, with the rows that they meet."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._backend.arrays import Array, squared_norm
from .._backend.caching import cached_property
from .._backend.place import Place
from .._backend.scaling import norm
from .._tensors.cores import Cores
from .factors import ModeBasis
from .indexed import Indexed, Outputs
from .scattered import Scattered
from .sites import SampleSite


@dataclass(frozen=True)
class Data:
    bases: list[ModeBasis]
    rows: np.ndarray  # (samples, modes), or for scattered points just (samples,)
    values: np.ndarray  # (outputs, samples), times the roots
    roots: np.ndarray  # of the weights: one row for all outputs, or one for each
    has_outputs: bool  # in a last mode
    place: Place

    def __len__(self) -> int:
        return self.values.size

    def part(self, chosen: np.ndarray) -> "Data":
        values, roots = (np.take(own, chosen, axis=1) for own in (self.values, self.roots))
        return replace(self, rows=self.rows[chosen], values=values, roots=roots)

    @cached_property
    def sites(self) -> list[SampleSite]:
        bases = self.bases[: len(self.bases) - self.has_outputs]
        last: list[SampleSite] = [Outputs(self.bases[-1].blocks)] * self.has_outputs
        if self.rows.ndim == 1:
            rows = self.place.upload(self.rows)
            return [*(Scattered(self.place.xp.take(b.blocks, rows, axis=3)) for b in bases), *last]
        sizes = (b.size if b.blocks is None else b.blocks.shape[3] for b in bases)
        modes = zip(bases, self.rows.T, sizes)
        return [*(Indexed.of(b.blocks, index, size, self.place) for b, index, size in modes), *last]

    @cached_property
    def targets(self) -> Array:
        return self.place.put(self.values)

    @cached_property
    def plain_end(self) -> Array:
        return self.place.ones(1, 1, 1, self.values.shape[1])

    @cached_property
    def weighted_end(self) -> Array:
        return self.place.put(self.roots)[None, None, ...]

    @property
    def means(self) -> np.ndarray:
        """A column, with that of each output."""
        weights = np.maximum(np.vecdot(self.roots, self.roots), np.finfo(float).tiny)
        return (np.vecdot(self.roots, self.values) / weights)[:, None]

    def spread_about(self, constants: np.ndarray | float) -> float:
        """The `error` of a constant for each output."""
        return norm(self.values - constants * self.roots) / math.sqrt(len(self))

    def mean_square(self, cores: Cores) -> Array:
        """Of the residual, left on the device."""
        left = self.plain_end
        for site, core in zip(self.sites, cores):
            left = site.advanced(left, core)
        return squared_norm(self.targets - left * self.weighted_end) / len(self)

    def error(self, cores: Cores) -> float:
        """The root mean square of the residual."""
        return math.sqrt(float(self.mean_square(cores)))
