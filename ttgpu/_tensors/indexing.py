"""Parts of a train: slices, entries picked by index arrays, and sums along modes."""

import math
import operator
from typing import Any, TypeAlias

import numpy as np

from .._backend.arrays import Array, as_array, as_scalar, concat, matmul, permute, reshape, to_host
from .._backend.place import Place
from .cores import Cores, absorb_left, absorb_right, ranks_of, shape_of

Index: TypeAlias = int | slice | np.ndarray

_BLOCK_ENTRIES = 2**22


def checked_index(index: Any, shape: tuple[int, ...]) -> list[Index]:
    """One index for each mode, within its bounds and not negative."""
    given = list(index) if isinstance(index, tuple) else [index]
    dots = [k for k, item in enumerate(given) if item is Ellipsis] or [len(given)]
    before, after = given[: dots[0]], given[dots[0] + 1 :]
    missing = len(shape) - len(before) - len(after)
    if len(dots) > 1 or missing < 0:
        raise IndexError(f"A train of shape {shape} takes at most one index for each mode.")
    items = [*before, *[slice(None)] * missing, *after]
    return [_checked(item, mode, size) for mode, (item, size) in enumerate(zip(items, shape))]


def _checked(item: Any, mode: int, size: int) -> Index:
    if isinstance(item, slice):
        if not range(size)[item]:
            raise IndexError(f"The slice of mode {mode} is empty, which a train cannot be.")
        return item
    try:
        array = to_host(as_array(as_scalar(item), "An index"))
    except TypeError:
        array = np.asarray(math.nan)
    if array.dtype == bool and array.shape == (size,):
        return np.flatnonzero(array)
    if array.size and array.dtype.kind not in ("iu" if array.ndim else "iub"):
        raise IndexError(
            f"Mode {mode} takes an integer, a slice, an array of integers, or {size} booleans."
        )
    if (outside := array[(array < -size) | (array >= size)]).size:
        raise IndexError(f"Index {outside[0]} is outside mode {mode}, of size {size}.")
    return array.astype(np.int64) % size if array.ndim else int(array) % size


def sliced(cores: Cores, index: list[Index]) -> Cores:
    """Each core cut to its slice, or to its one entry. An index array leaves the core whole."""

    def cut(core: Array, item: Index) -> Array:
        if isinstance(item, int):
            return core[:, item : item + 1, :]
        if isinstance(item, np.ndarray) or item == slice(None):
            return core
        return _taken(core, np.arange(core.shape[1])[item])

    return list(map(cut, cores, index))


def without_modes(cores: Cores, modes: set[int]) -> Cores:
    """The cores of these modes, each of size one, multiplied into their neighbours."""
    kept: Cores = []
    pending: Array = None
    for mode, core in enumerate(cores):
        core = core if pending is None else absorb_left(pending, core)
        pending = core[:, 0, :] if mode in modes else None
        kept += [core] * (pending is None)
    if not kept:
        return [pending[:, None, :]]
    return kept if pending is None else [*kept[:-1], absorb_right(kept[-1], pending)]


def gathered(cores: Cores, index: list[Index]) -> Array:
    """What NumPy's indexing gives for the sliced cores, without their dense tensor."""
    picked = [mode for mode, item in enumerate(index) if not isinstance(item, slice)]
    try:
        arrays = np.broadcast_arrays(
            *(0 if isinstance(i, int) else i for i in index if not isinstance(i, slice))
        )
    except ValueError as error:
        raise IndexError("The index arrays have shapes that do not broadcast.") from error
    points = dict(zip(picked, map(np.ravel, arrays)))
    free = [size for mode, size in enumerate(shape_of(cores)) if mode not in points]
    place, count, rank = Place.of(cores[0]), arrays[0].size, max(ranks_of(cores))
    each = math.prod(free) * rank
    place.require(2 * count * math.prod(free) + 2 * each, "The picked entries", "Slice instead")

    def block(part: slice) -> Array:
        length = len(range(count)[part])
        state = place.ones(length, 1, 1)
        for mode, core in enumerate(cores):
            if mode in points:
                state = matmul(state, permute(_taken(core, points[mode][part]), 1, 0, 2))
            else:
                state = absorb_right(state, reshape(core, core.shape[0], -1))
                state = reshape(state, length, -1, core.shape[2])
        return state

    step = max(_BLOCK_ENTRIES // max(each, rank**2), 1)
    blocks = [block(slice(start, start + step)) for start in range(0, count, step)]
    dense = reshape(concat(blocks) if blocks else place.zeros(0), *arrays[0].shape, *free)
    # Adjacent index arrays leave their axes in place. Otherwise those come first.
    own, before = arrays[0].ndim, picked[0] * (picked[-1] - picked[0] < len(picked))
    return permute(dense, *range(own, own + before), *range(own), *range(own + before, dense.ndim))


def checked_axes(axis: Any, modes: int) -> set[int]:
    if axis is None:
        return set(range(modes))
    axes = [operator.index(item) for item in (axis if isinstance(axis, tuple | list) else [axis])]
    chosen = {item % modes for item in axes if -modes <= item < modes}
    if len(chosen) < len(axes):
        raise ValueError(f"axis must name distinct modes of the {modes} there are, not {axis!r}.")
    return chosen


def _taken(core: Array, positions: np.ndarray) -> Array:
    place = Place.of(core)
    return place.xp.take(core, place.upload(positions), axis=1)
