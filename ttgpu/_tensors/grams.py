"""The parts of a sum to the right of each bond, from their inner products and with no large QR.

Between two trains of rank r, a mode of size n costs n r³. So a sum of rank R takes n R² r, where a
QR takes n R³.
"""

import itertools

from .._backend.arrays import Array, adjoint, concat, matmul, or_one, permute, real, reshape
from .._backend.linalg import cholesky, inverse_or_none
from .._backend.place import Place
from .._backend.scaling import norm
from .sums import Site, Sum, ends_of, times_right

SHIFT = 8  # times eps and the bond's size: more than the roundoff in a scaled Gram matrix
_CLEAR = 300  # times that shift: an eigenvalue that it hardly changes


def factors_by_grams(summands: Sum, *, is_coarse: bool) -> list[Array] | None:
    """Cholesky factors in place of the triangles of `right_factors`.

    The Gram matrices are shifted, so a truncation can only overestimate its error. Unless
    `is_coarse`, None if the parts are so nearly dependent that the shift would add rank.
    """
    factors, gram = [ends_of(summands)], None
    for site in reversed(list(zip(*summands))[1:]):
        bond = sum(core.shape[0] * core.shape[1] for core in site)
        if gram is None and site[0].shape[2] * factors[-1].shape[1] <= 2 * bond:
            factors.append(concat(times_right(site, factors[-1])))
            continue
        gram = _advanced(site, factors[-1] @ adjoint(factors[-1]) if gram is None else gram)
        if (factor := _root(gram, is_coarse)) is None:
            return None
        factors.append(factor)
    return factors[::-1]


def _advanced(site: Site, gram: Array) -> Array:
    edges = [0, *itertools.accumulate(core.shape[0] * core.shape[3] for core in site)]
    spans, blocks = list(map(slice, edges, edges[1:])), {}
    for a, b in itertools.combinations_with_replacement(range(len(site)), 2):
        (s, p, n, f), (t, q, _, g) = site[a].shape, site[b].shape
        inner = permute(reshape(gram[spans[a], spans[b]], s, f, t, g), 0, 2, 1, 3)
        half = reshape(matmul(reshape(site[a], s, 1, p * n, f), inner), s, t, p, n * g)
        block = matmul(half, adjoint(reshape(site[b], 1, t, q, n * g)))
        blocks[a, b] = reshape(permute(block, 0, 2, 1, 3), s * p, t * q)
    rows = (
        [blocks[a, b] if a <= b else adjoint(blocks[b, a]) for b in range(len(site))]
        for a in range(len(site))
    )
    return concat([concat(row, axis=1) for row in rows])


def _root(gram: Array, is_coarse: bool) -> Array | None:
    place, size = Place.of(gram), gram.shape[0]
    lengths = place.xp.sqrt(abs(real(place.xp.linalg.diagonal(gram))))
    units, shift = or_one(lengths), SHIFT * size * place.eps
    lower = cholesky(gram / units / units[:, None] + shift * place.eye(size))
    if lower is not None and not is_coarse:
        inverse = inverse_or_none(lower, is_lower=True)
        if inverse is None or norm(inverse) ** 2 * _CLEAR * shift > 1:
            return None
    return None if lower is None else lengths[:, None] * lower
