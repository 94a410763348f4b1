"""The entry points, for one right-hand side and for many."""

from collections.abc import Callable, Iterable
from typing import Any

from .._backend.random import Seed, generator
from .._methods.amen.options import AMEn
from .._methods.lsqr.options import LSQR
from .._operators.linear import Linear
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .._transforms.sketch import SRHT, checked_sketch
from .alignment import check_labels
from .bounded import check_for_bounds, checked_bounds, within_bounds
from .fit import fit
from .inputs import Inputs, check_combination
from .penalties import Penalty, Posed
from .pipeline import Pipeline
from .result import Progress, Result
from .sampled import Sampled, checked_problem
from .settings import Settings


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
    penalties: Iterable[Posed | Penalty] | None = None,
    bounds: tuple[Any, Any] | None = None,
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
        A cap on the ranks of X. In least squares with no `rtol` it is a part of the problem, and
        converged means that no small change within that rank improves X.
    damp
        The weight of ‖X‖, whatever `x0` and the preconditioner are.
    weights
        W, zero or more, in any form that F may take. Unless of rank one, it needs a dense F to fit.
        With `Samples`, a vector with a weight for each.
    penalties
        The operators Pₖ, each given as `terms` is. They may have any number of rows. Or a
        `Penalty`, which may also have a target and weights.
    bounds
        (lower, upper) for a real X that fits in memory as a dense array. Each is None, a number, or
        an array that broadcasts to X. Converged then means that the projected gradient meets rtol.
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
        terms,
        F,
        x0,
        device,
        weights,
        penalties,
        settings,
        is_sketched=srht is not None,
        bounds=bounds,
    )
    if (box := checked_bounds(bounds, given.linear.input_shape)) is not None:
        check_for_bounds(given, settings, damp, is_sketched=srht is not None)
        return within_bounds(given, box, settings, device)
    if isinstance(given, Sampled):
        return fit(given, settings, rng)
    pipeline = Pipeline(settings, rng, device, srht, is_repeated=isinstance(terms, Linear))
    return next(pipeline.results(terms, given, damp))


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
    penalties: Iterable[Posed | Penalty] | None = None,
    x0: Any = None,
    device: str | None = None,
    seed: Seed = None,
) -> list[Result]:
    """`solve` for each right-hand side in `Fs`, with the operator prepared once.

    Factorisations, and LSQR on dense tensors, take the right-hand sides together.

    Parameters
    ----------
    terms
        As for `solve`.
    Fs
        The right-hand sides, each in any form that F may take, except `Samples`.
    method, rtol, maxiter, max_rank, damp, weights, penalties, device, seed
        As for `solve`. They hold for every right-hand side.
    x0
        One start for all, in any form that F may take; or a list with a start or None for each.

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
    starts = {f"x0[{k}]": own for k, own in enumerate(x0)} if isinstance(x0, list) else {"x0": x0}
    check_labels(terms, named, weights, penalties, starts)
    inputs = Inputs.checked(terms, named, x0, device, weights, penalties)
    check_combination(inputs, settings)
    return list(Pipeline(settings, rng, device, is_repeated=True).results(terms, inputs, damp))
