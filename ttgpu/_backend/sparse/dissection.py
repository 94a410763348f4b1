"""The LU of a stencil on a grid, by nested dissection (George, 1973) with dense fronts.

The grid is halved again and again by separators as wide as the stencil. The boxes of one level have
one shape, so many are eliminated at once, in stacked products. To that end they may overhang the
grid, where the matrix is taken to be the identity. Pivots are sought only within a front, so the
caller must test the result.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..forecast import Cost, bounded, seconds
from ..place import Place
from ..threads import parallel_map
from .superlu import Solve

_LEAST_PERIOD = 3  # of the leaves, in widths of the stencil
_STRETCH = 2**19  # entries of the fronts that are worked on at once, for the cache


class _Level(NamedTuple):
    box: tuple[int, ...]
    pivots: tuple[range, ...]  # the separator, or all of a leaf
    mode: int | None  # in which the box is halved
    front: int  # its pivots, and the most points that may surround it


class _Fronts(NamedTuple):
    """For each of some boxes, the block LU of [[P, R], [below, ·]]: P⁻¹, below and P⁻¹R."""

    pivots: np.ndarray
    halo: np.ndarray
    inverse: np.ndarray
    below: np.ndarray
    beside: np.ndarray


class _Eliminated(NamedTuple):
    fronts: list[_Fronts]  # in the order of elimination
    halo: np.ndarray  # as codes, from each box's corner
    updates: np.ndarray  # to the halo of each box, with a last row and column of zeros


class _Half(NamedTuple):
    halo: np.ndarray  # as codes, from the corner of the whole box
    updates: np.ndarray
    boxes: np.ndarray  # which update is each box's, or -1 where this half lies beyond the grid

    def ordered(self, places: np.ndarray) -> np.ndarray:
        zero, boxes = len(self.halo), self.boxes[:, None]
        rows = np.where(boxes < 0, zero, boxes * (zero + 1) + places)
        return self.updates.reshape(-1, zero + 1).take(rows, axis=0).take(places, 2, mode="wrap")


def widths_of(matrix: Any, shape: Sequence[int]) -> list[int]:
    """How far from its diagonal a CSR matrix reaches in each mode of a grid."""
    widths = [size - 1 for size in shape]
    for j, size in enumerate(shape):
        if size >= _LEAST_PERIOD:  # A smaller mode is never halved, and there may be dozens.
            points = np.arange(matrix.shape[0], dtype=np.int32) // math.prod(shape[j + 1 :]) % size
            steps = points[matrix.indices] - np.repeat(points, np.diff(matrix.indptr))
            widths[j] = int(abs(steps).max(initial=0))
    return widths


def dissection_cost(place: Place, shape: Sequence[int], widths: Sequence[int]) -> Cost:
    """For a matrix whose entries lie within `widths` of the diagonal, mode by mode."""
    host, calls, products, passes, stored, largest = place.host(), 0.0, 0.0, 0.0, 0.0, 0.0
    for box, pivots, _, _ in _levels(shape, widths):
        counts = [-(-n // (size + w)) for n, size, w in zip(shape, box, widths)]
        inside = [min(size, n) for size, n in zip(box, shape)]
        around = (n + w * (2 - 2 / count) for n, w, count in zip(inside, widths, counts))
        boxes = bounded(math.prod(counts))
        s = bounded(math.prod(min(len(own), n) for own, n in zip(pivots, shape)))
        h = bounded(math.prod(around)) - bounded(math.prod(inside))
        calls += min(boxes, 1 + 2 * boxes * (s + h) ** 2 / _STRETCH)
        products += boxes * s * (2 * s * (s + 100) + s * h + h**2)
        passes += boxes * (5 * (s + h) ** 2 + 2000)
        stored, largest = stored + boxes * s * (s + 2 * h), max(largest, (s + h) ** 2)
    size = bounded(math.prod(shape))
    setup = seconds(host, 100 + 100 * calls, products, passes + 100 * size)
    step = seconds(host, 8 * calls, entries=stored + 60 * size)
    return Cost(setup, step, bytes=(stored + 8 * largest + 40 * size) * host.itemsize)


def dissection_solver(matrix: Any, shape: Sequence[int], widths: Sequence[int]) -> Solve | None:
    """For a CSR matrix. None if the pivots of some front are singular."""
    levels = _levels(shape, widths)
    grid = _Grid(matrix, shape, widths, levels[0].box)
    corners = grid.codes(range(1 if width else size) for size, width in zip(shape, widths))
    try:
        fronts = _eliminated(grid, levels, corners).fronts
    except np.linalg.LinAlgError:
        return None
    return functools.partial(_substituted, fronts)


def _levels(shape: Sequence[int], widths: Sequence[int]) -> list[_Level]:
    """From the root down, the smallest separator first. A mode of width zero needs none."""
    halvings, box, levels = [], [], []
    for size, width in zip(shape, widths):
        count = max(((size + width) // (_LEAST_PERIOD * width)).bit_length() - 1, 0) if width else 0
        halvings.append(count)
        box.append((-(-(size + width) >> count) << count) - width if width else 1)
    while True:
        open_modes = (j for j, count in enumerate(halvings) if count)
        mode = min(open_modes, key=lambda j: widths[j] / box[j], default=None)
        whole, pivots = tuple(box), list(map(range, box))
        if mode is not None:
            box[mode], halvings[mode] = (box[mode] - widths[mode]) // 2, halvings[mode] - 1
            pivots[mode] = range(box[mode], box[mode] + widths[mode])
        around = math.prod(min(size + 2 * w, n + w) for size, w, n in zip(whole, widths, shape))
        front = math.prod(map(len, pivots)) + max(around - math.prod(whole), 0)
        levels.append(_Level(whole, tuple(pivots), mode, front))
        if mode is None:
            return levels


class _Grid:
    """The matrix by its diagonals. A point's code is its index in a grid with a margin, so that the
    difference of two codes tells how the points lie to each other."""

    def __init__(
        self, matrix: Any, shape: Sequence[int], widths: Sequence[int], root: Sequence[int]
    ) -> None:
        self.outside = size = matrix.shape[0]  # the row that stands for all points beyond the grid
        self._frame = [max(n, side + w) for n, side, w in zip(shape, root, widths)]
        self.strides = [math.prod(self._frame[j + 1 :]) for j in range(len(shape))]
        self._margin = margin = sum(w * stride for w, stride in zip(widths, self.strides))
        codes = self.codes(map(range, shape))
        self._rows = np.full(math.prod(self._frame) + 2 * margin, size)
        self._rows[codes + margin] = np.arange(size)
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        steps = (codes + margin)[matrix.indices] - codes[rows]
        is_used = np.zeros(2 * margin + 1, bool)
        is_used[steps] = is_used[margin] = True
        is_used |= is_used[::-1]
        self.offsets = np.flatnonzero(is_used) - margin
        self.entries = np.zeros((size + 1, len(self.offsets)), matrix.dtype)
        self.entries[rows, (np.cumsum(is_used) - 1)[steps]] = matrix.data
        self.entries[size, len(self.offsets) // 2] = 1

    def codes(self, box: Iterable[range]) -> np.ndarray:
        codes = np.zeros(1, int)
        for side, stride in zip(box, self.strides):
            codes = np.add.outer(codes, stride * np.arange(side.start, side.stop)).ravel()
        return codes

    def rows(self, codes: np.ndarray) -> np.ndarray:
        return self._rows[codes + self._margin]

    def beyond(self, box: Sequence[int], codes: np.ndarray) -> np.ndarray:
        return codes[(codes[:, None] // self.strides % self._frame >= box).any(axis=1)]

    def met(self, corners: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The codes that lie in the grid from some corner, and their rows from each."""
        rows = self.rows(corners[:, None] + codes)
        is_met = (rows != self.outside).any(axis=0)
        return codes[is_met], rows[:, is_met]


@np.errstate(all="ignore")
def _eliminated(grid: _Grid, levels: list[_Level], corners: np.ndarray) -> _Eliminated:
    level, count, dtype = levels[0], len(corners), grid.entries.dtype
    fronts, halves = _halves(grid, levels, corners)
    pivots, pivot_rows = grid.met(corners, grid.codes(level.pivots))
    reached = np.add.outer(pivots, grid.offsets)
    seen = np.concatenate([reached.ravel(), *(half.halo for half in halves)])
    halo = _distinct(grid.beyond(level.box, seen))
    # What the first half alone touches comes first, and what the second alone touches, last.
    touches = [_places(half.halo, halo) < len(half.halo) for half in halves]
    halo = halo[np.argsort(touches[1] * 1 - touches[0], kind="stable")] if halves else halo
    halo, halo_rows = grid.met(corners, halo)
    s, h = len(pivots), len(halo)

    top, below = np.zeros((count, s, s + h), dtype), np.zeros((count, h, s), dtype)
    places = _places(np.concatenate([pivots, halo]), reached)
    i, k = np.nonzero(places < s + h)
    j = places[i, k]
    top[:, i, j] = grid.entries[pivot_rows[:, i], k]
    i, j, k = (index[j >= s] for index in (i, j - s, k))
    below[:, j, i] = grid.entries[halo_rows[:, j], -1 - k]

    passed = []
    for half in halves:
        places = _places(half.halo, halo)
        (own,) = np.nonzero(places < len(half.halo))
        part = slice(own[0], own[-1] + 1) if len(own) else slice(0, 0)
        update = half.ordered(np.concatenate([_places(half.halo, pivots), places[part]]))
        top[:, :, :s] -= update[:, :s, :s]
        top[:, :, s:][:, :, part] -= update[:, :s, s:]
        below[:, part, :] -= update[:, s:, :s]
        passed.append((part, update[:, s:, s:]))

    inverse = np.linalg.inv(top[:, :, :s])
    beside, updates = inverse @ top[:, :, s:], np.empty((count, h + 1, h + 1), dtype)
    np.matmul(below, beside, out=updates[:, :h, :h])
    updates[:, h, :] = updates[:, :, h] = 0
    for part, update in passed:
        updates[:, part, part] += update
    fronts.append(_Fronts(pivot_rows, halo_rows, inverse, below, beside))
    return _Eliminated(fronts, halo, updates)


def _distinct(codes: np.ndarray) -> np.ndarray:
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=codes[:1] - 1) > 0]


def _halves(
    grid: _Grid, levels: list[_Level], corners: np.ndarray
) -> tuple[list[_Fronts], list[_Half]]:
    """The fronts within both halves of some boxes. Then for each half its halo, its updates, and
    which of them is each box's: -1 where that half lies beyond the grid."""
    level, *rest = levels
    if level.mode is None:
        return [], []
    shift = level.pivots[level.mode].stop * grid.strides[level.mode]
    is_there = grid.rows(corners + shift) != grid.outside
    groups, count = [corners, corners[is_there] + shift], len(corners)
    firsts, seconds = np.arange(count), np.where(is_there, np.cumsum(is_there) - 1, -1)
    if not is_there.any() or 2 * count * rest[0].front ** 2 <= _STRETCH:
        both = _eliminated(grid, rest, np.concatenate(groups))
        halves, seconds = [both, both], np.where(is_there, seconds + count, -1)
        fronts = both.fronts
    else:
        halves = parallel_map(functools.partial(_eliminated, grid, rest), groups)
        fronts = halves[0].fronts + halves[1].fronts
    parts = zip(halves, (0, shift), (firsts, seconds))
    return fronts, [_Half(half.halo + by, half.updates, boxes) for half, by, boxes in parts]


def _places(codes: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """The index in `codes` of each that is sought, or their length where it is missing."""
    order = np.append(np.argsort(codes), len(codes))
    places = order[np.searchsorted(codes, sought, sorter=order[:-1])]
    return np.where(np.append(codes, 0)[places] == sought, places, len(codes))


def _substituted(fronts: list[_Fronts], columns: np.ndarray) -> np.ndarray:
    size, count = columns.shape
    x = np.zeros((size + 1, count), np.result_type(columns, fronts[0].inverse))
    x[:size], flat, solved = columns, x.reshape(-1), []
    for front in fronts:
        solved.append(front.inverse @ x.take(front.pivots, axis=0))
        places = front.halo if count == 1 else front.halo[..., None] * count + np.arange(count)
        np.subtract.at(flat, places.ravel(), (front.below @ solved[-1]).ravel())
    for front in reversed(fronts):
        x[front.pivots] = solved.pop() - front.beside @ x.take(front.halo, axis=0)
    return x[:size]
