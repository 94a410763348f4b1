"""How far a solution is from the best fit and from the minimiser.

With r the residual and Π the projection on the range of L, the first is the gap ‖Πr‖, and the
second is ‖L⁺r‖. An exact inverse gives both. Without one they are bounded by the least gain of L.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

from .._backend.arrays import Array, reshape
from .._backend.random import fixed_noise
from .._backend.scaling import norm, relative
from .._operator.equation import Equation, Residual, RightHandSide
from .._operator.nearby.frame import Frame
from .._operator.nearby.gains import Gains
from .._operator.nearby.inverse import Inverse
from .._tensors.cores import shape_of
from .._tensors.forms import Tensor, as_row, norm_of, stored_entries
from .problem import Problem

_GAP_SLACK = 10  # The bound on the gap holds only if all of it lies in the weakest direction.
_NOISE_SAMPLES = 2**14  # entries; small problems get several samples of their roundoff


class Judge(ABC):
    """`seen` carries a residual into `frame`, where `gap` and `error` measure it."""

    frame: Frame
    is_onto: bool  # Then the gap is the residual.
    sees_kernel = True  # whether `error` counts the part of X in a kernel

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def seen(self, x: Tensor | None, residual: Residual) -> Residual:
        if self.frame.is_trivial:
            return residual
        equation = self.problem.in_frame(self.frame)
        if x is None:
            return equation.zero
        y = self.frame.to_y(x)
        return equation.residual(y) if self.frame.weights_rows else equation.twin(y, residual)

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
    def gap(self, seen: Residual) -> float: ...

    @abstractmethod
    def error(self, x: Tensor, seen: Residual) -> float:
        """An estimate of ‖X − X*‖ / ‖X*‖."""

    def _blurs(self, condition: float) -> bool:
        """Whether a kernel beside singular values of this spread cannot be told from them."""
        return condition**2 * self.problem.place.eps > 1


class ExactJudge(Judge):
    """Applies L⁺ to the residual."""

    def __init__(self, problem: Problem, inverse: Inverse) -> None:
        super().__init__(problem)
        self._inverse, self.frame = inverse, inverse.frame
        self.is_onto = inverse.is_onto or (problem.system.is_square and self.is_blurred)
        self._noise: tuple[float, float] | None = None

    @property
    def has_kernel(self) -> bool:
        return self._inverse.has_kernel or self.frame.drops_kernel

    @property
    def is_blurred(self) -> bool:
        operator = self.problem.operator
        is_forced = self._inverse.is_onto and self.frame.operator.rows == operator.rows
        condition = max(self._inverse.condition, self.frame.condition)
        return self.has_kernel and not is_forced and self._blurs(condition)

    @cached_property
    def fit(self) -> float:
        if self.is_onto:
            return self.problem.rhs.norm
        return self.gap(self.problem.in_frame(self.frame).zero)

    @cached_property
    def sensitivity(self) -> float:
        return self._inverse.sensitivity

    def gap(self, seen: Residual) -> float:
        return norm(self._inverse.coordinates_of(seen))

    def error(self, x: Tensor, seen: Residual) -> float:
        inverse, frame = self._inverse, self.frame
        y, dense = as_row(frame.to_y(x)), as_row(x)
        correction = inverse.preimage(inverse.coordinates_of(seen))
        best = y + correction
        if inverse.has_kernel:
            best = inverse.preimage(inverse.coordinates_of_image(best))
        noise_in_y, noise_in_x = self._noise = self._noise or self._roundoff(best)
        if self.has_kernel:
            distance = norm(inverse.in_x(best) - dense)
        else:
            distance = norm(inverse.in_x(correction))
        if distance < 100 * noise_in_x and _has_low_rank(x):
            # The correction is mostly roundoff, which a train of this rank has no room for.
            in_cores = (norm(correction) + noise_in_y) * frame.amplification(frame.to_y(x))
            return relative(min(in_cores, distance + noise_in_x), norm(dense))
        return relative(distance + noise_in_x, min(norm(dense), norm(inverse.in_x(best))))

    def _roundoff(self, y: Array) -> tuple[float, float]:
        """‖ΔY‖ and ‖ΔX‖ from perturbing L and F by eps, which no refinement can see or remove."""
        inverse, frame, problem = self._inverse, self.frame, self.problem
        equation, place = problem.in_frame(frame), problem.place
        rhs = inverse.coordinates_of(equation.zero)
        if frame.weights_rows and problem.rhs.is_dense:
            rhs = as_row(
                frame.weighted(problem.rhs.tensor * fixed_noise(place, *frame.original.rows))
            )
        image = inverse.coordinates_of_image(y * fixed_noise(place, *y.shape, stream=1))
        levels = place.eps * (abs(rhs) + abs(image))  # of each coordinate of the residual
        level = norm(levels) / math.sqrt(inverse.rank)
        if not inverse.is_onto:
            # Rounding also tilts the range, which lets in the rest of F: the κ² of least squares.
            inside = equation.residual(reshape(y, *frame.operator.columns)).norm
            tilt = frame.roundoff * inverse.condition * math.hypot(inside, problem.outside)
            level += tilt / math.sqrt(math.prod(frame.original.rows))
        elif level * inverse.growth[1] < place.eps**0.6 * norm(y) and not frame.weights_rows:
            return 0.0, 0.0  # Harmless, and the correction is itself a sample of it.
        else:
            # Badly scaled rows have errors of their own sizes, which one level would overstate.
            samples = min(max(_NOISE_SAMPLES // inverse.rank, 1), 4)
            noise = inverse.preimage(levels * fixed_noise(place, samples, inverse.rank, stream=2))
            return norm(noise) / samples**0.5, norm(inverse.in_x(noise)) / samples**0.5
        return level * inverse.growth[0], level * inverse.growth[1]


class BoundingJudge(Judge):
    """Divides ‖r‖ or ‖Lᴴr‖ by estimates of L's singular values."""

    def __init__(self, problem: Problem, frame: Frame, gains: Gains) -> None:
        super().__init__(problem)
        self.frame, self._gains, self.sees_kernel = frame, gains, not frame.operator.is_wide
        self.is_onto = gains.make_onto(frame.operator) or (
            problem.system.is_square and self.is_blurred
        )

    @property
    def has_kernel(self) -> bool:
        return self._gains.has_kernel or self.frame.drops_kernel or self.frame.operator.is_wide

    @property
    def is_blurred(self) -> bool:
        gains = self._gains
        if gains.has_kernel:
            return self._blurs(gains.typical / gains.least)
        return self.frame.drops_kernel and self._blurs(self.frame.condition)

    @cached_property
    def fit(self) -> float:
        if self.is_onto:
            return self.problem.rhs.norm
        image = self.problem.in_frame(self.frame).zero.normal
        return min(image / self._gains.typical, self.problem.rhs.norm)

    @property
    def sensitivity(self) -> float:
        return self.frame.amplification() / math.sqrt(self._gains.least * self._gains.typical)

    def seen(self, x: Tensor | None, residual: Residual) -> Residual:
        if not self.frame.weights_rows or x is None or isinstance(x, list):
            return super().seen(x, residual)
        weighted = self.frame.weighted(reshape(residual.row, *self.frame.original.rows))
        return Equation(self.frame.operator, RightHandSide(weighted)).zero

    def gap(self, seen: Residual) -> float:
        return seen.normal / min(self._gains.typical, _GAP_SLACK * self._gains.least)

    def error(self, x: Tensor, seen: Residual) -> float:
        if self._gains.has_kernel:
            return math.inf  # Nothing tells how far X has gone along the kernel.
        frame, gains = self.frame, self._gains
        # Y may show a lesser gain than was found, except for one term, whose gains are exact.
        may_overrate = self.is_onto and frame.operator.terms > 1
        y, least = frame.to_y(x) if may_overrate or isinstance(x, list) else None, gains.least
        if may_overrate and (size := norm_of(y)):
            least = min(least, (self.problem.in_frame(frame).rhs.norm + seen.norm) / size)
        in_y = seen.norm / least
        if not self.is_onto and seen.norm > self.problem.place.eps**0.5 * self.problem.rhs.norm:
            in_y = min(in_y, seen.normal / least**2)
        return relative(in_y * frame.amplification(y), norm_of(x))


def _has_low_rank(x: Tensor) -> bool:
    return isinstance(x, list) and 4 * stored_entries(x) <= math.prod(shape_of(x))
