"""The way of every solve: place, transform, plan, run, certify. One F is a batch of one."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend.foreign import pytorch
from .._backend.random import Gaussians
from .._certify.criteria import Stationary
from .._methods.protocol import Batching, Goal, Method, Status
from .._problem.problem import Problem
from .._tensors.forms import Tensor
from .._transforms.sketch import SRHT
from .gradients import differentiable, learnt_place
from .inputs import Inputs
from .outcome import finished
from .penalties import Posed
from .plan import begins_with_sweeps, by_sweeps, planned
from .result import Result
from .run import Run
from .settings import Settings
from .sketched import sketched_problem, unsketched
from .watch import Watch

_BATCH_ENTRIES = 2**20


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
        runs = self.runs(inputs, may_pin=not is_learnt)
        for number in range(len(inputs.rhs)):
            with pytorch.no_graph(), inputs.placement.scope():
                run, watch = next(runs)
                is_masked_kernel = not self.settings.damp and inputs.only(number).is_masked_kernel
                result = finished(run, watch, self.settings, is_masked_kernel=is_masked_kernel)
            yield differentiable(result, run, inputs.only(number), damp)

    def runs(self, inputs: Inputs, *, may_pin: bool = True) -> Iterator[tuple[Run, Watch]]:
        """Each at its end."""
        for group in self.groups(inputs, may_pin=may_pin):
            for batch in self.batches(group):
                watches = {run: Watch(self.settings, group.placement) for run in batch}
                for run in _in_turn(batch, self.settings.maxiter):
                    with contextlib.closing(watches[run]) as watch:
                        ended = self._iterated(run, watch, group)
                    yield ended, watch

    def groups(self, inputs: Inputs, *, may_pin: bool = True) -> Iterator[Inputs]:
        """Of right-hand sides that meet the same operator, each in its place. A gradient may flow
        to any entry of X, so then none is pinned."""
        if may_pin and self.srht is None:
            inputs = inputs.for_plan(self.settings)
        for group in [inputs] if inputs.is_shared else map(inputs.single, range(len(inputs.rhs))):
            yield group.placed(self.device, self.settings.max_rank)

    def batches(self, group: Inputs) -> Iterator[list[Run]]:
        """Of runs that have taken no step, as many as may be held at once."""
        settings, count = self.settings, len(group.rhs)
        starts = iter(group.starts_within(settings.max_rank))
        rhs: Iterator[Tensor] = map(group.tensor, range(count))
        by_gram = self.srht is None and begins_with_sweeps(group, settings)
        if self.srht is None:
            prepared = group.prepared(settings.damp, is_reduced=not by_gram)
        else:
            prepared, small = sketched_problem(group, self.srht, settings.damp, self.rng)
            rhs = iter([small])
        size = max(_BATCH_ENTRIES // prepared.operator.unknowns, 1)
        for first in range(0, count, size):
            goal = Goal(
                settings.rtol_in(prepared.operator.place),
                settings.max_rank,
                Gaussians(prepared.operator.place, self.rng),
                spare=group.placement.spare,
                solves=count - first,
                is_repeated=self.is_repeated,
                is_rtol_given=settings.rtol is not None,
            )
            problems = (
                Problem(prepared, tensor, group.targets) for tensor in itertools.islice(rhs, size)
            )
            yield [
                by_sweeps(problem, goal, x0)
                if by_gram
                else planned(problem, goal, settings.method, x0)
                for problem, x0 in zip(problems, starts)
            ]

    def _iterated(self, run: Run, watch: Watch, group: Inputs) -> Run:
        label = "" if self.srht is None else "sketched "
        run.iterate(functools.partial(watch.observe, label=label), self.settings.maxiter)
        if self.srht is not None:
            return unsketched(run, group, self.srht, self.settings, watch)
        is_left_open = run.status in (Status.STALLED, Status.MAXITER)
        if not (isinstance(run.criterion, Stationary) and is_left_open):
            return run
        return self._on_reduced(run, watch, group)

    def _on_reduced(self, first: Run, watch: Watch, group: Inputs) -> Run:
        """The whole plan, from where the sweeps on the Gram blocks have left off."""
        settings, x = self.settings, first.best.tensor
        problem = first.problem.with_operator(group.prepared(settings.damp))
        x0 = x and first.problem.train_for_user(x).cores
        run = planned(problem, first.schedule.goal, settings.method, x0)
        run.count = first.count
        run.iterate(watch.observe, settings.maxiter)
        return run


def _in_turn(runs: list[Run], maxiter: int | None) -> Iterator[Run]:
    """Each run, for the caller to iterate. As soon as the plan is certain of its method, or one run
    has found which works, the others start with that together, from zero."""
    waiting = [run for run in runs if runs[1:] and maxiter != 0 and run.best.tensor is None]
    waiting = [run for run in waiting if not run.needs_no_step]
    proven: Method | None = None
    for run in runs:
        if waiting[1:] and run is waiting[0]:
            method = proven or run.schedule.certain_method()
            waiting = [] if _started_together(waiting, method, maxiter) else waiting[1:]
        yield run
        proven = run.last_method if run.status is Status.CONVERGED else None


def _started_together(runs: list[Run], method: Method | None, maxiter: int | None) -> bool:
    if not isinstance(method, Batching):
        return False
    schedule = runs[0].schedule
    limit = min(maxiter or method.limit or 1, schedule.steps_allowed(method))
    try:
        batch = method.batch([run.problem for run in runs], schedule.goal, int(limit))
    except MemoryError:  # Each run then finds its own way.
        return False
    for run, steps in zip(runs, batch):
        run.schedule.lead_with(method, steps)
    return bool(batch)
