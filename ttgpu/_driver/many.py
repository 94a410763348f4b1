"""Many right-hand sides for one operator."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._backend.random import Gaussians, Seed, generator
from .._operator.kronecker import KroneckerSum, Terms
from .._problem.problem import Problem
from .._solvers.amen.options import AMEn
from .._solvers.lsqr.options import LSQR
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .inputs import Inputs
from .outcome import finished
from .result import Result
from .rules import solvers_for
from .run import Run
from .settings import Settings

_BATCH_ENTRIES = 2**20


def solve_many(
    terms: Terms | KroneckerSum,
    Fs: Iterable[Any],
    *,
    method: str | LSQR | AMEn = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    max_rank: int | None = None,
    damp: float = 0.0,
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
    inputs = Inputs.checked(terms, {f"Fs[{k}]": F for k, F in enumerate(Fs)}, None, device)
    numbers = range(len(inputs.rhs))
    # Reading out-of-core factors ties them to one right-hand side.
    groups = (inputs.single(k) for k in numbers) if inputs.is_streamed else [inputs]
    with inputs.placement.home.scope():
        placed = (group.placed(device, settings.max_rank) for group in groups)
        return [result for group in placed for result in _solve_group(group, settings, rng)]


def _solve_group(inputs: Inputs, settings: Settings, rng: np.random.Generator) -> Iterator[Result]:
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
            yield finished(task, status, run, settings)
