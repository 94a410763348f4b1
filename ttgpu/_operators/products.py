"""The three ways to apply a sum of terms to dense tensors, and the choice between them."""

import functools
import math
from collections.abc import Sequence
from operator import iadd
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, reshape
from .._backend.dense.cg import Map
from .._backend.dense.contract import kronecker, mode_product
from .._backend.forecast import bounded, seconds
from .._backend.threads import parallel_sum
from .factors import Factor, Identity, along_each, dense_product_seconds
from .modes import Mode

_ON_HOST, _ON_GPU = 2**20, 2**27  # entries
ASSEMBLING = 40  # multiplications, that take as long as one entry of a Kronecker product


class Product(NamedTuple):
    apply: Map  # to each row of an array
    seconds: float  # for one row


def cheapest_product(modes: Sequence[Mode]) -> Product:
    """Factor by factor skips the identities and holds one term at a time. Mode by mode takes far
    fewer calls, so a small operator is not even examined."""
    place, terms, d = modes[0].place, modes[0].terms, len(modes)
    rows, columns = [mode.rows for mode in modes], [mode.columns for mode in modes]
    fibres = [bounded(math.prod(rows[:k] + columns[k + 1 :])) for k in range(d)]
    batched = Product(functools.partial(_in_groups, modes), math.inf)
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
    shape = list(columns)
    for j in sorted(range(d), key=lambda j: rows[j] / columns[j]):  # as `along_each` goes
        fibres[j], shape[j] = bounded(math.prod(shape) // shape[j]), rows[j]
    apart = terms * seconds(place, 2, entries=2 * math.prod(rows)) + sum(
        kind.seconds(count) for mode, count in zip(modes, fibres) for kind in mode.kinds
    )
    ways = [Product(functools.partial(_by_factors, modes, apart), apart), _by_matrix(modes)]
    return min(batched, *ways, key=lambda way: way.seconds)


def _by_matrix(modes: Sequence[Mode]) -> Product:
    """Where the first or the last modes hold only identities, the others act on many slices at
    once. If they are small, their sum is then assembled."""
    place, terms = modes[0].place, modes[0].terms
    active = [j for j, mode in enumerate(modes) if not all(mode.identity_scales)] or [0]
    before, own, after = (
        modes[: active[0]],
        modes[active[0] : active[-1] + 1],
        modes[active[-1] + 1 :],
    )
    rows, columns = math.prod(mode.rows for mode in own), math.prod(mode.columns for mode in own)
    slices, trailing = (
        math.prod(mode.rows for mode in each) for each in ([*before, *after], after)
    )

    @functools.cache
    def matrix() -> Array:
        scales = np.array([m.identity_scales for m in (*before, *after)]).prod(axis=0)
        first = own[0].array * place.put(scales[:, None, None])
        return place.xp.sum(functools.reduce(kronecker, (m.array for m in own[1:]), first), axis=0)

    def apply(batch: Array) -> Array:
        image = mode_product(matrix(), reshape(batch, -1, columns, trailing))
        return reshape(image, batch.shape[0], -1)

    is_repaid = ASSEMBLING * terms < slices and not any(mode.stays_as_it_is for mode in own)
    work = dense_product_seconds(place, bounded(rows), bounded(columns), bounded(slices))
    return Product(apply, work if is_repaid else math.inf)


def _in_groups(modes: Sequence[Mode], batch: Array) -> Array:
    """Mode by mode, for a few terms at once, so that the memory does not grow with their number."""
    terms, held = modes[0].terms, batch.shape[0] * held_entries(modes)
    if (step := max((_ON_GPU if modes[0].place.is_gpu else _ON_HOST) // held, 1)) >= terms:
        return by_modes(modes, batch)
    groups = zip(*(mode.groups(step) for mode in modes))
    return functools.reduce(iadd, (by_modes(group, batch) for group in groups))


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
        if not is_new:
            return scale * image
        if scale != 1:
            image *= scale
        return image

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
