"""Cutting a matrix, a dense tensor or an orthogonal train down to a tolerance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import (
    Array,
    adjoint,
    epsilon,
    namespace,
    or_one,
    reshape,
    squared_norm,
    to_host,
)
from .._backend.dense.linalg import eigh, inverse_or_none, svd, triangle
from .._backend.gpu import cuda
from .._backend.place import Place
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .cores import Cores, absorb_right, unfolded, wide

_FIRST_SAMPLE = 64
_ROUNDOFF = 8  # times eps


@dataclass(frozen=True)
class Accuracy:
    """How much a rounding may lose: a relative Frobenius error, and a cap that overrides it."""

    tol: float
    max_rank: int | None = None

    def share(self, cuts: int, like: Array) -> float:
        """The squared relative error allowed to each of `cuts` truncations."""
        return max(self.tol**2 / max(cuts, 1), (2 * epsilon(like)) ** 2)


def rank_for(squared_norms: np.ndarray, budget: float, max_rank: int | None) -> int:
    """The fewest leading squared norms that leave a tail within `budget`."""
    rank = max(int(np.count_nonzero(squared_norms[::-1].cumsum() > budget)), 1)
    return rank if max_rank is None else min(rank, max_rank)


def leading_basis(matrix: Array, share: float, max_rank: int | None) -> Array:
    """Orthonormal columns that hold all but `share` of the matrix's squared norm."""
    if matrix.shape[1] > 2 * matrix.shape[0]:
        matrix = triangle(matrix.mT).mT
    left, values, _ = svd(matrix)
    squared_norms = to_host(values) ** 2
    return left[:, : rank_for(squared_norms, share * squared_norms.sum(), max_rank)]


def decomposed(dense: Array, accuracy: Accuracy) -> Cores:
    """TT-SVD (Oseledets, 2011)."""
    share = accuracy.share(dense.ndim - 1, dense)
    cores = _peeled(dense, lambda matrix: leading_basis(matrix, share, accuracy.max_rank))
    assert cores is not None
    return cores


def range_of(matrix: Array, max_rank: float = math.inf) -> Array | None:
    """Orthonormal columns that span a matrix to roundoff, or None if over `max_rank` are needed.

    Random combinations of the columns stand in for all of them, so no large SVD is taken.
    """
    place, width = Place.of(matrix), _FIRST_SAMPLE
    while True:
        is_whole = 2 * width >= min(matrix.shape)
        sample = matrix if is_whole else matrix @ fixed_noise(place, matrix.shape[1], width)
        basis = leading_basis(sample, (_ROUNDOFF * place.eps) ** 2, None)
        if basis.shape[1] > max_rank:
            return None
        if is_whole or 4 * basis.shape[1] <= 3 * width:
            return basis
        width *= 2


def of_low_rank(dense: Array, max_rank: int) -> Cores | None:
    """The same tensor as a train, or None unless its ranks are within `max_rank` and half full."""

    def basis_of(matrix: Array) -> Array | None:
        limit = min(max_rank, max(min(matrix.shape) // 2, 1))
        return range_of(matrix, limit) if may_have_rank(matrix, limit, 0.0) else None

    return _peeled(dense, basis_of)


def may_have_rank(matrix: Array, rank: int, tol: float) -> bool:
    """False if a part of the matrix already exceeds it by more than `tol` or roundoff, relative to
    the whole. That spares a decomposition of most matrices of full rank."""
    if min(matrix.shape) <= rank:
        return True
    place, allowed = Place.of(matrix), max(tol, _ROUNDOFF * epsilon(matrix)) * norm(matrix)
    matrix = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.mT
    columns = matrix[:, :: max(matrix.shape[1] // (4 * rank), 1)]
    spaced = (place.upload(np.arange(rank + 1) * n // (rank + 1)) for n in columns.shape)
    part = place.xp.take(place.xp.take(columns, next(spaced), axis=0), next(spaced), axis=1)
    if (inverse := inverse_or_none(part)) is not None and norm(inverse) * allowed < 1:
        return False
    # That square can miss the rank of a sparse or graded matrix, which mixed columns show.
    upper = triangle(columns @ fixed_noise(place, columns.shape[1], rank + 1))
    return float(abs(upper[-1, -1])) <= 4 * allowed


def _peeled(dense: Array, basis_of: Callable[[Array], Array | None]) -> Cores | None:
    """One core after another, each a basis of what is left. None if a basis is refused."""
    cores, rest = [], reshape(dense, 1, -1)
    for size in dense.shape[:-1]:
        matrix = reshape(rest, rest.shape[0] * size, -1)
        if (basis := basis_of(matrix)) is None:
            return None
        cores.append(reshape(basis, -1, size, basis.shape[1]))
        rest = adjoint(basis) @ matrix
    return [*cores, reshape(rest, rest.shape[0], -1, 1)]


def trimmed(cores: Cores, share: float, max_rank: int | None, *, by_gram: bool) -> Cores:
    """A left-orthogonal train truncated from the right. Its norm ends in the first core.

    Each cut drops `share` of the squared norm. Gram matrices serve if that is far above eps.
    """
    budget = share * float(squared_norm(cores[-1]))
    split = split_by_gram if by_gram else _split_by_svd
    done, core = [], cores[-1]
    for preceding in reversed(cores[:-1]):
        weights, rows = split(wide(core), budget, max_rank)
        done.append(reshape(rows, -1, *core.shape[1:]))
        core = absorb_right(preceding, weights)
    return [core, *reversed(done)]


def cut_to_rank(cores: Cores, rank: int) -> Cores:
    """`trimmed` by the rank alone, which needs no singular value on the host. It takes a batch."""
    with cuda.unchecked(cores[0]):  # A decomposition that fails spoils the first core.
        cut = _cut_to_rank(cores, rank)
    return cut if norm(cut[0], strict=False) < math.inf else _cut_to_rank(cores, rank)


def _cut_to_rank(cores: Cores, rank: int) -> Cores:
    done, core = [], cores[-1]
    for preceding in reversed(cores[:-1]):
        left, values, rows = svd(unfolded(core, 1))
        kept = min(rank, values.shape[-1])
        done.append(reshape(rows[..., :kept, :], *core.shape[:-3], kept, *core.shape[-2:]))
        core = absorb_right(preceding, left[..., :kept] * values[..., None, :kept])
    return [core, *reversed(done)]


def _split_by_svd(matrix: Array, budget: float, max_rank: int | None) -> tuple[Array, Array]:
    left, values, right = svd(matrix)
    rank = rank_for(to_host(values) ** 2, budget, max_rank)
    return left[:, :rank] * values[:rank], right[:rank, :]


def split_by_gram(matrix: Array, budget: float, max_rank: int | None) -> tuple[Array, Array]:
    xp = namespace(matrix)
    squared_norms, left = eigh(matrix @ adjoint(matrix))
    rank = rank_for(to_host(squared_norms), budget, max_rank)
    kept = squared_norms[:rank]
    values = xp.sqrt(or_one(kept))
    return left[:, :rank] * values, adjoint(left[:, :rank] / values) @ matrix
