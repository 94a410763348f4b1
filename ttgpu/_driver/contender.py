"""One method at work on one problem: what it still needs, and what it may spend."""

import math

from .._backend.caching import cached
from .._backend.forecast import Cost
from .._methods.protocol import Method, Step, Steps
from .._transforms.prepared import Prepared

_MOST_GROWTH = 2  # times the rank. Early sweeps add rank far faster than they gain digits.
_TELLING_STEPS = 512  # Before these, a plateau says little: Krylov methods often start on one.
# To take over, a rival's forecast must be under these multiples of the running method's forecast,
# and of what that has spent.
_LOYALTY, _FAIR_TRIAL = 0.35, 2.0
_DOUBT = 2.0  # the most that the guess of an untried rival is raised by
_RUNAWAY = 10  # times its first forecast
# Shares of a direct method's cost: what one iteration may still need, and what all may spend.
_NEEDED, _SPENT = 0.8, 0.9
_TRIAL = 0.2  # of the same: what they may spend even against their forecasts, if they may leap


class Contender:
    """It can be set aside after any step, and taken up again."""

    def __init__(self, method: Method, cost: Cost, digits: float) -> None:
        self.method, self.cost, self._digits = method, cost, digits
        self.steps: Steps | None = None
        self.last: Step | None = None
        self.spent = 0.0
        self._least = math.inf  # shortfall since the last claim, after which the aim may have moved
        self._work: list[float] = []
        self._gained: list[float] = []  # digits, in all, by each step

    @property
    def is_direct(self) -> bool:
        return self.method.limit is None

    @property
    def count(self) -> int:
        return len(self._work)

    @property
    def may_leap(self) -> bool:
        """A method of low rank can end abruptly, once its rank suffices. No forecast sees that."""
        return not self.is_direct and self.last is not None and self.last.rank is not None

    @property
    def overrun(self) -> float:
        """What it has spent over its first forecast, and at least 1."""
        return max(self.spent / (self.cost.seconds or math.inf), 1.0)

    def note(self, step: Step) -> None:
        is_lower = 0 < step.shortfall < self._least < math.inf
        gain = math.log10(self._least / step.shortfall) if is_lower else 0.0
        self.last, self._least = step, min(self._least, step.shortfall)
        self._work.append(step.seconds)
        self._gained.append(gain + (self._gained[-1] if self._gained else 0.0))

    def note_claim(self) -> None:
        self._least = math.inf

    @property
    def seconds_left(self) -> float:
        """At the pace of the later half of its steps, with its own guess for one more digit."""
        if self.last is None:
            return self.cost.seconds
        if self.is_direct:
            return 0.0  # It has paid for its factorisation.
        recent, gained = self._recent()
        root, earlier = math.sqrt(self._work[-1]), math.sqrt(self._work[-1 - recent])
        guess = self.cost.steps / self._digits * self.cost.step / (root**2 or self.cost.step or 1)
        steps = self._digits_left * (recent + guess) / (gained + 1)
        # The work of a step goes with the square of a rank, which is taken to grow steadily.
        growth = 0.0 if self.last.rank is None else steps * max(root - earlier, 0) / (recent or 1)
        growth = min(growth, _MOST_GROWTH * root)
        return steps * (root**2 + root * growth + growth**2 / 3)

    def yields_to(self, rival: "Contender") -> bool:
        """Forecasts are rough, so the rival must be clearly cheaper. A problem that has belied one
        guess is likely to belie the next, in part."""
        own, theirs = self.seconds_left, rival.seconds_left
        doubt = 1 if rival.count else min(math.sqrt(self.overrun), _DOUBT)
        # Forecasts of a rank that keeps growing stay too low, so a rival then gets its turn.
        if self.may_leap and self.overrun > _RUNAWAY and not rival.count:
            return theirs < min(own, self.spent) or self._is_undercut_by(doubt * theirs)
        return self._is_undercut_by(doubt * theirs)

    def _is_undercut_by(self, bid: float) -> bool:
        return bid < min(_LOYALTY * self.seconds_left, _FAIR_TRIAL * self.spent)

    @property
    def is_hopeless(self) -> bool:
        """Whether at this pace it would need its limit of steps several times over."""
        if self.count < _TELLING_STEPS or self.method.limit is None:
            return False
        recent, gained = self._recent()
        return self._digits_left * recent > 2 * self.method.limit * gained

    @property
    def _digits_left(self) -> float:
        shortfall = (
            self._least if self._least < math.inf or self.last is None else self.last.shortfall
        )
        return math.log10(min(shortfall, 1e30)) if shortfall > 1 else 0.0

    def _recent(self) -> tuple[int, float]:
        recent = self.count // 2
        return recent, self._gained[-1] - self._gained[-1 - recent]


class Budget:
    """What iterative methods may spend before a direct method would have been cheaper. It runs on
    over the solves with one operator, which a factorisation would all have served."""

    def __init__(self, prepared: Prepared) -> None:
        self._in_all_solves = _spent_on(prepared)
        self.earlier, self.spent = self._in_all_solves[0], 0.0

    def charge(self, seconds: float) -> None:
        self.spent += seconds
        self._in_all_solves[0] += seconds

    def covers(self, iterative: Contender, direct: Contender) -> bool:
        left = max(direct.seconds_left - self.spent / _SPENT, 0.0)
        return direct.seconds_left > 0 and iterative.seconds_left <= _NEEDED * left

    def allows_trial(self, direct: Contender) -> bool:
        return self.spent < _TRIAL * direct.seconds_left

    def steps(self, iterative: Cost, direct: float) -> float:
        """That may be taken unwatched."""
        return max(_SPENT * direct / iterative.step, 1) if iterative.step else math.inf


@cached
def _spent_on(prepared: Prepared) -> list[float]:
    return [0.0]
