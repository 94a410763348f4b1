"""The public form of an F that is known only in places."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend.api import public
from .._backend.arrays import Array, as_array, copied, to_host
from .._backend.foreign.labels import Axis, axes_of, check_alike


@public
class Samples:
    """Measurements of F. As the F of `solve`, they make the misfit a sum over the samples only.

    Parameters
    ----------
    values
        The N measurements.
    indices, shape
        Value k is the entry of F at `indices[k]`, in an (N, d) array of whole numbers from 0, and
        F has this `shape`. Repeated indices are repeated measurements. Without them the samples
        are scattered points: value k belongs to row k of every factor.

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

    def __init__(
        self, values: Any, indices: Any = None, shape: Sequence[int] | None = None
    ) -> None:
        self._values = checked_values(values)
        check_alike(own := axes_of(values, "values"), axes_of(indices, "indices")[:1])
        self._labels = [tuple(axis) for axis in own]  # A pickle names no private class.
        if (indices is None) != (shape is None):
            raise ValueError("Give both indices and shape, or neither for scattered points.")
        self._shape = None if shape is None else checked_shape(shape)
        self._indices = checked_indices(indices, self._shape, len(self)) if self._shape else None

    @property
    def values(self) -> Array:
        return self._values

    @property
    def indices(self) -> np.ndarray | None:
        return self._indices

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self._shape

    def __len__(self) -> int:
        return int(self._values.shape[0])

    def __repr__(self) -> str:
        where = "scattered points" if self.shape is None else f"entries of {self.shape}"
        return f"Samples({len(self):,} {where})"


def labels_of(samples: Samples) -> list[Axis]:
    """Those that its values came with."""
    return [Axis(*axis) for axis in samples._labels]


# In these checks, `first` is the number from which samples, modes and indices are counted.


def checked_weights(weights: Any, count: int, first: int = 0) -> np.ndarray:
    given = to_host(as_array(weights, "weights"))
    if given.dtype.kind == "c":
        raise TypeError("weights must be real.")
    if given.shape != (count,):
        raise ValueError(f"weights has shape {given.shape}, but there are {count:,} samples.")
    if (bad := np.flatnonzero(~(np.isfinite(given) & (given >= 0)))).size:
        raise ValueError(
            f"Sample {bad[0] + first} has the weight {given[bad[0]]}. "
            "It must be finite, and 0 or more."
        )
    if not given.any():
        raise ValueError("Every weight is 0, so there is nothing to fit.")
    return given.astype(float)


def checked_values(values: Any, first: int = 0) -> Array:
    array = as_array(values, "values")
    if len(array.shape) != 1 or not array.shape[0]:
        raise ValueError(
            f"values has shape {tuple(array.shape)}, but must be a vector of one or more samples."
        )
    if (bad := np.flatnonzero(~np.isfinite(on_host := to_host(array)))).size:
        others = f", and {bad.size - 1:,} more are not finite" * (bad.size > 1)
        raise ValueError(
            f"Sample {bad[0] + first} is {on_host[bad[0]]}{others}. Leave such samples out."
        )
    return copied(array)


def checked_shape(shape: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape))
    except TypeError:
        sizes = ()
    if min(sizes, default=0) < 1:
        raise ValueError(f"shape must hold the size of each mode, 1 or more, not {shape!r}.")
    return sizes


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
