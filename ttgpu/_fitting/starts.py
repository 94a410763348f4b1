"""Where the sweeps begin: near a constant, and if that finds nothing, elsewhere."""

import math
from collections.abc import Iterator

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, adjoint, concat, conj
from .._backend.dense.contract import mode_product
from .._backend.dense.linalg import eigh
from .._backend.random import Gaussians
from .._backend.scaling import norm
from .._tensors.cores import Cores, mirrored
from .data import Data
from .factors import ModeBasis
from .sites import FIRST_STEPS, LocalProblem

_JITTER = 0.01  # so that no basis is orthogonal to the start
_SHRINKAGE = 1.0  # the ridge on the effect of a variable, in samples
_BEYOND_CHANCE = 2  # times what so many coefficients would explain of noise
_RANK = 5  # of a spectral estimate. The sweeps cut what is too much.
_SMALL = 200  # rows of a matrix whose eigenvectors are all computed


def starts(data: Data, max_rank: int, gaussians: Gaussians) -> Iterator[Cores]:
    """Several outputs need more rank than sweeps add soon, and an additive fit has that."""

    def noise(basis: ModeBasis) -> Array:
        return basis.smoothed(gaussians.draw(1, basis.size, 1)) / math.sqrt(basis.size)

    if len(data.values) > 1:
        yield _additive_fit(data, _channels(data, max_rank))[0]
    else:
        yield [core + _JITTER * noise(basis) for core, basis in zip(_constants(data), data.bases)]
    is_completion = all(basis.blocks is None for basis in data.bases) and not data.has_outputs
    if is_completion and (cores := spectral_estimate(data)):
        yield list(map(data.place.put, cores))
    else:
        yield list(map(noise, data.bases))


def _constants(data: Data) -> Cores:
    return [basis.constant(data.place)[None, :, None] for basis in data.bases]


def strong_additive_fit(data: Data) -> Cores | None:
    """Sweeps from a constant keep it in their bases only while it outweighs the functions of single
    variables, and cannot add those up without it. So this is None unless they outweigh the mean,
    and chance too."""
    mean, count = norm(data.means), len(data)
    if len(data.values) > 1 or len(data.sites) < 3 or mean >= data.spread_about(data.means):
        return None
    cores, rest = _additive_fit(data, _constants(data)[-1:] * data.has_outputs)
    whole, left_over = (norm(own) ** 2 / count for own in (data.values, rest))
    by_chance = _BEYOND_CHANCE * whole * sum(basis.size for basis in data.bases) / count
    return None if whole - left_over < 2 * mean**2 + by_chance else cores


def _channels(data: Data, most: int) -> Cores:
    """The last core, with the leading directions of the outputs."""
    values, blocks = data.targets, data.bases[-1].blocks
    images = values if blocks is None else conj(data.place.xp.sum(blocks, axis=(0, 1))) @ values
    vectors = eigh(images @ adjoint(images))[1]
    return [data.bases[-1].smoothed(vectors[:, : min(most, *values.shape)].mT[:, :, None])]


def _additive_fit(data: Data, last: Cores) -> tuple[Cores, Array]:
    """The mean plus a function of each variable, by one pass of backfitting, and what that leaves.
    `last` holds the core of the outputs, if they have one."""
    place, sites, channels = data.place, data.sites, last[0].shape[0] if last else 1
    constants = _constants(data)[: len(sites) - len(last)]
    passing = [core * place.eye(channels)[:, None, :] for core in constants]
    rights = [data.weighted_end]
    for site, core in zip(sites[:0:-1], mirrored([*passing, *last])):
        rights.append(site.mirrored().advanced(rights[-1], core))
    left, rest, cores = data.plain_end, data.targets, []
    for site, basis, core, later, right in zip(sites, data.bases, constants, passing, rights[::-1]):
        zero = place.zeros(1, basis.size, channels)
        ridge = zero + (_SHRINKAGE + place.eps * len(data))
        step = LocalProblem(left, right, rest, ridge, [], zero, 2 * FIRST_STEPS)
        effect = site.solved(step, zero).core
        effect = effect if basis.smoother is None else mode_product(basis.smoother, effect)
        rest = rest - place.xp.sum(site.advanced(left, effect) * right, axis=(0, 1))
        left = site.advanced(left, core)
        below = concat([0 * later[..., :1], later], axis=2)
        cores.append(concat([concat([core, effect], axis=2), below]))
    cores[0] = cores[0][:1, ...]
    return [*cores[:-1], cores[-1][..., 1:], *last], rest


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
    left = (data.values * data.roots).T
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
