"""What the roundoff in L and F does to a solution, which no refinement can see or remove.

To first order (Wedin, 1973), ΔY = L⁺(ΔF − ΔL Y) + (LᴴL)⁻¹ ΔLᴴ r. The second term is the tilt: the
range of L turns, and lets in some of the misfit.
"""

import math

from .._backend.arrays import Array
from .._backend.forecast import bounded
from .._backend.random import fixed_noise
from .._backend.scaling import norm, relative
from .._inverses.inverse import Inverse
from .._operators.costs import product_entries
from .._problem.problem import Problem
from .._tensors.forms import padded_along
from .._transforms.rank import Roundoff, is_clear, is_negligible

_NOISE_SAMPLES = 2**14  # entries; small problems get several samples of their roundoff
_LOST = 0.1  # of a direction


class Perturbation:
    def __init__(self, problem: Problem, inverse: Inverse) -> None:
        self._problem, self._inverse, self._place = problem, inverse, problem.place
        self._operator = inverse.preconditioner.operator
        self._rhs = problem.preconditioned(inverse.preconditioner).rhs
        self._roundoff = Roundoff(problem.prepared, inverse.preconditioner)

    def of(self, y: Array, size: float, residual: float) -> tuple[float, float]:
        """‖ΔY‖ and ‖ΔX‖, where `size` is ‖X‖. One level of noise in all entries overstates badly
        scaled rows and columns, so it stands only where it is harmless."""
        inverse, operator, place = self._inverse, self._operator, self._place
        (in_y, in_x), root = inverse.growth, math.sqrt(inverse.rank)
        misfit = math.hypot(0.0 if inverse.has_full_row_rank else residual, self._problem.outside)
        image, condition = inverse.sizes_in(y)
        level = place.eps * (self._rhs.norm + image) / root
        tilt = place.eps * condition * misfit / bounded(operator.equations) ** 0.5
        growth = max(relative(in_y, norm(y)), relative(in_x, size))
        is_harmless = is_negligible(
            (level + tilt) * self._roundoff.amplification * growth, place.eps
        )
        if is_harmless and inverse.has_full_row_rank and not inverse.preconditioner.weights_rows:
            return 0.0, 0.0  # The correction is itself a sample of it.
        if is_harmless or not place.has_room(4 * product_entries(operator) * place.itemsize):
            level += tilt * self._roundoff.amplification / root
        elif misfit and self._is_beyond_first_order:
            level *= root  # All of the noise may lie in the weakest direction.
        else:
            return self._sampled(y, has_misfit=misfit > 0)
        return level * in_y, level * in_x

    @property
    def _is_beyond_first_order(self) -> bool:
        """Whether the least singular value is a damping so near L's roundoff that the inverse has
        lost it."""
        damp, roundoff = self._problem.prepared.damp, self._place.eps * self._operator.typical_value
        is_least = 2 * damp * self._inverse.growth[1] > 1
        return is_least and not is_clear(damp, roundoff) and self._inverse.defect > _LOST

    def _sampled(self, y: Array, *, has_misfit: bool) -> tuple[float, float]:
        """By solving for noise that has the roundoff of each entry."""
        inverse, operator, roundoff = self._inverse, self._operator, self._roundoff
        samples = min(max(_NOISE_SAMPLES // operator.equations, 1), 4)
        draws = fixed_noise(self._place, samples, operator.equations, stream=2)
        change = (roundoff.of_rhs(self._problem.rhs.row) + roundoff.of_image(y)) * draws
        coordinates = inverse.coordinates_of_rows(change)
        if has_misfit:
            # The roundoff in r can dwarf the true misfit, but lies mostly in the range of L.
            r = self._rhs.row - operator.apply_dense(y)
            r = r - operator.apply_dense(inverse.preimage(inverse.coordinates_of_rows(r)))
            # What is left of Lᴴr shows the tilt that the factorisation has added.
            draws = fixed_noise(self._place, samples, operator.unknowns, stream=1)
            gradient = self._tilt(r) * draws + operator.H.apply_dense(r)
            coordinates = coordinates + inverse.coordinates_of_gradient(gradient)
        noise = inverse.preimage(coordinates) / samples**0.5
        return norm(noise, strict=False), norm(inverse.in_x(noise), strict=False)

    def _tilt(self, r: Array) -> Array:
        """The size of each entry of ΔLᴴ r, with the part of F that the reduction has set aside."""
        problem, tilt = self._problem, self._roundoff.of_gradient(r)
        if not problem.outside:
            return tilt
        data = problem.prepared.reduced
        each = problem.outside / math.sqrt(bounded(data.given.equations))
        rows = self._place.ones(1, problem.operator.parts[0].equations) * each
        return tilt + self._roundoff.of_gradient(padded_along(rows, 1, problem.operator.equations))
