"""One method at work on one problem, and the forecast of what it still needs."""

import math

from .._backend.forecast import Cost
from .._methods.protocol import Method, Step, Steps

_MOST_GROWTH = 2  # times the rank. Early sweeps add rank far faster than they gain digits.
_TELLING_STEPS = 512  # Before these, a plateau says little: Krylov methods often start on one.


class Contender:
    """It can be set aside after any step, and taken up again."""

    def __init__(self, method: Method, cost: Cost, digits: float) -> None:
        self.method, self.cost, self._digits = method, cost, digits
        self.steps: Steps | None = None
        self.last: Step | None = None
        self.spent = 0.0
        self._least = math.inf  # excess since the last claim, after which the aim may have moved
        self._work: list[float] = []
        self._gained: list[float] = []  # digits, in all, by each step

    @property
    def is_sure(self) -> bool:
        return self.method.limit is None

    @property
    def count(self) -> int:
        return len(self._work)

    @property
    def may_leap(self) -> bool:
        """A method of low rank can end abruptly, once its rank suffices. No forecast sees that."""
        return not self.is_sure and self.last is not None and self.last.rank is not None

    @property
    def overrun(self) -> float:
        """What it has spent over its first forecast, and at least 1."""
        return max(self.spent / (self.cost.seconds or math.inf), 1.0)

    def note(self, step: Step) -> None:
        is_lower = 0 < step.excess < self._least < math.inf
        gain = math.log10(self._least / step.excess) if is_lower else 0.0
        self.last, self._least = step, min(self._least, step.excess)
        self._work.append(step.seconds)
        self._gained.append(gain + (self._gained[-1] if self._gained else 0.0))

    def note_claim(self) -> None:
        self._least = math.inf

    @property
    def seconds_left(self) -> float:
        """At the pace of the later half of its steps, with its own guess for one more digit."""
        if self.last is None:
            return self.cost.seconds
        if self.is_sure:
            return 0.0  # It has paid for its factorisation.
        recent, gained = self._recent()
        root, earlier = math.sqrt(self._work[-1]), math.sqrt(self._work[-1 - recent])
        guess = self.cost.steps / self._digits * self.cost.step / (root**2 or self.cost.step or 1)
        steps = self._digits_left * (recent + guess) / (gained + 1)
        # The work of a step goes with the square of a rank, which is taken to grow steadily.
        growth = 0.0 if self.last.rank is None else steps * max(root - earlier, 0) / (recent or 1)
        growth = min(growth, _MOST_GROWTH * root)
        return steps * (root**2 + root * growth + growth**2 / 3)

    @property
    def is_hopeless(self) -> bool:
        """Whether at this pace it would need its limit of steps several times over."""
        if self.count < _TELLING_STEPS or self.method.limit is None:
            return False
        recent, gained = self._recent()
        return self._digits_left * recent > 2 * self.method.limit * gained

    @property
    def _digits_left(self) -> float:
        excess = self._least if self._least < math.inf or self.last is None else self.last.excess
        return math.log10(min(excess, 1e30)) if excess > 1 else 0.0

    def _recent(self) -> tuple[int, float]:
        recent = self.count // 2
        return recent, self._gained[-1] - self._gained[-1 - recent]
