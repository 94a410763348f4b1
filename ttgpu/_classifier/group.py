"""The tensor problem of a few classes, posed through inner products alone.

The Gram matrix of a class's block is all that LSQR and the criteria need of the operator, and the
query's inner products with the block are all they need of F. Nothing has the size of a sample.
"""

import functools
import itertools
from dataclasses import dataclass

from .._backend.arrays import Array, concat, permute, reshape
from .._backend.contract import kronecker
from .._backend.place import Place
from .._operator.modes import DenseMode
from .._operator.operator import Operator
from .._solvers.dense import gram_space, implicit_rhs
from .._solvers.lsqr import lsqr


class Group:
    def __init__(self, grams: list[Array], terms: int, damp: float, batch: int) -> None:
        """`grams` holds each class's (ℓm, ℓm) Gram matrix."""
        m = grams[0].shape[0] // terms
        place = Place.of(grams[0])
        modes = []
        for j, gram in enumerate(grams):
            blocks = [reshape(permute(reshape(gram, terms, m, terms, m), 0, 2, 1, 3), -1, m, m)]
            if damp:
                blocks.append(place.eye(m)[None, ...] * (damp**2 if j == 0 else 1.0))
            modes.append(DenseMode(concat(blocks)))
        self._space = gram_space(Operator(modes), batch)

    def solve(self, products: list[Array], steps: int, x0: Array | None) -> Array:
        """`steps` of LSQR for each query. `products` holds a (queries, ℓ, m) array per class."""
        *leading, last = products
        outer = functools.reduce(kronecker, (product[..., None, :] for product in leading))
        image = reshape(outer[..., 0, :].mT @ last, last.shape[0], -1)
        # A bound on ‖F‖² serves as well as ‖F‖², and a sketched unit query stays below this one.
        squares = Place.of(image).ones(image.shape[0], 1) * 4.0 ** len(products)
        iterates = lsqr(self._space, implicit_rhs(image, squares), x0)
        return next(itertools.islice(iterates, steps - 1, None)).x


@dataclass(frozen=True)
class Solved:
    """A batch of queries with their solutions."""

    x: Array  # (queries, m, …, m)
    grams: list[Array]  # for each class, (ℓm, ℓm)
    products: list[Array]  # for each class, (queries, ℓ, m): Aᵀf
    sums: list[Array]  # for each class, (ℓ, m): Aᵀ1
