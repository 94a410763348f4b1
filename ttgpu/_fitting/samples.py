"""The public form of an F that is known only in places."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.api import public
from .._backend.arrays import Array, as_array, copied, densified, to_host
from .._backend.checks import checked_sizes
from .._backend.foreign.labels import Axis, axes_of, check_alike


@public
class Samples:
    """Measurements of F. As the F of `solve`, they make the misfit a sum over the samples only.

    Parameters
    ----------
    values
        The N measurements. With a column for each output, X has one more mode, its last, whose
        factors have a row for each output or are None.
    indices, shape
        Value k is the entry of F at `indices[k]`, in an (N, d) array of whole numbers from 0, and
        F has this `shape`. Repeated indices are repeated measurements. Without them the samples
        are scattered points: value k belongs to row k of every factor.
    groups
        A label for each sample, such as its trajectory or its patient. A group is held out whole.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> at = np.random.default_rng(0).integers(10, size=(1000, 4))
    >>> samples = ttgpu.Samples(at.sum(axis=1), at, (10, 10, 10, 10))
    >>> x = ttgpu.solve([[None] * 4], samples, seed=0).x
    >>> x.ranks, round(float(x[1, 2, 3, 4]), 4)
    ((1, 2, 2, 2, 1), 10.0)
    """

    _labels: Sequence[tuple[Any, ...]] = ()
    _groups: np.ndarray | None = None

    def __init__(
        self,
        values: Any,
        indices: Any = None,
        shape: Sequence[int] | None = None,
        groups: Any = None,
    ) -> None:
        self._values = checked_values(values)
        own = axes_of(values, "values")
        for other in (axes_of(indices, "indices"), axes_of(groups, "groups")):
            check_alike(own[:1], other[:1])
        self._labels = [tuple(axis) for axis in own]  # A pickle names no private class.
        if (indices is None) != (shape is None):
            raise ValueError("Give both indices and shape, or neither for scattered points.")
        self._shape = None if shape is None else checked_sizes(shape)
        self._indices = None
        if self._shape:
            indexed = indexed_modes(self._shape, self._values, indices)
            self._indices = checked_indices(indices, indexed, len(self))
            self._shape = (*indexed, *self._values.shape[1:])
        self._groups = None if groups is None else checked_groups(groups, len(self))

    @property
    def values(self) -> Array:
        return self._values

    @property
    def indices(self) -> np.ndarray | None:
        return self._indices

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self._shape

    @property
    def groups(self) -> np.ndarray | None:
        return self._groups

    def __len__(self) -> int:
        return int(self._values.shape[0])

    def __repr__(self) -> str:
        where = "scattered points" if self.shape is None else f"entries of {self.shape}"
        outputs = "".join(f", {count:,} outputs" for count in self._values.shape[1:])
        return f"Samples({len(self):,} {where}{outputs})"


def labels_of(samples: Samples) -> list[Axis]:
    """Those that its values came with."""
    return [Axis(*axis) for axis in samples._labels]


# In these checks, `first` is the number from which samples, modes and indices are counted.


def checked_weights(weights: Any, shape: tuple[int, ...], first: int = 0) -> np.ndarray:
    """For values of this shape."""
    given = to_host(as_array(weights, "weights"))
    if given.dtype.kind == "c":
        raise TypeError("weights must be real.")
    if given.shape not in (shape, shape[:1]):
        outputs = "".join(f" of {count:,} outputs" for count in shape[1:])
        raise ValueError(
            f"weights has shape {given.shape}, but there are {shape[0]:,} samples{outputs}."
        )
    if (bad := np.argwhere(~(np.isfinite(given) & (given >= 0)))).size:
        raise ValueError(
            f"Sample {bad[0, 0] + first} has the weight {given[*bad[0]]}. "
            "It must be finite, and 0 or more."
        )
    if not given.any():
        raise ValueError("Every weight is 0, so there is nothing to fit.")
    return given.astype(float)


def checked_values(values: Any, first: int = 0) -> Array:
    array = densified(as_array(values, "values"))
    if len(array.shape) not in (1, 2) or 0 in array.shape:
        raise ValueError(
            f"values has shape {tuple(array.shape)}, but must be a vector of one or more samples, "
            "or have a column for each output."
        )
    if (bad := np.argwhere(~np.isfinite(on_host := to_host(array)))).size:
        others = f", and {len(bad) - 1:,} more are not finite" * (len(bad) > 1)
        raise ValueError(
            f"Sample {bad[0, 0] + first} is {on_host[*bad[0]]}{others}. Leave such samples out."
        )
    return copied(array)


def checked_groups(groups: Any, count: int, first: int = 0) -> np.ndarray:
    labels = np.array(to_host(groups) if hasattr(groups, "__dlpack__") else groups)
    if labels.shape != (count,):
        raise ValueError(
            f"groups has shape {labels.shape}, but needs a label for each of {count:,} samples."
        )
    missing = np.isin(labels.astype(str), ["nan", "None", "NaT", "<NA>"])
    if labels.dtype.kind != "U" and missing.any():
        raise ValueError(f"groups has no label for sample {missing.argmax() + first}.")
    if not group_numbers(labels).any():
        raise ValueError("groups has one label only, but a whole group must be held out.")
    return labels


def group_numbers(labels: np.ndarray) -> np.ndarray:
    """In the order of their first samples, so that their names make no difference."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()])


def indexed_modes(shape: tuple[int, ...], values: Array, indices: Any) -> tuple[int, ...]:
    """The shape without the outputs, which it may or may not name."""
    given = as_array(indices, "indices").shape
    if len(values.shape) == 1 or len(shape) != 1 + (given[1] if len(given) > 1 else 1):
        return shape
    if shape[-1] != values.shape[1]:
        raise ValueError(f"values has {values.shape[1]} outputs, but shape ends with {shape[-1]}.")
    return shape[:-1]


def checked_indices(indices: Any, shape: tuple[int, ...], count: int, first: int = 0) -> np.ndarray:
    given = to_host(as_array(indices, "indices"))
    given = given[:, None] if given.ndim == 1 == len(shape) else given
    if given.ndim != 2 or given.shape[1] != len(shape):
        raise ValueError(
            f"indices has shape {given.shape}, but needs a row for each sample and a column for "
            f"each of the {len(shape)} modes."
        )
    if len(given) != count:
        lacking = "index" if len(given) < count else "value"
        raise ValueError(
            f"There are {count:,} values and {len(given):,} rows of indices, so sample "
            f"{min(count, len(given)) + first} has no {lacking}."
        )
    if given.dtype.kind not in "iuf":
        raise TypeError(f"indices must hold whole numbers, not {given.dtype}.")
    is_valid = (given >= first) & (given < np.add(shape, first)) & (given == np.trunc(given))
    if not is_valid.all():
        sample, mode = np.argwhere(~is_valid)[0]
        raise ValueError(
            f"Sample {sample + first} has the index {given[sample, mode]:g} in mode "
            f"{mode + first}, which takes whole numbers from {first} to {shape[mode] - 1 + first}."
        )
    return given.astype(np.int64) - first
