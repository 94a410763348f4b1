"""Ridges that shrink each direction of a core by how little it stands above the noise.

The ridge on a direction is the variance of the noise over the direction's squared singular value,
after Grasedyck and Krämer's SALSA (2019). A direction that the samples do not support dies away. A
spare direction has a floor under its value, so that it can come alive.

A direction is taken to serve one output, and so to fill only that share of its entries.
"""

from dataclasses import dataclass

from .._backend.arrays import Array, adjoint, matmul, permute, squares, total
from .._backend.place import Place

# Shares of the squared norm that noise alone would give a direction.
_FLOOR, _ALIVE = 0.1, 0.3


@dataclass(frozen=True)
class Shrinkage:
    variance: float  # of the noise
    outputs: int
    count: int  # of the values

    def least_alive(self, core: Array) -> float:
        """The squared singular value from which a direction of the next bond is more than noise."""
        return _ALIVE * core.shape[0] * core.shape[1] * self.variance / self.outputs / self.count

    def of_bonds(self, core: Array, before: Array | None, after: Array | None) -> Array:
        """For each entry, from the squared singular values of both bonds. An end has none."""
        (rank, size, following), place = core.shape, Place.of(core)
        parts = [place.zeros(*core.shape) + place.eps * self.count]
        if before is not None:
            parts.append(self._against(before, size * following)[:, None, None])
        if after is not None:
            parts.append(self._against(after, rank * size))
        return total(parts)

    def of_functions(self, core: Array) -> Array:
        """A column, with one number for each function of the basis."""
        squared_norms = Place.of(core).xp.sum(squares(core), axis=(0, 2))
        return self._against(squared_norms, core.shape[0] * core.shape[2])[:, None]

    def within_functions(self, core: Array) -> Array:
        """A matrix on the first bond for each function. Among many outputs every function is in
        use, but each with few directions of that bond."""
        slices, place = permute(core, 1, 0, 2), Place.of(core)
        grams, variance = matmul(slices, adjoint(slices)), core.shape[2] * self.variance / 2
        floor = _FLOOR * variance / self.count + place.eps**0.75 * place.xp.max(abs(grams))
        return variance * place.xp.linalg.inv(grams + floor * place.eye(core.shape[0]))

    def _against(self, squared_norms: Array, entries: int) -> Array:
        variance = entries * self.variance / self.outputs
        return variance / (squared_norms + _FLOOR * variance / self.count)
