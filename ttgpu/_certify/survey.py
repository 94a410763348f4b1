"""What can be learnt of L's singular values without factorising it, and at what cost."""

import math
from dataclasses import replace
from typing import NamedTuple

from .._backend.arrays import to_host
from .._backend.caching import kept
from .._backend.forecast import seconds
from .._inverses.diagonal import column_scales
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._transforms.balancing import balanced
from .._transforms.prepared import Prepared
from .._transforms.variables import Variables
from .._transforms.whitening import whitened, whitening_seconds
from .cancellation import off_kernel, search_steps, with_cancellation
from .spectrum import Spectrum, spectrum_of

_FIRM_DAMPING = 1e-3  # beside an operator of unit size: what cancellation cannot go below
_AS_LONG = 2  # times the steps of a solve, since noise holds more of the weak directions than F


class Survey(NamedTuple):
    """The variables in which an iterate is judged: balanced only if the system is regular."""

    variables: Variables
    spectrum: Spectrum  # of the operator in them, or of its adjoint if it is wide
    steps: int = 0  # that a search was allowed
    is_off_kernel: bool = False  # Then L has a kernel, which the spectrum leaves out.
    is_falling: bool = False  # The least value still fell as the search went on, maybe to zero.

    @property
    def is_unique(self) -> bool:
        """Whether the minimiser is, in these variables."""
        return not (
            self.spectrum.has_kernel or self.is_off_kernel or self.variables.operator.is_wide
        )

    @property
    def has_full_row_rank(self) -> bool:
        return not self.is_off_kernel and self.spectrum.shows_full_row_rank(self.variables.operator)


@kept
def quick_survey(prepared: Prepared) -> Survey:
    """Mode by mode."""
    if (variables := balanced(prepared)) is not None:
        survey = _survey_in(variables)
        if not survey.spectrum.has_kernel:
            return survey
    survey = _survey_in(whitened(prepared))
    # Rows that depend on each other leave a kernel too, but not one of rank one.
    lacks_rows = prepared.lacks_equations or (prepared.is_square and variables is None)
    if lacks_rows and not survey.variables.drops_kernel:
        return survey._replace(spectrum=replace(survey.spectrum, has_kernel=True))
    return survey


@kept
def full_survey(prepared: Prepared) -> Survey:
    """Also with a search for terms that cancel."""
    survey = quick_survey(prepared)
    if _may_cancel(prepared):
        survey = _searched(prepared, survey, search_steps(survey.variables.operator))
    if survey.spectrum.has_kernel and survey.variables is not whitened(prepared):
        survey = _survey_in(whitened(prepared))
        survey = _searched(prepared, survey, search_steps(survey.variables.operator))
    return survey


def survey_after(prepared: Prepared, steps: int, *, has_least_norm: bool) -> Survey:
    """For an iteration that took so many steps on F. A search that is not given as many can leave a
    kernel unseen. An X that has kept off the kernel is judged by the other singular values."""
    steps, found = _AS_LONG * 2 ** math.ceil(math.log2(steps)), _longer_searches(prepared)
    survey = found.get(False, full_survey(prepared))
    is_open = _may_cancel(prepared) and not prepared.damp and not survey.spectrum.is_settled
    if is_open and steps > max(search_steps(survey.variables.operator), survey.steps):
        longer = _searched(prepared, survey, steps)
        has_fallen = longer.spectrum.least < survey.spectrum.least / 2
        is_falling = has_fallen and not longer.spectrum.is_settled
        found[False] = survey = longer._replace(is_falling=is_falling)

    if not (has_least_norm and survey.spectrum.has_kernel and _is_plainly_scaled(prepared)):
        return survey
    if (known := found.get(True)) is None or not (
        known.spectrum.is_settled or steps <= known.steps
    ):
        spectrum = off_kernel(prepared.operator, steps)
        found[True] = known = Survey(
            Variables(prepared.operator), spectrum, steps, is_off_kernel=True
        )
    return known


@kept
def _longer_searches(prepared: Prepared) -> dict[bool, Survey]:
    """By whether they keep off the kernel."""
    return {}


@kept
def _is_plainly_scaled(prepared: Prepared) -> bool:
    """Otherwise a search in the user's variables takes small singular values for more kernel."""
    place = prepared.operator.place
    scales = to_host(column_scales(prepared, Variables(prepared.operator)))
    spread = scales.max() / scales[scales > 0].min(initial=math.inf)
    return not place.is_single and 0 < spread < place.eps**-0.5


def _searched(prepared: Prepared, survey: Survey, steps: int) -> Survey:
    variables = survey.variables
    if not steps or not survey.is_unique:
        return survey
    scales = column_scales(prepared, variables)
    return Survey(variables, with_cancellation(survey.spectrum, variables, scales, steps), steps)


def may_feign_kernel(prepared: Prepared) -> bool:
    """Whether rows differ so much in size, as under a boundary penalty, that the small ones look
    like a kernel. An LU scales them, and can tell."""
    diagonals = (abs(kind.diagonal) for mode in prepared.operator.modes for kind in mode.kinds)
    sizes = (diagonal[diagonal > 0] for diagonal in diagonals if prepared.is_square)
    root = prepared.operator.place.eps**0.5
    return any(len(own) and own.min() < root * own.max() for own in sizes)


def quick_seconds(prepared: Prepared) -> float:
    return 0.0 if quick_survey in prepared.memo else _by_modes_seconds(prepared.operator)


def full_seconds(prepared: Prepared) -> float:
    """At most."""
    operator = prepared.operator
    steps = search_steps(operator) if _may_cancel(prepared) else 0
    search = steps and steps * (Normal(operator).seconds + seconds(operator.place, 20))
    return 0.0 if full_survey in prepared.memo else quick_seconds(prepared) + search


def _by_modes_seconds(operator: Operator) -> float:
    host, total = operator.place.host(), 0.0
    for mode in operator.modes:
        if mode.stays_as_it_is:
            total += seconds(host, 20_000, entries=3000 * mode.entries)
        else:
            total += whitening_seconds(Operator([mode])) * min(operator.terms, 2)
    return total


def _survey_in(variables: Variables) -> Survey:
    operator = variables.operator
    return Survey(variables, spectrum_of(operator.H if operator.is_wide else operator))


def _may_cancel(prepared: Prepared) -> bool:
    reduction = prepared.reduced.reduction
    are_apart = reduction.operator.terms == 1 or reduction.has_independent_terms
    may_mix = not are_apart or bool(prepared.objective.penalties)
    return prepared.operator.is_weighted or (may_mix and prepared.damp <= _FIRM_DAMPING)
