"""Many small problems at once, by Lawson and Hanson's method, on the host.

It frees a few entries at a time and never leaves the box, so its systems stay small and it cannot
cycle. But it takes a solve for each entry that it binds, which only a small slice can afford.
"""

from typing import NamedTuple

import numpy as np

from ..._backend.dense.linalg import solutions_or_none

_PASSES = 10  # for each entry, at most
_GROWTH = 16  # One entry is freed, and one more for so many that are free.


class Slices(NamedTuple):
    """The normal matrix N of each slice, or a root B with N = B Bᵀ. One may stand for all."""

    matrices: np.ndarray
    are_roots: bool = False

    @property
    def diagonals(self) -> np.ndarray:
        own = self.matrices
        return np.vecdot(own, own) if self.are_roots else np.diagonal(own, axis1=1, axis2=2)

    def rows(self, slices: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.matrices[slices[:, None] % len(self.matrices), places]

    def solved(
        self,
        rows: np.ndarray,
        places: np.ndarray,
        is_free: np.ndarray,
        ridges: np.ndarray,
        rhs: np.ndarray,
    ) -> np.ndarray | None:
        """On the free ones among these places."""
        ridges = np.eye(places.shape[1], dtype=rhs.dtype) * np.where(is_free, ridges, 1)[..., None]
        rows, rhs = rows * is_free[..., None], (rhs * is_free)[..., None]
        if self.are_roots:
            whole = np.concatenate([rows, np.sqrt(ridges)], axis=2).mT
            inverse = np.linalg.inv(np.linalg.qr(whole, "r"))
            return (inverse @ (inverse.mT @ rhs))[..., 0] * is_free
        systems = np.take_along_axis(rows, places[:, None, :], 2) * is_free[:, None, :] + ridges
        found = solutions_or_none(systems, rhs)
        return None if found is None else found[..., 0]

    def images(self, slices: np.ndarray, rows: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Under N, of changes at the places of these rows."""
        images = changes[:, None, :] @ rows
        return (
            images @ self.matrices[slices % len(self.matrices)].mT if self.are_roots else images
        )[:, 0]


class _Open(NamedTuple):
    """A row for each slice that is not done."""

    slices: np.ndarray
    steps: np.ndarray
    slopes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ridges: np.ndarray
    weights: np.ndarray  # that take the units out of the slopes
    noise: np.ndarray  # in the weighted slopes
    free: np.ndarray
    unblocked: np.ndarray  # passes in a row, since entries were last freed
    has_moved: np.ndarray  # since then


def least_steps(
    normal: Slices,
    chosen: np.ndarray,
    ridges: np.ndarray,
    slopes: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each chosen slice, the d within its bounds that minimises ½ dᵀ(N + ridge) d + slopeᵀd,
    and whether that was found. The bounds hold zero."""
    steps, is_found = np.zeros_like(slopes), np.ones(len(slopes), bool)
    weights, free = (normal.diagonals + ridges) ** -0.5, (lower < 0) & (upper > 0)
    noise = np.finfo(slopes.dtype).eps * abs(slopes * weights).max(axis=1)
    # Under a heavy row, the roundoff of one solve can change the signs of the other slopes.
    solves = 1 + normal.are_roots
    whole = np.arange(len(slopes)), steps, slopes, lower, upper, ridges, weights, noise, free
    unblocked = solves * (np.count_nonzero(free, axis=1) == 0)
    state = _Open(*(np.compress(chosen, own, axis=0) for own in (*whole, unblocked, is_found)))
    for _ in range(_PASSES * solves * slopes.shape[1]):
        is_settled = state.unblocked >= solves
        pulls = np.where(state.steps >= state.upper, state.slopes, -state.slopes) * state.weights
        pulls[state.free | (state.lower == state.upper) | ~is_settled[:, None]] = 0
        freed = 1 + np.count_nonzero(state.free, axis=1) // _GROWTH
        least = np.sort(pulls, axis=1)[np.arange(len(pulls)), -freed]
        is_freed = (
            (pulls >= least[:, None]) & (pulls > state.noise[:, None]) & state.has_moved[:, None]
        )
        state.free[is_freed], state.unblocked[is_settled], state.has_moved[is_settled] = (
            True,
            0,
            False,
        )
        if (is_done := is_settled & ~is_freed.any(axis=1)).any():
            steps[state.slices[is_done]] = state.steps[is_done]
            state = _Open(*(own.take(np.flatnonzero(~is_done), axis=0) for own in state))
        if not len(state.slices) or not _advanced(normal, state):
            break
    steps[state.slices], is_found[state.slices] = state.steps, False
    return steps, is_found


def _advanced(normal: Slices, state: _Open) -> bool:
    """Towards the minimiser on the free entries, as far as the first bound. False if that fails."""
    count, size = state.free.shape
    most = max(np.count_nonzero(state.free, axis=1).max(), 1)
    places = np.argsort(~state.free, axis=1, kind="stable")[:, :most]  # padded with bound ones
    at, rows = np.arange(count)[:, None] * size + places, normal.rows(state.slices, places)
    is_free, here, ridges = (own.take(at) for own in (state.free, state.steps, state.ridges))
    if (change := normal.solved(rows, places, is_free, ridges, -state.slopes.take(at))) is None:
        return False
    ends = np.where(change < 0, state.lower.take(at), state.upper.take(at))
    with np.errstate(over="ignore"):
        rooms = np.divide(ends - here, change, np.full_like(here, np.inf), where=change != 0)
    lengths = rooms.min(axis=1, initial=1, keepdims=True)
    is_blocked, change = rooms <= lengths, lengths * change
    moved = np.where(
        is_blocked, ends, np.clip(here + change, state.lower.take(at), state.upper.take(at))
    )
    state.steps.put(at, moved)
    state.free.put(at, is_free & ~is_blocked)
    state.slopes.put(at, state.slopes.take(at) + ridges * change)
    state.slopes[...] += normal.images(state.slices, rows, change)
    state.has_moved[...] |= (moved != here).any(axis=1)
    state.unblocked[...] = (state.unblocked + 1) * ~is_blocked.any(axis=1)
    return True
