"""Alternating least squares that shrinks each direction by how little it stands above the noise.

The ridge on a direction of a core is the variance of the noise over the direction's squared
singular value, after Grasedyck and Krämer's SALSA (2019). A direction that the samples do not
support dies away. A spare direction has a floor under its value, so that it can come alive.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Array, concat, matmul, reshape, squared_norm, squares, to_host
from .._backend.dense.linalg import qr, svd
from .._backend.random import Gaussians
from .._tensors.cores import (
    Cores,
    absorb_left,
    full_ranks,
    left_orthogonalised,
    mirrored,
    shape_of,
    tall,
)
from .data import Data
from .penalty import CorePenalty, PenaltyInterface
from .sites import LocalProblem

# Shares of the squared norm that noise alone would give a direction.
_FLOOR, _ALIVE = 0.1, 0.3


@dataclass(frozen=True)
class _Bond:
    samples: Array
    penalties: list[PenaltyInterface]
    squared_norms: np.ndarray  # the squared singular values


class FitSweeper:
    """Sweeps always run left to right; between them, everything is mirrored."""

    def __init__(
        self,
        data: Data,
        penalties: list[CorePenalty],
        cores: Cores,
        max_rank: int,
        gaussians: Gaussians,
    ) -> None:
        self._data, self._gaussians = data, gaussians
        self._sites, self._penalties, self._bases = data.sites, penalties, data.bases
        self._cores, self._is_mirrored = left_orthogonalised(cores), False
        self._caps = [min(rank, max_rank) for rank in full_ranks(shape_of(cores))]
        ends, unbounded = [penalty.end for penalty in penalties], np.array([np.inf])
        self._bonds = [_Bond(data.place.ones(1, 1, len(data)), ends, unbounded)] * len(cores)
        self._bonds.append(_Bond(data.weighted_end, ends, unbounded))
        self._mirror()
        for k in range(len(cores) - 1):
            self._advance(k, 0.0, 0)
        self._mirror()

    @property
    def cores(self) -> Cores:
        return mirrored(self._cores) if self._is_mirrored else list(self._cores)

    def forked(self) -> "FitSweeper":
        """One that goes on from here, and leaves this one as it is."""
        fork = copy.copy(self)
        fork._cores, fork._bonds = list(self._cores), list(self._bonds)
        return fork

    def sweep(self, noise: float, *, spare: int, cut: float = 0.0) -> float:
        """Each bond keeps the directions that stand above the noise and have a larger square than
        `cut`, and `spare` more. Returns the root mean square of the residual."""
        data, last = self._data, len(self._cores) - 1
        for k, site in enumerate(self._sites):
            left, right = self._bonds[k], self._bonds[k + 1]
            ends = list(zip(self._penalties, left.penalties, right.penalties))
            penalties = [penalty.local(k, before, after) for penalty, before, after in ends]
            pull = sum(penalty.local_pull(k, before, after) for penalty, before, after in ends)
            step = LocalProblem(
                left.samples, right.samples, data.targets, self._ridge(k, noise), penalties, pull
            )
            self._cores[k] = core = site.solved(step, self._cores[k])
            if k < last:
                of_noise = core.shape[0] * core.shape[1] * noise**2 / len(data)
                self._advance(k, max(_ALIVE * of_noise, cut), spare)
        fitted = reshape(site.advanced(left.samples, core) * right.samples, -1)
        self._mirror()
        return math.sqrt(float(squared_norm(data.targets - fitted)) / len(data))

    def _ridge(self, k: int, noise: float) -> Array:
        """From the directions of both bonds, and from the functions of a basis."""
        core, place, count = self._cores[k], self._data.place, len(self._data)
        rank, size, following = core.shape

        def against(squared_norms: Array, entries: int) -> Array:
            variance = entries * max(noise, place.eps) ** 2
            return variance / (squared_norms + _FLOOR * variance / count)

        before = against(self._bonds[k].squared_norms, size * following)[:, None, None]
        after = against(self._bonds[k + 1].squared_norms, rank * size)
        ridge = place.put(before + after + place.eps * count)
        if self._bases[k].blocks is None:
            return ridge + place.zeros(size, 1)
        return ridge + against(place.xp.sum(squares(core), axis=(0, 2)), rank * following)[:, None]

    def _advance(self, k: int, cut: float, spare: int) -> None:
        """Fix core k as an orthonormal basis, and pass the rest of it on."""
        place, (rank, size, _), after = self._data.place, self._cores[k].shape, self._cores[k + 1]
        basis, values, right = svd(tall(self._cores[k]))
        squared_norms = to_host(values).astype(float) ** 2
        alive = max(int(np.sum(squared_norms > cut)), 1)
        wanted = min(alive + spare, self._caps[k + 1], rank * size)
        kept = min(wanted, len(squared_norms))
        basis, carry = basis[:, :kept], values[:kept, None] * right[:kept, :]
        if wanted > kept:
            drawn = self._bases[k].smoothed(self._gaussians.draw(rank, size, wanted - kept))
            fresh = qr(concat([basis, tall(drawn)], axis=1))[0]
            basis = concat([basis, fresh[:, kept:]], axis=1)
            carry = matmul(place.eye(wanted, kept), carry)
        self._cores[k] = core = reshape(basis, rank, size, wanted)
        self._cores[k + 1], bond = absorb_left(carry, after), self._bonds[k]
        self._bonds[k + 1] = _Bond(
            self._sites[k].advanced(bond.samples, core),
            [p.advanced(k, left, core) for p, left in zip(self._penalties, bond.penalties)],
            np.pad(squared_norms[:kept], (0, wanted - kept)),
        )

    def _mirror(self) -> None:
        self._sites = [site.mirrored() for site in reversed(self._sites)]
        self._penalties = [penalty.mirrored() for penalty in self._penalties]
        self._cores, self._is_mirrored = mirrored(self._cores), not self._is_mirrored
        self._bases, self._caps = self._bases[::-1], self._caps[::-1]
        self._bonds.reverse()
