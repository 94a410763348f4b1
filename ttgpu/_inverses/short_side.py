"""A wide L through the factorisation of L Lᴴ + λ², which is smaller than LᴴL + λ²."""

import math
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array
from .._backend.caching import cached
from .._backend.forecast import Cost, Forecast, bounded
from .._operators.costs import product_entries
from .._operators.normal import Normal
from .._transforms.prepared import Prepared, short_side
from .inverse import SAFE, Factorisation, Inverse
from .solved import OfFullRowRank, OfNormalEquations


def on_short_side(factorisation: Factorisation) -> Factorisation:
    """Of one that solves normal equations."""

    def forecast(prepared: Prepared) -> Forecast:
        if isinstance(short := short_side(prepared), str):
            return short
        return _with_products(factorisation.forecast(short), prepared)

    @cached
    def inverse(prepared: Prepared) -> Inverse | None:
        short = short_side(prepared)
        own = None if isinstance(short, str) else factorisation.inverse(short)
        return own and _of_long_side(prepared, own)

    return Factorisation(factorisation.title.replace("L^H L", "L L^H"), forecast, inverse, True)


def _of_long_side(prepared: Prepared, short: Inverse) -> Inverse | None:
    operator, damp, data = prepared.operator, prepared.damp, prepared.operator.parts[0]

    def solve(rows: Array) -> Array:
        return short.preimage(short.coordinates(rows))

    def by_woodbury(rows: Array) -> Array:
        return (rows - data.H.apply_dense(solve(data.apply_dense(rows)))) / damp**2

    def log_determinant() -> float:
        return short.log_determinant() + 2 * (data.unknowns - data.equations) * math.log(damp)

    with np.errstate(all="ignore"):
        if operator.parts[1:]:
            lengths = abs(Normal(operator).diagonal()) ** 0.5
            inverse: Inverse = OfNormalEquations(operator, by_woodbury, lengths, log_determinant)
        else:
            inverse = OfFullRowRank(operator, solve)
        is_usable = inverse.condition**2 * operator.place.eps < SAFE and inverse.is_exact
    return inverse if is_usable else None


def _with_products(cost: Forecast, prepared: Prepared) -> Forecast:
    if not isinstance(cost, Cost):
        return cost
    operator, refined = prepared.operator, cost.refined
    return replace(
        cost,
        step=2 * cost.step + 4 * operator.parts[0].product.seconds,  # It is probed, too.
        bytes=cost.bytes + bounded(2 * product_entries(operator)) * operator.place.itemsize,
        refined=refined and (lambda: _with_products(refined(), prepared)),
    )
