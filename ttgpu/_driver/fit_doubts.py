"""What the user should know about a fit to samples, and its cause."""

from typing import NamedTuple

import numpy as np

from .sampled import Sampled

_NO_BETTER, _POOR = 0.95, 0.5  # of the error of the mean
_OVERFITTED = 3  # times the residual
_FEWEST = 50  # samples, of which a tenth says something about the error


class Doubts(NamedTuple):
    sentences: list[str]
    is_useless: bool


def doubts(
    sampled: Sampled,
    needs_every_slice: list[bool],
    error: float,
    residual: float,
    of_mean: float,
    rtol: float,
) -> Doubts:
    """The error, the residual and the error of the mean are relative."""
    said, count, shape = (
        uselessness(error, of_mean, rtol),
        sampled.count,
        sampled.linear.input_shape,
    )
    is_useless = bool(said)
    if count < (least := max(sum(shape) - len(shape) + 1, _FEWEST)):
        said.append(
            f"Too few samples: there are {count:,}, and to fit and check rank one takes {least:,}."
        )
    elif error > max(_POOR * of_mean, _OVERFITTED * residual, rtol):
        said.append(
            f"Too few samples for so many unknowns: those fitted are met to {residual:.2g}. "
            "Add samples or penalties, or lower max_rank."
        )
    for j in np.flatnonzero(needs_every_slice[: sampled.variables]):
        if (empty := np.flatnonzero(np.bincount(sampled.rows[:, j], minlength=shape[j]) == 0)).size:
            others = f", nor have {empty.size - 1:,} more" * (empty.size > 1)
            said.append(
                f"Slice {empty[0]} of mode {j} has no sample{others}. X is zero there, unless a "
                "penalty on differences or a smooth basis ties it to its neighbours."
            )
            break
    return Doubts(said, is_useless)


def uselessness(error: float, of_mean: float, rtol: float) -> list[str]:
    """A sentence, if the fit has learnt nothing."""
    sentence = (
        f"That is no better than their mean, with {of_mean:.2g}: the values are noise, or the "
        "model cannot hold them, or the samples are too few."
    )
    return [sentence] * (error > max(_NO_BETTER * of_mean, rtol))
