"""Rewrites that leave the solvers one kind of problem: plain least squares, of unit size."""

import functools
import itertools
import math

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, concat, reshape, to_host
from .._backend.place import Place
from .._operators.modes import Mode, packed
from .._operators.objective import Stacked
from .._operators.operator import Operator
from .._operators.train_operator import flat_cores, operator_of
from .._tensors.cores import added
from .._tensors.forms import Tensor

_SPARSE_FILL = 0.1  # of the entries, up to which sparse and dense factors join as sparse ones


def normalised(operator: Operator) -> tuple[Operator, int]:
    """The operator over 2**exponent, with factors of about unit size, and that exponent."""
    steps, exponent = operator.unit_steps()
    modes = [mode.shifted([-step for step in own]) for mode, own in zip(operator.modes, steps)]
    return operator.with_modes(modes), exponent


def row_scaled(operator: Operator, scales: list[Array]) -> Operator:
    """With the rows of each mode times its vector of `scales`."""

    def scaled(mode: Mode, vector: Array) -> Mode:
        if mode.is_sparse or mode.is_free:
            return mode.after(scipy.sparse.diags_array(to_host(vector), format="csr"))
        return Mode([vector[:, None] * factor for factor in mode.factors])

    modes = map(_without_lost_columns, operator.modes, scales)
    return operator.with_modes(list(map(scaled, modes, scales)))


def _without_lost_columns(mode: Mode, scales: Array) -> Mode:
    """With zeros for the columns of which rows of weight zero leave less than their roundoff."""
    xp = mode.place.xp
    if mode.is_free or bool(xp.all(scales != 0)):
        return mode
    unit = mode.shifted([-round(size) if size > -math.inf else 0 for size in mode.log_norms])
    seen = unit.between(mode.place.put(scales != 0), None)
    left, whole = (abs(xp.sum(each.squared_column_norms(), axis=0)) for each in (seen, unit))
    is_lost = left < mode.place.eps**2 * whole
    return mode.between(None, mode.place.put(~is_lost)) if bool(xp.any(is_lost)) else mode


def damping(like: Operator, damp: float) -> Operator:
    """The penalty damp·X."""
    return diagonal_like(like, [np.full(m, 1.0 if j else damp) for j, m in enumerate(like.columns)])


def diagonal_like(like: Operator, diagonals: list[np.ndarray]) -> Operator:
    """One term, with factors of the kind that `like` has."""
    modes: list[Mode] = []
    for mode, diagonal in zip(like.modes, diagonals):
        place = mode.place
        if mode.is_sparse or mode.is_free:
            modes.append(packed([place.put(scipy.sparse.diags_array(diagonal, format="csr"))]))
        else:
            modes.append(Mode((place.eye(mode.columns) * place.put(diagonal))[None, ...]))
    return Operator(modes)


def stacked(parts: list[Operator]) -> Operator:
    """One operator whose squared norm is the sum of those of `parts`.

    Each part writes to rows of its own in the first mode. The other modes are padded to one height.
    """
    heights = [part.rows[0] for part in parts]
    edges = [0, *itertools.accumulate(heights)]
    rows = [edges[-1], *list(map(max, zip(*(part.rows for part in parts))))[1:]]
    padded = [
        [_lowered(mode, 0 if j else edge, rows[j]) for j, mode in enumerate(part.modes)]
        for part, edge in zip(parts, edges)
    ]
    if not all(part.is_sum for part in parts):
        trains = (flat_cores(part.with_modes(modes)) for part, modes in zip(parts, padded))
        cores = functools.reduce(added, trains)
        return operator_of([reshape(c, c.shape[0], n, -1, c.shape[2]) for c, n in zip(cores, rows)])
    terms = [0, *itertools.accumulate(part.terms for part in parts)]
    bands = zip(map(slice, terms, terms[1:]), map(slice, edges, edges[1:]))
    return Stacked(list(map(_joined, zip(*padded))), list(bands))


def _lowered(mode: Mode, offset: int, rows: int) -> Mode:
    """With `offset` zero rows above each factor, and as many below as make `rows`."""
    if mode.is_sparse or mode.is_free:
        return mode.after(
            scipy.sparse.eye_array(rows, mode.rows, k=-offset, dtype=np.int8, format="csr")
        )
    return Mode(_padded(mode.array, 1, rows, offset))


def _joined(modes: tuple[Mode, ...]) -> Mode:
    first, factors = modes[0], [factor for mode in modes for factor in mode.factors]
    if any(mode.is_free for mode in modes):
        return Mode(factors, first.place)
    if all(mode.is_sparse for mode in modes):
        return Mode(factors)
    allowed = _SPARSE_FILL * len(factors) * first.rows * first.columns
    if any(m.is_large for m in modes) and sum(map(_entries_before_padding, modes)) <= allowed:
        return packed([first.place.put(scipy.sparse.csr_array(to_host(a))) for a in factors])
    return Mode(concat([mode.array for mode in modes]))


def _entries_before_padding(mode: Mode) -> int:
    if mode.is_sparse:
        return mode.entries
    xp = mode.place.xp
    return int(xp.count_nonzero(xp.any(mode.array != 0, axis=2))) * mode.columns


def zero_padded(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A right-hand side with zeros in the rows that penalties add."""
    if isinstance(tensor, list):
        return [_padded(core, 1, size) for core, size in zip(tensor, shape)]
    for axis, size in enumerate(shape):
        tensor = _padded(tensor, axis, size)
    return tensor


def padded_roots(roots: Array | None, unused: Array | None, whole: Operator) -> Array:
    """Of the weights of all rows, as a row: the data's come first, and those of any pins last."""
    whole.place.require(4 * whole.equations, "The weighted problem", "Use weights of rank one")
    padded, (first, *others) = whole.place.ones(*whole.rows), whole.columns
    if roots is not None:
        padded[tuple(map(slice, roots.shape))] = roots
    if unused is not None:
        own = slice(whole.rows[0] - first, whole.rows[0]), *map(slice, others)
        padded[own] = reshape(unused, *whole.columns)
    return reshape(padded, 1, -1)


def _padded(array: Array, axis: int, size: int, offset: int = 0) -> Array:
    def zeros(count: int) -> list[Array]:
        shape = (*array.shape[:axis], count, *array.shape[axis + 1 :])
        return [Place.of(array).zeros(*shape)] if count else []

    return concat([*zeros(offset), array, *zeros(size - offset - array.shape[axis])], axis=axis)
