"""Where the sweeps begin: near a constant, and if that finds nothing, elsewhere."""

import math
from collections.abc import Iterator

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array
from .._backend.random import Gaussians
from .._tensors.cores import Cores
from .data import Data

_JITTER = 0.01  # so that no basis is orthogonal to the start
_RANK = 5  # of a spectral estimate. The sweeps cut what is too much.
_SMALL = 200  # rows of a matrix whose eigenvectors are all computed


def starts(data: Data, gaussians: Gaussians) -> Iterator[Cores]:
    def noise(size: int) -> Array:
        return gaussians.draw(1, size, 1) / math.sqrt(size)

    yield [b.constant(data.place)[None, :, None] + _JITTER * noise(b.size) for b in data.bases]
    if all(basis.blocks is None for basis in data.bases) and (cores := spectral_estimate(data)):
        yield list(map(data.place.put, cores))
    else:
        yield [noise(basis.size) for basis in data.bases]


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
