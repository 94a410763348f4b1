"""When a solution is good enough, and which of two is the better."""

import math
from dataclasses import dataclass

from .._backend.scaling import relative
from .._problem.problem import Problem
from .._problem.residual import LARGEST_DENSE
from .._tensors.forms import stored_entries
from .certificate import Certificate

_WORRYING_ERROR = 3e-3  # An estimate may be a few times too low, and 1% must never pass unsaid.
_ROUNDOFF = 10  # times that of one product: the least distance from the best fit that is asked for
_MARGIN = 4  # by which an estimate may be too low
_LASTING = 10  # times the distance from the best fit: a residual that cannot vanish
_RESIDUAL_TIE = 1e3  # times eps: residuals closer than this say nothing about which X is better


def tolerated_error(rtol: float) -> float:
    """The relative error of X above which a result warns."""
    return max(_WORRYING_ERROR, 30 * rtol)


def wanted_error(rtol: float) -> float:
    """The relative error of X that the methods aim at."""
    return min(tolerated_error(rtol), 1e3 * rtol)


def default_scale(problem: Problem, fit: float, residual: float, fit_error: float) -> float:
    """What the default rtol is a share of: the least of the fit, F less its mean, and a residual
    that cannot vanish."""
    misfit = math.hypot(residual, problem.outside)
    return min(fit, problem.variation or fit, misfit if misfit > _LASTING * fit_error else fit)


@dataclass(frozen=True)
class BestFit:
    """A solution has converged if its fit is within rtol‖F‖ of the best fit. The methods aim
    further: at rtol times the best fit itself, which may be a tiny part of F, and at an accurate X.
    """

    rtol: float

    def shortfall(self, found: Certificate) -> float:
        """By what factor a solution misses the tolerance."""
        if found.problem.is_trivial or found.residual == 0:
            return 0.0
        if found.x is None or not self.rtol:
            return math.inf
        if not self._fits(found):
            return relative(found.fit_error, self._tolerance(found, found.best_fit))
        if not found.estimator.has_kernel:
            return found.error / min(wanted_error(self.rtol), self._tolerated(found))
        # No iteration removes the part of X in a kernel.
        may_improve = found.evidence.has_least_norm and found.error < math.inf
        return max(found.error / self._tolerated(found), 1.0) if may_improve else 1.0

    def is_converged(self, found: Certificate) -> bool:
        fits = self.shortfall(found) <= 1 or (
            self.rtol > 0 and found.fit_error <= self._allowed(found)
        )
        return fits and self._is_certain(found)

    def is_doubtful(self, found: Certificate) -> bool:
        """Whether X may be far from the minimiser."""
        if found.problem.is_trivial:
            return False
        is_arbitrary = not (found.estimator.sees_kernel or found.evidence.has_least_norm)
        return (is_arbitrary and found.x is not None) or found.error > tolerated_error(self.rtol)

    def is_lacking(self, found: Certificate) -> bool:
        """Whether a safer way is worth trying: X is nearly doubtful, or a kernel may be hidden."""
        may_hide = not (found.problem.prepared.is_square or found.evidence.has_least_norm)
        if self.is_doubtful(found) or (may_hide and not found.estimator.is_settled):
            return True
        limit = max(wanted_error(self.rtol), tolerated_error(self.rtol) / _MARGIN)
        return not found.is_stationary and found.error > limit

    def is_better(self, new: Certificate, old: Certificate) -> bool:
        if new.sweep is not None and new.sweep.is_descent:
            return True
        if new.evidence.is_exact and self.shortfall(new) <= 1 and not old.evidence.is_exact:
            return True
        is_clear = new.residual < old.least_residual / 2 - self.rtol * new.problem.rhs.norm
        if is_clear and not self.is_beyond_precision(new):
            return True
        may_both_fit = abs(new.residual - old.residual) <= self.rtol * new.problem.rhs.norm
        if self.rtol and old.x is not None and may_both_fit and self._fits(new):
            if not self._fits(old) or (new.evidence.has_least_norm and new.estimator.has_kernel):
                return True
            is_smaller = stored_entries(new.tensor) < stored_entries(old.tensor)
            return new.error <= (
                max(2 * old.error, wanted_error(self.rtol)) if is_smaller else old.error
            )
        if self.is_beyond_precision(new) and self.is_beyond_precision(old):
            # Their residuals are noise, and so is whatever the larger holds beyond the smaller.
            smaller, larger = sorted((new, old), key=lambda found: stored_entries(found.tensor))
            is_compact = 2 * stored_entries(smaller.tensor) < stored_entries(larger.tensor)
            if is_compact and smaller.error <= max(2 * larger.error, wanted_error(self.rtol)):
                return smaller is new
        if not _are_tied(new, old):
            return new.residual < old.residual or (self.is_accurate(new) and not self._fits(old))
        return new.fit_error < old.fit_error if self.rtol else new.normal < old.normal

    def is_beyond_precision(self, found: Certificate) -> bool:
        """Whether X has reached the floor that roundoff sets, and rtol lies well below that."""
        allowed = self.rtol * found.problem.rhs.norm
        is_below = 0 < allowed < found.residual and found.is_at_roundoff
        return is_below and allowed < found.roundoff / 10

    def is_accurate(self, found: Certificate) -> bool:
        """With states of very different sizes, roundoff can leave an exact X a large residual."""
        return found.evidence.is_exact and found.error <= wanted_error(self.rtol)

    def _is_certain(self, found: Certificate) -> bool:
        return not found.uncertainty or found.uncertainty <= self._allowed(found)

    def _allowed(self, found: Certificate) -> float:
        return self.rtol * math.hypot(found.problem.rhs.norm, found.problem.outside)

    def _fits(self, found: Certificate) -> bool:
        """The best fit is at least what X has fitted, which usually settles it for less work."""
        least = self._tolerance(found, found.fitted)
        if found.residual <= least or found.fit_error <= least:
            return True
        return found.fit_error <= self._tolerance(found, found.best_fit)

    def _tolerance(self, found: Certificate, fit: float) -> float:
        """The distance from a best fit of this size that the methods aim at."""
        return self.rtol * fit

    def _tolerated(self, found: Certificate) -> float:
        """The error of X at which the methods may stop, at the latest."""
        return tolerated_error(self.rtol)


class DefaultFit(BestFit):
    """Where the user has given no rtol. The answer then depends neither on the origin of F nor on
    how much of it is in reach, and a cap on the rank is a part of the problem."""

    def shortfall(self, found: Certificate) -> float:
        return 0.0 if found.is_stationary else super().shortfall(found)

    def is_converged(self, found: Certificate) -> bool:
        if found.is_stationary:
            return True
        if found.evidence.is_exact and not super().is_converged(found):
            return self._is_held_by_roundoff(found)
        return super().is_converged(found) and not (
            found.is_held_by_rank and self.is_doubtful(found)
        )

    def is_doubtful(self, found: Certificate) -> bool:
        return not found.is_stationary and super().is_doubtful(found)

    def is_lacking(self, found: Certificate) -> bool:
        """Or the part beside an offset may be far off, of an X that could be held densely."""
        is_dense = found.problem.operator.unknowns <= LARGEST_DENSE and not found.is_stationary
        if found.evidence.is_exact and found.problem.place.is_single and self.shortfall(found) > 1:
            return True
        # A factorisation aims at nothing, so its error can lie just under any limit.
        tolerated = self._tolerated(found) / (_MARGIN if found.evidence.is_exact else 1)
        return super().is_lacking(found) or (is_dense and found.error > tolerated)

    def _is_held_by_roundoff(self, found: Certificate) -> bool:
        """Whether X is accurate, and its fit as near as the roundoff of heavy rows lets it be."""
        scale = min(found.best_fit, found.problem.variation or math.inf)
        apart = max(found.fit_error, found.uncertainty)
        return self.is_accurate(found) and apart <= _WORRYING_ERROR / 10 * scale

    def _allowed(self, found: Certificate) -> float:
        """Beside an offset, or in many modes, a useless X may well be within rtol‖F‖."""
        of_whole = super()._allowed(found)
        if found.is_held_by_rank:
            return of_whole
        scale = min(found.best_fit, found.problem.variation or math.inf)
        return min(of_whole, max(math.sqrt(self.rtol) * scale, _ROUNDOFF * found.roundoff))

    def _tolerance(self, found: Certificate, fit: float) -> float:
        # Noise has no low rank, so only a dense X can follow it.
        left = math.inf if isinstance(found.tensor, list) else found.fit_error
        scale = default_scale(found.problem, fit, found.residual, left)
        return min(self.rtol * fit, max(self.rtol * scale, _ROUNDOFF * found.roundoff))

    def _tolerated(self, found: Certificate) -> float:
        floor = 2 * found.problem.place.eps
        return max(found.problem.varying_share * tolerated_error(self.rtol), floor)


class PapersRule(BestFit):
    """The stopping rule of Algorithm 1: ‖r‖ ≤ rtol‖F‖ or ‖Lᴴr‖ ≤ rtol‖LᴴF‖."""

    def shortfall(self, found: Certificate) -> float:
        reached = found.problem.relative_residual(found.residual)
        if reached > self.rtol:
            reached = min(reached, found.problem.relative_normal(found.normal))
        return relative(reached, self.rtol)

    def is_converged(self, found: Certificate) -> bool:
        return self.shortfall(found) <= 1 and self._is_certain(found)

    def is_better(self, new: Certificate, old: Certificate) -> bool:
        if _are_tied(new, old):
            return new.normal < old.normal
        return new.residual < old.residual or self.shortfall(new) <= 1


class ResidualOnly(BestFit):
    """For a system that is solved on the way to another."""

    def shortfall(self, found: Certificate) -> float:
        return relative(found.residual, self.rtol * found.problem.rhs.norm)

    def is_converged(self, found: Certificate) -> bool:
        return self.shortfall(found) <= 1

    def is_doubtful(self, found: Certificate) -> bool:
        return False

    is_lacking = is_doubtful

    def is_better(self, new: Certificate, old: Certificate) -> bool:
        return new.residual < old.residual


def _are_tied(new: Certificate, old: Certificate) -> bool:
    return abs(new.residual - old.residual) <= _RESIDUAL_TIE * old.problem.place.eps * old.residual
