"""Condition estimates: what L's singular values are without factorising it, and at what cost."""

import math
from dataclasses import replace
from typing import NamedTuple

from .._backend.arrays import to_host
from .._backend.caching import cached
from .._backend.forecast import seconds
from .._inverses.diagonal import column_scales
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._transforms.balancing import balanced
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.whitening import whitened, whitening_seconds
from .cancellation import cancels_in_some_modes, off_kernel, search_steps, with_cancellation
from .spectrum import Spectrum, spectrum_of

_FIRM_DAMPING = 1e-3  # beside an operator of unit size: what cancellation cannot go below
_AS_LONG = 2  # times the steps of a solve, since noise holds more of the weak directions than F


class ConditionEstimate(NamedTuple):
    """The variables in which an iterate is judged: balanced only if the system is regular."""

    preconditioner: Preconditioner
    spectrum: Spectrum  # of the operator in them, or of its adjoint if it is wide
    steps: int = 0  # that a search was allowed
    is_off_kernel: bool = False  # Then L has a kernel, which the spectrum leaves out.
    is_falling: bool = False  # The least value still fell as the search went on, maybe to zero.

    @property
    def is_unique(self) -> bool:
        """Whether the minimiser is, in these variables."""
        return not (
            self.spectrum.has_kernel or self.is_off_kernel or self.preconditioner.operator.is_wide
        )

    @property
    def has_full_row_rank(self) -> bool:
        return not self.is_off_kernel and self.spectrum.shows_full_row_rank(
            self.preconditioner.operator
        )


@cached
def quick_estimate(prepared: Prepared) -> ConditionEstimate:
    """Mode by mode."""
    if (preconditioner := balanced(prepared)) is not None:
        estimate = _estimate_in(preconditioner)
        if not estimate.spectrum.has_kernel:
            return estimate
    estimate = _estimate_in(whitened(prepared))
    # Rows that depend on each other leave a kernel too, but not one of rank one.
    lacks_rows = prepared.lacks_equations or (prepared.is_square and preconditioner is None)
    if lacks_rows and not estimate.preconditioner.drops_kernel:
        return estimate._replace(spectrum=replace(estimate.spectrum, has_kernel=True))
    return estimate


@cached
def full_estimate(prepared: Prepared) -> ConditionEstimate:
    """Also with a search for terms that cancel."""
    estimate = quick_estimate(prepared)
    if _may_cancel(prepared):
        estimate = _searched(prepared, estimate, search_steps(estimate.preconditioner.operator))
    if estimate.spectrum.has_kernel and estimate.preconditioner is not whitened(prepared):
        estimate = _estimate_in(whitened(prepared))
        estimate = _searched(prepared, estimate, search_steps(estimate.preconditioner.operator))
    return estimate


def estimate_after(prepared: Prepared, steps: int, *, has_least_norm: bool) -> ConditionEstimate:
    """For an iteration that took so many steps on F. A search that is not given as many can leave a
    kernel unseen. An X that has kept off the kernel is judged by the other singular values."""
    steps, found = _AS_LONG * 2 ** math.ceil(math.log2(steps)), _longer_searches(prepared)
    estimate = found.get(False, full_estimate(prepared))
    is_open = _may_cancel(prepared) and not prepared.damp and not estimate.spectrum.is_settled
    if is_open and steps > max(search_steps(estimate.preconditioner.operator), estimate.steps):
        longer = _searched(prepared, estimate, steps)
        has_fallen = longer.spectrum.least < estimate.spectrum.least / 2
        is_falling = has_fallen and not longer.spectrum.is_settled
        found[False] = estimate = longer._replace(is_falling=is_falling)

    if not (has_least_norm and estimate.spectrum.has_kernel and _is_plainly_scaled(prepared)):
        return estimate
    if (known := found.get(True)) is None or not (
        known.spectrum.is_settled or steps <= known.steps
    ):
        spectrum = off_kernel(prepared.operator, steps)
        found[True] = known = ConditionEstimate(
            Preconditioner(prepared.operator), spectrum, steps, is_off_kernel=True
        )
    return known


@cached
def _longer_searches(prepared: Prepared) -> dict[bool, ConditionEstimate]:
    """By whether they keep off the kernel."""
    return {}


@cached
def _is_plainly_scaled(prepared: Prepared) -> bool:
    """Otherwise a search in the user's variables takes small singular values for more kernel."""
    place = prepared.operator.place
    scales = to_host(column_scales(prepared, Preconditioner(prepared.operator)))
    spread = scales.max() / scales[scales > 0].min(initial=math.inf)
    return not place.is_single and 0 < spread < place.eps**-0.5


def _searched(prepared: Prepared, estimate: ConditionEstimate, steps: int) -> ConditionEstimate:
    preconditioner = estimate.preconditioner
    if not estimate.is_unique:
        return estimate
    if not steps:
        has_kernel = cancels_in_some_modes(preconditioner.operator)
        return estimate._replace(spectrum=replace(estimate.spectrum, has_kernel=has_kernel))
    scales = column_scales(prepared, preconditioner)
    return ConditionEstimate(
        preconditioner, with_cancellation(estimate.spectrum, preconditioner, scales, steps), steps
    )


def may_feign_kernel(prepared: Prepared) -> bool:
    """Whether rows differ so much in size, as under a boundary penalty, that the small ones look
    like a kernel. An LU scales them, and can tell."""
    diagonals = (abs(kind.diagonal) for mode in prepared.operator.modes for kind in mode.kinds)
    sizes = (diagonal[diagonal > 0] for diagonal in diagonals if prepared.is_square)
    root = prepared.operator.place.eps**0.5
    return any(len(own) and own.min() < root * own.max() for own in sizes)


def quick_seconds(prepared: Prepared) -> float:
    return 0.0 if quick_estimate in prepared.cache else _by_modes_seconds(prepared.operator)


def full_seconds(prepared: Prepared) -> float:
    """At most."""
    operator = prepared.operator
    steps = search_steps(operator) if _may_cancel(prepared) else 0
    search = steps and steps * (Normal(operator).seconds + seconds(operator.place, 20))
    return 0.0 if full_estimate in prepared.cache else quick_seconds(prepared) + search


def _by_modes_seconds(operator: Operator) -> float:
    host, total = operator.place.host(), 0.0
    for j, modes in enumerate(zip(*(part.modes for part in operator.parts))):
        if any(mode.stays_as_it_is for mode in modes):
            total += seconds(host, 20_000, entries=3000 * sum(mode.entries for mode in modes))
        else:
            total += whitening_seconds(operator, [j])
    return total * min(operator.terms, 2)  # sweeps


def _estimate_in(preconditioner: Preconditioner) -> ConditionEstimate:
    operator = preconditioner.operator
    return ConditionEstimate(
        preconditioner, spectrum_of(operator.H if operator.is_wide else operator)
    )


def _may_cancel(prepared: Prepared) -> bool:
    reduction = prepared.reduced.reduction
    are_apart = reduction.operator.terms == 1 or reduction.has_independent_terms
    may_mix = not are_apart or bool(prepared.objective.penalties)
    return prepared.operator.is_weighted or (may_mix and prepared.damp <= _FIRM_DAMPING)
