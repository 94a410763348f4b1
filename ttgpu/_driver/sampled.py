"""A problem whose F is known at samples: the inputs, checked and in one place."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend.arrays import is_complex, to_host
from .._backend.costs import cheaper
from .._backend.forecast import Work
from .._backend.foreign import pytorch
from .._backend.place import Place
from .._backend.scaling import norm, relative
from .._fitting.samples import Samples, checked_weights
from .._operators.kronecker import as_linear
from .._operators.linear import Linear, arrays_in, modes_of, sized
from .._tensors.checked import checked_tensor
from .._tensors.cores import is_capped
from .._tensors.forms import Tensor, arrays_of
from .alignment import check_labels
from .inputs import Inputs, check_combination, check_fit
from .penalties import CheckedPenalty, Penalty, Posed, checked_penalties
from .placement import Placement
from .settings import Settings

_HELD_OUT, _MOST_HELD_OUT = 0.1, 20_000
_A_CORE, _RANK = Work(calls=80, decompositions=2), 5  # in a typical sweep


@dataclass(frozen=True)
class Sampled:
    """Samples of weight zero are left out."""

    linear: Linear
    rows: np.ndarray  # (samples, modes), or for scattered points just (samples,)
    values: np.ndarray
    roots: np.ndarray  # of the weights
    penalties: list[CheckedPenalty]
    x0: Tensor | None
    placement: Placement
    is_completed: bool = True  # by a low rank, where whole parts of X have no sample

    @classmethod
    def checked(
        cls,
        terms: Posed,
        samples: Samples,
        x0: Any,
        device: str | None,
        weights: Any,
        penalties: Iterable[Posed | Penalty] | None,
    ) -> "Sampled":
        linear = _operator_for(terms, samples)
        checked = checked_penalties(penalties, linear.input_shape)
        arrays = [samples.values, *arrays_in(linear), *(a for p in checked for a in p.arrays)]
        given = [a for p in checked if p.weights for a in arrays_of(p.weights.given)]
        pytorch.refuse_transforms([*arrays, weights])
        if any(map(pytorch.has_graph, [*arrays, *given, weights])):
            raise ValueError("A fit to samples has no gradient. Detach its inputs first.")
        home = Place.common(arrays, device)
        if x0 is not None:
            x0 = checked_tensor(x0, "x0", linear.input_shape, "columns")
            home = home.as_complex() if any(map(is_complex, arrays_of(x0))) else home
        count = len(samples)
        roots = np.sqrt(np.ones(count) if weights is None else checked_weights(weights, count))
        kept = np.flatnonzero(roots)
        rows = kept if samples.indices is None else samples.indices[kept]
        values = home.host().put(to_host(samples.values))[kept]
        worker = home.worker
        if device == "auto" and home.is_cuda:
            widths = linear.input_shape if samples.indices is None else [1] * rows.shape[1]
            grams = Work(multiplications=count * sum((_RANK**2 * width) ** 2 for width in widths))
            worker = cheaper(home, _A_CORE * len(widths) + grams, {})
        return cls(linear, rows, values, roots[kept], checked, x0, Placement(home, worker, worker))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def unknowns(self) -> int:
        return math.prod(self.linear.input_shape)

    def split(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The samples to fit, and those to hold out. A single one must serve as both."""
        order = rng.permutation(len(self))
        held = min(math.ceil(_HELD_OUT * len(self)), _MOST_HELD_OUT)
        return np.sort(order[held:] if len(self) > 1 else order), np.sort(order[:held])

    def error_of_mean(self, fitted: np.ndarray, held: np.ndarray) -> float:
        """Relative, on the samples held out."""
        mean = np.average(self.values[fitted], weights=(self.roots[fitted] / self.roots.max()) ** 2)
        values, roots = self.values[held], self.roots[held]
        return relative(norm(roots * (values - mean)), norm(roots * values))

    def is_capped_by(self, settings: Settings) -> bool:
        return is_capped(self.linear.input_shape, settings.max_rank)


def checked_problem(
    terms: Posed,
    F: Any,
    x0: Any,
    device: str | None,
    weights: Any,
    penalties: Iterable[Posed | Penalty] | None,
    settings: Settings,
    *,
    is_sketched: bool,
    bounds: Any = None,
) -> Inputs | Sampled:
    """What `solve` and `explain` make of their arguments."""
    pair = bounds if isinstance(bounds, list | tuple) else ()
    unknowns = {"x0": x0} | {f"bounds[{k}]": bound for k, bound in enumerate(pair)}
    check_labels(terms, {"F": F}, weights, penalties, unknowns)
    if not isinstance(F, Samples):
        inputs = Inputs.checked(terms, {"F": F}, x0, device, weights, penalties)
        if (found := _samples_of_masked(F, inputs, settings)) is None:
            check_combination(inputs, settings, is_sketched=is_sketched)
            return inputs
        F, weights = found
    check_fit(settings, is_sketched=is_sketched)
    return Sampled.checked(terms, F, x0, device, weights, penalties)


def _samples_of_masked(F: Any, inputs: Inputs, settings: Settings) -> tuple[Samples, Any] | None:
    """With their weights, if F is mostly gaps and max_rank rules out dense iterates."""
    has_cap = is_capped(inputs.linear.input_shape, settings.max_rank)
    if not (has_cap and inputs.has_general_weights and settings.method == "auto"):
        return None
    if not np.ma.is_masked(F) or 2 * F.count() > F.size or not (weights := inputs.weights[0]):
        return None
    given, shape = to_host(weights.given), inputs.linear.output_shape
    seen = given > 0
    return Samples(F.data.reshape(shape)[seen], np.argwhere(seen), shape), given[seen]


def _operator_for(terms: Posed, samples: Samples) -> Linear:
    linear = as_linear(terms)
    modes = modes_of(linear)
    shape = samples.shape or (len(samples),) * modes
    if len(shape) != modes:
        raise ValueError(f"The samples have {len(shape)} modes, but the terms have {modes}.")
    linear = sized(linear, shape)
    for j, (rows, wanted) in enumerate(zip(linear.output_shape, shape)):
        if rows != wanted and samples.shape:
            raise ValueError(
                f"Mode {j} of the samples has size {wanted}, but its factors have {rows} rows."
            )
        if rows != wanted:
            lacking = "row" if rows < wanted else "value"
            raise ValueError(
                f"There are {wanted:,} values, but the factors of mode {j} have {rows:,} rows, so "
                f"sample {min(rows, wanted)} has no {lacking}."
            )
    return linear
