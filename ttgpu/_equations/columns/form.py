"""L X = F as Σₚ Aₚ Y Sₚᵀ = G with upper triangular Sₚ, which stand for all modes but one."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from ..._backend.arrays import Array, to_host
from ..._backend.caching import cached
from ..._backend.dense.contract import multilinear_product
from ..._backend.place import Place
from ..._inverses.pencil import pencil_of
from ..._inverses.shifted import shifted_mode
from ..._operators.factors import Diagonal
from ..._operators.modes import Mode
from ..._transforms.prepared import Prepared


class Shape(NamedTuple):
    """Of the factors of one mode, as they are given."""

    is_upper: bool
    is_lower: bool


class _Triangles(NamedTuple):
    """left @ factor @ right for each factor of a mode. None is the identity."""

    factors: list[Any]
    left: Any = None
    right: Any = None


@cached
def shapes(prepared: Prepared) -> list[Shape]:
    return list(map(_shape_of, prepared.operator.modes))


@cached
def own_mode(prepared: Prepared) -> int | None:
    """The mode that stays as it is: the one that cannot be made triangular, or else the largest
    of those that are not diagonal. None if two cannot."""
    modes, found = prepared.operator.modes, shapes(prepared)
    fixed = [j for j, shape in enumerate(found) if not any(shape)]
    fixed = [j for j in fixed if modes[j].is_free or modes[j].span > 2] if fixed[1:] else fixed
    if len(fixed) > 1:
        return None
    return max(fixed or range(len(modes)), key=lambda j: (-sum(found[j]), modes[j].columns))


@dataclass(frozen=True)
class ColumnForm:
    mode: int
    shape: tuple[int, ...]  # of X
    weights: np.ndarray  # (columns, matrices): the diagonals of the Sₚ
    couplings: list[Any]  # the rest of them, or nothing if the columns are independent
    lefts: list[Any]
    rights: list[Any]

    def columns_of(self, tensor: Array) -> np.ndarray:
        """F as G, with each column along a row."""
        rotated = multilinear_product(to_host(tensor).reshape(self.shape), self.lefts)
        return np.moveaxis(rotated, self.mode, -1).reshape(len(self.weights), -1)

    def tensor_of(self, columns: np.ndarray, place: Place) -> Array:
        """Y as X."""
        others = [size for j, size in enumerate(self.shape) if j != self.mode]
        tensor = multilinear_product(
            np.moveaxis(columns.reshape(*others, -1), -1, self.mode), self.rights
        )
        return place.put(np.ascontiguousarray(tensor if place.is_complex else tensor.real))


@cached
def column_form(prepared: Prepared) -> ColumnForm | None:
    """None if the pencil of another mode is singular."""
    operator, own = prepared.operator, own_mode(prepared)
    assert own is not None
    pairs = list(zip(operator.modes, shapes(prepared)))
    found = [_Triangles([]) if j == own else _triangles(*pair) for j, pair in enumerate(pairs)]
    if len(triangles := list(filter(None, found))) < len(found):
        return None
    one = scipy.sparse.csr_array(np.ones((1, 1)))
    kron = functools.partial(scipy.sparse.kron, format="csr")
    others = [each.factors for each in triangles if each.factors] or [[one] * operator.terms]
    terms = [functools.reduce(kron, factors) for factors in zip(*others)]
    coefficients = shifted_mode(prepared, own)[0].coefficients
    wholes: list[Any] = [
        sum(c * term for c, term in zip(column, terms)) for column in coefficients.T
    ]
    couplings = [scipy.sparse.triu(whole, 1, "csr") for whole in wholes]
    return ColumnForm(
        own,
        operator.columns,
        np.stack([whole.diagonal() for whole in wholes], axis=1),
        couplings if any(coupling.data.any() for coupling in couplings) else [],
        [each.left for each in triangles],
        [each.right for each in triangles],
    )


def column_count(prepared: Prepared, own: int) -> int:
    return math.prod(size for j, size in enumerate(prepared.operator.columns) if j != own)


def _shape_of(mode: Mode) -> Shape:
    if mode.is_free or any(2 * k.nonzeros > k.rows * (k.rows + 1) for k in mode.kinds):
        return Shape(False, False)
    full = [kind for kind in mode.kinds if not isinstance(kind, Diagonal)]
    offsets = [np.subtract(*kind.entries()[1:], dtype=np.int64) for kind in full]
    return Shape(all(o.max() <= 0 for o in offsets), all(o.min() >= 0 for o in offsets))


def _triangles(mode: Mode, shape: Shape) -> _Triangles | None:
    if any(shape):
        size, factors = mode.columns, []
        for kind in mode.kinds:
            values, *places = kind.entries()
            places = places if shape.is_upper else [size - 1 - each for each in places]
            factors.append(scipy.sparse.csr_array((kind.scale * values, places), (size, size)))
        reversal = (
            None
            if shape.is_upper
            else scipy.sparse.eye_array(size, dtype=np.int8, format="csr")[::-1]
        )
        return _Triangles(factors, reversal, reversal)
    if (pencil := pencil_of(mode, np.ones(mode.terms))) is None:
        return None
    form = pencil.form().triangular()
    triangle = np.triu(form.triangle) if form.triangle.ndim == 2 else np.diag(form.triangle)
    eye = np.eye(len(triangle))
    factors = [scipy.sparse.csr_array(a * eye + b * triangle) for a, b in pencil.coefficients]
    place = mode.place.host().as_complex() if np.iscomplexobj(form.left) else mode.place.host()
    return _Triangles(factors, place.put(form.left), place.put(form.right))
