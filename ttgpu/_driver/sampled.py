"""A problem whose F is known at samples: the inputs, checked and in one place."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._backend.arrays import is_complex, to_host
from .._backend.costs import cheaper
from .._backend.forecast import Work
from .._backend.foreign import pytorch
from .._backend.place import Place
from .._backend.scaling import norm, relative
from .._fitting.samples import Samples, checked_weights, group_numbers
from .._operators.kronecker import as_linear
from .._operators.linear import Linear, arrays_in, modes_of, shapes_of, sized
from .._tensors.checked import checked_tensor
from .._tensors.cores import is_capped
from .._tensors.forms import Tensor, arrays_of
from .alignment import check_labels
from .inputs import Inputs, check_combination, check_fit
from .penalties import CheckedPenalty, Penalty, Posed, checked_penalties
from .placement import Placement
from .settings import Settings

Split: TypeAlias = tuple[np.ndarray, np.ndarray]

_HELD_OUT, _MOST_HELD_OUT = 0.1, 20_000
_A_CORE, _RANK = Work(calls=80, decompositions=2), 5  # in a typical sweep


@dataclass(frozen=True)
class Sampled:
    """Samples of weight zero are left out."""

    linear: Linear
    rows: np.ndarray  # (samples, modes), or for scattered points just (samples,)
    values: np.ndarray  # (samples, outputs)
    roots: np.ndarray  # of the weights: one column for all outputs, or one for each
    has_outputs: bool  # in the last mode
    groups: np.ndarray | None  # a number for each sample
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
        count, shape = len(samples), tuple(samples.values.shape)
        roots = np.sqrt(np.ones(count) if weights is None else checked_weights(weights, shape))
        roots = roots.reshape(count, -1)
        kept = np.flatnonzero(roots.any(axis=1))
        rows = kept if samples.indices is None else samples.indices[kept]
        values = home.host().put(to_host(samples.values)).reshape(count, -1)[kept]
        groups = None if samples.groups is None else group_numbers(samples.groups[kept])
        if groups is not None and not groups.any():
            raise ValueError("Only one of the groups has weight, but a whole one must be held out.")
        worker = home.worker
        if device == "auto" and home.is_cuda:
            widths = linear.input_shape if samples.indices is None else [1] * rows.shape[1]
            grams = Work(multiplications=count * sum((_RANK**2 * width) ** 2 for width in widths))
            worker = cheaper(home, _A_CORE * len(widths) + grams, {})
        placement, has_outputs = Placement(home, worker, worker), len(shape) > 1
        return cls(linear, rows, values, roots[kept], has_outputs, groups, checked, x0, placement)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def unknowns(self) -> int:
        return math.prod(self.linear.input_shape)

    @property
    def all_roots(self) -> np.ndarray:
        """Shaped as the values."""
        return np.broadcast_to(self.roots, self.values.shape)

    @property
    def count(self) -> int:
        """Of the values that have weight."""
        return int(np.count_nonzero(self.all_roots))

    @property
    def variables(self) -> int:
        """The number of modes before that of the outputs."""
        return len(self.linear.input_shape) - self.has_outputs

    def split(self, rng: np.random.Generator) -> Split:
        """The samples to fit, and those to hold out. A single one must serve as both."""
        groups = np.arange(len(self)) if self.groups is None else self.groups
        sizes = np.bincount(groups)
        order = rng.permutation(len(sizes))
        order = order[sizes[order] <= max(len(self) // 2, 1)]  # Most samples must be fitted.
        wanted = min(math.ceil(_HELD_OUT * len(self)), _MOST_HELD_OUT)
        is_held = np.isin(groups, order[: np.searchsorted(np.cumsum(sizes[order]), wanted) + 1])
        return np.flatnonzero(~is_held | (len(self) == 1)), np.flatnonzero(is_held)

    def error_of_mean(self, fitted: np.ndarray, held: np.ndarray) -> float:
        """Relative, on the samples held out."""
        weights = (self.roots[fitted] / self.roots.max()) ** 2 + np.finfo(float).tiny
        means = np.sum(weights * self.values[fitted], axis=0) / np.sum(weights, axis=0)
        values, roots = self.values[held], self.roots[held]
        return relative(norm(roots * (values - means)), norm(roots * values))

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
    outputs = tuple(samples.values.shape[1:])
    shape = samples.shape or (*[len(samples)] * (modes - len(outputs)), *outputs)
    last = shapes_of(linear)[-1]
    if outputs and (len(shape) != modes or modes < 2 or (last and last[0] != outputs[0])):
        raise ValueError(
            f"values has a column for each of {outputs[0]:,} outputs, so after its variables each "
            "term needs None, or a factor of that many rows. For one output, pass a vector."
        )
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
