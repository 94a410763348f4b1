"""How many Krylov steps the local solves take."""

import math

_DROP = 0.03  # asked of the local solves; more is wasted while the other cores are wrong
_ROUGH_DROP = 0.1  # on a square system, whose sweeps gain no more than that
_FIRST_STEPS, _STRUGGLING, MOST_STEPS = 4, 12, 60


class Pace:
    """`steps` follows the progress of the last sweep's local solves. All norms are squared."""

    def __init__(self, *, is_hermitian: bool) -> None:
        self.steps, self._is_hermitian = _FIRST_STEPS, is_hermitian

    @property
    def is_struggling(self) -> bool:
        return self.steps >= _STRUGGLING

    def adapt(self, asked: float, left_over: float) -> None:
        """After a sweep, to the total residuals before and after its full local solves."""
        drop = math.sqrt(left_over / asked) if asked else _DROP
        drop = min(max(drop, 1e-8), 0.9) if math.isfinite(drop) else _DROP
        is_rough = not self._is_hermitian and self.steps < MOST_STEPS / 3
        wanted = math.log(_ROUGH_DROP if is_rough else _DROP) / math.log(drop) * self.steps
        self.steps = min(max(math.ceil(wanted - 1e-3), 1), 3 * self.steps, MOST_STEPS)
