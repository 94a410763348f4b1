"""From checked inputs to problems and plans, and on to results. One F is a batch of one."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend.foreign import pytorch
from .._backend.random import Gaussians
from .._certify.certificate import Certificate
from .._methods.protocol import Batching, Goal
from .._operators.operator import Operator
from .._problem.problem import Problem
from .._tensors.forms import Tensor
from .._transforms.sketch import SRHT
from .gradients import differentiable, learnt_place
from .inputs import Inputs
from .methods import begins_unreduced, criterion_for, is_of_given_rank, planned
from .outcome import finished
from .penalties import Posed
from .plan import Plan
from .resorts import from_double, is_in_doubt, without_damping
from .result import Result
from .run import Run, solved
from .settings import Settings
from .sketched import sketched_problem, unsketched
from .steps import Meter
from .watch import Watch

_BATCH_ENTRIES, _SWEPT, _SWEPT_ON_GPU = 2**20, 2**18, 2**25


@dataclass(frozen=True)
class Pipeline:
    settings: Settings
    rng: np.random.Generator
    device: str | None = None
    srht: SRHT | None = None
    is_repeated: bool = False  # Then later solves may meet the same operator.

    def results(self, terms: Posed, inputs: Inputs, damp: Any) -> Iterator[Result]:
        """One for each right-hand side. `terms` and `damp` are as the user gave them."""
        if is_learnt := learnt_place(inputs, damp) is not None:
            inputs = inputs.with_own_factors(terms)
        is_plain = not is_learnt and self.srht is None
        runs = self.runs(inputs, is_plain=is_plain)
        for number in range(len(inputs.rhs)):
            own = inputs.only(number)
            with pytorch.no_graph(), inputs.placement.scope():
                run, watch = next(runs)
                with contextlib.closing(watch):
                    if is_plain and run.problem.place.is_single and is_in_doubt(run):
                        run = self._in_double(run, watch, own)
                is_masked_kernel = not self.settings.damp and own.is_masked_kernel
                result = finished(run, watch, self.settings, is_masked_kernel=is_masked_kernel)
            yield differentiable(result, run, own, damp)

    def runs(
        self, inputs: Inputs, watch: Watch | None = None, *, is_plain: bool = False
    ) -> Iterator[tuple[Run, Watch]]:
        """The solve of each right-hand side, with what has watched it. Unless it is plain, a
        gradient or a sketch needs the problem as it is posed."""
        settings = self.settings
        for group in self.groups(inputs, is_plain=is_plain):
            for batch in self.batches(group):
                _start_together(batch, settings.maxiter)
                for plan, start in batch:
                    with contextlib.closing(watch or Watch(settings, group.placement)) as own:
                        run = self._solved(plan, start, own, group)
                    yield run, own

    def _solved(self, plan: Plan, start: Certificate, watch: Watch, group: Inputs) -> Run:
        settings, label = self.settings, "" if self.srht is None else "sketched "
        criterion, watch.bases = criterion_for(plan.goal, settings.method), group.bases
        observe = functools.partial(watch.observe, label=label)
        meter = Meter(observe, settings.maxiter, len(watch.history))
        run = solved(plan, criterion, start, meter)
        if self.srht is not None:
            return unsketched(run, group, self.srht, settings, watch)

        def again(problem: Problem) -> Run:
            own = planned(problem, plan.goal.afresh(), settings.method)
            return solved(own, criterion, Certificate(problem, None), meter)

        return without_damping(run, again) if settings.damp and is_in_doubt(run) else run

    def _in_double(self, run: Run, watch: Watch, inputs: Inputs) -> Run:
        single, bases = run.problem.place, watch.bases
        pipeline = replace(self, device=None)
        double = replace(inputs, placement=inputs.placement.in_double())
        with contextlib.suppress(MemoryError):
            again, _ = next(pipeline.runs(double, watch, is_plain=True))
            run = from_double(run, again, single)
        watch.bases = bases if run.problem.place.is_single else watch.bases
        return run

    def groups(self, inputs: Inputs, *, is_plain: bool) -> Iterator[Inputs]:
        """Of right-hand sides that meet the same operator, each in its place."""
        if is_plain:
            inputs = inputs.for_plan(self.settings).in_row_space(self.settings)
        for group in [inputs] if inputs.is_shared else map(inputs.single, range(len(inputs.rhs))):
            yield group.placed(self.device, self.settings.max_rank)

    def batches(self, group: Inputs) -> Iterator[list[tuple[Plan, Certificate]]]:
        """The plan and the start of as many solves as may be held at once."""
        settings, count = self.settings, len(group.rhs)
        starts = iter(group.starts_within(settings.max_rank))
        rhs: Iterator[Tensor] = map(group.tensor, range(count))
        if self.srht is None:
            prepared = group.prepared(settings.damp, is_put_off=begins_unreduced(group, settings))
        else:
            prepared, small = sketched_problem(group, self.srht, settings.damp, self.rng)
            rhs = iter([small])
        size = _batch_size(
            prepared.operator, settings.max_rank, is_swept=is_of_given_rank(group, settings)
        )
        for first in range(0, count, size):
            goal = Goal(
                settings.rtol_in(group.placement.home),
                settings.max_rank,
                Gaussians(prepared.operator.place, self.rng),
                spare=group.placement.spare,
                solves=count - first,
                is_repeated=self.is_repeated,
                is_rtol_given=settings.rtol is not None,
            )
            problems = Problem.for_each(prepared, [*itertools.islice(rhs, size)], group.targets)
            batch = [Certificate(each, each.from_user(x0)) for each, x0 in zip(problems, starts)]
            yield [(planned(x.problem, goal.from_start(x), settings.method), x) for x in batch]


def _batch_size(operator: Operator, max_rank: int | None, *, is_swept: bool) -> int:
    """Sweeps hold products of one core, which a GPU takes in far larger numbers than a cache."""
    if not is_swept:
        return max(_BATCH_ENTRIES // operator.unknowns, 1)
    entries = operator.terms**2 * max(operator.columns) * (max_rank or 1) ** 2
    return max((_SWEPT_ON_GPU if operator.place.is_gpu else _SWEPT) // entries, 1)


def _start_together(batch: list[tuple[Plan, Certificate]], maxiter: int | None) -> None:
    """The solves that start from zero take the steps of their first method all at once."""
    plans = [plan for plan, start in batch if start.x is None]
    if len(plans) < 2 or maxiter == 0:
        return
    if not plans[0].problem.prepared.reduced.is_put_off:  # Sweeps find that out for less.
        plans = [plan for plan in plans if not plan.problem.is_trivial]
    method, most = plans[0].opening() if plans else (None, 0)
    if isinstance(method, Batching):
        problems, most = [plan.problem for plan in plans], min(most, maxiter or most)
        with contextlib.suppress(MemoryError):  # Each then goes alone.
            for plan, steps in zip(plans, method.batch(problems, plans[0].goal, most)):
                plan.begin_with(method, steps)
