"""A fitted classifier on its device: from a batch of queries to the scores of all classes."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import (
    Array,
    Matrix,
    contiguous,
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
from .._backend.forecast import Work
from .._backend.place import Place
from .._backend.random import generator
from .._transforms.sketch import SRHT, draw
from .blocks import unit_rows
from .criteria import SVD_VECTORS, TENSOR_CRITERIA, whitener
from .group import Groups, Iterated, Orthogonal, Solved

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
            calls=batches * (20 + 60 * steps),
            multiplications=on_device + queries.shape[0] * steps * each,
        )


class Model:
    def __init__(self, recipe: Recipe, place: Place) -> None:
        self._recipe, self._place = recipe, place
        self._width = recipe.columns.shape[1] // recipe.classes
        together = recipe.together
        self._members = np.array(list(itertools.combinations(range(recipe.classes), together)))
        self._shape = (self._width // recipe.terms,) * together
        unknowns = math.prod(self._shape) if recipe.criterion in TENSOR_CRITERIA else 1
        place.require(
            4 * recipe.terms**2 * unknowns, "Solving for all classes at once", "Lower max_modes"
        )
        self.is_on_host = place.is_host
        most = max(min(_BATCH_ENTRIES // unknowns, _MOST_QUERIES), 1)
        self.batch = most if place.is_host else _DEVICE_BATCHES * most

        # Exact groups are stacked, or the calls would outweigh their work.
        entries = most * max(unknowns, self._width)
        step = 1 if recipe.steps else max(_BATCH_ENTRIES // entries, 1)
        stacks = np.split(self._members, range(step, len(self._members), step))

        with place.scope():
            self._indices = [place.upload(stack.T) for stack in stacks]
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
        groups: list[Groups] = []
        linear = None
        if recipe.criterion in TENSOR_CRITERIA and steps is None:
            squares = reshape(xp.linalg.diagonal(xp.stack(grams)), *sums.shape)
            groups = [Orthogonal(_of(squares, indices), recipe.damp) for indices in self._indices]
        elif recipe.criterion in TENSOR_CRITERIA and steps:
            # An assembled normal matrix repays its memory only if there are few of them.
            batch = self.batch if len(self._members) * math.prod(self._shape) ** 2 < 2**26 else 1
            groups = [
                Iterated([grams[k] for k in members], recipe.terms, recipe.damp, steps, batch)
                for members in self._members
            ]
        elif recipe.criterion == "lstsq":
            basis = whitener(place.put(densified(host.T @ host)))
            linear = basis @ basis.mT
        else:
            linear = whitener(xp.stack(grams), SVD_VECTORS if recipe.criterion == "svd" else None)
        return _Pass(host if is_sparse(host) else place.put(columns), sums, groups, linear)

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
        recipe, place, last = self._recipe, self._place, self._passes[-1]
        xp, count = place.xp, products[0].shape[0]
        by_class = [
            contiguous(permute(reshape(p, count, recipe.classes, recipe.terms, -1), 1, 0, 2, 3))
            for p in products
        ]
        overlaps, eye = xp.sum(by_class[-1] ** 2, axis=(2, 3)), place.eye(recipe.classes)
        totals = place.zeros(count, recipe.classes)
        for number, indices in enumerate(self._indices):
            x = None
            for pass_, own in zip(self._passes, by_class):
                x = pass_.groups[number].solve(chosen := _of(own, indices), x)
            x = reshape(x, -1, count, *self._shape)
            solved = Solved(x, last.groups[number], chosen, _of(last.sums, indices))
            scores = [TENSOR_CRITERIA[recipe.criterion](solved, j) for j in range(len(chosen))]
            shares = _shares(xp.stack(scores), xp.stack(_of(overlaps, indices)))
            totals += reshape(shares, -1, count).mT @ xp.take(eye, reshape(indices, -1), axis=0)
        return totals / (self._members.size / recipe.classes)


@dataclass(frozen=True)
class _Pass:
    """The problem in one space: the sketched or the original."""

    columns: Matrix
    sums: Array
    groups: list[Groups]
    linear: Array | None  # for a criterion without a tensor: from Aᵀf to what is measured


def _of(by_class: Array, indices: Array) -> list[Array]:
    """For each mode, the part that belongs to its class in each group."""
    xp = namespace(by_class)
    return [xp.take(by_class, classes, axis=0) for classes in xp.unstack(indices)]


def _shares(scores: Array, overlaps: Array) -> Array:
    """Each class's share of the squared scores of its group, which lies along the first axis.

    A query orthogonal to one class has X = 0 and no scores. Its inner products then decide.
    """
    xp = namespace(scores)
    largest = xp.max(scores, axis=0)
    is_void = xp.min(overlaps, axis=0) <= epsilon(overlaps) ** 1.5 * xp.max(overlaps, axis=0)
    weights = xp.where(is_void | (largest == 0), overlaps, (scores * quotient(1.0, largest)) ** 2)
    return weights * quotient(1.0, xp.sum(weights, axis=0))
