"""How many Krylov steps the local solves take."""

import math

import numpy as np

_DROP = 0.03  # asked of the local solves; more is wasted while the other cores are wrong
_ROUGH_DROP = 0.1  # The sweeps of a system itself gain no more than that.
_FIRST_STEPS, _STRUGGLING, MOST_STEPS = 4, 12, 60
_NEGLIGIBLE = 0.2  # of the residual that the sweep leaves elsewhere
_BRISK_SWEEP = 0.05  # What a sweep may leave of the last one's residuals, at best.


class Pace:
    """`steps` follows the progress of the last sweep's local solves. All norms are squared."""

    def __init__(self, *, is_hermitian: bool) -> None:
        self.steps, self._is_hermitian = _FIRST_STEPS, is_hermitian
        self._drop_in_a_step = _DROP
        self._left_elsewhere = 0.0

    @property
    def is_struggling(self) -> bool:
        return self.steps >= _STRUGGLING

    def steps_for(self, residual: float, allowed: float) -> int:
        """Fewer, or none, for a core that is nearly within `allowed`, or far ahead of the rest."""
        enough = _NEGLIGIBLE**2 * max(self._left_elsewhere, allowed)
        if not residual > enough:
            return 0
        needed = math.log(max(enough / residual, 1e-300)) / math.log(self._drop_in_a_step**2)
        return min(math.ceil(needed), self.steps)

    def note(self, left_over: float) -> None:
        self._left_elsewhere = max(self._left_elsewhere, left_over)

    def adapt(self, asked: np.ndarray, left_over: np.ndarray) -> None:
        """To the residuals before and after each local solve of a sweep that took all its steps."""
        drop = math.sqrt(left_over.sum() / asked.sum()) if asked.any() else _DROP
        drop = min(max(drop, 1e-8), 0.9) if math.isfinite(drop) else _DROP
        self._drop_in_a_step = drop ** (1 / self.steps)
        self._left_elsewhere *= _BRISK_SWEEP**2
        is_rough = not self._is_hermitian and self.steps < MOST_STEPS / 3
        wanted = math.log(_ROUGH_DROP if is_rough else _DROP) / math.log(self._drop_in_a_step)
        self.steps = min(max(math.ceil(wanted - 1e-3), 1), 3 * self.steps, MOST_STEPS)
