"""A system that takes less time to solve than to plan for is solved first, and judged afterwards.

The answer stands only if it is plainly right. Anything else is left to the plan.
"""

import math
from dataclasses import replace

import numpy as np

from .._backend.arrays import is_out_of_core
from .._backend.foreign import is_matrix_free
from .._backend.random import fixed_noise
from .._backend.scaling import headroom, log2
from .._inverses.small import SmallSystem, small_system
from .._methods.compact import may_compact
from .._methods.protocol import Status
from .._operators.kronecker import KroneckerSum
from .._operators.linear import arrays_in, kept_with
from .._tensors.forms import as_cores, as_row, put_tensor
from .._tensors.train import TensorTrain
from .inputs import Inputs
from .messages import converged, on_noise
from .result import Interrupted, Result
from .settings import Settings
from .watch import Watch

PLANNING = 4e-3  # seconds, about what preparing, planning and certifying add to a small solve
_MARGIN = 0.1  # of rtol, which the residual and the error must both be under


def system_for(inputs: Inputs, settings: Settings) -> SmallSystem | None:
    linear, placement = inputs.linear, inputs.placement
    is_plain = not (settings.damp or inputs.penalties or inputs.weights[0]) and inputs.x0 is None
    is_free = settings.method == "auto" and settings.max_rank is None and settings.maxiter != 0
    is_here = placement.iteration.is_host and placement.reduction.is_host
    if not (is_plain and is_free and is_here and isinstance(linear, KroneckerSum)):
        return None

    def build() -> SmallSystem | None:
        is_held = not any(is_matrix_free(a) or is_out_of_core(a) for a in arrays_in(linear))
        if not is_held or linear.input_shape != linear.output_shape:
            return None
        with np.errstate(all="ignore"):
            return small_system(linear.terms, placement.iteration, PLANNING)

    return kept_with(linear, (SmallSystem, placement.iteration), build)


def unplanned(inputs: Inputs, settings: Settings, watch: Watch) -> Result | None:
    if (system := system_for(inputs, settings)) is None:
        return None
    place, shape = inputs.placement.iteration, inputs.linear.input_shape
    rtol = settings.rtol_in(place)
    with np.errstate(all="ignore"):
        rhs = as_row(put_tensor(inputs.rhs[0], place)).reshape(1, *shape)
        x, r, error, growth = _refined(system, rhs, fixed_noise(place, 2, *shape), place.eps)
        whole, normal = map(_length, system.adjoint(np.concatenate([rhs, r])))
        size, residual = _length(rhs), _length(r)
    is_tame = all(abs(log2(each)) < headroom(x) / 2 for each in (size, system.typical))
    is_right = is_tame and residual < _MARGIN * rtol * size and error < _MARGIN * rtol
    if not is_right or may_compact(x, rtol):
        return None
    train = TensorTrain(map(inputs.placement.home.put, as_cores(x)), copy=False)
    result = Result(
        x=train,
        status=Status.CONVERGED,
        message=converged(rtol) + on_noise(growth * system.typical),
        residual_norm=residual,
        normal_residual_norm=normal,
        relative_residual=residual / size,
        relative_normal_residual=normal / whole,
        history=(),
        method="direct",
        device=inputs.placement.home.name,
        placement=watch.places,
        error_estimate=error,
    )
    try:
        watch.record("direct", residual / size, None, None, lambda: TensorTrain(train.cores))
    except KeyboardInterrupt:
        stopped = replace(result, status=Status.INTERRUPTED, history=tuple(watch.history))
        raise Interrupted(stopped) from None
    return replace(result, history=tuple(watch.history))


def _refined(
    system: SmallSystem, rhs: np.ndarray, noise: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """X after one step of refinement, its residual, its error, and the growth of noise in F."""
    solved = system.solve(np.concatenate([rhs, noise[:1]]))
    x, growth = solved[:1], _length(solved[1]) / _length(noise[0])
    image, jittered = system.apply(np.concatenate([x, x * noise[:1]]))
    # No refinement can see or remove what perturbing L and F by eps does to X.
    roundoff = eps * (abs(rhs) + abs(jittered)) * noise[1]
    correction, unseen = system.solve(np.concatenate([rhs - image, roundoff]))
    x = x + correction
    error = (_length(correction) + _length(unseen)) / (_length(x) or math.nan)
    # F may hide a kernel that the noise shows.
    is_regular = eps * growth * system.typical < math.sqrt(eps)
    return x[0], rhs - system.apply(x), error if is_regular else math.inf, growth


def _length(array: np.ndarray) -> float:
    return math.sqrt(np.vdot(array, array).real)
