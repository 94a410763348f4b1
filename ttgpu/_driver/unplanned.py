"""A system that takes less time to solve than to plan for is solved first, and judged afterwards.

The answer stands only if it is plainly right. Anything else is left to the plan.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._backend.arrays import is_out_of_core
from .._backend.foreign import is_formed_later, is_matrix_free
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
    is_plain = not (settings.damp or inputs.penalties or any(inputs.weights)) and inputs.x0 is None
    is_free = settings.method == "auto" and settings.max_rank is None and settings.maxiter != 0
    is_here = placement.iteration.is_host and placement.reduction.is_host
    if not (is_plain and is_free and is_here and isinstance(linear, KroneckerSum)):
        return None

    def build() -> SmallSystem | None:
        is_held = not any(
            is_matrix_free(a) or is_formed_later(a) or is_out_of_core(a) for a in arrays_in(linear)
        )
        if not is_held or linear.input_shape != linear.output_shape:
            return None
        with np.errstate(all="ignore"):
            return small_system(linear.terms, placement.iteration, PLANNING)

    return kept_with(linear, (SmallSystem, placement.iteration), build)


class _Solved(NamedTuple):
    x: np.ndarray
    size: float  # ‖F‖
    residual: float
    whole: float  # ‖LᴴF‖
    normal: float
    error: float
    sensitivity: float


def unplanned(inputs: Inputs, settings: Settings, watches: Iterable[Watch]) -> Iterator[Result]:
    """A result for each F, up to the first that needs a plan."""
    if not inputs.rhs or (system := system_for(inputs, settings)) is None:
        return
    place, shape = inputs.placement.iteration, inputs.linear.input_shape
    rtol = settings.rtol_in(place)
    with np.errstate(all="ignore"):
        rhs = np.array([as_row(put_tensor(F, place)).reshape(shape) for F in inputs.rhs])
        found = _refined(system, rhs, fixed_noise(place, 2, *shape), place.eps)
    for solved, watch in zip(found, watches):
        scale = max(abs(log2(solved.size)), abs(log2(system.typical)))
        is_right = solved.residual < _MARGIN * rtol * solved.size and solved.error < _MARGIN * rtol
        if not (scale < headroom(rhs) / 2 and is_right) or may_compact(solved.x, rtol):
            return
        yield _result_of(solved, rtol, watch)


def _result_of(solved: _Solved, rtol: float, watch: Watch) -> Result:
    home = watch.placement.home
    train = TensorTrain(map(home.put, as_cores(solved.x.copy())), copy=False)
    relative, status = solved.residual / solved.size, Status.CONVERGED
    try:
        watch.record("direct", relative, None, None, lambda: TensorTrain(train.cores))
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    result = Result(
        x=train,
        status=status,
        message=converged(rtol) + on_noise(solved.sensitivity),
        residual_norm=solved.residual,
        normal_residual_norm=solved.normal,
        relative_residual=relative,
        relative_normal_residual=solved.normal / solved.whole,
        history=tuple(watch.history),
        method="direct",
        device=home.name,
        placement=watch.places,
        error_estimate=solved.error,
    )
    if status is Status.INTERRUPTED:
        raise Interrupted(result)
    return result


def _refined(system: SmallSystem, rhs: np.ndarray, noise: np.ndarray, eps: float) -> list[_Solved]:
    """For a stack of F, with one step of refinement unless that could gain next to nothing."""
    count, solved = len(rhs), system.solve(np.concatenate([rhs, noise[:1]]))
    x, sensitivity = solved[:count], system.typical * _ratio(solved[-1], noise[0])
    if not eps * sensitivity < math.sqrt(eps):  # F may hide a kernel that the noise shows.
        return []
    residuals = rhs - system.apply(x)
    # A residual that is roundoff grows on its way to X much as noise does.
    errors = [
        sensitivity * max(_ratio(r, own) / system.typical, eps) for r, own in zip(residuals, x)
    ]
    if not all(error < eps**0.75 for error in errors):
        # No refinement can see or remove what perturbing L and F by eps does to X.
        roundoff = eps * (abs(rhs) + abs(system.apply(x * noise[0]))) * noise[1]
        changes = system.solve(np.concatenate([residuals, roundoff]))
        x = x + changes[:count]
        residuals = rhs - system.apply(x)
        errors = [sum(_ratio(change, x[k]) for change in changes[k::count]) for k in range(count)]
    both = np.concatenate([rhs, residuals])
    normals, found = system.adjoint(both), []
    for k, error in enumerate(errors):
        size, residual, whole, normal = map(_length, (*both[k::count], *normals[k::count]))
        found.append(_Solved(x[k], size, residual, whole, normal, error, sensitivity))
    return found


def _ratio(part: np.ndarray, whole: np.ndarray) -> float:
    return _length(part) / (_length(whole) or math.nan)


def _length(array: np.ndarray) -> float:
    return math.sqrt(np.vdot(array, array).real)
