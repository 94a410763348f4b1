"""A solution that PyTorch can differentiate, by one more solve.

X is the root of ρ(X) = Lᴴ W (F − L X) + Σ Pᴴ V (T − P X) − damp² X, or of F − L X for a square
system. So with N = −∂ρ/∂X, the gradient G of a loss in X becomes the gradient N⁻ᴴ G in ρ. PyTorch
records how ρ depends on the inputs, at fixed X, and does the rest.
"""

import math
from dataclasses import replace
from typing import Any

from .._backend.api import warn
from .._backend.arrays import Array, real, reshape
from .._backend.dense.cg import conjugate_gradients
from .._backend.foreign import pytorch
from .._backend.place import Place
from .._backend.random import Gaussians
from .._backend.scaling import norm
from .._inverses.diagonal import jacobi
from .._methods.protocol import Goal, Status
from .._operators.linear import arrays_in, image_of, operator_in
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._problem.problem import Problem
from .._tensors.cores import added
from .._tensors.forms import Tensor, arrays_of, as_cores, put_tensor, shifted_tensor
from .._tensors.probes import Probes
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker, train_of
from .._transforms.prepared import Prepared, Reduced, prepare
from .inputs import Inputs
from .methods import solution
from .result import ConvergenceWarning, Result
from .run import Run
from .settings import default_rtol
from .weights import Weights

_LARGEST_DENSE = 2**22  # entries of an X that is returned at full rank
_SPARE_RANK = 16
_MOST_STEPS = 16_000


def learnt_place(inputs: Inputs, damp: Any) -> Place | None:
    """Where the inputs that require a gradient are, if there are any."""
    arrays = [damp, *arrays_in(inputs.linear), *(a for rhs in inputs.rhs for a in arrays_of(rhs))]
    arrays += [a for penalty in inputs.penalties for a in penalty.arrays]
    every = [*inputs.weights, *(penalty.weights for penalty in inputs.penalties)]
    arrays += [a for weights in every if weights for a in arrays_of(weights.given)]
    learnt = next(filter(pytorch.has_graph, arrays), None)
    if learnt is None:
        return None
    return replace(Place.of(learnt), precision=inputs.placement.home.precision)


def differentiable(result: Result, run: Run, inputs: Inputs, damp: Any) -> Result:
    """`result`, with an x in PyTorch's graph if any input is."""
    if (place := learnt_place(inputs, damp)) is None:
        return result
    with place.scope():
        return _in_graph(result, run, inputs, damp, place)


def _in_graph(result: Result, run: Run, inputs: Inputs, damp: Any, place: Place) -> Result:
    cores = train_of(result.x) if isinstance(result.x, Tucker) else result.x.cores
    x = TensorTrain(put_tensor(cores, place), copy=False)
    is_dense = (
        math.prod(x.shape) <= _LARGEST_DENSE
        or run.problem.rhs.is_dense
        or not isinstance(inputs.rhs[0], list)
    )
    is_square = run.problem.prepared.is_square and not pytorch.has_graph(damp)
    root = _root(inputs, x, damp, place, is_square=is_square, is_dense=is_dense)
    probes = None if is_dense else Probes(x.shape, 2 * max(x.ranks) + _SPARE_RANK, place)

    def pullback(gradients: list[Array]) -> list[Array]:
        _check_differentiable(result, run)
        gradient = gradients[0] if probes is None else probes.recovered(gradients)
        with inputs.placement.scope():
            z = _adjoint_solution(put_tensor(gradient, run.problem.place), run, inputs, is_square)
        z = TensorTrain(put_tensor(as_cores(z), place), copy=False)
        if is_dense:
            return [z.full()]
        return pytorch.gradient_of(lambda cores: real(z.dot(TensorTrain(cores))), root)

    shapes = [x.shape] if probes is None else probes.shapes
    changes = pytorch.zeros_in_graph(shapes, arrays_of(root), pullback)
    if probes is None:
        cores = as_cores(x.full() + changes[0])
    else:
        cores = added(x.cores, probes.around(list(changes)))
    changed: dict[str, Any] = {"x": TensorTrain(cores, copy=False), "device": place.name}
    return Result(**vars(result) | changed)  # `replace` would compute the deferred norms.


def _root(
    inputs: Inputs, x: TensorTrain, damp: Any, place: Place, *, is_square: bool, is_dense: bool
) -> Tensor:
    """ρ, as a dense array or a train, up to a constant."""

    def tensor(value: Tensor, dense: bool) -> Any:
        value = put_tensor(value, place)
        if not isinstance(value, list):
            return value
        return TensorTrain(value, copy=False).full() if dense else TensorTrain(value, copy=False)

    def image(linear: Any, value: Any, dense: bool) -> Any:
        value = value.cores if isinstance(value, TensorTrain) else value
        return tensor(image_of(linear, value, place), dense)

    def gradient(linear: Any, rhs: Tensor | None, weights: Weights | None) -> Any:
        """Of one part of the objective."""
        given = [t for t in (rhs, weights and weights.given) if t is not None]
        has_dense_rows = not all(isinstance(t, list) for t in given) or (is_dense and not given)
        residual = -image(linear, tensor(x.cores, has_dense_rows), has_dense_rows)
        if rhs is not None:
            rhs = tensor(rhs, has_dense_rows)
            if weights is not None and has_dense_rows:
                rhs = place.xp.where(place.xp.isfinite(rhs), rhs, 0)  # under zero weights
            residual = rhs + residual
        if weights is not None:
            residual = residual * tensor(weights.given, has_dense_rows)
        return image(linear.H, residual, is_dense)

    whole = tensor(x.cores, is_dense)
    if is_square and not any(map(pytorch.has_graph, arrays_in(inputs.linear))):
        root = tensor(inputs.rhs[0], is_dense)
    elif is_square:
        root = tensor(inputs.rhs[0], is_dense) - image(inputs.linear, whole, is_dense)
    else:
        root = gradient(inputs.linear, inputs.rhs[0], inputs.weights[0]) - whole * damp**2
        for penalty in inputs.penalties:
            root = root + gradient(penalty.linear, penalty.target, penalty.weights)
    return root.cores if isinstance(root, TensorTrain) else root


def _check_differentiable(result: Result, run: Run) -> None:
    if not run.is_unique:
        raise RuntimeError(
            "The solution has no gradient, since the minimiser is not unique. Set damp, or add a "
            "penalty."
        )
    if result.status in (Status.RANK_LIMIT, Status.SKETCHED) or run.best.is_stationary:
        raise RuntimeError(
            "Only a minimiser has a gradient, and a rank limit or a sketch has kept x from it. "
            "Raise max_rank or rtol, or drop the sketch."
        )
    if not result.converged:
        warn("The gradient is inexact, since the solve has not converged.", ConvergenceWarning)


def _adjoint_solution(gradient: Tensor, run: Run, inputs: Inputs, is_square: bool) -> Tensor:
    prepared = run.problem.prepared
    if is_square:
        return _solved(operator_in(inputs.linear, run.problem.place).H, gradient, run)
    if prepared.operator.is_weighted:
        z = _by_conjugate_gradients(prepared, gradient, run)
    else:
        z = _solved(Normal(prepared.operator).operator, gradient, run)
    return shifted_tensor(z, -2 * prepared.exponent)


def _solved(operator: Operator, rhs: Tensor, like: Run) -> Tensor:
    problem = Problem(prepare(Reduced(operator)), rhs)
    rtol = like.criterion.rtol or default_rtol(problem.place)
    run = solution(problem, Goal(rtol, None, Gaussians(problem.place, 0)))
    if run.status is not Status.CONVERGED:
        _warn_of_adjoint(problem.relative_residual(run.best.residual))
    return problem.train_for_user(run.best.tensor).cores


def _by_conjugate_gradients(prepared: Prepared, gradient: Array, run: Run) -> Array:
    """On the normal equations of general weights, which have no terms."""
    preconditioner, scales = jacobi(prepared).preconditioner, jacobi(prepared).scales
    normal = Normal(preconditioner.operator).apply
    rhs = reshape(preconditioner.adjoint_to_y(gradient), 1, -1)
    goal = max(run.criterion.rtol / 100, 100 * run.problem.place.eps) * norm(rhs)
    steps = conjugate_gradients(normal, lambda r: scales**2 * r, 0 * rhs, rhs)
    y = next(s.x for k, s in enumerate(steps) if norm(s.residual) <= goal or k == _MOST_STEPS)
    if (left_over := norm(rhs - normal(y))) > 100 * goal:
        _warn_of_adjoint(left_over / norm(rhs))
    return preconditioner.to_x(reshape(y, *preconditioner.operator.columns))


def _warn_of_adjoint(residual: float) -> None:
    warn(
        f"The gradient may be inexact: its adjoint solve stopped at a relative residual of "
        f"{residual:.2g}. Regularise with damp, or use double precision.",
        ConvergenceWarning,
    )
