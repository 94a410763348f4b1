"""The combinations of input and method that cannot work, each with its remedy."""

import math

from .._methods.amen.options import AMEn
from .._methods.lsqr.options import LSQR
from .._operators.kronecker import KroneckerSum
from .._tensors.cores import full_ranks
from .inputs import Inputs
from .settings import Settings


def check_combination(inputs: Inputs, settings: Settings, *, is_sketched: bool = False) -> None:
    method = settings.method
    form = method.format if isinstance(method, LSQR) else "auto"
    are_sums = (isinstance(each, KroneckerSum) for each in (inputs.linear, *inputs.penalties))
    if form in ("tucker", "matrix") and not all(are_sums):
        raise ValueError(
            f"format={form!r} applies an operator term by term, and a TensorTrainMatrix has no "
            "terms. Use format='tt' or 'dense'."
        )
    if not inputs.has_general_weights:
        return
    reason = "These weights, or this mask, have a rank above one, so the residual is dense and"
    if is_sketched:
        raise ValueError(f"{reason} cannot be sketched mode by mode. Leave the sketch off.")
    if method == "amen" or isinstance(method, AMEn) or form not in ("auto", "dense"):
        raise ValueError(f"{reason} needs dense iterates. Use method='auto' or LSQR('dense').")
    if (settings.max_rank or math.inf) < max(full_ranks(inputs.linear.input_shape)):
        raise ValueError(
            f"{reason} needs dense iterates, which max_rank cannot cap. Leave it off, regularise "
            "with penalties, and round the result."
        )


def check_fit(settings: Settings, *, is_sketched: bool) -> None:
    if settings.method not in ("auto", "direct"):
        raise ValueError("A fit to samples takes method='auto', or 'direct' for an exact one.")
    if is_sketched:
        raise ValueError("Samples cannot be sketched mode by mode. Leave the sketch off.")
