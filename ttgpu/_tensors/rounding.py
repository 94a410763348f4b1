"""Rounding a sum of trains: by QR, or by the quickest way that meets the tolerance.

Inner products between the summands can replace the large QR. Between two trains of rank r, a mode
of size n costs n r³. So a sum of rank R takes n R² r, where a QR takes n R³.
"""

import itertools
import math

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    epsilon,
    matmul,
    or_one,
    permute,
    read,
    real,
    reshape,
    squared_norm,
    squares,
)
from .._backend.dense.linalg import cholesky, inverse_or_none
from .._backend.place import Place
from .._backend.random import Gaussians
from .._backend.scaling import norm
from .cores import Cores, shape_of
from .sketching import sketch_width, sketched
from .sums import (
    Blocks,
    Site,
    Sum,
    bond_sizes,
    compress_exactly,
    ends_of,
    possible_ranks,
    product_of,
    projected,
    require_room,
    right_factors,
    times_right,
)
from .truncation import Accuracy, leading_basis, split_by_gram, trimmed

_COARSE = 1e5  # times eps: squared errors above this leave room for Gram matrices in place of QR
_SKETCH_SHARE = 0.8  # of the squared tolerance. The trimming gets the rest.
_BUDGET = 0.2  # of a QR rounding's work, which may go to sketches that fail
_SMALL_BOND, _SMALL_WORK = 48, 2**18  # the second for a CPU, in multiplications for each core
SHIFT = 8  # times eps and the bond's size: more than the roundoff in a scaled Gram matrix
_CLEAR = 300  # times that shift: an eigenvalue that it hardly changes


def rounded(
    summands: Sum, accuracy: Accuracy, method: str, gaussians: Gaussians, guess: int
) -> tuple[Cores, Array]:
    """The sum as one train, and its norm. `guess` is of its rank."""
    if method != "qr" and not (method == "auto" and _is_small(summands)):
        if cores := _by_sketches(summands, accuracy, gaussians, guess):
            return cores, squared_norm(cores[0]) ** 0.5
        cores = _by_grams(summands, accuracy) or round_by_qr(summands, accuracy)
    else:
        cores = round_by_qr(summands, accuracy)
    return cores, squared_norm(cores[-1]) ** 0.5


def round_by_qr(summands: Sum, accuracy: Accuracy) -> Cores:
    """TT rounding (Oseledets, 2011), keeping only the triangles of the orthogonalisation."""
    require_room(summands, possible_ranks(summands))
    share = accuracy.share(len(summands[0]) - 1, summands[0][0])
    right = right_factors(summands, compress_exactly)

    def basis_of(part: Blocks, k: int) -> Array:
        return leading_basis(product_of(part, right[k]), share, accuracy.max_rank)

    return projected(summands, basis_of)


def _is_small(summands: Sum) -> bool:
    """Then calls cost more than arithmetic, and a QR needs the fewest."""
    bonds, sizes = bond_sizes(summands), shape_of(summands[0])
    work = sum(size * bond**3 for size, bond in zip(sizes[1:-1], bonds[1:]))
    is_much = work > _SMALL_WORK * len(sizes) and Place.of(summands[0][0]).is_host
    return max(bonds) <= _SMALL_BOND and not is_much


def _by_sketches(
    summands: Sum, accuracy: Accuracy, gaussians: Gaussians, guess: int
) -> Cores | None:
    """The sketch starts a little wider than `guess`, and doubles until its error is within the
    tolerance. None as soon as that cannot pay."""
    cuts, eps = max(len(summands[0]) - 1, 1), epsilon(summands[0][0])
    share, coarse_share = accuracy.share(cuts, summands[0][0]), _COARSE * eps
    # No estimate falls below the roundoff of the sketch itself.
    allowed = cuts * max(_SKETCH_SHARE * share, (100 * eps) ** 2)
    capped = math.inf if accuracy.max_rank is None else sketch_width(accuracy.max_rank, cuts)
    width, spent = sketch_width(min(guess, accuracy.max_rank or guess), cuts), 0.0
    # A cap that binds makes the error coarse whatever the tolerance, so that is tried first.
    is_coarse = share >= coarse_share or (width == capped and coarse_share < 1e-6)
    before = math.inf
    while True:
        spent += _relative_work(summands, width)
        if spent > (1 if width == capped else _BUDGET):
            return None
        cores, error = sketched(summands, width, gaussians, is_coarse=is_coarse)
        if is_coarse and share < coarse_share and error < 100 * cuts * coarse_share:
            is_coarse, spent = False, 0.0
        elif error <= allowed or width == capped:
            break
        elif error * (error / before) ** 3 > allowed:
            return None  # The spectrum is too flat for another doubling to arrive.
        else:
            width, before = int(min(2 * width, capped)), error
    share = max(share, coarse_share) if is_coarse else share
    left_over = max(0.95 * share - error / cuts, (0.95 - _SKETCH_SHARE) * share)
    return trimmed(cores, left_over, accuracy.max_rank, by_gram=is_coarse)


def _relative_work(summands: Sum, width: int) -> float:
    """Of a sketch, beside a QR rounding. Decompositions count for more than products do."""
    bonds, possible = bond_sizes(summands), possible_ranks(summands)
    by_sketch = by_qr = 1.0
    for k, site in enumerate(zip(*summands)):
        entries, size = sum(math.prod(core.shape) for core in site), site[0].shape[2]
        a, b = (min(rank, width) for rank in possible[k : k + 2])
        by_sketch += entries * (a + b) + size * a * b * (2 * bonds[k] + 6 * max(a, b))
        by_qr += entries * possible[k + 1] + 3 * size * possible[k + 1] * possible[k] * bonds[k]
    return by_sketch / by_qr


def _by_grams(summands: Sum, accuracy: Accuracy) -> Cores | None:
    """As `round_by_qr`, and as sure to meet the tolerance. None where roundoff would add rank."""
    if _is_small(summands):
        return None
    require_room(summands, possible_ranks(summands))
    place = Place.of(summands[0][0])
    share = accuracy.share(len(summands[0]) - 1, summands[0][0])
    is_coarse, is_blurred = share >= _COARSE * place.eps, False
    if (right := factors_by_grams(summands, is_coarse=is_coarse)) is None:
        return None

    def basis_of(part: Blocks, k: int) -> Array:
        nonlocal is_blurred
        matrix, xp = product_of(part, right[k]), place.xp
        if not is_coarse:
            return leading_basis(matrix, share, accuracy.max_rank)
        lengths = xp.concat([xp.sum(squares(block), axis=0) for block in part])
        apart, whole = read([lengths @ xp.sum(squares(right[k]), axis=1), squared_norm(matrix)])
        # Where summands cancel, the shift is large beside their sum.
        is_blurred |= 3 * SHIFT * lengths.shape[0] * place.eps * apart > share * whole
        if is_blurred or matrix.shape[0] < 2 * matrix.shape[1]:
            return leading_basis(matrix, share, 1 if is_blurred else accuracy.max_rank)
        return split_by_gram(matrix.mT, share * whole, accuracy.max_rank)[1].mT

    cores = projected(summands, basis_of)
    return None if is_blurred else cores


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
