"""The solve within bounds, for a real X that is held densely."""

import contextlib
import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.arrays import as_array, densified, reshape, to_host
from .._backend.foreign import pytorch
from .._backend.place import HOST, Place
from .._certify.criteria import tolerated_error, wanted_error
from .._methods.bounded.steps import BoundedIterate, Box, bounded_steps
from .._methods.protocol import Status
from .._problem.problem import Problem
from .._tensors.cores import is_capped
from .._tensors.forms import as_row
from .._tensors.train import TensorTrain
from .flat import Flat
from .gradients import learnt_place
from .inputs import Inputs
from .result import ConvergenceWarning, Result
from .sampled import Sampled
from .settings import Settings
from .steps import followed
from .watch import Norms, Watch

_METHOD, _MOST_STEPS = "active-set", 500


def checked_bounds(bounds: Any, shape: tuple[int, ...]) -> list[np.ndarray] | None:
    """On the host, and broadcast to X. None if there is no bound."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper). Each is None, a number or an array."
        )
    pair = []
    for k, (bound, nothing) in enumerate(zip(bounds, (-math.inf, math.inf))):
        if pytorch.has_graph(bound):
            raise ValueError("A solve within bounds has no gradient. Detach bounds first.")
        array = densified(to_host(as_array(nothing if bound is None else bound, f"bounds[{k}]")))
        if np.iscomplexobj(array) or np.isnan(array).any() or np.any(array == -nothing):
            raise ValueError(f"bounds[{k}] must be real, and hold neither NaN nor {-nothing}.")
        if len(array.shape) > len(shape) or any(
            a not in (1, b) for a, b in zip(array.shape[::-1], shape[::-1])
        ):
            raise ValueError(
                f"bounds[{k}] has shape {array.shape}, which does not broadcast to X's {shape}."
            )
        pair.append(array.astype(float))
    if (are_crossed := pair[0] > pair[1]).any():
        where = tuple(
            np.argwhere(
                are_crossed.reshape((1,) * (len(shape) - are_crossed.ndim) + are_crossed.shape)
            )[0].tolist()
        )
        raise ValueError(f"bounds are crossed: the lower is above the upper at X{list(where)}.")
    if not any(np.isfinite(bound).any() for bound in pair):
        return None
    HOST.require(20 * math.prod(shape), "With bounds, X is held densely, which", "Leave bounds off")
    return [np.broadcast_to(bound, shape) for bound in pair]


def check_for_bounds(
    given: Inputs | Sampled, settings: Settings, damp: Any, *, is_sketched: bool
) -> None:
    if given.placement.home.is_complex:
        raise ValueError("bounds need a real X, but this problem is complex.")
    if (
        settings.method != "auto"
        or is_sketched
        or is_capped(given.linear.input_shape, settings.max_rank)
    ):
        raise ValueError(
            "bounds have a method of their own, on a dense X. Leave method, sketch and max_rank "
            "off."
        )
    if isinstance(given, Inputs) and learnt_place(given, damp):
        raise ValueError("A solve within bounds has no gradient. Detach its inputs first.")


def within_bounds(
    given: Inputs | Sampled, bounds: list[np.ndarray], settings: Settings, device: str | None
) -> Result:
    shape = given.linear.input_shape
    inputs = (
        Flat.of(given).inputs(slice(None))
        if isinstance(given, Sampled)
        else given.single(0).placed(device, None)
    )
    # No certificate would tell whether single precision was enough.
    home = inputs.placement.home
    inputs, rtol = replace(inputs, placement=inputs.placement.as_double()), settings.rtol_in(home)
    with inputs.placement.scope(), contextlib.closing(Watch(settings, inputs.placement)) as watch:
        problem = Problem(
            inputs.prepared(settings.damp), inputs.tensor(0), inputs.targets, is_bounded=True
        )
        rows = (problem.place.put(np.reshape(own, (1, -1))) for own in _inward(bounds, home))
        box, [x0] = Box(*map(problem.row_from_user, rows)), inputs.starts_within(None)
        start = x0 and problem.row_from_user(as_row(x0))
        share = problem.varying_share if settings.rtol is None else 1.0
        steps = bounded_steps(problem, box, start, rtol, share * wanted_error(rtol))

        def solution(iterate: BoundedIterate) -> TensorTrain:
            return problem.train_for_user(reshape(iterate.r.x, *shape))

        def ends(iterate: BoundedIterate) -> Status | None:
            residual = problem.relative_residual(iterate.r.norm)
            x = functools.partial(solution, iterate)
            if watch.record(_METHOD, residual, iterate.shortfall, None, x):
                return Status.STOPPED
            return Status.MAXITER if len(watch.history) == limit else None

        first, limit = next(steps), _MOST_STEPS if settings.maxiter is None else settings.maxiter
        last, status = followed(steps, ends) if limit else (first, Status.MAXITER)
        last, status = last or first, status or Status.STALLED
        is_doubtful = last.error > tolerated_error(rtol)
        is_final = status is Status.STALLED or not (is_doubtful or status is Status.INTERRUPTED)
        if last.shortfall <= rtol and is_final:
            status = Status.CONVERGED
        misfit, *penalties = problem.norms_of_parts(last.r, is_unreduced=False)
        norms = Norms(
            problem.residual_in_user_units(last.r.norm),
            problem.relative_residual(last.r.norm),
            misfit,
            tuple(penalties),
            problem.normal_in_user_units(last.projected),
            last.shortfall,
        )
        warning = (
            ConvergenceWarning if rtol and (is_doubtful or status is not Status.CONVERGED) else None
        )
        return watch.result(
            solution(last),
            status,
            _message(status, last, rtol, is_doubtful),
            norms,
            last.error,
            warning,
        )


def _inward(bounds: list[np.ndarray], place: Place) -> list[np.ndarray]:
    """Rounded to the precision so that X stays within them, unless they then cross."""
    with np.errstate(over="ignore"):
        lower, upper = (own.astype(place.precision) for own in bounds)
    inner = (
        np.where(lower < bounds[0], np.nextafter(lower, np.inf), lower),
        np.where(upper > bounds[1], np.nextafter(upper, -np.inf), upper),
    )
    return [np.where(inner[0] <= inner[1], new, old) for new, old in zip(inner, (lower, upper))]


def _message(status: Status, last: BoundedIterate, rtol: float, is_doubtful: bool) -> str:
    where = f"at a relative projected gradient of {last.shortfall:.2g}, "
    where += f"short of rtol={rtol:g}" if last.shortfall > rtol else "before X was confirmed"
    match status:
        case Status.CONVERGED:
            doubt = (
                " But the problem is singular or ill-conditioned on the entries that are off their "
                "bounds, and X may be far from the minimiser. Regularise with damp."
            )
            return f"Converged to rtol={rtol:g} within the bounds.{doubt * is_doubtful}"
        case Status.MAXITER:
            return f"Ran out of iterations {where}. Raise maxiter or rtol."
        case Status.STALLED:
            return f"Stalled {where}. Raise rtol, or regularise with damp."
        case _:
            return f"Was {status.value} {where}."
