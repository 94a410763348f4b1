"""L = U Σ Vᴴ serves every damping, which changes nothing but a diagonal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, adjoint, concat, conj, read, reshape, squared_norm, squares
from .._backend.caching import cached
from .._backend.dense.contract import multilinear_product, summed_outer
from .._backend.dense.linalg import eigh, svd
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.scaling import exp2, norm, relative
from .._operators.factors import Factor
from .._operators.modes import Mode
from .._operators.normal import Normal
from .._operators.structure import shares_singular_vectors
from .._problem.equation import Equation
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared, Reduced, prepare
from .._transforms.whitening import whitening_seconds
from .diagonal import Diagonalised, cost_by_modes
from .inverse import SAFE, Factorisation, Inverse

_USUAL_DEFECT = 32  # times eps: what any SVD leaves of its matrix


class _Decomposition(NamedTuple):
    """Of L over 2**exponent. U and V are Kronecker products, and Σ may have any phases."""

    lefts: list[Array] | None  # of Uᴴ, if known
    values: Array
    rights: list[Array]  # of a square Vᴴ
    exponent: int
    defect: float = 0.0  # relative to L


class Damped(Diagonalised):
    def __init__(self, prepared: Prepared, found: _Decomposition) -> None:
        operator, place = prepared.operator, prepared.operator.place
        xp, damp = place.xp, prepared.damp
        self.values = place.put(found.values) * exp2(found.exponent - prepared.exponent)
        self.lefts = found.lefts and list(map(place.put, found.lefts))
        squared_norms = squares(self.values) + damp**2
        least, largest = read([xp.min(squared_norms), xp.max(squared_norms)])
        largest = max(largest, operator.typical_value**2)  # The terms may cancel.
        self.condition = math.sqrt(largest / least) if least else math.inf
        once = max(place.eps, found.defect / _USUAL_DEFECT) * self.condition
        self.is_exact = once * self.condition < SAFE
        self.loss = once if self.lefts else once * self.condition
        rights = list(map(place.put, found.rights))
        into, out_of = (
            [Factor(v, place, math.inf) for v in side] for side in (rights, map(adjoint, rights))
        )
        scales = 1 / xp.sqrt(squared_norms if least else squared_norms + 1)
        super().__init__(Preconditioner(operator), scales, into, out_of)
        self.growth, self.gain = (norm(scales, strict=False),) * 2, relative(1.0, math.sqrt(least))

    def solutions(self, equations: Sequence[Equation]) -> Array:
        """From F itself where U is known. LᴴF costs twice the digits."""
        if self.lefts is None:
            return super().solutions(equations)
        rows = concat([each.rhs.parts[0].row for each in equations])
        rhs = reshape(rows, -1, *self.preconditioner.operator.parts[0].rows)
        rotated = multilinear_product(rhs, [None, *self.lefts]) * conj(self.values)
        return self.preimage(reshape(rotated, len(equations), -1) * self.scales)


@cached
def _by_modes(reduced: Reduced) -> _Decomposition:
    """For terms that share their singular vectors, which any mixture of them then has."""
    plain, bases, defect = prepare(reduced), {}, 0.0
    lefts, tables, rights = [], [], []
    for given, mode in zip(reduced.reduction.operator.modes, plain.operator.modes):
        key = frozenset(bool(c) or id(a) for a, c in zip(given.factors, given.identity_scales))
        if (key, mode.rows) not in bases:
            bases[key, mode.rows] = _singular_vectors(mode.dense())
        left, right = bases[key, mode.rows]
        images = mode.array @ adjoint(right)
        table = mode.place.xp.sum(conj(left) * images, axis=1)
        missed, whole = read(list(map(squared_norm, (images - left * table[:, None, :], images))))
        defect = max(defect, math.sqrt(missed / whole) if whole else 0.0)
        lefts.append(adjoint(left))
        tables.append(table)
        rights.append(right)
    return _Decomposition(lefts, summed_outer(tables), rights, plain.exponent, defect)


def _singular_vectors(mode: Mode) -> tuple[Array, Array]:
    """U, and a square Vᴴ."""
    shares = np.sqrt(np.arange(mode.terms) + 1.5) / np.exp2(np.maximum(mode.log_norms, -50))
    mixture = mode.place.put(shares) @ reshape(mode.array, mode.terms, -1)
    missing = mode.place.zeros(max(mode.columns - mode.rows, 0), mode.columns)
    left, _, right = svd(concat([reshape(mixture, mode.rows, -1), missing]))
    return left[: mode.rows, :], right


@cached
def _as_a_whole(reduced: Reduced) -> _Decomposition:
    plain = prepare(reduced)
    squared_norms, vectors = eigh(Normal(plain.operator).operator.transposed_matrix().mT)
    values = plain.operator.place.xp.sqrt(abs(squared_norms))
    return _Decomposition(None, values, [adjoint(vectors)], plain.exponent)


@cached
def _has_common_vectors(reduced: Reduced) -> bool:
    operator = reduced.reduction.operator
    return operator.terms == 1 or all(map(shares_singular_vectors, prepare(reduced).operator.modes))


def _cost_by_modes(prepared: Prepared) -> Forecast:
    operator, reduced = prepared.operator, prepared.reduced
    if not _is_damped(prepared) or not operator.is_sum:
        return "it is for a sum of terms with a damping alone"
    cost = cost_by_modes(operator, _price(reduced, _by_modes, whitening_seconds(operator) / 2))

    def refined() -> Forecast:
        return cost if _has_common_vectors(reduced) else "the terms differ in singular vectors"

    return replace(cost, refined=refined)


def _cost_as_a_whole(prepared: Prepared) -> Forecast:
    if not _is_damped(prepared):
        return "it is for a damping alone"
    operator, place, reduced = prepared.operator, prepared.operator.place, prepared.reduced
    n = bounded(operator.unknowns)
    setup = seconds(place, 100, (4 * (n + 600) + Normal(operator).terms) * n**2)
    needed = 0 if _as_a_whole in reduced.cache else 5 * n**2 * place.itemsize
    solve = seconds(place, 10, entries=n**2)
    return Cost(_price(reduced, _as_a_whole, setup), solve, bytes=needed)


def _is_damped(prepared: Prepared) -> bool:
    objective = prepared.objective
    return 0 < prepared.damp < math.inf and not objective.penalties and objective.roots is None


def _price(reduced: Reduced, decomposition: Callable[[Reduced], object], setup: float) -> float:
    """What other dampings have cost counts towards it, so a path of them soon decomposes L."""
    return 0.0 if decomposition in reduced.cache else max(setup - reduced.spent, 0.0)


def _inverse_from(
    decomposition: Callable[[Reduced], _Decomposition],
) -> Callable[[Prepared], Inverse | None]:
    @cached
    def inverse(prepared: Prepared) -> Inverse | None:
        damped = Damped(prepared, decomposition(prepared.reduced))
        return damped if damped.is_exact else None

    return inverse


DAMPED_BY_MODES = Factorisation(
    "SVD of each mode, damped", _cost_by_modes, _inverse_from(_by_modes)
)
DAMPED_AS_A_WHOLE = Factorisation(
    "eigenvectors of L^H L, damped", _cost_as_a_whole, _inverse_from(_as_a_whole)
)
