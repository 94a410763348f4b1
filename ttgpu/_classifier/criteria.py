"""The score of each class for a batch of queries. With Y = L(X) and f the query:

marginal   |Y contracted with f in mode j and with ones in the others|, the paper's C1
energy     ‖Y ×_j fᵀ‖
rank_one   ‖f projected on span{A_j⁽ⁱ⁾ u_j}‖ for the leading vector u_j of X's mode j, C2
subspace   ‖f projected on the range of class j‖
lstsq      the norm of class j's coefficients when f is fitted by all classes at once, C3
svd        ‖f projected on the ten leading singular vectors of class j‖, C4

The last three need no tensor.
"""

from collections.abc import Callable

from .._backend.arrays import Array, epsilon, namespace, permute, quotient, reshape
from .._backend.dense.contract import outer
from .._backend.dense.linalg import eigh
from .group import Solved

SVD_VECTORS = 10


def _unfolded(x: Array, j: int) -> Array:
    """(groups, queries, m, the other modes in order)."""
    others = (axis for axis in range(2, x.ndim) if axis != j + 2)
    return reshape(permute(x, 0, 1, j + 2, *others), *x.shape[:3], -1)


def _marginal(solved: Solved, j: int) -> Array:
    weights = outer(solved.sums[:j] + solved.sums[j + 1 :])[:, None, ...]
    contracted = solved.products[j] @ _unfolded(solved.x, j)
    return abs(namespace(contracted).sum(contracted * weights, axis=(2, 3)))


def _energy(solved: Solved, j: int) -> Array:
    # Y ×_j fᵀ = Σᵢ Zᵢ × (the other factors of term i), so its norm is a quadratic form in Z.
    z = solved.products[j] @ _unfolded(solved.x, j)
    return abs(solved.groups.energy_without(j, z)) ** 0.5


def _rank_one(solved: Solved, j: int) -> Array:
    xp, (groups, queries, terms, m) = namespace(solved.x), solved.products[j].shape
    unfolded = _unfolded(solved.x, j)
    u = eigh(unfolded @ unfolded.mT)[1][..., :1]  # (groups, queries, m, 1)
    gram = reshape(solved.groups.blocks(j), groups, -1, m * m).mT
    spanned = reshape(reshape(u * u.mT, groups, queries, -1) @ gram, groups, queries, terms, terms)
    coordinates = (solved.products[j] @ u).mT @ whitener(spanned)
    return xp.linalg.vector_norm(coordinates[..., 0, :], axis=2)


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
