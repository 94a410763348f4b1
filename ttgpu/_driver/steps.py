"""The one loop over a method's steps: the callback, the limits, and Ctrl-C."""

import math
from collections.abc import Callable, Generator
from typing import TypeVar

from .._methods.protocol import Attempt, Status, Step, Steps
from .._problem.problem import Problem
from .plan import Plan, Stage

Observer = Callable[[Problem, Step], bool]  # True stops the solve.
_Step = TypeVar("_Step")
_End = TypeVar("_End")
_TELLING_STEPS = 512  # Before these, a plateau says little: Krylov methods often start on one.


def followed(
    steps: Generator[_Step, None, _End], ends: Callable[[_Step], Status | None]
) -> tuple[_Step | None, _End | Status]:
    """The last step, and what the method returns, or why it was ended at that step."""
    last = None
    try:
        while (status := ends(last := next(steps))) is None:
            pass
    except StopIteration as end:
        return last, end.value
    except KeyboardInterrupt:
        return last, Status.INTERRUPTED
    return last, status


class Meter:
    """Counts the steps of one solve. Without `maxiter`, each method has a limit of its own."""

    def __init__(
        self, observe: Observer | None = None, maxiter: int | None = None, count: int = 0
    ) -> None:
        self.observe, self._maxiter, self.count = observe, maxiter, count
        self.is_observing = False  # Then an error is the callback's, and no method's.

    @property
    def is_exhausted(self) -> bool:
        return self._maxiter is not None and self.count >= self._maxiter

    def attempt(self, steps: Steps, stage: Stage, plan: Plan) -> Attempt | None:
        """Ctrl-C passes through a solve that nobody observes, since it only serves another."""
        limit, least = stage.method.limit, list[float]()  # the least shortfall up to each step

        def ends(step: Step) -> Status | None:
            self.count += 1
            plan.charge(step.seconds)
            least.append(min([step.shortfall, *least[-1:]]))
            self.is_observing = True
            is_stopped = self.observe is not None and self.observe(stage.problem, step)
            self.is_observing = False
            if is_stopped:
                return Status.STOPPED
            if self.is_exhausted or (self._maxiter is None and len(least) == limit):
                return Status.MAXITER
            if limit and step.shortfall > 1 and plan.is_over_budget:
                return Status.MAXITER
            return Status.STALLED if limit and plan.goal.rtol and _stagnates(least, limit) else None

        last, end = followed(steps, ends)
        if end is Status.INTERRUPTED and (self.observe is None or last is None):
            raise KeyboardInterrupt
        if not isinstance(end, Status):
            return end
        return None if last is None else last.attempt(end)


def _stagnates(least: list[float], limit: int) -> bool:
    """Whether, at the pace of its later half, a method would need its limit twice over."""
    if len(least) < _TELLING_STEPS or least[-1] <= 1:
        return False
    half = len(least) // 2
    return half * math.log(least[-1]) > 2 * limit * math.log(least[-1 - half] / least[-1])
