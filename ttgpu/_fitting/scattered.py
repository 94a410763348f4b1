"""A mode in which each sample has its own row."""

import math
from dataclasses import dataclass

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    conj,
    contiguous,
    matmul,
    permute,
    reshape,
    total,
)
from .._backend.dense.contract import kronecker
from .._backend.dense.linalg import inverse_of
from .._backend.forecast import seconds
from .._backend.place import Place
from .._tensors.cores import tall
from .sites import LocalProblem, LocalSolution, descended, sample_blocks

_SMALL_PRODUCT = 100  # entries of a pass over memory that take as long as one product of a stack


@dataclass(frozen=True)
class Scattered:
    blocks: Array  # (bond, next bond, columns, samples)

    def mirrored(self) -> "Scattered":
        return Scattered(permute(self.blocks, 1, 0, 2, 3))

    def advanced(self, left: Array, core: Array) -> Array:
        (bond, after, size, count), (rank, _, following) = self.blocks.shape, core.shape
        if (outputs := left.shape[2]) == 1:
            parts = sample_blocks(left, after * rank * size)
            whole = concat([matmul(tall(core).mT, self._half(left, own)) for own in parts], axis=2)
            return whole[:, :, None, :]
        # The core's matrix at each sample serves all outputs.
        rows = reshape(permute(self.blocks, 3, 0, 1, 2), -1, size)
        matrices = rows @ reshape(permute(core, 1, 0, 2), size, -1)
        matrices = permute(reshape(matrices, count, bond, after, rank, following), 0, 1, 3, 2, 4)
        whole = matmul(_by_sample(left), reshape(matrices, count, bond * rank, -1))
        return permute(reshape(whole, count, outputs, after, following), 2, 3, 1, 0)

    def solved(self, step: LocalProblem, core: Array) -> LocalSolution:
        if step.left.shape[2] > step.right.shape[2]:
            found = self.mirrored().solved(step.mirrored(), permute(core, 2, 1, 0))
            return found._replace(core=permute(found.core, 2, 1, 0))
        place, size, (outputs, count) = Place.of(core), math.prod(core.shape), step.values.shape
        directly = seconds(place, 0, size**2 * (outputs * count + size) / 2, size * outputs * count)
        a_step = seconds(place, 25, 2 * size * count, (_SMALL_PRODUCT + 2 * size**0.5) * count)
        if directly < (step.steps + 6) * a_step and place.has_room(5 * size**2 * place.itemsize):
            return LocalSolution(self._directly(step, core), [])
        return self._by_steps(step, core)

    def _directly(self, step: LocalProblem, core: Array) -> Array:
        place, size = Place.of(core), math.prod(core.shape)
        gram, image = place.eye(size) * reshape(step.ridge, -1), reshape(step.pull, -1)
        for own in sample_blocks(step.left, size * step.values.shape[0]):
            half, right = self._half(step.left, own), step.right[..., own]
            design = total(half[q, :, None, None, :] * right[q, ...] for q in range(half.shape[0]))
            design = conj(reshape(design, size, -1))
            gram += design @ adjoint(design)
            image = image + design @ reshape(step.values[:, own], -1)
        if step.within is not None:
            gram += kronecker(_on_rows(step.within), place.eye(core.shape[2]))
        gram = total([gram, *(penalty.assembled() for penalty in step.penalties)])
        return reshape(place.xp.linalg.solve(gram, image[:, None]), *core.shape)

    def _by_steps(self, step: LocalProblem, core: Array) -> LocalSolution:
        """The outputs of a sample count only by their Gram matrix, so a step costs as for one."""
        place, (after, following, _, count) = Place.of(core), step.right.shape
        xp, ridge, right = place.xp, tall(step.ridge), _by_sample(step.right)
        place.require(
            2 * count * after * (ridge.shape[0] + after * following**2),
            f"A fit at rank {core.shape[0]}",
            "Set max_rank",
        )
        half, grams = self._half(step.left, slice(None)), matmul(adjoint(right), right)
        back, within = conj(half), [] if step.within is None else [_on_rows(step.within)]

        def pulled_back(columns: Array) -> Array:
            parts = permute(reshape(columns, count, after, following), 1, 0, 2)
            return total(back[q, ...] @ parts[q, ...] for q in range(after))

        def normal(x: Array) -> Array:
            images = reshape(permute(matmul(half.mT, x), 1, 0, 2), count, -1, 1)
            others = [*(penalty(x) for penalty in step.penalties), *(own @ x for own in within)]
            return total([pulled_back(matmul(grams, images)), ridge * x, *others])

        # One block for each column of the core, as if all had their weight at the same samples.
        weights = reshape(abs(xp.linalg.diagonal(grams)), count, after, following)
        shares = xp.sum(weights, axis=(0, 1))
        gram = xp.sum(matmul(back * xp.sum(weights, axis=2).mT[:, None, :], half.mT), axis=0)
        near = gram * (shares / (xp.sum(shares) + place.eps))[:, None, None]
        near += ridge.mT[:, :, None] * place.eye(ridge.shape[0])
        inverse = inverse_of(total([near, *within, *(p.diagonal_blocks() for p in step.penalties)]))
        rhs = pulled_back(matmul(adjoint(right), step.values.mT[:, :, None])) + tall(step.pull)
        found = descended(
            normal,
            lambda r: matmul(inverse, r.mT[:, :, None])[..., 0].mT,
            rhs,
            tall(core),
            step.steps,
        )
        return found._replace(core=reshape(found.core, *core.shape))

    def _half(self, left: Array, own: slice) -> Array:
        """(next bond, rank * columns, samples)."""
        half = total(
            left[p, :, :, own] * self.blocks[p, :, None, :, own] for p in range(left.shape[0])
        )
        return reshape(half, half.shape[0], -1, half.shape[3])


def _on_rows(within: Array) -> Array:
    """One matrix on (rank, columns), from one on the rank for each column."""
    size, rank, _ = within.shape
    whole = permute(within, 1, 0, 2)[..., None] * Place.of(within).eye(size)[:, None, :]
    return reshape(whole, rank * size, -1)


def _by_sample(interface: Array) -> Array:
    """(samples, outputs, bond * rank)."""
    _, _, outputs, count = interface.shape
    return reshape(contiguous(permute(interface, 3, 2, 0, 1)), count, outputs, -1)
