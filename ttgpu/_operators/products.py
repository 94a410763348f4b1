"""The two ways to apply a sum of terms to dense tensors, and the choice between them."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from .._backend.arrays import Array, reshape
from .._backend.dense.cg import Map
from .._backend.forecast import bounded, seconds
from .._backend.threads import parallel_sum
from .factors import Factor, Identity, along_each, dense_product_seconds
from .modes import Mode


class Product(NamedTuple):
    apply: Map  # to each row of an array
    seconds: float  # for one row


def cheapest_product(modes: Sequence[Mode]) -> Product:
    """Factor by factor skips the identities and holds one term at a time. Mode by mode takes far
    fewer calls, so a small operator is not even examined."""
    place, terms, d = modes[0].place, modes[0].terms, len(modes)
    rows, columns = [mode.rows for mode in modes], [mode.columns for mode in modes]
    fibres = [bounded(math.prod(rows[:k] + columns[k + 1 :])) for k in range(d)]
    batched = Product(functools.partial(by_modes, modes), math.inf)
    if all(mode.is_stacked for mode in modes):
        products = map(
            functools.partial(dense_product_seconds, place),
            rows,
            columns,
            (terms * n for n in fibres),
        )
        reading = seconds(place, entries=terms * sum(a * b for a, b in zip(rows, columns)) / 2)
        batched = batched._replace(seconds=sum(products) + reading)
    if batched.seconds < seconds(place, (20 + 4 * terms) * d):
        return batched
    apart = terms * seconds(place, 2, entries=2 * math.prod(rows)) + sum(
        kind.seconds(count) for mode, count in zip(modes, fibres) for kind in mode.kinds
    )
    if batched.seconds < apart and place.has_room(terms * held_entries(modes) * place.itemsize):
        return batched
    return Product(functools.partial(_by_factors, modes, apart), apart)


def by_modes(modes: Sequence[Mode], batch: Array) -> Array:
    operand, last = batch.mT[None, ...], modes[-1]
    for mode in modes[:-1]:
        operand = mode.rotate(reshape(operand, operand.shape[0], mode.columns, -1))
    image = last.rotate_and_sum(reshape(operand, operand.shape[0], last.columns, -1))
    return reshape(image, batch.shape[0], -1)


def _by_factors(modes: Sequence[Mode], each: float, batch: Array) -> Array:
    def image_of(term: Sequence[Factor]) -> Array:
        image, scale = along_each(term, batch), math.prod(factor.scale for factor in term)
        is_new = is_held and not all(isinstance(factor, Identity) for factor in term)
        return image if is_new and scale == 1 else scale * image

    # A user's product may return its input, or keep state.
    is_held = not any(mode.is_free for mode in modes)
    may_share = modes[0].place.is_host and is_held
    terms = list(zip(*(mode.kinds for mode in modes)))
    return parallel_sum(image_of, terms, may_share * batch.shape[0] * each)


def held_entries(modes: Sequence[Mode]) -> int:
    """That the product of one term with one vector holds at once."""
    sizes = [math.prod(mode.columns for mode in modes)]
    for mode in modes:
        sizes.append(sizes[-1] // mode.columns * mode.rows)
    return 2 * max(sizes) + sizes[0] + sizes[-1]
