"""How much of F is not a constant."""

import math

import numpy as np

from .._backend.arrays import Array, epsilon, inner
from .._backend.place import Place
from .._backend.scaling import exp2, log2, norm, shifted
from .._tensors.cores import balanced
from .._tensors.forms import (
    Tensor,
    arrays_of,
    as_row,
    distance,
    norm_of,
    shifted_tensor,
    transformed,
)
from .._transforms.prepared import Objective
from .._transforms.rank import is_clear

_MOSTLY = 0.99  # of F: a mean beside which a difference of squares would cancel
_ROUNDOFF = 3  # times eps, in an entry of F with its weights


def share_off_constant(tensor: Tensor, objective: Objective, log_whole: float) -> float:
    """‖F − mean‖ / ‖F‖, or zero if that is roundoff. F has been multiplied by the roots of its
    weights, and `log_whole` is the log2 of its norm."""
    row_scales = objective.row_scales
    if objective.roots is not None:
        return _share_off(as_row(tensor), objective, log_whole)
    place = Place.of(arrays_of(tensor)[0])
    shape = [core.shape[1] for core in tensor] if isinstance(tensor, list) else tensor.shape
    levels = [place.put(own) for own in row_scales] or [place.ones(size) for size in shape]
    levels = (
        [own / (norm(own) or 1.0) for own in levels]
        if row_scales
        else [own / math.sqrt(own.shape[0]) for own in levels]
    )
    means = transformed(tensor, [own[None, :] for own in levels])
    means, exponent = balanced(means) if isinstance(means, list) else (means, 0)
    along = exp2(log2(norm_of(means)) + exponent - log_whole)
    if along < _MOSTLY:
        return math.sqrt(1 - along**2)
    shift = round(log_whole)
    constant = transformed(
        shifted_tensor(means, exponent - shift), [own[:, None] for own in levels]
    )
    if not isinstance(tensor, list):
        return _norm_left(shifted(tensor, -shift), constant) * exp2(shift - log_whole)
    tensor, exponent = balanced(tensor)
    share = distance(shifted_tensor(tensor, exponent - shift), constant) * exp2(shift - log_whole)
    return share if is_clear(share, place.eps) else 0.0


def _norm_left(tensor: Array, constant: Array) -> float:
    """The norm of their difference, or zero if that is roundoff. The mean is taken out again, since
    its own error can outweigh a pattern of a few units in the last place."""
    rest, size = tensor - constant, norm(constant)
    left = norm(rest - constant * (inner(constant, rest) / size**2))
    return left if left > _ROUNDOFF * epsilon(rest) * size else 0.0


def _share_off(row: Array, objective: Objective, log_whole: float) -> float:
    """The same under general weights, which make a constant a dense tensor."""
    place, level = Place.of(row), objective.roots
    scales = [
        None if np.ptp(own) == 0 else place.put(own / own.max()) for own in objective.row_scales
    ]
    level = as_row(transformed(place.put(level), scales))
    row, square = (
        shifted(row, -(shift := round(log_whole) * (abs(log_whole) > 30))),
        norm(level) ** 2,
    )
    mean, whole = inner(level, row) / square, exp2(log_whole - shift)
    if (along := float(abs(mean)) * math.sqrt(square) / whole) < _MOSTLY:
        return math.sqrt(1 - along**2)
    return _norm_left(row, mean * level) / whole
