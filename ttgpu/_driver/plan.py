"""The order in which the methods are tried, and what each may spend.

They come by their counted cost, and a factorisation counts at half of its own. So an iteration is
tried first only if it should be twice as cheap. The iterations together may spend what the
factorisation would cost, so a wrong guess at most doubles the time. Where no factorisation fits,
each iteration runs until it stalls.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from .._backend.caching import cached
from .._backend.forecast import Cost, Forecast, cheapest
from .._backend.scaling import relative
from .._certify.certificate import Certificate
from .._methods.mixed import corrected_in_single, pays_in_single
from .._methods.protocol import IF_SINGULAR, Goal, Method, Steps
from .._problem.problem import Problem
from .._transforms.prepared import Prepared

_SHARE = 0.5  # of a factorisation's cost: its price beside an iteration's guess


@dataclass(frozen=True)
class Stage:
    method: Method
    problem: Problem
    steps: Callable[[Problem, Goal, Certificate], Steps]
    is_mixed: bool = False

    @property
    def is_direct(self) -> bool:
        """Whether its answer is exact, unless it breaks down."""
        return self.method.limit is None and not self.is_mixed


class Plan:
    """Iterating over it gives the stages. A forecast is worked out only once it comes first."""

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        methods: Sequence[Method],
        first: Sequence[Method] | None = None,
        in_single: Collection[Method] = (),
        *,
        is_named: bool = False,
    ) -> None:
        """The cheapest of the `first` is tried before the problem is reduced. Named methods keep
        their order, whatever they cost."""
        self.problem, self.goal, self.methods, self.is_named = problem, goal, methods, is_named
        self._first, self._in_single = first, in_single
        self.forecasts: dict[Method, Forecast] = {}
        self._begun: Stage | None = None
        self._limit = math.inf  # on the seconds of any method
        # In all, since the last factorisation, and by the method that runs.
        self.spent = self._iterated = self._running = 0.0
        self._earlier = _spent_on(problem.prepared)[0]

    def __iter__(self) -> Iterator[Stage]:
        if self._begun is not None:
            yield self._begun
        if self._first is not None:
            self.forecasts = self._forecast(self._first)
            if method := self._cheapest():
                yield from self._stages(method, self.forecasts.pop(method))
            self.problem = self.problem.reduced
        self.forecasts = self._forecast(self.methods)
        paused: list[Method] = []  # the iterations that ran out of budget
        while method := self._cheapest() or self._cheapest_if_singular():
            yield from self._stages(method, self.forecasts.pop(method))
            if method.limit is not None and self.is_over_budget:
                paused.append(method)
            elif method.limit is None:
                self.forecasts |= self._forecast([m for m in paused if m in self.methods])
                self._iterated, paused = 0.0, []
                self._admit_singular()

    def opening(self) -> tuple[Method | None, int]:
        """The method that comes first, and the steps that its budget allows."""
        self.forecasts = self._forecast(self.methods if self._first is None else self._first)
        if (method := self._cheapest()) is None or method.limit is None:
            return method, 1
        costs = {m: cost for m, cost in self.forecasts.items() if isinstance(cost, Cost)}
        prices = (self._price(m, cost) for m, cost in costs.items() if m.limit is None)
        steps = relative(min(prices, default=math.inf), costs[method].step)
        return method, method.limit if self.is_named else math.ceil(min(steps, method.limit))

    def begin_with(self, method: Method, steps: Steps) -> None:
        """Steps that a batch has taken. A restart takes the method's own."""
        taken = [steps]

        def resumed(problem: Problem, goal: Goal, start: Certificate) -> Steps:
            return taken.pop() if taken else method.steps(problem, goal, start)

        self._begun = Stage(method, self.problem, resumed)
        self._first = self._first and [
            other for other in self._first if other.title != method.title
        ]

    def charge(self, seconds: float, *, is_iteration: bool = True) -> None:
        """The work of all solves with one operator counts towards a factorisation that would serve
        them all, and that of all its dampings towards one that serves any."""
        prepared = self.problem.prepared
        self.spent += seconds
        prepared.reduced.spent += seconds * bool(prepared.damp)
        if is_iteration:
            self._iterated, self._running = self._iterated + seconds, self._running + seconds
            _spent_on(prepared)[0] += seconds

    @property
    def is_over_budget(self) -> bool:
        """Whether the running iteration must give way: to a factorisation once the budget is spent,
        and to another iteration once it has spent a third of what was left."""
        direct = {m: cost for m, cost in self.forecasts.items() if m.limit is None}
        found = cheapest(direct, self.problem.place, self._running, self._price)
        self.forecasts |= direct
        if found is None:
            return False
        cost = direct[found]
        return (
            isinstance(cost, Cost) and self._price(found, cost) <= 0
        ) or self._cheapest() != found

    def narrow(
        self,
        is_kept: Callable[[Method], bool],
        limit: float = math.inf,
        *,
        has_kernel: bool = False,
    ) -> None:
        """To these of the methods to come, within so many seconds."""
        self.methods = list(filter(is_kept, self.methods))
        self._limit = min(self._limit, limit)
        if has_kernel and not self.goal.has_kernel:
            self.goal = replace(self.goal, is_singular=True, has_kernel=True)
        self.forecasts = self._forecast([*filter(is_kept, self.forecasts)])

    def _forecast(self, methods: Sequence[Method]) -> dict[Method, Forecast]:
        if self.is_named:
            return {method: Cost(0.0) for method in methods}
        return {method: method.cost(self.problem, self.goal) for method in methods}

    def _cheapest(self) -> Method | None:
        return cheapest(self.forecasts, self.problem.place, self._limit, self._price)

    def _price(self, method: Method, cost: Cost) -> float:
        if method.limit is not None:
            return cost.seconds
        return _SHARE * (cost.seconds - min(self._earlier, cost.setup) - self._iterated)

    def _cheapest_if_singular(self) -> Method | None:
        self._admit_singular()
        return self._cheapest()

    def _admit_singular(self) -> None:
        """The methods for least squares join, once those for a regular system have failed."""
        if waiting := [m for m, why in self.forecasts.items() if why == IF_SINGULAR]:
            self.goal = replace(self.goal, is_singular=True)
            self.forecasts |= self._forecast(waiting)

    def _stages(self, method: Method, cost: Forecast) -> Iterator[Stage]:
        problem, self._running = self.problem, 0.0
        assert isinstance(cost, Cost)
        self.charge(cost.setup if method.limit else cost.seconds, is_iteration=bool(method.limit))
        if method in self._in_single and pays_in_single(method, problem, self.goal):
            yield Stage(
                method, problem, functools.partial(corrected_in_single, method), is_mixed=True
            )
            if method not in self.methods or (method.limit and self.is_over_budget):
                return
        yield Stage(method, problem, method.steps)


@cached
def _spent_on(prepared: Prepared) -> list[float]:
    return [0.0]
