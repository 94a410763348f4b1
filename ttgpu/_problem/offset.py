"""How much of F is not a constant."""

import math
from collections.abc import Sequence

from .._backend.arrays import Array
from .._backend.place import Place
from .._backend.scaling import exp2, log2, norm
from .._tensors.cores import balanced
from .._tensors.forms import Tensor, arrays_of, distance, norm_of, shifted_tensor, transformed
from .._transforms.rank import is_clear


def share_off_constant(tensor: Tensor, row_scales: Sequence[Array], log_whole: float) -> float:
    """‖F − mean‖ / ‖F‖, or zero if that is roundoff. F has been multiplied by `row_scales` in each
    mode, if there are any, and `log_whole` is the log2 of its norm."""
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
    if along < 0.99:
        return math.sqrt(1 - along**2)
    shift = round(log_whole)
    constant = transformed(
        shifted_tensor(means, exponent - shift), [own[:, None] for own in levels]
    )
    if isinstance(tensor, list):
        tensor, exponent = balanced(tensor)
    share = distance(shifted_tensor(tensor, exponent - shift), constant) * exp2(shift - log_whole)
    return share if is_clear(share, place.eps) else 0.0
