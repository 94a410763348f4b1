"""Many right-hand sides for one operator."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._backend import pytorch
from .._backend.random import Gaussians, Seed, generator
from .._problem.problem import Problem
from .._solvers.amen.options import AMEn
from .._solvers.lsqr.options import LSQR
from .._solvers.task import Task
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .gradients import differentiable
from .inputs import Inputs, Posed
from .outcome import finished
from .refusals import check_combination
from .result import Result
from .rules import solvers_for
from .run import Run
from .settings import Settings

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

    Where the iterates are dense, the right-hand sides advance together, in matrix products.
    """
    settings = Settings(method, rtol, maxiter, max_rank, damp, None, False)
    rng = generator(seed)
    if isinstance(Fs, TensorTrain | Tucker):
        raise TypeError("Fs must be a list of right-hand sides. For one, call solve.")
    named = {f"Fs[{k}]": F for k, F in enumerate(Fs)}
    inputs = Inputs.checked(terms, named, None, device, weights, penalties)
    check_combination(inputs, settings)
    groups = [inputs] if inputs.is_shared else map(inputs.single, range(len(named)))
    results = []
    with inputs.placement.scope():
        for group in groups:
            solved = _solve_group(group.placed(device, settings.max_rank), settings, rng)
            for number in range(len(group.rhs)):
                with pytorch.no_graph():
                    result, task = next(solved)
                results.append(differentiable(result, task, group.only(number), damp))
    return results


def _solve_group(
    inputs: Inputs, settings: Settings, rng: np.random.Generator
) -> Iterator[tuple[Result, Task]]:
    system, count, placement = inputs.system(settings.damp), len(inputs.rhs), inputs.placement
    gaussians = Gaussians(placement.iteration, rng)
    size = max(_BATCH_ENTRIES // system.unknowns, 1)
    for first in range(0, count, size):
        numbers = range(first, min(first + size, count))
        tasks = [
            settings.task(Problem(system, inputs.tensor(k)), None, gaussians, placement.spare)
            for k in numbers
        ]
        runs = {task: Run(settings, placement) for task in tasks}
        open_tasks = [task for task in tasks if not task.is_done]
        if open_tasks and settings.maxiter != 0:
            solver = next(solvers_for(open_tasks[0], settings.method))
            if solver.batch is not None:
                batch = solver.batch(open_tasks, limit=settings.maxiter or solver.limit)
                for task, steps in zip(open_tasks, batch):
                    runs[task].replay(task, solver, steps)
        for task, run in runs.items():
            left = None if settings.maxiter is None else settings.maxiter - len(run.history)
            status = run.iterate(task, solvers_for(task, settings.method), left)
            yield finished(task, status, run, settings), task
