"""What can be learnt of L's singular values without factorising it, and at what cost."""

from typing import NamedTuple

from .._backend.forecast import seconds
from .._operators.operator import Operator
from .._transforms.balancing import balanced
from .._transforms.prepared import Prepared, kept
from .._transforms.variables import Variables
from .._transforms.whitening import whitened, whitening_seconds
from .cancellation import search_steps, with_cancellation
from .spectrum import Spectrum, spectrum_of

_FIRM_DAMPING = 1e-3  # beside an operator of unit size: what cancellation cannot go below


class Survey(NamedTuple):
    """The variables in which an iterate is judged: balanced only if the system is regular."""

    variables: Variables
    spectrum: Spectrum  # of the operator in them, or of its adjoint if it is wide

    @property
    def is_unique(self) -> bool:
        """Whether the minimiser is, in these variables."""
        return not self.spectrum.has_kernel and not self.variables.operator.is_wide

    @property
    def has_full_row_rank(self) -> bool:
        return self.spectrum.shows_full_row_rank(self.variables.operator)


@kept
def quick_survey(prepared: Prepared) -> Survey:
    """Mode by mode."""
    if (variables := balanced(prepared)) is not None:
        survey = _survey_in(variables)
        if not survey.spectrum.has_kernel:
            return survey
    return _survey_in(whitened(prepared))


@kept
def full_survey(prepared: Prepared) -> Survey:
    """Also with a search for terms that cancel."""
    survey = quick_survey(prepared)
    if not _may_cancel(prepared):
        return survey
    variables, spectrum = survey.variables, with_cancellation(survey.spectrum, survey.variables)
    if spectrum.has_kernel and variables is not whitened(prepared):
        variables, spectrum = _survey_in(whitened(prepared))
        spectrum = with_cancellation(spectrum, variables)
    return Survey(variables, spectrum)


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
    search = steps and steps * (operator.normal_seconds + seconds(operator.place, 20))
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
