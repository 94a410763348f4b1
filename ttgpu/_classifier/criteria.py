"""The score of each class for a batch of queries. With Y = L(X) and f the query:

marginal   |Y contracted with f in mode j and with ones in the others|, the paper's C1
energy     ‖Y ×_j fᵀ‖
rank_one   ‖f projected on span{A_j⁽ⁱ⁾ u_j}‖ for the leading vector u_j of X's mode j, C2
subspace   ‖f projected on the range of class j‖
lstsq      the norm of class j's coefficients when f is fitted by all classes at once, C3
svd        ‖f projected on the ten leading singular vectors of class j‖, C4

The last three need no tensor.
"""

import functools
from collections.abc import Callable

from .._backend.arrays import Array, epsilon, namespace, permute, quotient, reshape
from .._backend.contract import kronecker
from .._backend.linalg import eigh
from .group import Solved

SVD_VECTORS = 10


def _unfolded(x: Array, j: int) -> Array:
    """(queries, m, the other modes in order)."""
    others = (axis for axis in range(1, x.ndim) if axis != j + 1)
    return reshape(permute(x, 0, j + 1, *others), x.shape[0], x.shape[j + 1], -1)


def _marginal(solved: Solved, j: int) -> Array:
    others = [sums[:, None, :] for k, sums in enumerate(solved.sums) if k != j]
    weights = functools.reduce(kronecker, others)[:, 0, :]
    contracted = solved.products[j] @ _unfolded(solved.x, j)
    return abs(namespace(contracted).sum(contracted * weights, axis=(1, 2)))


def _energy(solved: Solved, j: int) -> Array:
    # Y ×_j fᵀ = Σᵢ Zᵢ × (the other factors of term i), so its norm is a quadratic form in Z.
    z = solved.products[j] @ _unfolded(solved.x, j)
    return abs(solved.group.energy_without(j, z)) ** 0.5


def _rank_one(solved: Solved, j: int) -> Array:
    xp, (queries, terms, m) = namespace(solved.x), solved.products[j].shape
    unfolded = _unfolded(solved.x, j)
    u = eigh(unfolded @ unfolded.mT)[1][:, :, :1]  # (queries, m, 1)
    gram = permute(solved.group.blocks[j], 2, 3, 0, 1)
    spanned = reshape(reshape(u * u.mT, queries, -1) @ reshape(gram, m * m, -1), -1, terms, terms)
    coordinates = (solved.products[j] @ u).mT @ whitener(spanned)
    return xp.linalg.vector_norm(coordinates[:, 0, :], axis=1)


def whitener(gram: Array, most: int | None = None) -> Array:
    """W such that A W is an orthonormal basis, leading vectors first, for the Gram matrix of A.

    Columns beyond the rank of A are zero.
    """
    xp = namespace(gram)
    energies, vectors = eigh(gram)
    is_real = energies > 10 * epsilon(gram) * gram.shape[-1] ** 0.5 * energies[..., :1]
    weights = quotient(1.0, xp.where(is_real, energies, xp.zeros_like(energies))) ** 0.5
    return (vectors * weights[..., None, :])[..., : min(most or gram.shape[-1], gram.shape[-1])]


TENSOR_CRITERIA: dict[str, Callable[[Solved, int], Array]] = {
    "marginal": _marginal,
    "energy": _energy,
    "rank_one": _rank_one,
}
CRITERIA = (*TENSOR_CRITERIA, "subspace", "lstsq", "svd")
