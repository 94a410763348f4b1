"""Rounding a sum of trains, by QR and SVD or by random sketches."""

import math

from .._backend.arrays import Array, epsilon, namespace, quotient, squared_norm
from .._backend.linalg import qr
from .._backend.random import Gaussians
from .cores import Cores, full_ranks, shape_of
from .sums import (
    Sum,
    bond_sizes,
    compress_exactly,
    projected,
    require_room,
    right_factors,
    with_coordinates,
)
from .truncation import Accuracy, leading_basis, trimmed

_PROBES = 6  # sketch columns held back to estimate the error of the others
_MARGIN = 4  # on that estimate of the squared error, which may be low


def possible_ranks(summands: Sum) -> list[int]:
    return list(map(min, bond_sizes(summands), full_ranks(shape_of(summands[0]))))


def round_by_qr(summands: Sum, accuracy: Accuracy) -> Cores:
    """TT rounding (Oseledets, 2011), keeping only the triangles of the orthogonalisation."""
    require_room(summands, possible_ranks(summands))
    share = accuracy.share(len(summands[0]) - 1, summands[0][0])
    right = right_factors(summands, compress_exactly)

    def basis_of(part: Array, k: int) -> tuple[Array, Array]:
        return with_coordinates(leading_basis(part @ right[k], share, accuracy.max_rank), part)

    return projected(summands, basis_of)


def round_by_sketch(summands: Sum, accuracy: Accuracy, gaussians: Gaussians, guess: int) -> Cores:
    """Randomize, then orthogonalise, then trim (Al Daas et al., arXiv:2110.04393).

    The sketch starts a little wider than the rank `guess`, and doubles until its estimated
    error leaves at least half of the tolerance to the trimming.
    """
    cuts, like = len(summands[0]) - 1, summands[0][0]
    share = accuracy.share(cuts, like)
    widest = max(possible_ranks(summands))
    if accuracy.max_rank is not None:
        widest = min(widest, sketch_width(accuracy.max_rank, cuts))
    width = min(sketch_width(guess, cuts), widest)
    # The estimate cannot fall below the roundoff of the sketch itself.
    allowed = cuts * max(share / 2, (100 * epsilon(like)) ** 2)
    cores, error = _sketched(summands, width, gaussians)
    while width < widest and float(error) > allowed:
        width = min(2 * width, widest)
        cores, error = _sketched(summands, width, gaussians)
    left_over = namespace(error).clip(share - error / max(cuts, 1), share / 2, share)
    return trimmed(cores, left_over, share / 2, accuracy.max_rank)


def sketch_width(rank: int, cuts: int) -> int:
    # A Gaussian train of rank s distorts log-norms by about sqrt(cuts / s), so s grows with d.
    return max(rank + rank // 4 + _PROBES, min(cuts, 64))


def _sketched(summands: Sum, width: int, gaussians: Gaussians) -> tuple[Cores, Array]:
    """The sum projected on the range of its sketches, and a bound on the squared relative error."""
    possible = possible_ranks(summands)
    require_room(summands, [min(rank, width) for rank in possible])

    def compress(matrix: Array, _: int) -> Array:
        if matrix.shape[1] <= width:
            return matrix
        return (matrix @ gaussians.draw(matrix.shape[1], width)) / math.sqrt(width)

    right = right_factors(summands, compress)
    errors = [0 * squared_norm(right[-1])]

    def basis_of(part: Array, k: int) -> tuple[Array, Array]:
        if min(part.shape) <= right[k].shape[1]:
            return qr(part)
        basis, upper = qr(part @ right[k])
        if possible[k + 1] > width:
            # The trailing block holds what the probes have outside the span of the other columns.
            missed = squared_norm(upper[-_PROBES:, -_PROBES:]) / _PROBES
            errors.append(quotient(missed * width, squared_norm(upper)))
        return with_coordinates(basis, part)

    cores = projected(summands, basis_of)
    return cores, _MARGIN * math.exp(min(len(cores) / width, 8)) * sum(errors[1:], errors[0])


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
