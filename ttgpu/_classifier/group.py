"""The tensor problem of a few classes, posed through inner products alone.

The Gram matrix of a class's block is all that LSQR and the criteria need of the operator, and the
query's inner products with the block are all they need of F. Nothing has the size of a sample.
"""

import functools
import itertools
from dataclasses import dataclass

from .._backend.arrays import Array, concat, namespace, permute, quotient, reshape
from .._backend.contract import kronecker
from .._backend.place import Place
from .._methods.lsqr.algorithm import lsqr
from .._methods.lsqr.dense import gram_space, implicit_rhs
from .._operators.modes import DenseMode
from .._operators.operator import Operator

_LARGEST_FORM = 1024  # Up to this side, one product with the assembled form is fastest.


class Group:
    def __init__(self, grams: list[Array], terms: int, damp: float, batch: int) -> None:
        """`grams` holds each class's (ℓm, ℓm) Gram matrix."""
        m, place = grams[0].shape[0] // terms, Place.of(grams[0])
        # blocks[j][i, k] is A_j⁽ⁱ⁾ᵀ A_j⁽ᵏ⁾.
        self.blocks = [permute(reshape(gram, terms, m, terms, m), 0, 2, 1, 3) for gram in grams]
        modes = []
        for j, blocks in enumerate(self.blocks):
            damping = [place.eye(m)[None, ...] * (damp**2 if j == 0 else 1.0)] if damp else []
            modes.append(DenseMode(concat([reshape(blocks, -1, m, m), *damping])))
        self._gram = Operator(modes)
        self._space = gram_space(self._gram, batch)
        self._forms: dict[int, Array] = {}

    def energy_without(self, j: int, z: Array) -> Array:
        """‖Σᵢ Zᵢ × (the factors of term i in all modes but j)‖² for z shaped (queries, ℓ, rest)."""
        xp, (queries, terms, _) = namespace(z), z.shape
        others, z = self.blocks[:j] + self.blocks[j + 1 :], reshape(z, queries, -1)
        if z.shape[1] <= _LARGEST_FORM:
            if j not in self._forms:
                form = permute(functools.reduce(kronecker, others), 0, 2, 1, 3)
                self._forms[j] = reshape(form, z.shape[1], -1)
            return xp.vecdot(z @ self._forms[j], z)
        image = reshape(z, queries, terms, 1, -1)
        for blocks in others:
            image = reshape(image, *image.shape[:3], blocks.shape[2], -1).mT @ blocks
        return xp.vecdot(reshape(xp.sum(image, axis=1), queries, -1), z)

    def solve(self, products: list[Array], steps: int | None, x0: Array | None) -> Array:
        """`steps` of LSQR for each query. `products` holds a (queries, ℓ, m) array per class.

        With None, every class has orthogonal columns. LᴴL is then diagonal, and X is exact.
        """
        *leading, last = products
        outer = functools.reduce(kronecker, (product[..., None, :] for product in leading))
        image = reshape(outer[..., 0, :].mT @ last, last.shape[0], -1)
        if steps is None:
            return image * self._inverse_diagonal
        # A bound on ‖F‖² serves as well as ‖F‖², and a sketched unit query stays below this one.
        squares = Place.of(image).ones(image.shape[0], 1) * 4.0 ** len(products)
        iterates = lsqr(self._space, implicit_rhs(image, squares), x0)
        return next(itertools.islice(iterates, steps - 1, None)).x

    @functools.cached_property
    def _inverse_diagonal(self) -> Array:
        place = self._gram.place
        rows = (
            place.xp.linalg.diagonal(mode.dense().array)[:, None, :] for mode in self._gram.modes
        )
        return quotient(1.0, place.xp.sum(functools.reduce(kronecker, rows), axis=0))


@dataclass(frozen=True)
class Solved:
    """A batch of queries with their solutions."""

    x: Array  # (queries, m, …, m)
    group: Group
    products: list[Array]  # for each class, (queries, ℓ, m): Aᵀf
    sums: list[Array]  # for each class, (ℓ, m): Aᵀ1
