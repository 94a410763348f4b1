"""Many right-hand sides for one operator."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._backend import pytorch
from .._backend.random import Gaussians, Seed, generator
from .._methods.amen.options import AMEn
from .._methods.lsqr.options import LSQR
from .._methods.protocol import Batching, Method, Status
from .._problem.problem import Problem
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .gradients import differentiable, learnt_place
from .inputs import Inputs, Posed
from .outcome import finished
from .plan import planned
from .refusals import check_combination
from .result import Result
from .run import Run
from .settings import Settings
from .watch import Watch

_BATCH_ENTRIES = 2**20


def solve_many(
    terms: Posed,
    Fs: Iterable[Any],
    *,
    method: str | LSQR | AMEn = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    max_rank: int | None = None,
    damp: float = 0.0,
    weights: Any = None,
    penalties: Iterable[Posed] | None = None,
    device: str | None = None,
    seed: Seed = None,
) -> list[Result]:
    """`solve` for each right-hand side in `Fs`, with the operator prepared once.

    Factorisations and iterations on dense tensors take the right-hand sides together.

    Parameters
    ----------
    terms
        As for `solve`.
    Fs
        The right-hand sides, each in any form that F may take, except `Samples`.
    method, rtol, maxiter, max_rank, damp, weights, penalties, device, seed
        As for `solve`. They hold for every right-hand side.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> results = ttgpu.solve_many([[np.diag([2, 4])]], [[2, 4], [4, 4]])
    >>> [result.x.full().round(6).tolist() for result in results]
    [[1.0, 1.0], [2.0, 1.0]]
    """
    settings = Settings(method, rtol, maxiter, max_rank, damp, None, False)
    rng = generator(seed)
    if isinstance(Fs, TensorTrain | Tucker):
        raise TypeError("Fs must be a list of right-hand sides. For one, call solve.")
    named = {f"Fs[{k}]": F for k, F in enumerate(Fs)}
    inputs = Inputs.checked(terms, named, None, device, weights, penalties)
    check_combination(inputs, settings)
    if learnt_place(inputs, damp) is not None:
        inputs = inputs.with_own_factors(terms)
    else:
        inputs = inputs.for_plan(settings)
    groups = [inputs] if inputs.is_shared else map(inputs.single, range(len(named)))
    results = []
    with inputs.placement.scope():
        for group in groups:
            placed = group.placed(device, settings.max_rank)
            solved = _solve_group(placed, settings, rng)
            for number in range(len(group.rhs)):
                with pytorch.no_graph():
                    result, run = next(solved)
                results.append(differentiable(result, run, group.only(number), damp))
    return results


def _solve_group(
    inputs: Inputs, settings: Settings, rng: np.random.Generator
) -> Iterator[tuple[Result, Run]]:
    prepared, count, placement = inputs.prepared(settings.damp), len(inputs.rhs), inputs.placement
    gaussians = Gaussians(placement.iteration, rng)
    size = max(_BATCH_ENTRIES // prepared.operator.unknowns, 1)
    for first in range(0, count, size):
        problems = (Problem(prepared, inputs.tensor(k)) for k in range(count)[first : first + size])
        runs = {
            planned(
                each,
                settings,
                gaussians,
                spare=placement.spare,
                solves=count - first,
                is_repeated=True,
            ): Watch(settings, placement)
            for each in problems
        }
        for run in _iterated(runs, settings.maxiter):
            yield finished(run, runs[run], settings), run


def _iterated(runs: dict[Run, Watch], maxiter: int | None) -> Iterator[Run]:
    """Unless the plan is certain of its method, one run finds out which works for the others."""
    waiting = [run for run in runs if maxiter != 0 and not run.needs_no_step]
    proven: Method | None = None
    for run, watch in runs.items():
        if waiting[1:] and run is waiting[0]:
            method = proven or run.schedule.certain_method()
            waiting = [] if _started_together(waiting, method, maxiter) else waiting[1:]
        run.iterate(watch.observe, maxiter)
        proven = run.last_method if run.status is Status.CONVERGED else None
        yield run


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
