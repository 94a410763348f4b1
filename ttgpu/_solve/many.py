"""Many right-hand sides for one operator."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from .._backend.random import Gaussians, Seed, generator
from .._operator.kronecker import KroneckerSum, Terms
from .._solvers.options import LSQR, AMEn
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .inputs import Inputs
from .problem import Problem
from .report import finished
from .result import Result
from .run import Journal, Run
from .settings import Settings
from .stages import stages_for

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
    with inputs.place.scope():
        gaussians = Gaussians(inputs.place, rng)
        return [result for group in groups for result in _solve_group(group, settings, gaussians)]


def _solve_group(inputs: Inputs, settings: Settings, gaussians: Gaussians) -> Iterator[Result]:
    system, count = inputs.system(float(settings.damp)), len(inputs.rhs)
    size = max(_BATCH_ENTRIES // math.prod(system.operator.columns), 1)
    for first in range(0, count, size):
        problems = [
            Problem(system, inputs.tensor(k)) for k in range(first, min(first + size, count))
        ]
        runs = [Run(p, p.zero, settings, Journal(settings), gaussians) for p in problems]
        stages = stages_for(problems[0], settings)
        open_runs = [run for run in runs if not run.is_converged]
        if stages[0].batch is not None and open_runs and settings.maxiter != 0:
            tasks = [run.task(run.best) for run in open_runs]
            batch = stages[0].batch(tasks, limit=settings.maxiter or stages[0].limit)
            for run, steps in zip(open_runs, batch):
                run.replay(stages[0], steps)
        for run in runs:
            left = None if settings.maxiter is None else settings.maxiter - len(run.journal.history)
            yield finished(run, run.iterate(stages, left))
