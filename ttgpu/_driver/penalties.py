"""Penalties: the public class, and what the checks make of one."""

import copy
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._backend.api import public
from .._backend.arrays import Matrix, check_room, copied, is_out_of_core, reshape
from .._backend.foreign import pytorch
from .._backend.place import Place
from .._backend.scaling import log_norms
from .._fitting.samples import Samples
from .._operators.kronecker import KroneckerSum, sum_of
from .._operators.linear import Linear, arrays_in, modes_of, operator_in, sized
from .._operators.objective import Weighted
from .._operators.operator import Operator
from .._operators.terms import Terms, checked_terms
from .._tensors.checked import checked_tensor
from .._tensors.forms import Tensor, arrays_of, put_tensor
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .._transforms.rewrites import row_scaled
from .alignment import check_labels
from .weights import Weights, unknown_entries, unmasked

Posed: TypeAlias = Terms | Linear


@public
@dataclass(frozen=True, eq=False, repr=False)
class Penalty:
    """Adds Σ weights·|P X − target|² to what is minimised. It may stand wherever a penalty does.

    It poses a second data set, a prior mean, or a step of ADMM or of reweighting. It holds copies
    of its arguments.

    Parameters
    ----------
    terms
        The operator P, given as the terms of `solve` are.
    target
        What P X is drawn to, in any form that F may take except `Samples`. None is zero. Masked
        entries are missing data.
    weights
        Zero or more, in any form that the weights of `solve` may take.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> prior = ttgpu.Penalty([[None]], target=[3, 3], weights=[1, 3])
    >>> ttgpu.solve([[None]], [1, 7], penalties=[prior]).x.full().round(6)
    array([2., 4.])
    """

    terms: Any
    target: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.target, Samples):
            raise TypeError("target cannot be Samples. Give a masked array, or give them as F.")
        check_labels(self.terms, {"target": self.target}, self.weights)
        terms = self.terms if isinstance(self.terms, Linear) else KroneckerSum(self.terms)
        copies = {name: own_copy(getattr(self, name), name) for name in ("target", "weights")}
        vars(self).update(terms=terms, **copies)

    def __repr__(self) -> str:
        given = (name for name in ("target", "weights") if getattr(self, name) is not None)
        return f"Penalty({', '.join([repr(self.terms), *given])})"


def own_copy(value: Any, name: str) -> Any:
    check_room(value, name)
    if pytorch.owns(value):
        return copied(value)
    if isinstance(value, list | tuple):
        return [own_copy(item, name) for item in value]
    return (
        value
        if isinstance(value, TensorTrain | Tucker) or is_out_of_core(value)
        else copy.deepcopy(value)
    )


@dataclass(frozen=True)
class CheckedPenalty:
    linear: Linear
    target: Tensor | None = None
    weights: Weights | None = None

    @property
    def arrays(self) -> list[Matrix]:
        """Those that decide the precision."""
        return [*arrays_in(self.linear), *([] if self.target is None else arrays_of(self.target))]

    def operator(self, place: Place) -> Operator:
        """With its weights."""
        plain = operator_in(self.linear, place)
        if self.weights is None:
            return plain
        scaled, rest = (
            row_scaled(plain, list(map(place.put, self.weights.roots))),
            self.weights.rest,
        )
        return scaled if rest is None else Weighted(scaled, reshape(place.put(rest), 1, -1))

    def rhs(self, place: Place) -> Tensor | None:
        """The target, with its weights."""
        if self.target is None:
            return None
        return (
            put_tensor(self.target, place)
            if self.weights is None
            else self.weights.times(self.target, place)
        )

    def times(self, weight: float) -> "CheckedPenalty":
        """With all its weights multiplied by this one."""
        root = math.sqrt(weight)
        if self.target is None:
            return replace(self, linear=self.linear * root)
        first, *others = arrays_of(self.target)
        target = [first * root, *others] if isinstance(self.target, list) else first * root
        return replace(self, linear=self.linear * root, target=target)


def checked_penalties(
    penalties: Any, shape: tuple[int, ...], gaps: np.ndarray | None = None
) -> list[CheckedPenalty]:
    """`gaps` is the mask of F."""
    return [_checked(p, f"penalties[{k}]", shape, gaps) for k, p in enumerate(_listed(penalties))]


def _listed(penalties: Any) -> list[Any]:
    if isinstance(penalties, Linear | Penalty) or not isinstance(penalties, Iterable | None):
        raise TypeError(
            "penalties must be a list, and each of its items is a Penalty or is given as terms are."
        )
    return [] if penalties is None else list(penalties)


def as_penalties(penalties: Any) -> list[Penalty]:
    """That hold copies."""
    given = _listed(penalties)
    for k, penalty in enumerate(given):
        _operator_of(penalty, f"penalties[{k}]")  # for its checks, which name the argument
    return [penalty if isinstance(penalty, Penalty) else Penalty(penalty) for penalty in given]


def _operator_of(penalty: Any, name: str) -> Linear:
    """A mode that holds only None has no size yet."""
    terms = penalty.terms if isinstance(penalty, Penalty) else penalty
    return terms if isinstance(terms, Linear) else sum_of(checked_terms(terms, name), None, name)


def _checked(
    penalty: Any, name: str, shape: tuple[int, ...], gaps: np.ndarray | None
) -> CheckedPenalty:
    if isinstance(penalty, CheckedPenalty):
        return penalty
    linear = _operator_of(penalty, name)
    if modes_of(linear) != len(shape):
        raise ValueError(
            f"{name}[0] has {modes_of(linear)} factors, but X has {len(shape)} modes. "
            "Give None for a mode that the penalty leaves alone."
        )
    if (linear := sized(linear, shape)).input_shape != shape:
        raise ValueError(f"{name} has {linear.input_shape} columns, but X has shape {shape}.")
    if not isinstance(penalty, Penalty):
        return CheckedPenalty(linear)
    rows, (target, mask), weights = linear.output_shape, unmasked(penalty.target), None
    if target is not None:
        target = checked_tensor(target, f"{name}.target", rows, "rows")
    if gaps is not None and gaps.shape == rows:  # What is unknown where F is, is missing too.
        unknown = gaps & (unknown_entries(target, rows) | unknown_entries(penalty.weights, rows))
        if unknown.any():
            mask = unknown if mask is None else unknown | mask.reshape(rows)
    if penalty.weights is not None or mask is not None:
        eps = Place.common(arrays_in(linear)).eps
        weights = Weights.checked(penalty.weights, mask, rows, eps, f"{name}.weights")
    checked = CheckedPenalty(linear, target, weights)
    if target is not None:
        place = Place.common(arrays_of(target)).worker
        with place.scope(), pytorch.no_graph():
            log_norms(arrays_of(checked.rhs(place)), itertools.repeat(f"{name}.target"))
    return checked
