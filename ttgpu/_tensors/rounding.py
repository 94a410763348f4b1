"""Rounding a sum of trains, by QR and SVD or by random sketches."""

import math

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    epsilon,
    quotient,
    real,
    squared_norm,
)
from .._backend.linalg import qr
from .._backend.place import Place
from .._backend.random import Gaussians
from .cores import Cores
from .sums import (
    Blocks,
    Sum,
    bond_sizes,
    compress_exactly,
    possible_ranks,
    product_of,
    projected,
    require_room,
    right_factors,
)
from .truncation import Accuracy, leading_basis, trimmed

_PROBES = 6  # sketch columns held back to estimate the error of the others
_MARGIN = 4  # on that estimate of the squared error, which may be low
_QUICK_QR = 2**17  # multiplications
_COARSE = 1e6  # times eps: squared errors above this leave room for Gram matrices in place of QR


def round_by_qr(summands: Sum, accuracy: Accuracy) -> Cores:
    """TT rounding (Oseledets, 2011), keeping only the triangles of the orthogonalisation."""
    require_room(summands, possible_ranks(summands))
    share = accuracy.share(len(summands[0]) - 1, summands[0][0])
    right = right_factors(summands, compress_exactly)

    def basis_of(part: Blocks, k: int) -> Array:
        return leading_basis(product_of(part, right[k]), share, accuracy.max_rank)

    return projected(summands, basis_of)


def round_by_sketch(summands: Sum, accuracy: Accuracy, gaussians: Gaussians, guess: int) -> Cores:
    """Randomize, then orthogonalise, then trim (Al Daas et al., arXiv:2110.04393).

    The sketch starts a little wider than the rank `guess`, and doubles until its estimated
    error leaves at least half of the tolerance to the trimming.
    """
    cuts, eps = max(len(summands[0]) - 1, 1), epsilon(summands[0][0])
    share, coarse_share = accuracy.share(cuts, summands[0][0]), _COARSE * eps
    exact = widest = max(possible_ranks(summands))
    if accuracy.max_rank is not None:
        widest = min(widest, sketch_width(accuracy.max_rank, cuts))
    width = min(sketch_width(guess, cuts), widest)
    # A cap that binds makes the error coarse whatever the tolerance, so that is tried first.
    is_coarse = share >= coarse_share or (width == widest < exact and coarse_share < 1e-6)
    while True:
        cores, estimate = _sketched(summands, width, gaussians, is_coarse)
        if is_coarse and share < coarse_share and estimate < 100 * cuts * coarse_share:
            is_coarse = False
        # The estimate cannot fall below the roundoff of the sketch itself.
        elif width < widest and estimate > cuts * max(share / 2, (100 * eps) ** 2):
            width = min(2 * width, widest)
        else:
            break
    share = max(share, coarse_share) if is_coarse else share
    left_over = max(share - estimate / cuts, share / 2)
    return trimmed(cores, left_over, accuracy.max_rank, by_gram=is_coarse)


def sketch_width(rank: int, cuts: int) -> int:
    # A Gaussian train of rank s distorts log-norms by about sqrt(cuts / s), so s grows with d.
    return max(rank + math.isqrt(rank) + _PROBES, min(cuts, 64))


def _sketched(
    summands: Sum, width: int, gaussians: Gaussians, is_coarse: bool
) -> tuple[Cores, float]:
    """The sum projected on the range of its sketches, and a bound on the squared relative error."""
    possible = possible_ranks(summands)
    require_room(summands, [min(rank, width) for rank in possible])

    def compress(blocks: Blocks) -> Array:
        if blocks[0].shape[1] <= width:
            return concat(blocks)
        draws = gaussians.draw(blocks[0].shape[1], width)
        return concat([block @ draws for block in blocks]) / math.sqrt(width)

    right = right_factors(summands, compress)
    place = Place.of(right[0])
    errors = []

    def basis_of(part: Blocks, k: int) -> Array:
        rows, (bond, columns) = part[0].shape[0], right[k].shape
        if rows <= min(bond, columns):
            return place.eye(rows)
        if bond <= columns:
            return qr(concat(part, axis=1))[0]
        basis, upper = (_coarse_qr if is_coarse else qr)(product_of(part, right[k]))
        if possible[k + 1] > width:
            # The trailing block holds what the probes have outside the span of the other columns.
            missed = squared_norm(upper[-_PROBES:, -_PROBES:]) / _PROBES
            errors.append(quotient(missed * width, squared_norm(upper)))
        return basis

    cores = projected(summands, basis_of)
    return cores, _MARGIN * math.exp(min(len(cores) / width, 8)) * float(sum(errors))


def _coarse_qr(matrix: Array) -> tuple[Array, Array]:
    """Shifted Cholesky QR. Directions below 10 √eps fade out instead of being orthonormal."""
    if matrix.shape[0] * matrix.shape[1] ** 2 < _QUICK_QR:
        return qr(matrix)
    place, gram = Place.of(matrix), adjoint(matrix) @ matrix
    xp = place.xp
    trace = real(xp.sum(xp.linalg.diagonal(gram)))
    shift = xp.where(trace > 0, 100 * place.eps * trace, xp.ones_like(trace))
    upper = adjoint(xp.linalg.cholesky(gram + shift * place.eye(gram.shape[0])))
    return matrix @ xp.linalg.inv(upper), upper * xp.sign(trace)


def rounded(
    summands: Sum, accuracy: Accuracy, method: str, gaussians: Gaussians, guess: int
) -> tuple[Cores, Array]:
    """The sum as one train, and its norm."""
    if method == "auto":
        # A sketch pays once it is much narrower than the sum, and the sum is not tiny.
        width = sketch_width(min(guess, accuracy.max_rank or guess), len(summands[0]) - 1)
        method = "randomized" if max(bond_sizes(summands)) > max(1.3 * width, 48) else "qr"
    if method == "qr":
        cores = round_by_qr(summands, accuracy)
        return cores, squared_norm(cores[-1]) ** 0.5
    cores = round_by_sketch(summands, accuracy, gaussians, guess)
    return cores, squared_norm(cores[0]) ** 0.5
