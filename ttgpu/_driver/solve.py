"""The entry point: check, place, transform, plan, run, certify."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

from .._backend import pytorch
from .._backend.random import Gaussians, Seed, generator
from .._methods.amen.options import AMEn
from .._methods.lsqr.options import LSQR
from .._operators.linear import Linear
from .._transforms.sketch import SRHT, checked_sketch
from .fit import fit
from .gradients import differentiable, learnt_place
from .inputs import Posed
from .outcome import finished
from .plan import planned
from .result import Progress, Result
from .sampled import Sampled, checked_problem
from .settings import Settings
from .sketched import sketch_and_solve
from .watch import Watch


def solve(
    terms: Posed,
    F: Any,
    *,
    method: str | LSQR | AMEn = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    max_rank: int | None = None,
    damp: float = 0.0,
    weights: Any = None,
    penalties: Iterable[Posed] | None = None,
    x0: Any = None,
    sketch: str | SRHT | None = None,
    device: str | None = None,
    seed: Seed = None,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise Σ W |F − L(X)|² + Σₖ ‖Pₖ(X)‖² + damp²‖X‖².

    L(X) is Σᵢ X ×₁ terms[i][0] ⋯ ×_d terms[i][d-1]. If a PyTorch input requires a gradient, the
    solution is differentiable in it.

    Parameters
    ----------
    terms
        terms[i][j] is the factor of term i in mode j: dense, sparse, a `LowRankUpdate`, a
        LinearOperator, or None for the identity. Or a `KroneckerSum` or a `TensorTrainMatrix`.
    F
        A `TensorTrain`, a `Tucker` tensor or a dense array. Masked entries are missing data.
        Or `Samples`, and then the misfit is summed over the samples only.
    method
        "auto" plans by cost, as `explain` shows. "direct" takes the cheapest exact factorisation.
        Or "lsqr", "amen", or an `LSQR` or `AMEn` object.
    rtol
        Converged means that the fit is within about rtol‖F‖ of the best fit; under a named LSQR,
        that ‖r‖ ≤ rtol‖F‖ or ‖Lᴴr‖ ≤ rtol‖LᴴF‖. By default 1e-8, or 1e-4 in single precision.
        With 0, the solver runs `maxiter` iterations and warns of nothing. It does not regularise.
    maxiter
        Steps and sweeps of all methods together. By default 10000 steps and 100 sweeps.
    max_rank
        A cap on the ranks of X.
    damp
        The weight of ‖X‖, whatever `x0` and the preconditioner are.
    weights
        W, zero or more, in any form that F may take. Unless of rank one, it needs a dense F to fit.
        With `Samples`, a vector with a weight for each.
    penalties
        The operators Pₖ, each given as `terms` is. They may have any number of rows.
    x0
        A start, in any form that F may take.
    sketch
        "srht" or an `SRHT` object, to solve a randomly shortened problem.
    device
        None stays where the inputs are; or "cpu", "cuda", "cuda:N". "auto" gives a GPU, if
        there is one, the phases that repay it.
    seed
        Fixes every random choice.
    callback
        Gets a `Progress` after each iteration, and stops the solve by returning True.
    progress
        Shows a progress bar.

    Warns
    -----
    ConvergenceWarning
        If the solver stalls or runs out of iterations, or X may be far from the minimiser.
    DeviceFallbackWarning
        If `device` names a GPU that cannot be used.

    Raises
    ------
    MemoryError
        If no method fits in memory. It says what the leanest one would need.
    Interrupted
        On Ctrl-C: a KeyboardInterrupt that carries the best result so far.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> A, B = np.array([[3, 1], [0, 2]]), np.diag([1, 2])
    >>> X = ttgpu.solve([[A, None], [None, B.T]], np.ones((2, 2))).x.full()
    >>> np.allclose(A @ X + X @ B, 1)
    True
    """
    settings = Settings(method, rtol, maxiter, max_rank, damp, callback, progress)
    srht = checked_sketch(sketch)
    rng = generator(seed)
    given = checked_problem(
        terms, F, x0, device, weights, penalties, settings, is_sketched=srht is not None
    )
    if isinstance(given, Sampled):
        return fit(given, settings, rng)
    if learnt_place(given, damp) is not None:
        given = given.with_own_factors(terms)
    elif srht is None:
        given = given.for_plan(settings)
    with pytorch.no_graph():
        inputs = given.single(0).placed(device, settings.max_rank)
        placement = inputs.placement
        with placement.scope(), contextlib.closing(Watch(settings, placement)) as watch:
            if srht is not None:
                run = sketch_and_solve(inputs, srht, settings, watch, rng)
            else:
                start, problem = inputs.start(settings.max_rank), inputs.problem(0, settings.damp)
                gaussians = Gaussians(problem.place, rng)
                run = planned(
                    problem,
                    settings,
                    gaussians,
                    start,
                    spare=placement.spare,
                    is_repeated=isinstance(terms, Linear),
                )
                run.iterate(watch.observe, settings.maxiter)
            result = finished(run, watch, settings)
    return differentiable(result, run, given, damp)
