"""Where the sweeps begin: near a constant, and if that finds nothing, elsewhere."""

import math
from collections.abc import Iterator

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, concat
from .._backend.dense.contract import mode_product
from .._backend.random import Gaussians
from .._backend.scaling import norm
from .._tensors.cores import Cores
from .data import Data
from .factors import ModeBasis
from .sites import LocalProblem

_JITTER = 0.01  # so that no basis is orthogonal to the start
_SHRINKAGE = 1.0  # the ridge on the effect of a variable, in samples
_BEYOND_CHANCE = 2  # times what so many coefficients would explain of noise
_RANK = 5  # of a spectral estimate. The sweeps cut what is too much.
_SMALL = 200  # rows of a matrix whose eigenvectors are all computed


def starts(data: Data, gaussians: Gaussians) -> Iterator[Cores]:
    def noise(basis: ModeBasis) -> Array:
        return basis.smoothed(gaussians.draw(1, basis.size, 1)) / math.sqrt(basis.size)

    yield [core + _JITTER * noise(basis) for core, basis in zip(_constants(data), data.bases)]
    if all(basis.blocks is None for basis in data.bases) and (cores := spectral_estimate(data)):
        yield list(map(data.place.put, cores))
    else:
        yield list(map(noise, data.bases))


def _constants(data: Data) -> Cores:
    return [basis.constant(data.place)[None, :, None] for basis in data.bases]


def additive_fit(data: Data) -> Cores | None:
    """The mean plus a function of each variable, by one pass of backfitting. Sweeps from a constant
    keep it in their bases only while it outweighs those functions, and cannot add them up without
    it. So this is None unless they outweigh the mean, and chance too."""
    count, place, sites = len(data), data.place, data.sites
    if len(sites) < 3 or abs(data.mean) >= data.spread_about(data.mean):
        return None
    constants, rights = _constants(data), [data.weighted_end]
    for site, core in zip(sites[:0:-1], constants[:0:-1]):
        rights.append(site.mirrored().advanced(rights[-1], core))
    left, rest, effects = place.ones(1, 1, count), data.targets, []
    for site, basis, core, right in zip(sites, data.bases, constants, reversed(rights)):
        ridge = place.ones(*core.shape) * (_SHRINKAGE + place.eps * count)
        effect = site.solved(LocalProblem(left, right, rest, ridge, [], 0), 0 * core)
        effects.append(effect if basis.smoother is None else mode_product(basis.smoother, effect))
        rest = rest - place.xp.sum(site.advanced(left, effects[-1]) * right, axis=(0, 1))
        left = site.advanced(left, core)
    whole, left_over = (norm(own) ** 2 / count for own in (data.values, rest))
    by_chance = _BEYOND_CHANCE * whole * sum(basis.size for basis in data.bases) / count
    if whole - left_over < 2 * abs(data.mean) ** 2 + by_chance:
        return None
    cores = [
        concat([concat([core, effect], axis=2), concat([0 * core, core], axis=2)])
        for core, effect in zip(constants, effects)
    ]
    return [cores[0][:1, ...], *cores[1:-1], cores[-1][..., 1:]]


def spectral_estimate(data: Data) -> Cores | None:
    """TT-SVD of the samples with zeros between them. In each Gram matrix, the products of a sample
    with itself are left out, since they would outweigh the rest (Cai, Li and Xia, 2022).

    None if no two samples share a fibre.
    """
    count, sizes = len(data), [basis.size for basis in data.bases]
    tails = [np.zeros(count, np.int64)]  # Equal numbers stand for equal indices after a mode.
    for index, size in zip(data.rows.T[:0:-1], sizes[:0:-1]):
        tails.append(np.unique(tails[-1] * size + index, return_inverse=True)[1])
    cores: Cores = []
    left = (data.values * data.roots)[:, None]
    for index, size, tail in zip(data.rows.T, sizes, reversed(tails)):
        rank = left.shape[1]
        columns = (np.arange(rank) * size + index[:, None]).ravel()
        single, summed = (
            scipy.sparse.csr_array(
                (left.ravel(), (np.repeat(rows, rank), columns)), (count, rank * size)
            )
            for rows in (np.arange(count), tail)
        )
        if len(cores) == len(sizes) - 1:
            return [*cores, (summed.sum(axis=0) * math.sqrt(size) / count).reshape(rank, size, 1)]
        if tail.max() + 1 == count:
            break
        basis = _leading(summed.T @ summed.conj() - single.T @ single.conj())
        cores.append(basis.reshape(rank, size, -1))
        left = single @ basis.conj() * math.sqrt(size)
    return None


def _leading(hermitian: "scipy.sparse.sparray") -> np.ndarray:
    if (size := hermitian.shape[0]) <= _SMALL:
        return np.linalg.eigh(hermitian.toarray())[1][:, -_RANK:]
    shifted = hermitian + scipy.sparse.eye_array(size)  # ARPACK cannot start from zero.
    return scipy.sparse.linalg.eigsh(shifted, _RANK, which="LA", v0=np.ones(size), tol=1e-3)[1]
