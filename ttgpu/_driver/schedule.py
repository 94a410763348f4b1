"""Which method takes the next step.

The plan rents before it buys. The hopeful method with the best forecast runs for as long as that
is well under the cost of the cheapest sure method, and all that was spent on hopes counts against
it. So a wrong guess costs a bounded factor.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from .._backend.caching import kept
from .._backend.forecast import Cost, Forecast
from .._backend.place import in_bytes
from .._certify.certificate import Certificate
from .._certify.criteria import BestFit
from .._certify.survey import full_seconds, full_survey, may_feign_kernel
from .._methods.protocol import IF_SINGULAR, Goal, Method, Status, Step, Steps
from .._problem.problem import Problem
from .._transforms.prepared import Prepared
from .contender import Contender

# Shares of the cheapest sure method's cost: the most that a hope may need, and all hopes may spend.
_STAKE, _RENT = 0.8, 0.9
_TRIAL = 0.2  # of the same: what they may spend even against their forecasts, if they may leap
# To take over, a rival's forecast must be under these multiples of the running method's forecast,
# and of what that has spent.
_LOYALTY, _FAIR_TRIAL = 0.35, 2.0
_DOUBT = 2.0  # the most that the guess of an untried rival is raised by
_NEAR_MISS = 3  # times the aim
_RUNAWAY = 10  # times its first forecast
_SURVEY_SHARE = 0.05  # of a factorisation, that may go to finding out whether it would break down
_AFTERTHOUGHT, _MOMENT = 5, 2.0  # times the work so far, and seconds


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
            by.excess(best) <= 1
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
        return self.spent <= rival or step.excess < _NEAR_MISS

    def ended(self, contender: Contender, status: Status, best: Certificate, by: BestFit) -> None:
        miss = by.excess(best) if contender.count else math.inf
        worth = miss * max(self.spent, self._seconds[contender.method]) * (miss >= _NEAR_MISS)
        self.open = [other for other in self.open[1:] if self._seconds[other.method] < worth]


class ByCost(InTurn):
    """For "auto" and "direct". A method leaves when it ends or is found not to fit in memory."""

    def __init__(self, methods: Sequence[Method], problem: Problem, goal: Goal) -> None:
        super().__init__((), goal)
        self._methods, self._problem = methods, problem
        self._current: Contender | None = None
        self._refused: dict[Method, Cost] = {}  # for lack of memory
        self._waiting: list[Method] = []  # for the system to prove singular
        self._rent, self._deadline = 0.0, math.inf
        self._has_stalled = False
        self._earlier = _rents(problem.prepared)[0]

    def begin(self, start: Certificate) -> None:
        size, least = self._problem.rhs.norm, start.r.lower_bound
        if 0 < (residual := least if least > self.goal.rtol * size else start.residual) < size:
            self.goal = replace(self.goal, head_start=math.log10(size / residual))
        for method in self._methods:
            self._enter(method, method.cost(self._problem, self.goal))

    def next(self) -> Contender | None:
        while (choice := self._choice()) is not None and not choice.count:
            if not self._problem.place.has_room(choice.cost.bytes):
                self.open.remove(choice)
                self._refused[choice.method] = choice.cost
            elif choice.cost.closer is not None:
                self._look_closer(choice, choice.cost.closer)
            elif not (choice.is_sure and self._shows_kernel(choice)):
                break
        is_stuck = choice is None and self._has_stalled and self._deadline == math.inf
        if is_stuck and self._turn_singular():
            return self.next()
        self._current = choice
        return choice

    def certain_method(self) -> Method | None:
        method = super().certain_method()
        return method if method and method.limit is None else None

    def steps_allowed(self, method: Method) -> float:
        sure = min((c.cost.seconds for c in self.open if c.is_sure), default=math.inf)
        step = next((c.cost.step for c in self.open if c.method == method), 0.0)
        return max(_RENT * sure / step, 1) if step else math.inf

    def lead_with(self, method: Method, steps: Steps) -> None:
        self._spend(sum(c.cost.seconds for c in self.open if c.method == method))
        super().lead_with(method, steps)

    def charge(self, contender: Contender, step: Step) -> bool:
        work = step.seconds + contender.cost.setup * (contender.count == 1)
        contender.spent += work
        self._spend(work)
        if not contender.is_sure:
            self._rent += work
            _rents(self._problem.prepared)[0] += work
        return not (self.goal.rtol and contender.is_hopeless)

    def note_verdict(self, best: Certificate, by: BestFit) -> None:
        if self._deadline == math.inf and by.is_converged(best):
            self._set_deadline()

    def ended(self, contender: Contender, status: Status, best: Certificate, by: BestFit) -> None:
        self.open.remove(contender)
        self.spent += contender.cost.setup * (not contender.count)
        self._has_stalled |= status is not Status.RANK_LIMIT
        is_capped, has_run = self.goal.cap_binds(self._problem), contender.count > 0
        is_converged = has_run and by.is_converged(best)
        if contender.is_sure and status is Status.CONVERGED:
            # Nothing beats an exact solution, but the best train of a rank is not its truncation.
            self._keep([c for c in self.open if is_capped and not is_converged and not c.is_sure])
        elif (is_capped and status is Status.RANK_LIMIT) or (
            (is_converged or (has_run and by.is_beyond_precision(best)))
            and not by.is_doubtful(best)
        ):
            self._keep([])
        else:
            has_kernel = is_converged and best.estimator.has_kernel
            has_kernel = has_kernel and not may_feign_kernel(self._problem.prepared)
            if is_converged or best.is_at_roundoff:
                # Of those admitted for a singular system, one may yet keep X off the kernel.
                may_help = self.goal.has_kernel or (has_kernel and self.goal.is_singular)
                may_help = may_help and not best.findings.has_least_norm
                self._keep([other for other in self.open if other.is_sure or may_help])
                self._set_deadline()
            if contender.is_sure or has_kernel:
                self._turn_singular(has_kernel=has_kernel)

    def ran_out_of_memory(self, contender: Contender, error: MemoryError) -> None:
        self.open.remove(contender)
        self.failure = MemoryError(*error.args)  # Its traceback would hold on to that memory.

    def sure_method_needs(self) -> str:
        """What the leanest of those that did not fit would take, or nothing if there is none."""
        sure = {method: cost for method, cost in self._refused.items() if method.limit is None}
        if not sure:
            return ""
        method, place = min(sure, key=lambda each: sure[each].bytes), self._problem.place
        bound = "at least " if sure[method].closer else ""
        return (
            f"The leanest exact method, {method.title}, needs {bound}{in_bytes(sure[method].bytes)}"
            f", but {place.name} has {in_bytes(place.free_bytes())} free."
        )

    def _look_closer(self, contender: Contender, closer: Callable[[], Forecast]) -> None:
        try:
            self._enter(contender.method, closer())
            self.open.remove(contender)
        except MemoryError as error:
            self.ran_out_of_memory(contender, error)

    def _spend(self, seconds: float) -> None:
        self.spent += seconds
        if self._problem.prepared.damp:
            self._problem.prepared.reduced.spent += seconds

    def _set_deadline(self) -> None:
        """There is a fair answer, and a better one is worth only so much."""
        self._deadline = min(self._deadline, _AFTERTHOUGHT * self.spent + _MOMENT)

    def _keep(self, contenders: list[Contender]) -> None:
        self.open, self._has_stalled = contenders, False

    def _enter(self, method: Method, forecast: Forecast) -> None:
        if isinstance(forecast, Cost):
            if method.limit is None:  # The rent of earlier solves counts towards its price.
                forecast = replace(forecast, setup=max(forecast.setup - self._earlier, 0.0))
            self.open.append(Contender(method, forecast, self.goal.digits(self._problem)))
        elif forecast == IF_SINGULAR:
            self._waiting.append(method)

    def _choice(self) -> Contender | None:
        limit = max(self._deadline - self.spent, 0.0)
        left = {c: seconds for c in self.open if (seconds := c.seconds_left) <= limit}
        sure = min((c for c in left if c.is_sure), key=left.__getitem__, default=None)
        hopeful = min((c for c in left if not c.is_sure), key=left.__getitem__, default=None)
        if (current := self._current) in left and current and hopeful and not current.is_sure:
            # Forecasts are rough, so a method is also rented against its rival.
            # A problem that has belied one guess is likely to belie the next, in part.
            bid = left[hopeful] * (1 if hopeful.count else min(math.sqrt(current.overrun), _DOUBT))
            is_outbid = bid < min(_LOYALTY * left[current], _FAIR_TRIAL * current.spent)
            # Forecasts of a rank that keeps growing stay too low, so a rival then gets its turn.
            if current.may_leap and current.overrun > _RUNAWAY and not hopeful.count:
                is_outbid |= left[hopeful] < min(left[current], current.spent)
            hopeful = hopeful if is_outbid else current
        if sure is None or hopeful is None:
            return sure or hopeful
        budget = _STAKE * max(left[sure] - self._rent / _RENT, 0.0)
        if left[sure] and left[hopeful] <= budget:  # One that is at its goal needs no budget.
            return hopeful
        on_trial = (c for c in left if c.may_leap and self._rent < _TRIAL * left[sure])
        return min(on_trial, key=left.__getitem__, default=sure)

    def _shows_kernel(self, sure: Contender) -> bool:
        """Hopes have failed, and before a long factorisation it is cheap to ask why."""
        prepared = self._problem.prepared
        if not self._rent or not self.goal.takes_as_regular(self._problem):
            return False
        is_cheap = full_seconds(prepared) < _SURVEY_SHARE * sure.cost.seconds
        if not is_cheap or may_feign_kernel(prepared):
            return False
        return full_survey(prepared).spectrum.has_kernel and self._turn_singular(has_kernel=True)

    def _turn_singular(self, *, has_kernel: bool = False) -> bool:
        """Admits the methods for least squares, with a rent of their own. False if not news."""
        goal = replace(self.goal, is_singular=True, has_kernel=has_kernel or self.goal.has_kernel)
        if goal == self.goal or not (has_kernel or self._problem.prepared.is_square):
            return False
        methods = [*self._waiting, *(other.method for other in self.open if not other.count)]
        self.goal, self._rent, self.open, self._waiting = goal, 0.0, [], []
        for method in methods:
            self._enter(method, method.cost(self._problem, goal))
        return True


@kept
def _rents(prepared: Prepared) -> list[float]:
    """What hopeful methods have spent on this operator, in all solves."""
    return [0.0]
