"""Whether the factors of a mode have bases in common, as products with random vectors show."""

import numpy as np

from .._backend.arrays import Array, concat, reshape, stack, to_host
from .._backend.random import fixed_noise
from .gram import live_pairs
from .modes import PROBE_ROUNDOFF, Mode, span_of
from .operator import Operator


def has_diagonal_grams(operator: Operator, j: int) -> bool:
    """Whether one change of variables may make all the blocks of LᴴL in one mode diagonal. It can
    where they are combinations of two matrices, and where they commute."""
    place, slack = operator.place, PROBE_ROUNDOFF * operator.place.eps

    def by_grams(vectors: Array) -> Array:
        """(columns, b) to (products, columns, b)."""
        images = []
        for part in operator.parts:
            mode, live = part.modes[j], np.array(live_pairs(part)) @ [part.terms, 1]
            pairs = mode.H.times(mode.times(vectors[None, ...])[:, 0, ...])
            pairs = reshape(pairs, -1, *vectors.shape)
            images.append(place.xp.take(pairs, place.upload(live), axis=0))
        return concat(images)

    once = by_grams(fixed_noise(place, operator.columns[j], 2))
    if span_of(to_host(once), slack) <= 2:
        return True
    a, b = (fixed_noise(place, once.shape[0], stream=k) for k in (1, 2))
    twice = by_grams(stack([mixture @ once[..., 0] for mixture in (a, b)]).mT)
    ba, ab = to_host(stack([b @ twice[..., 0], a @ twice[..., 1]]))
    return bool(np.linalg.norm(ab - ba) <= slack * np.linalg.norm(ab))


def shares_singular_vectors(mode: Mode) -> bool:
    """They do if A Bᴴ C = C Bᴴ A for all their combinations A, B and C."""
    place = mode.place
    sizes = np.exp2(np.maximum(mode.log_norms, -50))
    a, b, c = (fixed_noise(place, mode.terms, stream=k) / place.put(sizes) for k in (1, 2, 3))

    def chain(*mixtures: Array) -> Array:
        vector = fixed_noise(place, mode.columns)
        for side, mixture in zip((mode, mode.H, mode), mixtures):
            vector = mixture @ side.times(vector[None, :, None])[:, 0, :, 0]
        return vector

    forth, back = to_host(stack([chain(a, b, c), chain(c, b, a)]))
    return bool(np.linalg.norm(forth - back) <= PROBE_ROUNDOFF * place.eps * np.linalg.norm(forth))


def has_orthogonal_columns(part: Operator) -> bool:
    """Whether all the blocks of its normal operator are diagonal, to half the digits."""
    place, live = part.place, np.array(live_pairs(part)) @ [part.terms, 1]
    for mode in part.modes:
        noise = fixed_noise(place, mode.columns)
        images = reshape(
            mode.H.times(mode.times(noise[None, :, None])[:, 0, ...]), -1, mode.columns
        )
        diagonals = to_host(mode.column_products())[live]
        missed = np.linalg.norm(to_host(images)[live] - diagonals * to_host(noise), axis=1)
        if np.any(missed > place.eps**0.5 * np.linalg.norm(diagonals, axis=1)):
            return False
    return True
