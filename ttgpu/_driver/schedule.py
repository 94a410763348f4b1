"""Which method takes the next step. The default plan is `ByCost`, whose policy is this.

1. Every method that applies, and fits in memory, bids its forecast.
2. Of the iterative methods the cheapest runs, and keeps its turn until a rival is clearly cheaper.
3. They share a budget, a little under the cost of the cheapest direct method, and that one takes
   over when the budget no longer covers them. So a wrong forecast costs a bounded factor.
4. A breakdown or a kernel admits the methods for singular problems.
5. An exact or trusted answer ends the solve, and a fair one leaves a few times the work so far.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from .._backend.forecast import Cost, Forecast
from .._backend.memory import in_bytes
from .._certify.certificate import Certificate
from .._certify.condition import full_estimate, full_seconds, may_feign_kernel
from .._certify.criteria import BestFit
from .._methods.protocol import IF_SINGULAR, Goal, Method, Status, Step, Steps
from .._problem.problem import Problem
from .contender import Budget, Contender

_AFTERTHOUGHT, _MOMENT = 5, 2.0  # times the work so far, and seconds
_NEAR_MISS = 3  # times the aim
_ESTIMATE_SHARE = 0.05  # of a factorisation, that may go to finding out whether it would break down


class InTurn:
    """For a named method: each runs to its end, whatever it costs."""

    def __init__(self, methods: Sequence[Method], goal: Goal) -> None:
        self.goal = goal
        self.open = [Contender(method, Cost(0.0), 1.0) for method in methods]
        self.spent = 0.0
        self.failure: MemoryError | None = None

    def begin(self, start: Certificate) -> None:
        """Before anything else."""

    def next(self) -> Contender | None:
        return next(iter(self.open), None)

    def certain_method(self) -> Method | None:
        """The method that starts, unless it may have to give way."""
        return None if (first := self.next()) is None else first.method

    def steps_allowed(self, method: Method) -> float:
        """If it must take them all at once, unwatched."""
        return math.inf

    def lead_with(self, method: Method, steps: Steps) -> None:
        """Steps that a batch has paid for."""
        paid = Contender(method, Cost(0.0), 1.0)
        paid.steps, self.open = steps, [paid, *(c for c in self.open if c.method != method)]

    def charge(self, contender: Contender, step: Step) -> bool:
        """Whether the method is worth going on with at all."""
        self.spent += step.seconds
        return True

    def note_verdict(self, best: Certificate, by: BestFit) -> None:
        """After each claim."""

    def ended(self, contender: Contender, status: Status, best: Certificate, by: BestFit) -> None:
        self.open.remove(contender)
        if self.open and (
            by.shortfall(best) <= 1
            or by.is_beyond_precision(best)
            or (by.is_converged(best) and not by.is_doubtful(best))
        ):
            self.open.clear()

    def ran_out_of_memory(self, contender: Contender, error: MemoryError) -> None:
        raise error


class Roughly(InTurn):
    """For a system that is solved roughly and often. A near miss is good enough, and a wider one
    is worth a dearer method only in proportion."""

    def __init__(self, seconds: dict[Method, float], goal: Goal) -> None:
        super().__init__(sorted(seconds, key=seconds.__getitem__), goal)
        self._seconds = seconds

    def charge(self, contender: Contender, step: Step) -> bool:
        """One that is still far off gives way once it has spent what the next would cost."""
        self.spent += step.seconds
        rival = min((self._seconds[other.method] for other in self.open[1:]), default=math.inf)
        return self.spent <= rival or step.shortfall < _NEAR_MISS

    def ended(self, contender: Contender, status: Status, best: Certificate, by: BestFit) -> None:
        miss = by.shortfall(best) if contender.count else math.inf
        worth = miss * max(self.spent, self._seconds[contender.method]) * (miss >= _NEAR_MISS)
        self.open = [other for other in self.open[1:] if self._seconds[other.method] < worth]


class ByCost(InTurn):
    """For "auto" and "direct". The comments number the rules of the policy."""

    def __init__(self, methods: Sequence[Method], problem: Problem, goal: Goal) -> None:
        super().__init__((), goal)
        self._methods, self._problem, self._budget = methods, problem, Budget(problem.prepared)
        self._running: Contender | None = None
        self._refused: dict[Method, Cost] = {}  # for lack of memory
        self._waiting: list[Method] = []  # for the system to prove singular
        self._deadline, self._has_stalled = math.inf, False

    # 1. The bids.

    def begin(self, start: Certificate) -> None:
        size, least = self._problem.rhs.norm, start.least_residual
        if 0 < (residual := least if least > self.goal.rtol * size else start.residual) < size:
            self.goal = replace(self.goal, head_start=math.log10(size / residual))
        for method in self._methods:
            self._bid(method, method.cost(self._problem, self.goal))

    def next(self) -> Contender | None:
        """A bid is checked only once it has won, since that can take work."""
        choice = self._choice()
        while choice is not None and not choice.count and not self._bid_stands(choice):
            choice = self._choice()
        is_stuck = choice is None and self._has_stalled and self._deadline == math.inf
        if is_stuck and self._admit_singular():
            return self.next()
        self._running = choice
        return choice

    def _bid(self, method: Method, forecast: Forecast) -> None:
        if isinstance(forecast, Cost):
            if method.limit is None:  # What earlier solves have spent counts towards its price.
                forecast = replace(forecast, setup=max(forecast.setup - self._budget.earlier, 0.0))
            self.open.append(Contender(method, forecast, self.goal.digits(self._problem)))
        elif forecast == IF_SINGULAR:
            self._waiting.append(method)

    def _bid_stands(self, contender: Contender) -> bool:
        cost = contender.cost
        if not self._problem.place.has_room(cost.bytes):
            self.open.remove(contender)
            self._refused[contender.method] = cost
            return False
        if cost.refined is None:
            return not (contender.is_direct and self._finds_kernel_before(contender))
        try:
            self._bid(contender.method, cost.refined())
            self.open.remove(contender)
        except MemoryError as error:
            self.ran_out_of_memory(contender, error)
        return False

    def ran_out_of_memory(self, contender: Contender, error: MemoryError) -> None:
        self.open.remove(contender)
        self.failure = MemoryError(*error.args)  # Its traceback would hold on to that memory.

    def direct_method_needs(self) -> str:
        """What the leanest of those that did not fit would take, or nothing if there is none."""
        direct = {method: cost for method, cost in self._refused.items() if method.limit is None}
        if not direct:
            return ""
        method, place = min(direct, key=lambda each: direct[each].bytes), self._problem.place
        bound = "at least " if direct[method].refined else ""
        return (
            f"The leanest exact method, {method.title}, needs {bound}"
            f"{in_bytes(direct[method].bytes)}, but {place.name} has "
            f"{in_bytes(place.free_bytes())} free."
        )

    # 2 and 3. The turn and the budget.

    def _choice(self) -> Contender | None:
        limit = max(self._deadline - self.spent, 0.0)
        bids = sorted((c for c in self.open if c.seconds_left <= limit), key=_seconds_left)
        direct = next((c for c in bids if c.is_direct), None)
        iterative = self._whose_turn([c for c in bids if not c.is_direct])
        if direct is None or iterative is None:
            return direct or iterative
        if self._budget.covers(iterative, direct):
            return iterative
        return next((c for c in bids if c.may_leap and self._budget.allows_trial(direct)), direct)

    def _whose_turn(self, bids: list[Contender]) -> Contender | None:
        running = self._running
        if running is not None and running in bids and not running.yields_to(bids[0]):
            return running
        return next(iter(bids), None)

    def charge(self, contender: Contender, step: Step) -> bool:
        work = step.seconds + contender.cost.setup * (contender.count == 1)
        contender.spent += work
        self._spend(work)
        if not contender.is_direct:
            self._budget.charge(work)
        return not (self.goal.rtol and contender.is_hopeless)

    def _spend(self, seconds: float) -> None:
        self.spent += seconds
        if self._problem.prepared.damp:
            self._problem.prepared.reduced.spent += seconds

    def certain_method(self) -> Method | None:
        method = super().certain_method()
        return method if method and method.limit is None else None

    def steps_allowed(self, method: Method) -> float:
        direct = min((c.cost.seconds for c in self.open if c.is_direct), default=math.inf)
        own = next((c.cost for c in self.open if c.method == method), Cost(0.0))
        return self._budget.steps(own, direct)

    def lead_with(self, method: Method, steps: Steps) -> None:
        self._spend(sum(c.cost.seconds for c in self.open if c.method == method))
        super().lead_with(method, steps)

    # 4. Singular problems.

    def _admit_singular(self, *, has_kernel: bool = False) -> bool:
        """The untried methods bid anew, with a new budget. False if it is no news."""
        goal = replace(self.goal, is_singular=True, has_kernel=has_kernel or self.goal.has_kernel)
        if goal == self.goal or not (has_kernel or self._problem.prepared.is_square):
            return False
        methods = [*self._waiting, *(other.method for other in self.open if not other.count)]
        self.goal, self._budget.spent, self.open, self._waiting = goal, 0.0, [], []
        for method in methods:
            self._bid(method, method.cost(self._problem, goal))
        return True

    def _finds_kernel_before(self, direct: Contender) -> bool:
        """If iterations have failed, it is cheap to ask why before a long factorisation."""
        prepared = self._problem.prepared
        if not self._budget.spent or not self.goal.takes_as_regular(self._problem):
            return False
        is_cheap = full_seconds(prepared) < _ESTIMATE_SHARE * direct.cost.seconds
        if not is_cheap or may_feign_kernel(prepared):
            return False
        return full_estimate(prepared).spectrum.has_kernel and self._admit_singular(has_kernel=True)

    # 5. The end.

    def ended(self, contender: Contender, status: Status, best: Certificate, by: BestFit) -> None:
        self.open.remove(contender)
        self.spent += contender.cost.setup * (not contender.count)
        self._has_stalled |= status is not Status.RANK_LIMIT
        is_capped = self.goal.cap_binds(self._problem)
        is_converged = contender.count > 0 and by.is_converged(best)
        is_final = is_converged or (contender.count > 0 and by.is_beyond_precision(best))
        if contender.is_direct and status is Status.CONVERGED:
            # Nothing beats an exact solution, but the best train of a rank is not its truncation.
            self._keep(lambda other: is_capped and not is_converged and not other.is_direct)
        elif self.goal.is_of_given_rank(self._problem) and not (is_final or best.is_stationary):
            self._go_on_after(contender, best, is_converged)
        elif (is_capped and status is Status.RANK_LIMIT) or (is_final and not by.is_doubtful(best)):
            self._keep(lambda _: False)
        else:
            self._go_on_after(contender, best, is_converged)

    def _go_on_after(self, contender: Contender, best: Certificate, is_converged: bool) -> None:
        """After a method that has failed, or has left X in doubt."""
        has_kernel = is_converged and best.estimator.has_kernel
        has_kernel = has_kernel and not may_feign_kernel(self._problem.prepared)
        if is_converged or best.is_at_roundoff:
            # Of those admitted for a singular system, one may yet keep X off the kernel.
            are_admitted = self.goal.has_kernel or (has_kernel and self.goal.is_singular)
            may_help = are_admitted and not best.findings.has_least_norm
            self._keep(lambda other: other.is_direct or may_help)
            self._set_deadline()
        if contender.is_direct or has_kernel:
            self._admit_singular(has_kernel=has_kernel)

    def note_verdict(self, best: Certificate, by: BestFit) -> None:
        if self._deadline == math.inf and by.is_converged(best):
            self._set_deadline()

    def _set_deadline(self) -> None:
        self._deadline = min(self._deadline, _AFTERTHOUGHT * self.spent + _MOMENT)

    def _keep(self, is_kept: Callable[[Contender], bool]) -> None:
        self.open, self._has_stalled = list(filter(is_kept, self.open)), False


def _seconds_left(contender: Contender) -> float:
    return contender.seconds_left
