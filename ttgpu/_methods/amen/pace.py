"""How many Krylov steps the local solves take."""

import math

_DROP = 0.03  # asked of the local solves; more is wasted while the other cores are wrong
_ROUGH_DROP = 0.1  # on a square system, whose sweeps gain no more than that
_FIRST_STEPS, _STRUGGLING, MOST_STEPS = 4, 12, 60
_NEGLIGIBLE = 0.2  # of the residual that the sweep leaves elsewhere
_BRISK_SWEEP = 0.05  # the factor by which a good sweep reduces the residuals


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
        if self._is_hermitian:
            return self.steps  # A small residual of the normal equations may hide a large error.
        enough = _NEGLIGIBLE**2 * max(self._left_elsewhere, allowed)
        if not residual > enough:
            return 0
        needed = math.log(max(enough / residual, 1e-300)) / math.log(self._drop_in_a_step**2)
        return min(math.ceil(needed), self.steps)

    def note(self, left_over: float) -> None:
        self._left_elsewhere = max(self._left_elsewhere, left_over)

    def adapt(self, asked: float, left_over: float) -> None:
        """After a sweep, to the total residuals before and after its full local solves."""
        drop = math.sqrt(left_over / asked) if asked else _DROP
        drop = min(max(drop, 1e-8), 0.9) if math.isfinite(drop) else _DROP
        self._drop_in_a_step = drop ** (1 / self.steps)
        self._left_elsewhere *= _BRISK_SWEEP**2
        is_rough = not self._is_hermitian and self.steps < MOST_STEPS / 3
        wanted = math.log(_ROUGH_DROP if is_rough else _DROP) / math.log(self._drop_in_a_step)
        self.steps = min(max(math.ceil(wanted - 1e-3), 1), 3 * self.steps, MOST_STEPS)
