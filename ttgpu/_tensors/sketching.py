"""Rounding by a random sketch: randomize, then orthogonalise (Al Daas et al., arXiv:2110.04393)."""

import math

import numpy as np

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    namespace,
    or_one,
    read,
    real,
    squared_norm,
    squares,
    stack,
)
from .._backend.dense.linalg import qr, trace
from .._backend.gpu import cuda
from .._backend.place import Place
from .._backend.random import Gaussians
from .cores import Cores
from .sums import Blocks, Sum, possible_ranks, product_of, projected, require_room, right_factors

_SPARE = 6  # columns
_DEVIATIONS = 2.5  # by which the estimate of the error is raised
_CORRELATION = 0.1  # of the measures that one sketch gives
_LEAST_VARIANCE = 0.05
_QUICK_QR = 2**17  # multiplications


def sketch_width(rank: int, cuts: int) -> int:
    # A Gaussian train of rank s distorts log-norms by about sqrt(cuts / s), so s grows with d.
    return max(rank + max(math.isqrt(rank), min(rank // 2, 12)) + _SPARE, min(cuts, 64))


def sketched(
    summands: Sum, width: int, gaussians: Gaussians, *, is_coarse: bool
) -> tuple[Cores, float]:
    """The sum projected on the ranges of its sketches, and a likely bound on the squared relative
    error. With `is_coarse`, directions below 10 √eps may be lost."""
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
        if possible[k + 1] > width and rows > width:
            errors.append(_left_out(upper))
        return basis

    cores = projected(summands, basis_of)
    if not errors:
        return cores, 0.0
    relative = stack(errors) * (width / or_one(squared_norm(cores[-1])))
    return cores, _bound(relative, len(cores) / width)


def _left_out(upper: Array) -> Array:
    """For each column of a sketch with this R, its squared distance from the span of the others.

    Their mean measures the sketch's error without bias (Epperly and Tropp, 2024).
    """
    place, sum_of_squares = Place.of(upper), squared_norm(upper)
    xp, unit = place.xp, upper / or_one(sum_of_squares) ** 0.5
    is_tiny = xp.astype(abs(xp.linalg.diagonal(unit)) < place.eps, unit.dtype)
    with np.errstate(over="ignore", invalid="ignore", under="ignore"), cuda.unchecked(upper):
        inverse = xp.linalg.inv(unit + place.eye(unit.shape[0]) * (2 * place.eps * is_tiny))
        sums = xp.sum(squares(inverse), axis=1)
    return sum_of_squares / xp.where(sums > 0, sums, math.inf)  # An overflow may leave NaN.


def _bound(errors: Array, cuts_per_column: float) -> float:
    """A likely upper bound on the total, from the leave-one-out estimates of each cut.

    The errors of the cuts are orthogonal, so their squares add. The margin grows with the spread
    of the estimates, which is wide where an error has few directions.
    """
    xp = namespace(errors)
    total, deviation = read([xp.sum(xp.mean(errors, axis=1)), xp.sum(xp.std(errors, axis=1))])
    variance = min(max((deviation / (total or 1)) ** 2, _LEAST_VARIANCE), 2)
    spread = math.sqrt(variance * (_CORRELATION + cuts_per_column))
    return total * math.exp(min(_DEVIATIONS * spread, 10))


def _coarse_qr(matrix: Array) -> tuple[Array, Array]:
    """Shifted Cholesky QR. Directions below 10 √eps fade out instead of being orthonormal."""
    if matrix.shape[0] * matrix.shape[1] ** 2 < _QUICK_QR:
        return qr(matrix)
    place, gram = Place.of(matrix), adjoint(matrix) @ matrix
    xp, sum_of_squares = place.xp, real(trace(gram))
    shift = xp.where(
        sum_of_squares > 0, 100 * place.eps * sum_of_squares, xp.ones_like(sum_of_squares)
    )
    upper = adjoint(xp.linalg.cholesky(gram + shift * place.eye(gram.shape[0])))
    return matrix @ xp.linalg.inv(upper), upper * xp.sign(sum_of_squares)
