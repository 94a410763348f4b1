"""A fitted classifier on its device: from a batch of queries to the scores of all classes."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import (
    Array,
    Matrix,
    densified,
    entries_of,
    epsilon,
    is_sparse,
    matmul,
    namespace,
    permute,
    quotient,
    reshape,
    to_host,
)
from .._backend.costs import Work
from .._backend.place import Place
from .._backend.random import generator
from .._transforms.sketch import SRHT, draw
from .blocks import unit_rows
from .criteria import SVD_VECTORS, TENSOR_CRITERIA, whitener
from .group import Group, Solved

_BATCH_ENTRIES = 2**18  # of one array of iterates: large enough for GEMM, small enough for cache
_MOST_QUERIES = 512
_DEVICE_BATCHES = 16  # A GPU has no cache to fit, and launches to spread.


@dataclass(frozen=True)
class Recipe:
    """The part of a fit that decides the scores. It holds no device memory, so it pickles."""

    columns: Matrix  # (features, classes * ℓ * m), on the host
    classes: int
    terms: int
    is_lifted: bool
    criterion: str
    damp: float
    steps: int | None  # of LSQR; None if the columns of each class are orthogonal
    max_modes: int
    sketch: SRHT | None
    seed: int

    @property
    def together(self) -> int:
        """The classes that share one problem."""
        return self.classes if self.classes <= self.max_modes else 2

    def work(self, queries: Matrix) -> Work:
        """Of scoring these queries."""
        width = self.columns.shape[1] // self.classes
        products = math.prod(entries_of(queries).shape) * self.columns.shape[1]
        on_device = 0 if is_sparse(self.columns) else products
        steps = math.comb(self.classes, self.together) * (1 + (self.steps or 0))
        steps *= self.criterion in TENSOR_CRITERIA
        each = 4 * self.terms * width * (width // self.terms) ** self.together
        batches = math.ceil(queries.shape[0] / (_DEVICE_BATCHES * _MOST_QUERIES))
        return Work(
            operations=batches * (20 + 60 * steps),
            multiplications=on_device + queries.shape[0] * steps * each,
        )


class Model:
    def __init__(self, recipe: Recipe, place: Place) -> None:
        self._recipe, self._place = recipe, place
        self._width = recipe.columns.shape[1] // recipe.classes
        together = recipe.together
        self._groups = list(itertools.combinations(range(recipe.classes), together))
        self._shape = (self._width // recipe.terms,) * together
        unknowns = math.prod(self._shape) if recipe.criterion in TENSOR_CRITERIA else 1
        place.require(
            4 * recipe.terms**2 * unknowns, "Solving for all classes at once", "Lower max_modes"
        )
        self.is_on_host = place.is_host
        most = max(min(_BATCH_ENTRIES // unknowns, _MOST_QUERIES), 1)
        self.batch = most if place.is_host else _DEVICE_BATCHES * most

        with place.scope():
            features, srht = recipe.columns.shape[0], recipe.sketch
            size = srht and (srht.size or 2 * together * self._width)
            self._sketch = size and draw(features, size, generator(recipe.seed), place)
            self._refine = srht.refine if srht and self._sketch else 0
            self._passes = []
            if self._sketch:
                sketched = self._sketch @ place.put(recipe.columns)
                self._passes.append(self._pass(sketched, recipe.steps))
            if self._refine or not self._sketch:
                self._passes.append(self._pass(recipe.columns, self._refine or recipe.steps))

    def scores(self, queries: Matrix) -> np.ndarray:
        """(queries, classes), for at most `batch` queries."""
        place, queries = self._place, unit_rows(queries, lift=self._recipe.is_lifted)
        with place.scope():
            views = [queries] * len(self._passes)
            if self._sketch:
                views[0] = (self._sketch @ place.put(queries.T)).mT
            products = [self._products(view, pass_) for view, pass_ in zip(views, self._passes)]
            if self._recipe.criterion in TENSOR_CRITERIA:
                return to_host(self._tensor_scores(products))
            return to_host(self._linear_scores(products[-1], self._passes[-1].linear))

    def _pass(self, columns: Matrix, steps: int | None) -> "_Pass":
        recipe, place, xp = self._recipe, self._place, self._place.xp
        host = to_host(columns)
        blocks = [host[:, k * self._width : (k + 1) * self._width] for k in range(recipe.classes)]
        grams = [place.put(densified(block.T @ block)) for block in blocks]
        sums = reshape(place.put(np.asarray(host.sum(axis=0))), recipe.classes, recipe.terms, -1)
        groups, linear = [], None
        if recipe.criterion in TENSOR_CRITERIA:
            # An assembled normal matrix repays its memory only if there are few of them.
            batch = self.batch if len(self._groups) * math.prod(self._shape) ** 2 < 2**26 else 1
            groups = [
                Group([grams[k] for k in g], recipe.terms, recipe.damp, batch) for g in self._groups
            ]
        elif recipe.criterion == "lstsq":
            basis = whitener(place.put(densified(host.T @ host)))
            linear = basis @ basis.mT
        else:
            linear = whitener(xp.stack(grams), SVD_VECTORS if recipe.criterion == "svd" else None)
        return _Pass(host if is_sparse(host) else place.put(columns), sums, groups, linear, steps)

    def _products(self, queries: Matrix, pass_: "_Pass") -> Array:
        """Aᵀf for all classes: (queries, classes * ℓ * m)."""
        if is_sparse(pass_.columns):
            return self._place.put(densified(queries @ pass_.columns))
        return matmul(self._place.put(queries), pass_.columns)

    def _linear_scores(self, products: Array, linear: Array) -> Array:
        shape = (products.shape[0], self._recipe.classes, -1)
        if linear.ndim == 2:
            images = reshape(products @ linear, *shape)
        else:
            images = permute(permute(reshape(products, *shape), 1, 0, 2) @ linear, 1, 0, 2)
        return self._place.xp.linalg.vector_norm(images, axis=2)

    def _tensor_scores(self, products: list[Array]) -> Array:
        recipe, xp, last = self._recipe, self._place.xp, self._passes[-1]
        count = products[0].shape[0]
        by_class = [
            [
                reshape(p[:, k * self._width : (k + 1) * self._width], count, recipe.terms, -1)
                for k in range(recipe.classes)
            ]
            for p in products
        ]
        totals = [self._place.zeros(count)] * recipe.classes
        for number, members in enumerate(self._groups):
            x = None
            for pass_, all_products in zip(self._passes, by_class):
                chosen = [all_products[k] for k in members]
                x = pass_.groups[number].solve(chosen, pass_.steps, x)
            sums = [last.sums[k, ...] for k in members]
            solved = Solved(reshape(x, count, *self._shape), last.groups[number], chosen, sums)
            scores = [TENSOR_CRITERIA[recipe.criterion](solved, j) for j in range(len(members))]
            for k, share in zip(members, _shares(scores, chosen)):
                totals[k] = totals[k] + share
        return xp.stack(totals, axis=1) / (len(self._groups) * len(self._shape) / recipe.classes)


@dataclass(frozen=True)
class _Pass:
    """The problem in one space: the sketched or the original."""

    columns: Matrix
    sums: Array
    groups: list[Group]
    linear: Array | None  # for a criterion without a tensor: from Aᵀf to what is measured
    steps: int | None


def _shares(scores: list[Array], products: list[Array]) -> list[Array]:
    """Each class's share of the squared scores of its group.

    A query orthogonal to one class has X = 0 and no scores. Its inner products then decide.
    """
    xp = namespace(scores[0])
    overlaps = xp.stack([xp.sum(product**2, axis=(1, 2)) for product in products])
    stacked = xp.stack(scores)
    stacked = (stacked * quotient(1.0, xp.max(stacked, axis=0))) ** 2
    is_void = xp.min(overlaps, axis=0) <= epsilon(overlaps) ** 1.5 * xp.max(overlaps, axis=0)
    weights = xp.where(is_void | (xp.max(stacked, axis=0) == 0), overlaps, stacked)
    return list(xp.unstack(weights * quotient(1.0, xp.sum(weights, axis=0))))
