"""The cheapest way to have N(λ) for all the weights that a search will try."""

import math

import numpy as np

from .._backend.forecast import Cost, cheapest
from .._inverses.roots import INVERTING, cheaper_storage
from .._inverses.sparse import SPARSE_LU
from .assembled import Assembled, Factorised
from .bases import InBases
from .parts import EVALUATIONS, Parts

_TRACED = 0.2  # of the evaluations, which need traces


def assembled_seconds(parts: Parts) -> float:
    """Of a whole search. Infinite if the matrices do not fit."""
    operator, place = parts.prepared.operator, parts.prepared.operator.place
    if operator.is_matrix_free:
        return math.inf
    cost = cheaper_storage(operator).cost
    if not place.has_room((len(operator.parts) + INVERTING / 2) * cost.bytes):
        return math.inf
    return EVALUATIONS * ((1 + _TRACED * INVERTING) * cost.setup + parts.number * cost.step)


def exact_family(parts: Parts, most_seconds: float) -> InBases | Assembled | Factorised | None:
    """None if none fits in memory and in this time."""

    def by_differences(_: object, cost: Cost) -> float:
        return EVALUATIONS * (
            (1 + _TRACED * 2 * len(parts.sides[1:])) * cost.setup + parts.number * cost.step
        )

    assembled, prepared = assembled_seconds(parts), parts.prepared
    limit = min(assembled, most_seconds)
    if family := InBases.of(parts, limit):
        return family
    if cheapest(
        {SPARSE_LU: SPARSE_LU.cost(prepared)}, prepared.operator.place, limit, by_differences
    ):
        sparse = Factorised(parts, [SPARSE_LU])
        if sparse.at(np.ones(len(parts.sides))):
            return sparse
    return Assembled(parts) if assembled < most_seconds else None
