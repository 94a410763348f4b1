"""The columns that stand for one class: ℓ·m of them, side by side, made from its samples."""

import numpy as np
import scipy.sparse
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from .._backend.arrays import Matrix, densified, is_sparse

_EXACT_SIDE = 1024  # up to which a class is decomposed exactly, through a Gram matrix


def unit_rows(samples: Matrix, *, lift: bool) -> Matrix:
    """Samples of norm one. The scores cannot tell f from −f, so signed data is lifted: it gets
    one more feature that is the same for all."""
    samples = normalize(normalize(samples, norm="max"), copy=False)  # Squares then stay in range.
    if not lift:
        return samples
    return side_by_side([samples, np.ones((samples.shape[0], 1), samples.dtype)]) * 0.5**0.5


def side_by_side(matrices: list[Matrix]) -> Matrix:
    if is_sparse(matrices[0]):
        return scipy.sparse.hstack(list(map(scipy.sparse.csr_array, matrices)), format="csr")
    # Row-major, or a product with sparse queries would copy it for every batch.
    return np.ascontiguousarray(np.hstack(matrices))


def first_samples(samples: Matrix, count: int) -> Matrix:
    """The paper's block: the first samples as they are, over the largest absolute row sum."""
    block = samples[:count].T
    return block / (abs(block).sum(axis=1).max() or 1.0)


def leading_directions(samples: Matrix, count: int) -> np.ndarray:
    """The leading singular vectors of unit-norm samples, weighted by s / √(s² + 1).

    So a direction counts fully once a few samples share it, and noise counts little. The
    singular values are those of `count` samples, which keeps unbalanced classes comparable.
    """
    scale = count / samples.shape[0]
    if min(samples.shape) > _EXACT_SIDE:
        _, values, vectors = randomized_svd(samples, count, random_state=0)
        energies, scaled = values**2, vectors.T * values
    elif samples.shape[0] <= samples.shape[1]:
        energies, weights = _leading_eigenpairs(samples @ samples.T, count)
        scaled = samples.T @ weights
    else:
        energies, vectors = _leading_eigenpairs(samples.T @ samples, count)
        scaled = vectors * np.sqrt(energies)
    # The sign of a singular vector is arbitrary, but the sum over terms depends on it.
    signs = np.where(np.asarray(samples.sum(axis=0)).ravel() @ scaled < 0, -1, 1)
    return (scaled * signs * np.sqrt(scale / (scale * energies + 1))).astype(samples.dtype)


def _leading_eigenpairs(gram: Matrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    energies, vectors = np.linalg.eigh(densified(gram).astype(np.float64))
    energies, vectors = energies[::-1][:count], vectors[:, ::-1][:, :count]
    is_real = energies > 10 * np.finfo(gram.dtype).eps * energies[0]
    return energies * is_real, vectors * is_real


def padded(block: Matrix, count: int) -> Matrix:
    """With zero columns up to `count`, which change no range and no least squares fit."""
    if block.shape[1] == count:
        return block
    return side_by_side([block, np.zeros((block.shape[0], count - block.shape[1]), block.dtype)])
