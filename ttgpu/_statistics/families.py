"""The cheapest way to have N(λ) for all the weights that a search will try."""

import math

from .._inverses.roots import INVERTING, cheaper_storage
from .assembled import Assembled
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


def exact_family(parts: Parts, most_seconds: float) -> InBases | Assembled | None:
    """None if neither fits in memory and in this time."""
    assembled = assembled_seconds(parts)
    family = InBases.of(parts, min(assembled, most_seconds))
    return family or (Assembled(parts) if assembled < most_seconds else None)
