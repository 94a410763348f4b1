"""The tensor problems of groups of classes, posed through inner products alone.

The Gram matrix of a class's block is all that LSQR and the criteria need of the operator, and the
query's inner products with the block are all they need of F. Nothing has the size of a sample.
Every array has a first axis over the groups.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Protocol

from .._backend.arrays import Array, concat, namespace, permute, quotient, reshape
from .._backend.dense.contract import kronecker, outer
from .._backend.place import Place
from .._methods.lsqr.algorithm import lsqr
from .._methods.lsqr.dense import for_batch, gram_space, implicit_rhs
from .._operators.modes import Mode
from .._operators.operator import Operator

_LARGEST_FORM = 1024  # Up to this side, one product with the assembled form is fastest.


class Groups(Protocol):
    def blocks(self, j: int) -> Array:
        """(groups, ℓ, ℓ, m, m), in which [g, i, k] is A_j⁽ⁱ⁾ᵀ A_j⁽ᵏ⁾."""

    def solve(self, products: list[Array], x0: Array | None) -> Array:
        """(groups, queries, unknowns), from a (groups, queries, ℓ, m) array for each mode."""

    def energy_without(self, j: int, z: Array) -> Array:
        """‖Σᵢ Zᵢ × (term i's factors in all modes but j)‖², for z of (groups, queries, ℓ, rest)."""


class Orthogonal:
    """Each class has orthogonal columns. LᴴL is then diagonal, and X is exact."""

    def __init__(self, squares: list[Array], damp: float) -> None:
        """`squares` holds the squared norms of each mode's columns, as (groups, ℓ, m)."""
        self._squares, self._xp = squares, namespace(squares[0])
        diagonal = self._xp.sum(outer(squares), axis=1, keepdims=True)
        self._inverse = quotient(1.0, diagonal + damp**2)

    def blocks(self, j: int) -> Array:
        place, (_, terms, m) = Place.of(self._inverse), self._squares[j].shape
        identity = place.eye(terms)[:, :, None, None] * place.eye(m)
        return self._squares[j][:, :, None, :, None] * identity

    def solve(self, products: list[Array], x0: Array | None) -> Array:
        return _image(products) * self._inverse

    def energy_without(self, j: int, z: Array) -> Array:
        weights = outer(self._squares[:j] + self._squares[j + 1 :])
        return (reshape(z * z, *z.shape[:2], -1) @ reshape(weights, z.shape[0], -1, 1))[..., 0]


class Iterated:
    """One group, solved by so many steps of LSQR."""

    def __init__(self, grams: list[Array], terms: int, damp: float, steps: int, batch: int) -> None:
        """`grams` holds each class's (ℓm, ℓm) Gram matrix."""
        m, place = grams[0].shape[0] // terms, Place.of(grams[0])
        self._blocks = [permute(reshape(gram, terms, m, terms, m), 0, 2, 1, 3) for gram in grams]
        modes = []
        for j, blocks in enumerate(self._blocks):
            damping = [place.eye(m)[None, ...] * (damp**2 if j == 0 else 1.0)] if damp else []
            modes.append(Mode(concat([reshape(blocks, -1, m, m), *damping])))
        self._space, self._steps = gram_space(for_batch(Operator(modes), batch), place.eps), steps
        self._forms: dict[int, Array] = {}

    def blocks(self, j: int) -> Array:
        return self._blocks[j][None, ...]

    def solve(self, products: list[Array], x0: Array | None) -> Array:
        image = _image(products)[0, ...]
        # A bound on ‖F‖² serves as well as ‖F‖², and a sketched unit query stays below this one.
        squares = Place.of(image).ones(image.shape[0], 1) * 4.0 ** len(products)
        start = None if x0 is None else x0[0, ...]
        iterates = lsqr(self._space, implicit_rhs(image, squares), start)
        return next(itertools.islice(iterates, self._steps - 1, None)).x[None, ...]

    def energy_without(self, j: int, z: Array) -> Array:
        xp, (_, queries, terms, _) = namespace(z), z.shape
        others, z = self._blocks[:j] + self._blocks[j + 1 :], reshape(z, 1, queries, -1)
        if z.shape[2] <= _LARGEST_FORM:
            if j not in self._forms:
                form = permute(functools.reduce(kronecker, others), 0, 2, 1, 3)
                self._forms[j] = reshape(form, z.shape[2], -1)
            return xp.vecdot(z @ self._forms[j], z)
        image = reshape(z, queries, terms, 1, -1)
        for blocks in others:
            image = reshape(image, *image.shape[:3], blocks.shape[2], -1).mT @ blocks
        return xp.vecdot(reshape(xp.sum(image, axis=1), *z.shape), z)


@dataclass(frozen=True)
class Solved:
    """A batch of queries with their solutions."""

    x: Array  # (groups, queries, m, …, m)
    groups: Groups
    products: list[Array]  # for each mode, (groups, queries, ℓ, m): Aᵀf
    sums: list[Array]  # for each mode, (groups, ℓ, m): Aᵀ1


def _image(products: list[Array]) -> Array:
    """LᵀF."""
    *leading, last = products
    return reshape(outer(leading).mT @ last, *last.shape[:2], -1)
