"""Modes in which the samples of one slice share a row, so their Gram matrix leaves the factor
out."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backend.arrays import Array, concat, conj, matmul, permute, reshape, total
from .._backend.dense.contract import contract
from .._backend.dense.linalg import inverse_of
from .._backend.place import Place
from .._tensors.cores import tall
from .sites import LocalProblem, LocalSolution, descended, sample_blocks
from .slices import Slices, block_length


@dataclass(frozen=True)
class _Sliced(ABC):
    blocks: Array | None  # (bond, next bond, columns, rows), or None for √n times the identity

    @abstractmethod
    def _at(self, table: Array, samples: slice) -> Array:
        """From a last axis of rows to the axes (outputs, samples)."""

    @abstractmethod
    def _by_slice(self, step: LocalProblem) -> tuple[Array, Array]:
        """The normal equations for each slice of the core's image, as `_image` orders it."""

    def mirrored(self) -> Self:
        return (
            self if self.blocks is None else replace(self, blocks=permute(self.blocks, 1, 0, 2, 3))
        )

    def advanced(self, left: Array, core: Array) -> Array:
        xp, (bond, rank, outputs, count) = Place.of(core).xp, left.shape
        image = self._image(core)
        table = permute(
            reshape(image, image.shape[0], bond, -1, rank, core.shape[2]), 1, 3, 2, 4, 0
        )
        table = reshape(table, bond * rank, -1, image.shape[0])
        flat = reshape(left, bond * rank, 1, outputs, count)
        parts = [
            xp.sum(self._at(table, own) * flat[..., own], axis=0)
            for own in sample_blocks(left, table.shape[0] * table.shape[1] * outputs)
        ]
        return reshape(concat(parts, axis=2), -1, core.shape[2], parts[0].shape[1], count)

    def solved(self, step: LocalProblem, core: Array) -> LocalSolution:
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
            return LocalSolution(as_core(place.xp.linalg.solve(near, by_column(rhs))), [])
        inverse = inverse_of(near)

        def normal(x: Array) -> Array:
            misfit = self._pulled_back(matmul(grams, self._image(x)), core)
            others = (reshape(penalty(tall(x)), *core.shape) for penalty in step.penalties)
            return total([misfit, step.ridge * x, *others])

        return descended(
            normal, lambda r: as_core(matmul(inverse, by_column(r))), rhs, core, step.steps
        )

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


@dataclass(frozen=True)
class Indexed(_Sliced):
    """Each sample names its row."""

    index: Array
    slices: Slices

    @classmethod
    def of(cls, blocks: Array | None, index: np.ndarray, size: int, place: Place) -> "Indexed":
        return cls(blocks, place.upload(np.ascontiguousarray(index)), Slices(index, size, place))

    def _at(self, table: Array, samples: slice) -> Array:
        return Place.of(table).xp.take(table, self.index[samples], axis=2)[:, :, None, :]

    def _by_slice(self, step: LocalProblem) -> tuple[Array, Array]:
        (bond, rank, _, count), (after, following, _, _) = step.left.shape, step.right.shape
        width = bond * after * rank * following

        def gram(left: Array, right: Array, values: Array) -> Array:
            slices, _, length = left.shape
            left = reshape(left, slices, bond, 1, rank, 1, -1, length)
            pairs = left * reshape(right, slices, 1, after, 1, following, -1, length)
            rows = concat(
                [reshape(pairs, slices, width, -1), reshape(values, slices, 1, -1)], axis=1
            )
            return matmul(conj(rows), rows.mT)

        tables = [reshape(table, -1, count) for table in (step.left, step.right, step.values)]
        most = block_length(Place.of(step.left), width * step.values.shape[0])
        totals = self.slices.totals(gram, tables, most)
        return totals[:, :width, :width], totals[:, :width, width:]


class Outputs(_Sliced):
    """Every sample meets every row."""

    def _at(self, table: Array, samples: slice) -> Array:
        return table[..., None]

    def _by_slice(self, step: LocalProblem) -> tuple[Array, Array]:
        pairs = step.left[:, None, :, None, ...] * step.right[None, :, None, ...]
        rows = permute(reshape(pairs, -1, *pairs.shape[4:]), 1, 0, 2)  # one, unless weights differ
        grams, images = (matmul(conj(rows), own) for own in (rows.mT, step.values[:, :, None]))
        return grams + 0 * images, images
