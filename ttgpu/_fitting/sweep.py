"""Alternating least squares on samples, with shrinkage.

A sweep waits for the device once, at its end. What it reads there sets the ranks and the local
steps of the next.
"""

import copy
import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import (
    Array,
    concat,
    matmul,
    read_arrays,
    reshape,
    squared_norm,
    stack,
    total,
)
from .._backend.dense.linalg import qr, svd
from .._backend.gpu import cuda
from .._backend.random import Gaussians
from .._tensors.cores import (
    Cores,
    absorb_left,
    full_ranks,
    left_orthogonalised,
    mirrored,
    shape_of,
    tall,
    wide,
)
from .data import Data
from .penalty import CorePenalty, PenaltyInterface
from .scattered import Scattered
from .shrinkage import Shrinkage
from .sites import FIRST_STEPS, LocalProblem, steps_after


@dataclass(frozen=True)
class Fit:
    cores: Cores
    residual: float  # the root mean square, on the samples that were fitted
    error: float  # the same on those held out


@dataclass(frozen=True)
class _Bond:
    samples: Array
    penalties: list[PenaltyInterface]
    squared_norms: Array | None  # the squared singular values, unless it is an end


class FitSweeper:
    """Sweeps always run left to right; between them, everything is mirrored."""

    def __init__(
        self,
        data: Data,
        penalties: list[CorePenalty],
        cores: Cores,
        max_rank: int,
        gaussians: Gaussians,
        steps: dict[int, int],
    ) -> None:
        """`steps` holds what the iteration of each mode has needed, and is kept up to date."""
        self._data, self._gaussians, self._steps = data, gaussians, steps
        self._sites, self._penalties, self._bases = data.sites, penalties, data.bases
        self._cores, self._modes = left_orthogonalised(cores), list(range(len(cores)))
        self._caps = [min(rank, max_rank) for rank in full_ranks(shape_of(cores))]
        ends = [penalty.end for penalty in penalties]
        self._bonds = [_Bond(data.plain_end, ends, None)] * len(cores)
        self._bonds.append(_Bond(data.weighted_end, ends, None))
        self._spectra: list[np.ndarray] = []  # each bond's squared singular values, on the host
        self._mirror()
        for k in range(len(cores) - 1):
            self._advance(k, self._cores[k].shape[2])
        self._spectra = read_arrays([bond.squared_norms for bond in self._bonds[1:-1]])
        self._mirror()

    @property
    def cores(self) -> Cores:
        return mirrored(self._cores) if self._modes[0] else list(self._cores)

    def forked(self) -> "FitSweeper":
        """One that goes on from here, and leaves this one as it is."""
        fork = copy.copy(self)
        fork._cores, fork._bonds = list(self._cores), list(self._bonds)
        return fork

    def sweep(self, noise: float, held: Data, *, spare: int, cut: float = 0.0) -> Fit:
        """Each bond keeps the directions that stand above the noise and have a larger square than
        `cut`, and `spare` more."""
        before = self.forked()
        with cuda.unchecked(self._cores[0]):  # A decomposition that fails spoils the residual.
            fit = self._swept(noise, held, spare, cut)
        if not math.isfinite(fit.residual):
            vars(self).update(vars(before))
            fit = self._swept(noise, held, spare, cut)
        return fit

    def _swept(self, noise: float, held: Data, spare: int, cut: float) -> Fit:
        data, solved, iterations = self._data, [], {}
        shrinkage = Shrinkage(max(noise, data.place.eps) ** 2, len(data.values), len(data))
        for k, site in enumerate(self._sites):
            core, progress = site.solved(self._local(k, shrinkage), self._cores[k])
            self._cores[k] = core
            solved.append(wide(core))
            if progress:
                iterations[self._modes[k]] = stack(progress)
            if k < len(self._sites) - 1:
                alive = int(np.sum(self._spectra[k] > max(shrinkage.least_alive(core), cut)))
                self._advance(k, max(alive, 1) + spare)
        fitted = site.advanced(self._bonds[-2].samples, core) * self._bonds[-1].samples
        self._mirror()
        errors = [squared_norm(data.targets - fitted) / len(data), held.mean_square(self.cores)]
        found = iter(read_arrays([stack(errors), *solved[:0:-1], *iterations.values()]))
        residual, error = np.sqrt(next(found).real).tolist()
        if math.isfinite(residual):
            matrices = itertools.islice(found, len(solved) - 1)
            self._spectra = [np.linalg.svdvals(own).astype(float) ** 2 for own in matrices]
            self._steps |= {mode: steps_after(own.real) for mode, own in zip(iterations, found)}
        return Fit(self.cores, residual, error)

    def _local(self, k: int, shrinkage: Shrinkage) -> LocalProblem:
        core, left, right = self._cores[k], self._bonds[k], self._bonds[k + 1]
        ridge, within = shrinkage.of_bonds(core, left.squared_norms, right.squared_norms), None
        if shrinkage.outputs > 1 and isinstance(self._sites[k], Scattered):
            within = shrinkage.within_functions(mirrored([core])[0] if self._modes[0] else core)
        elif self._bases[k].blocks is not None:
            ridge = ridge + shrinkage.of_functions(core)
        pairs = list(zip(self._penalties, zip(left.penalties, right.penalties)))
        pulls = [penalty.local_pull(k, *sides) for penalty, sides in pairs if penalty.pull]
        return LocalProblem(
            left.samples,
            right.samples,
            self._data.targets,
            ridge,
            [penalty.local(k, *sides) for penalty, sides in pairs],
            total(pulls) if pulls else self._data.place.zeros(*core.shape),
            self._steps.get(self._modes[k], FIRST_STEPS),
            within,
        )

    def _advance(self, k: int, wanted: int) -> None:
        """Fix core k as an orthonormal basis of that rank, and pass the rest of it on."""
        place, (rank, size, _), after = self._data.place, self._cores[k].shape, self._cores[k + 1]
        basis, values, right = svd(tall(self._cores[k]))
        wanted = min(wanted, self._caps[k + 1], rank * size)
        kept = min(wanted, values.shape[0])
        basis, values = basis[:, :kept], values[:kept]
        carry = values[:, None] * right[:kept, :]
        if wanted > kept:
            drawn = self._bases[k].smoothed(self._gaussians.draw(rank, size, wanted - kept))
            fresh = qr(concat([basis, tall(drawn)], axis=1))[0]
            basis = concat([basis, fresh[:, kept:]], axis=1)
            carry = matmul(place.eye(wanted, kept), carry)
            values = concat([values, place.as_real().zeros(wanted - kept)])
        self._cores[k] = core = reshape(basis, rank, size, wanted)
        self._cores[k + 1], bond = absorb_left(carry, after), self._bonds[k]
        self._bonds[k + 1] = _Bond(
            self._sites[k].advanced(bond.samples, core),
            [p.advanced(k, left, core) for p, left in zip(self._penalties, bond.penalties)],
            values * values,
        )

    def _mirror(self) -> None:
        self._sites = [site.mirrored() for site in reversed(self._sites)]
        self._penalties = [penalty.mirrored() for penalty in self._penalties]
        self._cores, self._modes = mirrored(self._cores), self._modes[::-1]
        self._bases, self._caps = self._bases[::-1], self._caps[::-1]
        self._bonds, self._spectra = self._bonds[::-1], self._spectra[::-1]
