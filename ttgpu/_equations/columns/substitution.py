"""The shifted solves of a column form: side by side if they are independent, else back to front.

A random column goes along with each solve. How it grows shows the least singular value.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend.random import fixed_noise
from ..._backend.scaling import norm
from ..._backend.sparse.superlu import Solve
from ..._backend.threads import parallel_map
from ..._inverses.shifted import Shift, Shifted
from .form import ColumnForm

_BLOCK = 32  # columns of one solve. More would leave the cache.


class SolvedColumns(NamedTuple):
    columns: np.ndarray  # (batch, columns, entries), as the right-hand sides are
    growth: float  # of random columns, in the root mean square. Infinite if one shift is singular.


def side_by_side(
    form: ColumnForm, shifted: Shifted, rhs: np.ndarray, chosen: np.ndarray, *, keep: bool
) -> SolvedColumns:
    """The columns that are not `chosen` stay zero."""
    groups: dict[bytes, dict[tuple[complex, bool], list[int]]] = {}
    shifts = dict(zip(chosen.tolist(), shifted.shifts(form.weights[chosen])))
    for number, shift in shifts.items():
        groups.setdefault(shift.key, {}).setdefault(shift[2:], []).append(number)
    solution = np.zeros(rhs.shape, _type_of(form, rhs))
    noise = fixed_noise(shifted.place.as_real(), rhs.shape[2], 1)
    step = max(_BLOCK // len(rhs), 1)

    def solve_group(group: dict[tuple[complex, bool], list[int]]) -> float:
        members = [
            numbers[k : k + step]
            for numbers in group.values()
            for k in range(0, len(numbers), step)
        ]
        first = shifts[members[0][0]]
        if (solve := shifted.factorised(first, keep=keep)) is None:
            return math.inf

        def solve_block(numbers: list[int]) -> None:
            block = rhs[:, numbers]
            solved = shifted.solved(solve, shifts[numbers[0]], block.reshape(-1, len(noise)).T)
            solution[:, numbers] = solved.T.reshape(block.shape)

        parallel_map(solve_block, members)
        unscaled = first._replace(scale=min(abs(scale) for scale, _ in group) + 0j)
        return norm(shifted.solved(solve, unscaled, noise), strict=False) / norm(noise)

    # The first finds the ordering for the rest.
    first, *others = groups.values()
    return SolvedColumns(solution, max(solve_group(first), *parallel_map(solve_group, others), 0.0))


def back_to_front(
    form: ColumnForm,
    shifted: Shifted,
    matrices: Sequence[Any],
    rhs: np.ndarray,
    *,
    keep: bool,
    probe: bool,
) -> SolvedColumns:
    (batch, count, size), shifts = rhs.shape, shifted.shifts(form.weights)
    solution = np.empty((count, batch + probe, size), _type_of(form, rhs))
    wanted = solution[:, :batch].swapaxes(0, 1)
    wanted[...] = rhs
    if probe:
        solution[:, -1] = fixed_noise(shifted.place.as_real(), count, size)
    uses = collections.Counter(shift.key for shift in shifts)
    at_hand: dict[bytes, Solve | None] = {}
    for number, shift in reversed(list(enumerate(shifts))):
        solve = at_hand.pop(shift.key, None) or shifted.factorised(shift, keep=keep)
        if solve is None:
            return SolvedColumns(wanted, math.inf)
        uses[shift.key] -= 1
        if uses[shift.key] and _has_room(shifted, shift):
            at_hand[shift.key] = solve
        columns = solution[number].T
        with np.errstate(all="ignore"):
            for matrix, coupling in zip(matrices, form.couplings):
                if (later := _coupled(coupling, number, solution)) is not None:
                    columns = columns - matrix @ later.T
        solution[number] = shifted.solved(solve, shift, columns).T
    growth = norm(solution[:, -1], strict=False) / math.sqrt(count * size) if probe else 0.0
    return SolvedColumns(wanted, growth)


def _coupled(coupling: Any, row: int, solution: np.ndarray) -> np.ndarray | None:
    own = slice(*coupling.indptr[row : row + 2])
    later, values = coupling.indices[own], coupling.data[own]
    if not len(later):
        return None
    is_run = np.all(np.diff(later) == 1)  # as in a Schur form, and then nothing is copied
    columns = solution[later[0] : later[-1] + 1] if is_run else solution[later]
    return np.tensordot(values.astype(solution.dtype), columns, 1)


def _has_room(shifted: Shifted, shift: Shift) -> bool:
    return shifted.place.has_room(4 * shifted.cost(is_complex=np.iscomplexobj(shift.unit)).bytes)


def _type_of(form: ColumnForm, rhs: np.ndarray) -> np.dtype:
    return np.result_type(rhs, np.complex64) if np.iscomplexobj(form.weights) else rhs.dtype
