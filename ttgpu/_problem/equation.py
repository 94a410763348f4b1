"""L(X) ≈ F in one set of variables, and its residuals."""

import itertools
import math

from .._backend.arrays import Array, adjoint, copied, reshape
from .._backend.caching import cached_property
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._operators.operator import Operator
from .._tensors.cores import Cores, interfaces, ranks_of, tall
from .._tensors.forms import Tensor, as_row
from .._tensors.sums import assembled
from .residual import Residual, residual_of, residual_of_zero
from .rhs import RightHandSide

QUICK = 1e7  # multiplications, for which ‖Lᴴr‖ is not worth putting off
_ABOVE_ROUNDOFF = 100
_CHEAP, _CHEAP_ON_DEVICE = 16, 48  # ranks of LᴴF, up to which a probe saves nothing


class Equation:
    def __init__(
        self, operator: Operator, rhs: RightHandSide, zero: Residual | None = None
    ) -> None:
        self.operator, self.rhs = operator, rhs
        self.zero = zero or residual_of_zero(operator, rhs)
        self._latest = self.zero

    @property
    def image(self) -> Array:
        """LᴴF, as a row."""
        return self.zero.gradient

    @cached_property
    def is_trivial(self) -> bool:
        """Whether LᴴF is zero. One random entry of it usually shows that it is not."""
        place = self.operator.place
        if self.operator.parts[1:] and not any(part.norm for part in self.rhs.parts[1:]):
            return Equation(
                self.operator.parts[0], self.rhs.parts[0], self.zero.parts[0]
            ).is_trivial
        cheap = _CHEAP if place.is_host else _CHEAP_ON_DEVICE
        if not self.rhs.is_dense and self.operator.rank * max(ranks_of(self.rhs.tensor)) > cheap:
            image = assembled(self.operator.apply_train(self._probe))
            found = list(interfaces(image, self.rhs.cores))
            steps = (b.exponent - a.exponent for a, b in itertools.pairwise(found))
            if norm(found[-1].matrix) and min(steps) > math.log2(place.eps) / 2:  # None cancels.
                return False
        # A tall problem will need LᴴF itself.
        is_tall = self.operator.equations > self.operator.unknowns or self.operator.is_weighted
        if self.rhs.is_dense and not is_tall and self.zero.normal_work > QUICK:
            rest = self.rhs.tensor
            for core in assembled(self.operator.apply_train(self._probe)):
                rest = adjoint(tall(core)) @ reshape(rest, core.shape[0] * core.shape[1], -1)
            size = self.rhs.norm * math.sqrt(self.operator.terms * self.operator.unknowns)
            if norm(rest) > _ABOVE_ROUNDOFF * place.eps * size:
                return False
        return self.zero.normal == 0

    def copy_rhs(self) -> None:
        """For whatever may read F after the solve has returned."""
        for rhs, zero in zip(self.rhs.parts, self.zero.parts):
            if rhs.is_borrowed:
                rhs.tensor, rhs.is_borrowed = copied(rhs.tensor), False
                zero.row = rhs.row = as_row(rhs.tensor)

    @property
    def _probe(self) -> Cores:
        place, columns = self.operator.place, self.operator.columns
        return [fixed_noise(place, 1, m, 1, stream=j) for j, m in enumerate(columns)]

    def residual(self, x: Tensor | None) -> "Residual":
        """A method and the certificate of its X share one."""
        if x is None:
            return self.zero
        if (latest := self._latest).x is not x:
            self._latest = latest = residual_of(self.operator, self.rhs, x, self.zero)
        return latest
