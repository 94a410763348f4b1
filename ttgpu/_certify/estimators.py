"""How far a solution is from the best fit and from the minimiser.

With r the residual and Π the projection on the range of L, the first is ‖Πr‖, and the second is
‖L⁺r‖. An exact inverse gives both. Without one they are bounded by L's least singular value.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from .._backend.arrays import Array, reshape
from .._backend.caching import cached_property
from .._backend.random import fixed_noise
from .._backend.scaling import norm, relative
from .._inverses.inverse import Inverse
from .._problem.equation import Equation, Residual, RightHandSide
from .._problem.problem import Problem
from .._tensors.cores import shape_of
from .._tensors.forms import Tensor, as_row, distance, norm_of, stored_entries
from .._transforms.variables import Variables
from .spectrum import Spectrum

_FIT_SLACK = 10  # The bound on ‖Πr‖ is reached only if all of it lies in the weakest direction.
_BLIND = 10  # A survey that overrates the least singular value by this factor is worthless.
_NOISE_SAMPLES = 2**14  # entries; small problems get several samples of their roundoff


class Seen(NamedTuple):
    """A residual in an estimator's variables."""

    r: Residual
    coordinates: Array | None = None  # by an exact inverse


class Estimator(ABC):
    """`seen` carries a residual into `variables`, where `fit_error` and `error` measure it."""

    variables: Variables
    has_full_row_rank: bool  # Then the error in the fit is the residual.
    sees_kernel = True  # whether `error` counts the part of X in a kernel

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def seen(self, x: Tensor | None, residual: Residual) -> Seen: ...

    def _carried(self, x: Tensor | None, residual: Residual) -> Residual:
        if self.variables.is_trivial:
            return residual
        equation = self.problem.in_variables(self.variables)
        if x is None:
            return equation.zero
        y = functools.partial(self.variables.to_y, x)
        return equation.residual(y()) if self.variables.weights_rows else equation.twin(y, residual)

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
    def fit_error(self, seen: Seen) -> float: ...

    @abstractmethod
    def error(self, x: Tensor, seen: Seen) -> float:
        """An estimate of ‖X − X*‖ / ‖X*‖."""

    def knowing(self, least: float) -> "Estimator":
        """With a singular value of L that has turned up since."""
        return self

    def _blurs(self, condition: float) -> bool:
        """Whether a kernel beside singular values of this spread cannot be told from them."""
        return condition**2 * self.problem.place.eps > 1


class ExactEstimator(Estimator):
    """Applies L⁺ to the residual."""

    def __init__(self, problem: Problem, inverse: Inverse) -> None:
        super().__init__(problem)
        self._inverse, self.variables = inverse, inverse.variables
        self.has_full_row_rank = inverse.has_full_row_rank or (
            problem.prepared.is_square and self.is_blurred
        )
        self._noise: tuple[float, float] | None = None

    @property
    def has_kernel(self) -> bool:
        return self._inverse.has_kernel or self.variables.drops_kernel

    @property
    def is_blurred(self) -> bool:
        operator = self.problem.operator
        is_forced = (
            self._inverse.has_full_row_rank and self.variables.operator.rows == operator.rows
        )
        condition = max(self._inverse.condition, self.variables.condition)
        return self.has_kernel and not is_forced and self._blurs(condition)

    @cached_property
    def fit(self) -> float:
        if self.has_full_row_rank:
            return self.problem.rhs.norm
        return self.fit_error(self.seen(None, self.problem.equation.zero))

    @cached_property
    def sensitivity(self) -> float:
        return self._inverse.sensitivity

    def seen(self, x: Tensor | None, residual: Residual) -> Seen:
        carried = self._carried(x, residual)
        return Seen(carried, self._inverse.coordinates_of(carried))

    def fit_error(self, seen: Seen) -> float:
        return self._inverse.length(seen.coordinates)

    def error(self, x: Tensor, seen: Seen) -> float:
        inverse, variables = self._inverse, self.variables
        dense = as_row(x)
        if (error := inverse.error_from_roundoff(seen.r.norm, dense)) < self.problem.place.eps**0.7:
            return error  # Too small to be worth a solve.
        y = dense if variables.is_trivial else as_row(variables.to_y(x))
        correction = inverse.preimage(seen.coordinates)
        best = y + correction
        if inverse.has_kernel:
            best = inverse.preimage(inverse.coordinates_of_image(best))
        noise_in_y, noise_in_x = self._noise = self._noise or self._roundoff(best, seen)
        if self.has_kernel:
            apart = norm(inverse.in_x(best) - dense)
        else:
            apart = norm(inverse.in_x(correction))
        if apart < 100 * noise_in_x and _has_low_rank(x):
            # The correction is mostly roundoff, which a train of this rank has no room for.
            in_cores = (norm(correction) + noise_in_y) * variables.amplification(variables.to_y(x))
            return relative(min(in_cores, apart + noise_in_x), norm(dense))
        return relative(apart + noise_in_x, min(norm(dense), norm(inverse.in_x(best))))

    def _roundoff(self, y: Array, seen: Seen) -> tuple[float, float]:
        """‖ΔY‖ and ‖ΔX‖ from perturbing L and F by eps, which no refinement can see or remove."""
        inverse, variables, problem = self._inverse, self.variables, self.problem
        equation, place, size = problem.in_variables(variables), problem.place, norm(y)
        level = place.eps * (equation.rhs.norm + variables.operator.typical_value * size)
        level /= math.sqrt(inverse.rank)  # of each coordinate of the residual
        if not inverse.has_full_row_rank:
            # That level overstates badly scaled columns, so it stands only where it is harmless.
            if level * inverse.growth[0] > place.eps**0.75 * size:
                image = inverse.length(self._image_of_rounding(y))
                level = place.eps * (self.fit + image) / math.sqrt(inverse.rank)
            # Rounding also tilts the range, which lets in the rest of F: the κ² of least squares.
            inside = max(seen.r.norm**2 - self.fit_error(seen) ** 2, 0) ** 0.5
            tilt = variables.roundoff * inverse.condition * math.hypot(inside, problem.outside)
            level += tilt / math.sqrt(variables.original.equations)
            return level * inverse.growth[0], level * inverse.growth[1]
        if level * inverse.growth[1] < place.eps**0.6 * size and not variables.weights_rows:
            return 0.0, 0.0  # Harmless, and the correction is itself a sample of it.
        # Badly scaled rows have errors of their own sizes, which one level would overstate.
        rhs = inverse.coordinates_of(equation.zero)
        if variables.weights_rows and problem.rhs.is_dense:
            jitter = fixed_noise(place, *variables.original.rows)
            rhs = as_row(variables.weighted(problem.rhs.tensor * jitter))
        image = self._image_of_rounding(y)
        samples = min(max(_NOISE_SAMPLES // inverse.rank, 1), 4)
        draws = fixed_noise(place, samples, inverse.rank, stream=2)
        noise = inverse.preimage(place.eps * (abs(rhs) + abs(image)) * draws)
        return norm(noise) / samples**0.5, norm(inverse.in_x(noise)) / samples**0.5

    def _image_of_rounding(self, y: Array) -> Array:
        jitter = fixed_noise(self.problem.place, *y.shape, stream=1)
        return self._inverse.coordinates_of_image(y * jitter)


class BoundingEstimator(Estimator):
    """Divides ‖r‖ or ‖Lᴴr‖ by estimates of L's singular values."""

    def __init__(self, problem: Problem, variables: Variables, spectrum: Spectrum) -> None:
        super().__init__(problem)
        self.variables, self._spectrum, self.sees_kernel = (
            variables,
            spectrum,
            not variables.operator.is_wide,
        )
        self.has_full_row_rank = spectrum.shows_full_row_rank(variables.operator) or (
            problem.prepared.is_square and self.is_blurred
        )

    @property
    def has_kernel(self) -> bool:
        return (
            self._spectrum.has_kernel
            or self.variables.drops_kernel
            or self.variables.operator.is_wide
        )

    @property
    def is_blurred(self) -> bool:
        spectrum = self._spectrum
        if spectrum.has_kernel:
            return self._blurs(spectrum.typical / spectrum.least)
        return self.variables.drops_kernel and self._blurs(self.variables.condition)

    @cached_property
    def fit(self) -> float:
        if self.has_full_row_rank:
            return self.problem.rhs.norm
        image = self.problem.in_variables(self.variables).zero.normal
        return min(image / self._spectrum.typical, self.problem.rhs.norm)

    def knowing(self, least: float) -> Estimator:
        known = self._spectrum
        if known.has_kernel or _BLIND * least * self.variables.amplification() >= known.least:
            return self
        # The survey has missed it, so nothing tells how many more lie below.
        blurred = Spectrum(known.typical, self.problem.place.eps * known.typical, has_kernel=True)
        return BoundingEstimator(self.problem, self.variables, blurred)

    @property
    def sensitivity(self) -> float:
        return self.variables.amplification() / math.sqrt(
            self._spectrum.least * self._spectrum.typical
        )

    def seen(self, x: Tensor | None, residual: Residual) -> Seen:
        if not self.variables.weights_rows or x is None or isinstance(x, list):
            return Seen(self._carried(x, residual))
        weighted = self.variables.weighted(reshape(residual.row, *self.variables.original.rows))
        return Seen(Equation(self.variables.operator, RightHandSide(weighted)).zero)

    def fit_error(self, seen: Seen) -> float:
        return seen.r.normal / min(self._spectrum.typical, _FIT_SLACK * self._spectrum.least)

    def error(self, x: Tensor, seen: Seen) -> float:
        if self._spectrum.has_kernel:
            return math.inf  # Nothing tells how far X has gone along the kernel.
        variables, spectrum = self.variables, self._spectrum
        # Y may show a lesser singular value than was found, unless there is only one term.
        may_overrate = self.has_full_row_rank and variables.operator.terms > 1
        y, least = (
            variables.to_y(x) if may_overrate or isinstance(x, list) else None,
            spectrum.least,
        )
        if may_overrate and (size := norm_of(y)):
            least = min(least, (self.problem.in_variables(variables).rhs.norm + seen.r.norm) / size)
        in_y = seen.r.norm / least
        if (
            not self.has_full_row_rank
            and seen.r.norm > self.problem.place.eps**0.5 * self.problem.rhs.norm
        ):
            in_y = min(in_y, seen.r.normal / least**2)
        in_kernel = distance(x, variables.to_x(variables.to_y(x))) if variables.drops_kernel else 0
        return relative(in_y * variables.amplification(y) + in_kernel, norm_of(x))


def bounded_by(problem: Problem, least: float, *, has_kernel: bool = False) -> Estimator:
    """For a square system whose least singular value a method has seen."""
    spectrum = Spectrum(max(problem.operator.typical_value, least), least, has_kernel)
    return BoundingEstimator(problem, Variables(problem.operator), spectrum)


def _has_low_rank(x: Tensor) -> bool:
    return isinstance(x, list) and 4 * stored_entries(x) <= math.prod(shape_of(x))
