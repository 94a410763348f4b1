"""The operator's cores in variables in which each mode's columns are orthonormal on average."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from .._backend.arrays import (
    Array,
    concat,
    conj,
    contiguous,
    or_one,
    permute,
    quotient,
    reshape,
    squared_norm,
    squares,
)
from .._backend.dense.contract import contract, mode_product
from .._backend.dense.linalg import triangle
from .._backend.place import Place
from .._backend.scaling import norm, shifted
from .._operators.linear import Linear, cores_of, operator_in
from .._tensors.cores import unit_sized


@dataclass(frozen=True)
class ModeBasis:
    """One mode, with X = Y ×ⱼ `to_x`. An identity holds no matrices, and `to_x` is its scale."""

    size: int
    blocks: Array  # (bond, next bond, columns, rows), or None
    to_x: Array | float
    to_y: Array | float
    smoother: Array | None = None  # which shrinks the directions that the penalties make dear

    @classmethod
    def whitened(cls, core: Array) -> "ModeBasis":
        """By Gram and Schmidt, which keeps the order of polynomials."""
        place, (bond, rows, size, following) = Place.of(core), core.shape
        core, exponent = unit_sized(core)
        matrix = reshape(permute(core, 0, 3, 1, 2), -1, size) / math.sqrt(rows)
        lengths = or_one(place.xp.sum(squares(matrix), axis=0)) ** 0.5
        ridge = place.eps**0.7 * place.eye(size) * lengths  # for columns that depend on others
        upper = triangle(concat([matrix, ridge]))
        inverse = place.xp.linalg.inv(upper / lengths) / lengths[:, None]
        blocks = reshape(matrix @ (inverse * math.sqrt(rows)), bond, following, rows, size)
        return cls(
            size, contiguous(blocks.mT), shifted(inverse, -exponent), shifted(upper, exponent)
        )

    def over(self, gain: float) -> "ModeBasis":
        return ModeBasis(self.size, self.blocks / gain, self.to_x / gain, self.to_y * gain)

    def constant(self, place: Place) -> Array:
        """The coefficients of the function that is nearest to 1, as far as the penalties allow."""
        if self.blocks is None:
            nearest = place.ones(self.size) / math.sqrt(self.size)
        else:
            nearest = conj(place.xp.sum(self.blocks, axis=(0, 1, 3))) / self.blocks.shape[3]
        return self.smoothed(nearest[None, :, None])[0, :, 0]

    def smoothed(self, core: Array) -> Array:
        """With the same norm."""
        if self.smoother is None:
            return core
        smooth = mode_product(self.smoother, core)
        return smooth * quotient(squared_norm(core), squared_norm(smooth)) ** 0.5

    def in_y(self, core: Array) -> Array:
        """A core of a train matrix that acts on X, for Y."""
        if isinstance(self.to_x, float):
            return core * self.to_x
        return contract("pniq,ij->pnjq", core, self.to_x)


def changed(matrix: Array | float, core: Array) -> Array:
    return matrix * core if isinstance(matrix, float) else mode_product(matrix, core)


def bases_of(linear: Linear, place: Place, scattered: int) -> list[ModeBasis]:
    """So many modes come first, and have a row for each sample."""
    operator = operator_in(linear, place)
    if not operator.is_sum or operator.terms > 1:
        return list(_of_unit_gain(map(ModeBasis.whitened, cores_of(linear, place)), place))
    return [
        ModeBasis(mode.columns, None, math.sqrt(mode.columns), 1 / math.sqrt(mode.columns))
        if j >= scattered and mode.identity_scales == [1]
        else ModeBasis.whitened(mode.array[..., None])
        for j, mode in enumerate(operator.modes)
    ]


def _of_unit_gain(bases: Iterable[ModeBasis], place: Place) -> Iterator[ModeBasis]:
    """Terms that are large in different modes leave a whole that is smaller than its cores."""
    gram = place.ones(1, 1)
    for basis in bases:
        blocks = basis.blocks
        gram = contract("pa,pqmn,abmn->qb", gram, conj(blocks), blocks) / math.prod(
            blocks.shape[2:]
        )
        size = norm(gram) or 1.0
        gram = gram / size
        yield basis.over(math.sqrt(size))
