"""How far a solution is from the best fit and from the minimiser.

With r the residual and Π the projection on the range of L, the first is ‖Πr‖, and the second is
‖L⁺r‖. An exact inverse gives both. Without one they are bounded by L's least singular value.
"""

import math
from abc import ABC, abstractmethod
from weakref import WeakKeyDictionary

from .._backend.arrays import Array, reshape
from .._backend.caching import cached_property
from .._backend.dense.cg import Map
from .._backend.forecast import bounded
from .._backend.scaling import norm, relative, shifted
from .._inverses.inverse import Factorisation, Inverse
from .._inverses.solved import InDouble
from .._problem.equation import Equation
from .._problem.problem import Problem
from .._problem.residual import LARGEST_DENSE, Residual, TwinResidual
from .._problem.rhs import RightHandSide
from .._tensors.cores import shape_of
from .._tensors.forms import Tensor, as_row, distance, norm_of, stored_entries
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared, in_double_precision
from .._transforms.rank import is_blurred, is_clear, is_negligible
from .._transforms.whitening import whitened
from .condition import ConditionEstimate, estimate_after
from .perturbation import Perturbation
from .spectrum import Spectrum

_FIT_SLACK = 10  # The bound on ‖Πr‖ is reached only if all of it lies in the weakest direction.
_BLIND = (
    10  # A condition estimate that overrates the least singular value by this factor is worthless.
)
_GUESS_SLACK = 30  # by which a residual may grow more than noise does


class Estimator(ABC):
    """`seen` carries a residual into `preconditioner`, where `fit_error` and `error` measure it."""

    preconditioner: Preconditioner
    has_full_row_rank: bool  # Then the error in the fit is the residual.
    is_entrywise = False  # whether the small entries of X are as accurate as the large
    sees_kernel = True  # whether `error` counts the part of X in a kernel
    is_settled = True  # whether a search for weak directions, if any, has run to its end

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def seen(self, x: Tensor | None, residual: Residual) -> Residual:
        if self.preconditioner.is_trivial:
            return residual
        equation = self.problem.preconditioned(self.preconditioner)
        if x is None:
            return equation.zero
        if self.preconditioner.weights_rows:
            return equation.residual(self.preconditioner.to_y(x))
        return TwinResidual(equation.zero, residual, self.preconditioner)

    @property
    @abstractmethod
    def has_kernel(self) -> bool:
        """Whether the minimiser is not unique."""

    @property
    @abstractmethod
    def is_blurred(self) -> bool:
        """Whether what is taken for the kernel may be singular values lost in roundoff."""

    @property
    @abstractmethod
    def fit(self) -> float:
        """‖ΠF‖, roughly."""

    @property
    @abstractmethod
    def sensitivity(self) -> float:
        """By what factor random noise in F grows on its way to X."""

    @abstractmethod
    def fit_error(self, seen: Residual) -> float: ...

    @abstractmethod
    def error(self, x: Tensor, seen: Residual) -> float:
        """An estimate of ‖X − X*‖ / ‖X*‖."""

    @property
    def solve_normal(self) -> Map | None:
        """With LᴴL in the user's units, if there is an inverse that does that."""
        return None

    def knowing(self, least: float) -> "Estimator":
        """With a singular value of L that has turned up since."""
        return self

    def after(self, steps: int, *, has_least_norm: bool) -> "Estimator":
        """For the X of an iteration on dense tensors that has taken so many steps."""
        return self

    @abstractmethod
    def in_double(self, problem: Problem) -> "Estimator | None":
        """For the problem that this one's is the rounding of. None unless L is so well-conditioned
        that single precision has seen all of it."""

    @cached_property
    def is_kernel_confirmed(self) -> bool:
        """Single precision cannot tell a kernel from singular values that the data still hold. So
        the rank is found again, in double precision and from the user's factors."""
        try:
            return self.problem.place.is_single and self._has_its_rank_in(
                in_double_precision(self.problem.prepared)
            )
        except MemoryError:
            return False

    @abstractmethod
    def _has_its_rank_in(self, double: Prepared) -> bool: ...

    def _blurs(self, condition: float) -> bool:
        return is_blurred(condition, self.problem.place.eps) and not self.is_kernel_confirmed


class ExactEstimator(Estimator):
    """Applies L⁺ to the residual."""

    def __init__(
        self, problem: Problem, factorisation: Factorisation, inverse: Inverse, rtol: float = 0.0
    ) -> None:
        """A bound that is well within `rtol` spares it a solve, if that takes any time."""
        super().__init__(problem)
        self._enough = min(rtol / _FIT_SLACK**2, problem.place.eps**0.6) * inverse.is_dear
        self._known: WeakKeyDictionary[Residual, Array] = WeakKeyDictionary()
        self._corrections: WeakKeyDictionary[Residual, Array] = WeakKeyDictionary()
        self._factorisation = factorisation
        self._inverse = inverse
        self.preconditioner, self.is_entrywise = inverse.preconditioner, inverse.is_entrywise
        self.has_full_row_rank = inverse.has_full_row_rank or (
            problem.prepared.is_square and self.is_blurred
        )
        self._noise: tuple[float, float] | None = None

    @property
    def has_kernel(self) -> bool:
        return _nullity(self._inverse) > 0

    @property
    def is_blurred(self) -> bool:
        operator = self.problem.operator
        is_forced = (
            self._inverse.has_full_row_rank and self.preconditioner.operator.rows == operator.rows
        )
        condition = max(self._inverse.condition, self.preconditioner.condition)
        return self.has_kernel and not is_forced and self._blurs(condition)

    @cached_property
    def fit(self) -> float:
        if self.has_full_row_rank:
            return self.problem.rhs.norm
        return self.fit_error(self.seen(None, self.problem.equation.zero))

    @cached_property
    def sensitivity(self) -> float:
        return self._inverse.sensitivity

    def fit_error(self, seen: Residual) -> float:
        inverse = self._inverse
        if (
            bound := inverse.correction_bound(seen) / inverse.gain
        ) <= self._enough * self.problem.rhs.norm:
            return bound
        return inverse.length(self._coordinates(seen))

    @property
    def solve_normal(self) -> Map | None:
        inverse, exponent = self._inverse, -2 * self.problem.prepared.exponent
        if not inverse.reads_gradient or self.has_kernel:
            return None
        return lambda rows: shifted(inverse.solve_normal(rows), exponent)

    def _coordinates(self, seen: Residual) -> Array:
        if seen not in self._known:
            self._known[seen] = self._inverse.coordinates_of(seen)
        return self._known[seen]

    def correction(self, seen: Residual) -> Array:
        """L⁺r, in the variables of the inverse."""
        if seen not in self._corrections:
            self._corrections[seen] = self._inverse.preimage(self._coordinates(seen))
        return self._corrections[seen]

    def error(self, x: Tensor, seen: Residual) -> float:
        """‖L⁺r‖, plus the part of X in the kernel and the perturbation by roundoff."""
        inverse, preconditioner, dense = self._inverse, self.preconditioner, as_row(x)
        guess = inverse.error_from_roundoff(seen.norm, dense)
        if is_negligible(_GUESS_SLACK * guess, self.problem.place.eps):
            return guess  # It is not worth a solve.
        if (bound := relative(self._bound(seen), norm(dense))) <= self._enough:
            return bound
        y = dense if preconditioner.is_trivial else as_row(preconditioner.to_y(x))
        correction = self.correction(seen)
        best = y + correction
        if inverse.nullity:
            in_kernel = best - inverse.preimage(inverse.coordinates_of_image(best))
            # The second pass takes out the roundoff of the first, which a squared L magnifies.
            best = best - in_kernel + inverse.preimage(inverse.coordinates_of_image(in_kernel))
        if self._noise is None:
            self._noise = Perturbation(self.problem, inverse).of(best, norm(dense), seen.norm)
        noise_in_y, noise_in_x = self._noise
        apart = norm(inverse.in_x(best) - dense if self.has_kernel else inverse.in_x(correction))
        if (
            not is_clear(apart, noise_in_x)
            and _has_low_rank(x)
            and not self.problem.place.is_single
        ):
            # The correction is mostly roundoff, which a train of this rank has no room for.
            in_cores = (norm(correction) + noise_in_y) * preconditioner.amplification(
                preconditioner.to_y(x)
            )
            return relative(min(in_cores, apart + noise_in_x), norm(dense))
        return relative(apart + noise_in_x, min(norm(dense), norm(inverse.in_x(best))))

    def in_double(self, problem: Problem) -> Estimator | None:
        if self.has_kernel:
            return None
        return ExactEstimator(
            problem, self._factorisation, InDouble(self._inverse, problem.operator)
        )

    def _bound(self, seen: Residual) -> float:
        """On ‖X − X*‖, with no solve. Lᴴr knows nothing of what a reduction has set aside."""
        problem, gain = self.problem, self._inverse.gain
        roundoff = problem.place.eps * max(*problem.prepared.roundoffs, 1.0)
        outside = problem.outside / math.sqrt(bounded(problem.prepared.reduced.given.equations))
        return self._inverse.correction_bound(seen) + roundoff * gain * (
            problem.rhs.norm + gain * outside
        )

    def _has_its_rank_in(self, double: Prepared) -> bool:
        inverse = self._factorisation.inverse(double)
        return inverse is not None and _nullity(inverse) == _nullity(self._inverse)


class BoundingEstimator(Estimator):
    """Divides ‖r‖ or ‖Lᴴr‖ by estimates of L's singular values."""

    def __init__(self, problem: Problem, estimate: ConditionEstimate) -> None:
        super().__init__(problem)
        self._estimate = estimate
        self.preconditioner = estimate.preconditioner
        self._spectrum = estimate.spectrum
        self.sees_kernel = not (
            self.preconditioner.operator.is_wide or estimate.is_off_kernel or estimate.is_falling
        )
        self.is_settled = estimate.spectrum.is_settled or not estimate.steps
        self.has_full_row_rank = estimate.has_full_row_rank or (
            problem.prepared.is_square and self.is_blurred
        )

    @property
    def has_kernel(self) -> bool:
        return not self._estimate.is_unique or self.preconditioner.drops_kernel

    @property
    def is_blurred(self) -> bool:
        spectrum = self._spectrum
        if spectrum.has_kernel:
            return self._blurs(spectrum.typical / spectrum.least)
        return self.preconditioner.drops_kernel and self._blurs(self.preconditioner.condition)

    @cached_property
    def fit(self) -> float:
        if self.has_full_row_rank:
            return self.problem.rhs.norm
        image = self.problem.preconditioned(self.preconditioner).zero.normal
        return min(image / self._spectrum.typical, self.problem.rhs.norm)

    def knowing(self, least: float) -> Estimator:
        known = self._spectrum
        if known.has_kernel or _BLIND * least * self.preconditioner.amplification() >= known.least:
            return self
        # The condition estimate has missed it, so nothing tells how many more lie below.
        blurred = Spectrum(known.typical, self.problem.place.eps * known.typical, has_kernel=True)
        return BoundingEstimator(self.problem, ConditionEstimate(self.preconditioner, blurred))

    def in_double(self, problem: Problem) -> Estimator | None:
        spectrum, estimate = self._spectrum, self._estimate
        roundoff = self.preconditioner.roundoff * spectrum.typical
        if self.has_kernel or estimate.is_falling or not is_clear(spectrum.least, roundoff):
            return None
        variables = self.preconditioner.for_operator(problem.operator)
        return BoundingEstimator(problem, estimate._replace(preconditioner=variables))

    def _has_its_rank_in(self, double: Prepared) -> bool:
        columns = self.preconditioner.operator.columns
        return not self._spectrum.has_kernel and whitened(double).operator.columns == columns

    @property
    def sensitivity(self) -> float:
        return self.preconditioner.amplification() / math.sqrt(
            self._spectrum.least * self._spectrum.typical
        )

    def seen(self, x: Tensor | None, residual: Residual) -> Residual:
        if not self.preconditioner.weights_rows or x is None or isinstance(x, list):
            return super().seen(x, residual)
        weighted = self.preconditioner.weighted(
            reshape(residual.row, *self.preconditioner.original.rows)
        )
        return Equation(self.preconditioner.operator, RightHandSide(weighted)).zero

    def fit_error(self, seen: Residual) -> float:
        return seen.normal / min(self._spectrum.typical, _FIT_SLACK * self._spectrum.least)

    def error(self, x: Tensor, seen: Residual) -> float:
        if self._spectrum.has_kernel:
            return math.inf  # Nothing tells how far X has gone along the kernel.
        preconditioner, spectrum = self.preconditioner, self._spectrum
        # Y may show a lesser singular value than was found, unless there is only one term.
        may_overrate = preconditioner.operator.terms > 1 and (
            self.has_full_row_rank or isinstance(x, list)
        )
        y = preconditioner.to_y(x) if may_overrate or isinstance(x, list) else None
        least = spectrum.least
        if may_overrate and (size := norm_of(y)):
            least = min(
                least, (self.problem.preconditioned(preconditioner).rhs.norm + seen.norm) / size
            )
        in_y = seen.norm / least
        # Lᴴr bounds it better where there is a misfit, but keeps only half the digits.
        has_misfit = seen.norm > math.sqrt(self.problem.place.eps) * self.problem.rhs.norm
        if has_misfit and not self.has_full_row_rank:
            in_y = min(in_y, seen.normal / least**2)
        # The roundoff of a reduction lets in the rest of F, of which Lᴴr knows nothing. With many
        # modes that moves only the few directions that a train has.
        if preconditioner.operator.unknowns <= LARGEST_DENSE:
            rows = bounded(self.problem.prepared.reduced.given.equations)
            tilt = (
                preconditioner.roundoff * spectrum.typical * self.problem.outside / math.sqrt(rows)
            )
            in_y += tilt / least**2
        in_kernel = (
            distance(x, preconditioner.to_x(preconditioner.to_y(x)))
            if preconditioner.drops_kernel
            else 0
        )
        return relative(in_y * preconditioner.amplification(y) + in_kernel, norm_of(x))


class SearchingEstimator(BoundingEstimator):
    """With the condition estimate of L itself, which can be taken further."""

    def after(self, steps: int, *, has_least_norm: bool) -> Estimator:
        estimate = estimate_after(self.problem.prepared, steps, has_least_norm=has_least_norm)
        return self if estimate is self._estimate else BoundingEstimator(self.problem, estimate)


def bounded_by(problem: Problem, least: float, *, has_kernel: bool = False) -> Estimator:
    """For a square system whose least singular value a method has seen."""
    spectrum = Spectrum(max(problem.operator.typical_value, least), least, has_kernel)
    return BoundingEstimator(problem, ConditionEstimate(Preconditioner(problem.operator), spectrum))


def _nullity(inverse: Inverse) -> int:
    preconditioner = inverse.preconditioner
    return inverse.nullity + preconditioner.original.unknowns - preconditioner.operator.unknowns


def _has_low_rank(x: Tensor) -> bool:
    return isinstance(x, list) and 4 * stored_entries(x) <= math.prod(shape_of(x))
