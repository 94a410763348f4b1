"""One mode's part in the samples: its products with a core, and the least squares step for it.

An interface holds the product of the cores on one side at every sample, shaped (operator bond,
rank, samples). The samples come last, so that every elementwise loop is long.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from .._backend.arrays import (
    Array,
    adjoint,
    blocks,
    concat,
    conj,
    matmul,
    permute,
    read,
    reshape,
    total,
)
from .._backend.dense.cg import Map, conjugate_gradients
from .._backend.dense.contract import contract
from .._backend.place import Place
from .._operators.interfaces import LocalOperator
from .._tensors.cores import tall
from .slices import Slices, block_length

_MOST_STEPS, _UNWATCHED = 200, 5  # of conjugate gradients
_DROP = 1e-3  # More is wasted while the other cores are wrong.


@dataclass(frozen=True)
class LocalProblem:
    """Minimise ‖values − left · core · right‖² + Σ ridge |core|² + the penalties."""

    left: Array
    right: Array
    values: Array
    ridge: Array
    penalties: list[LocalOperator]
    pull: Array | int  # of their targets, shaped as the core or zero


class SampleSite(Protocol):
    def mirrored(self) -> Self: ...

    def advanced(self, left: Array, core: Array) -> Array: ...

    def solved(self, step: LocalProblem, core: Array) -> Array: ...


@dataclass(frozen=True)
class Scattered:
    """Each sample has its own row."""

    blocks: Array  # (bond, next bond, columns, samples)

    def mirrored(self) -> "Scattered":
        return Scattered(permute(self.blocks, 1, 0, 2, 3))

    def advanced(self, left: Array, core: Array) -> Array:
        parts = _blocks(left, self.blocks.shape[1] * core.shape[0] * core.shape[1])
        return concat([matmul(tall(core).mT, self._half(left, own)) for own in parts], axis=2)

    def solved(self, step: LocalProblem, core: Array) -> Array:
        place, size = Place.of(core), math.prod(core.shape)
        place.require(5 * size**2, f"A fit at rank {core.shape[0]}", "Set max_rank")
        gram, image = (
            place.eye(size) * reshape(step.ridge, -1),
            reshape(place.zeros(*core.shape) + step.pull, -1),
        )
        for own in _blocks(step.left, size):
            half, right = self._half(step.left, own), step.right[..., own]
            design = total(half[q, :, None, :] * right[q, ...] for q in range(half.shape[0]))
            design = conj(reshape(design, size, -1))
            gram += design @ adjoint(design)
            image += design @ step.values[own]
        gram = total([gram, *(penalty.assembled() for penalty in step.penalties)])
        return reshape(place.xp.linalg.solve(gram, image[:, None]), *core.shape)

    def _half(self, left: Array, own: slice) -> Array:
        """(next bond, rank * columns, samples)."""
        half = total(
            left[p, :, None, own] * self.blocks[p, :, None, :, own] for p in range(left.shape[0])
        )
        return reshape(half, half.shape[0], -1, half.shape[3])


@dataclass(frozen=True)
class Indexed:
    """The samples of one slice share a row, so their Gram matrix leaves the factor out."""

    blocks: Array | None  # (bond, next bond, columns, rows), or None for √n times the identity
    index: Array
    slices: Slices

    @classmethod
    def of(cls, blocks: Array | None, index: np.ndarray, size: int, place: Place) -> "Indexed":
        return cls(blocks, place.upload(np.ascontiguousarray(index)), Slices(index, size, place))

    def mirrored(self) -> "Indexed":
        return (
            self if self.blocks is None else replace(self, blocks=permute(self.blocks, 1, 0, 2, 3))
        )

    def advanced(self, left: Array, core: Array) -> Array:
        place, (bond, rank, _) = Place.of(core), left.shape
        image = self._image(core)
        table = permute(
            reshape(image, image.shape[0], bond, -1, rank, core.shape[2]), 1, 3, 2, 4, 0
        )
        table = reshape(table, bond * rank, -1, image.shape[0])
        flat = reshape(left, bond * rank, -1)
        parts = [
            place.xp.sum(place.xp.take(table, self.index[own], axis=2) * flat[:, None, own], axis=0)
            for own in _blocks(left, table.shape[0] * table.shape[1])
        ]
        return reshape(concat(parts, axis=1), -1, core.shape[2], left.shape[2])

    def solved(self, step: LocalProblem, core: Array) -> Array:
        place, (rank, size, following) = Place.of(core), core.shape
        grams, images = self._by_slice(step)

        def by_column(array: Array) -> Array:
            return reshape(permute(array, 1, 0, 2), size, -1, 1)

        def as_core(array: Array) -> Array:
            return permute(reshape(array, size, rank, following), 1, 0, 2)

        diagonal = total(
            [step.ridge, *(reshape(p.diagonal(), *core.shape) for p in step.penalties)]
        )
        near = self._diagonal_blocks(grams) + by_column(diagonal) * place.eye(rank * following)
        rhs = self._pulled_back(images, core) + step.pull
        if self.blocks is None and not step.penalties:
            return as_core(place.xp.linalg.solve(near, by_column(rhs)))
        inverse = place.xp.linalg.inv(near)

        def normal(x: Array) -> Array:
            misfit = self._pulled_back(matmul(grams, self._image(x)), core)
            others = (reshape(penalty(tall(x)), *core.shape) for penalty in step.penalties)
            return total([misfit, step.ridge * x, *others])

        return _descended(normal, lambda r: as_core(matmul(inverse, by_column(r))), rhs, core)

    def _by_slice(self, step: LocalProblem) -> tuple[Array, Array]:
        """The normal equations for each slice of the core's image, as `_image` orders it."""
        (bond, rank, count), (after, following, _) = step.left.shape, step.right.shape
        width = bond * after * rank * following

        def gram(left: Array, right: Array, values: Array) -> Array:
            slices, _, length = left.shape
            left = reshape(left, slices, bond, 1, rank, 1, length)
            pairs = left * reshape(right, slices, 1, after, 1, following, length)
            rows = concat([reshape(pairs, slices, width, length), values], axis=1)
            return matmul(conj(rows), rows.mT)

        tables = [reshape(table, -1, count) for table in (step.left, step.right, step.values)]
        totals = self.slices.totals(gram, tables, block_length(Place.of(step.left), width))
        return totals[:, :width, :width], totals[:, :width, width:]

    def _image(self, core: Array) -> Array:
        """(rows, bond * next bond * rank * next rank, 1)."""
        if self.blocks is None:
            return reshape(permute(core, 1, 0, 2), core.shape[1], -1, 1) * math.sqrt(core.shape[1])
        return reshape(contract("pqmn,amb->npqab", self.blocks, core), self.blocks.shape[3], -1, 1)

    def _pulled_back(self, image: Array, core: Array) -> Array:
        """The adjoint of `_image`."""
        rank, size, following = core.shape
        if self.blocks is None:
            return permute(reshape(image, size, rank, following), 1, 0, 2) * math.sqrt(size)
        image = reshape(image, -1, *self.blocks.shape[:2], rank, following)
        return contract("pqmn,npqab->amb", conj(self.blocks), image)

    def _diagonal_blocks(self, grams: Array) -> Array:
        """Of the normal equations, one for each column."""
        if self.blocks is None:
            return grams * grams.shape[0]
        wires = reshape(self.blocks, -1, *self.blocks.shape[2:])
        grams = reshape(
            grams, grams.shape[0], *(wires.shape[0], grams.shape[1] // wires.shape[0]) * 2
        )
        return contract("vwmn,nvswt->mst", conj(wires)[:, None, ...] * wires, grams)


def _blocks(interface: Array, width: int) -> list[slice]:
    return blocks(interface.shape[2], block_length(Place.of(interface), width))


def _descended(normal: Map, precondition: Map, rhs: Array, x: Array) -> Array:
    """Conjugate gradients from the core's last value. Only some steps wait for the device."""
    steps = conjugate_gradients(normal, precondition, x, rhs - normal(x))
    first = step = next(steps)
    for count, step in enumerate(itertools.islice(steps, _MOST_STEPS - 1), 2):
        if not count % _UNWATCHED and not read([step.after - _DROP**2 * first.before])[0] > 0:
            break
    return step.x
