"""The problem as the solvers see it, and the way back to the user's units."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._backend.arrays import Array, copied, reshape
from .._backend.caching import cached_property
from .._backend.scaling import exp2, headroom, log2, log_norm, norm, relative, shifted
from .._operators.normal import Normal
from .._tensors.cores import (
    Cores,
    balanced,
    left_orthogonalised,
    rescaled,
    zero_cores,
)
from .._tensors.forms import Tensor, as_cores, as_row, shifted_tensor
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import (
    Objective,
    Prepared,
    Reduced,
    prepare,
    with_reduction,
)
from .equation import Equation
from .offset import share_off_constant
from .residual import Residual
from .rhs import InParts, RightHandSide, Zero
from .sides import Side, sides_of

Solution: TypeAlias = Tensor | Tucker


class Problem:
    """Plain least squares, of unit size. Each step to it is exact, so norms carry over."""

    def __init__(
        self,
        prepared: Prepared,
        rhs: Tensor,
        targets: Sequence[Tensor | None] = (),
        *,
        is_bounded: bool = False,
        side: Side | None = None,
    ) -> None:
        """`targets` are those of the penalties, where None is zero. `side` is that of `rhs`."""
        self.prepared, self.operator = prepared, prepared.operator
        self.place, self._given = self.operator.place, (rhs, targets)
        given = ((k, own) for k, own in enumerate(targets, 1) if own is not None)
        sides = {0: side or sides_of(prepared, 0, [rhs])[0]}
        sides |= {k: sides_of(prepared, k, [own])[0] for k, own in given}
        exponents = [side.exponent for side in sides.values() if side.rhs.norm]
        self._rhs_exponent = max(exponents, default=sides[0].exponent)
        parts = [
            sides[k].over(self._rhs_exponent) if k in sides else Zero(part)
            for k, part in enumerate(self.operator.parts)
        ]
        self.rhs = InParts(parts, self.operator) if parts[1:] else parts[0]
        self._log_outsides = [
            sides[k].log_outside if k in sides else -math.inf
            for k in range(len(prepared.reductions))
        ]
        self._log_outside = _log_hypot(*self._log_outsides)
        self.equation = Equation(self.operator, self.rhs)
        self._equations: dict[Preconditioner, Equation] = {}
        self.normal_exponent = self._rhs_exponent + prepared.exponent
        exponent = self._rhs_exponent - prepared.exponent
        is_in_range = abs(exponent) <= 3.6 * headroom(self.place.empty(1)) * len(
            self.operator.columns
        )
        is_zero = not is_bounded and not (is_in_range and self.rhs.norm) and self.is_trivial
        self._x_exponent = 0 if is_zero else exponent
        self._log_rhs_norm = self._log_residual(self.rhs.norm)
        if not (is_in_range or is_zero):
            raise ValueError(
                f"The solution is of size 2**{self._x_exponent}, beyond what "
                f"{self.place.precision} cores can hold. Rescale F or the factors."
            )

    @classmethod
    def for_each(
        cls, prepared: Prepared, tensors: Sequence[Tensor], targets: Sequence[Tensor | None]
    ) -> list["Problem"]:
        """For these right-hand sides, which are measured together."""
        sides = sides_of(prepared, 0, tensors)
        return [cls(prepared, rhs, targets, side=side) for rhs, side in zip(tensors, sides)]

    def with_operator(self, prepared: Prepared) -> "Problem":
        """The same problem, for another preparation of its operator."""
        return Problem(prepared, *self._given)

    @cached_property
    def reduced(self) -> "Problem":
        """The same problem, with the tall modes reduced that this one has kept."""
        return self.with_operator(with_reduction(self.prepared))

    def carried(self, x: Tensor, source: "Problem") -> Tensor:
        """An X of another form of the problem, in the units of this one."""
        return shifted_tensor(x, source._x_exponent - self._x_exponent)

    def reduced_copy(self) -> "Problem":
        """From this problem's own arrays, whose units are the user's of the copy."""
        (data, *penalties), (rhs, *sides) = self.operator.parts, self.rhs.parts
        targets = [side.tensor if side.norm else None for side in sides]
        return Problem(prepare(Reduced(data), Objective(penalties=penalties)), rhs.tensor, targets)

    @property
    def is_trivial(self) -> bool:
        """Whether zero is a minimiser."""
        return self.equation.is_trivial

    @property
    def outside(self) -> float:
        """The norm of the part of F that the reduction has set aside."""
        return exp2(self._log_outside - self._rhs_exponent) if self.rhs.norm else 0.0

    @property
    def outsides(self) -> list[float]:
        """The same for the data, and for each penalty."""
        return [exp2(own - self._rhs_exponent) for own in self._log_outsides]

    def preconditioned(self, preconditioner: Preconditioner) -> Equation:
        if preconditioner.is_trivial:
            return self.equation
        if preconditioner not in self._equations:
            rhs = (
                RightHandSide(preconditioner.weighted(self.rhs.tensor))
                if preconditioner.weights_rows
                else self.rhs
            )
            self._equations[preconditioner] = Equation(preconditioner.operator, rhs)
        return self._equations[preconditioner]

    def preconditioned_rhs(self, preconditioner: Preconditioner) -> RightHandSide:
        """Without the work of the operator in those variables, if F is the same in them."""
        return self.preconditioned(preconditioner).rhs if preconditioner.weights_rows else self.rhs

    @cached_property
    def variation(self) -> float:
        """The norm of F less its mean, or zero if F is constant to roundoff."""
        whole = math.hypot(self.rhs.parts[0].norm, self.outsides[0])
        if not whole:
            return 0.0
        log_whole = log2(whole) + self._rhs_exponent
        return whole * share_off_constant(self._given[0], self.prepared.objective, log_whole)

    @property
    def varying_share(self) -> float:
        """The share of F that is not an offset, or 1 if F is constant."""
        return min(relative(self.variation, self.rhs.norm), 1.0) or 1.0

    def without_unused(self, x: Tensor) -> Tensor:
        """With exact zeros where X is pinned, so that the pins add nothing to its residual."""
        if (unused := self.prepared.unused) is None:
            return x
        return reshape(as_row(x) * (1 - unused), *self.operator.columns)

    def unreduced_residual(self, x: Tensor) -> float:
        """‖r‖ in these units, from the user's own factors and F."""
        log_norm = log2(self._unreduced_r(x).norm) + self._unreduced._rhs_exponent
        return exp2(log_norm - self._rhs_exponent)

    def _unreduced_r(self, x: Tensor) -> Residual:
        return self._unreduced.equation.residual(self._unreduced.carried(x, self))

    def norms_of_parts(self, r: Residual, *, is_unreduced: bool) -> list[float]:
        """Of the misfit and of each penalty, in the user's units."""
        if is_unreduced:
            return self._unreduced.norms_of_parts(self._unreduced_r(r.x), is_unreduced=False)
        pairs = zip(r.parts, self._log_outsides)
        return [
            exp2(_log_hypot(log2(part.norm) + self._rhs_exponent, rest)) for part, rest in pairs
        ]

    @cached_property
    def _unreduced(self) -> "Problem":
        reduced = Reduced(self.prepared.reduced.given, skip=True)
        objective = replace(self.prepared.objective, pins_unused=False)
        return self.with_operator(prepare(reduced, objective, self.place))

    def relative_residual(self, residual: float, *, is_whole: bool = False) -> float:
        if self._log_rhs_norm == -math.inf:
            return math.inf if residual else 0.0
        return exp2(self._log_residual(residual, is_whole) - self._log_rhs_norm)

    def relative_normal(self, normal: float) -> float:
        return relative(normal, self.equation.zero.normal)

    def residual_in_user_units(self, residual: float, *, is_whole: bool = False) -> float:
        return exp2(self._log_residual(residual, is_whole))

    def normal_in_user_units(self, normal: float) -> float:
        return exp2(log2(normal) + self.normal_exponent)

    def normal_norms(self, residual: Callable[[], Residual]) -> list[Callable[[], float]]:
        """‖Lᴴr‖ in the user's units, and over ‖LᴴF‖. They hold nothing that was factorised."""
        zero, exponent, place = self.equation.zero, self.normal_exponent, self.place

        def in_user_units() -> float:
            with place.scope():
                return exp2(log2(residual().normal) + exponent)

        def over_the_first() -> float:
            with place.scope():
                return relative(residual().normal, zero.normal)

        return [in_user_units, over_the_first]

    def expanded_normal_norms(self, x: Tensor) -> list[Callable[[], float]]:
        """The same from LᴴF − LᴴL X, which hold nothing of F's size but its weights."""
        normal, image, exponent = Normal(self.operator), self.equation.image, self.normal_exponent
        place = self.place

        @functools.cache
        def size() -> float:
            with place.scope():
                return norm(image - normal.apply(as_row(x)))

        return [lambda: exp2(log2(size()) + exponent), lambda: relative(size(), norm(image))]

    def from_user(self, x0: Cores | None) -> Cores | None:
        """A start in these units. None stands for zero."""
        if x0 is None or self.is_trivial:
            return None
        cores, exponent = balanced(x0, "x0")
        last = left_orthogonalised(cores)[-1]
        exponent -= self._x_exponent
        if not abs(log_norm(last) + exponent) < headroom(last):
            return None  # So far off scale that its squares would overflow, or zero itself.
        return rescaled(cores, exponent)

    def row_from_user(self, row: Array) -> Array:
        with np.errstate(over="ignore"):  # A bound that is out of range is none.
            return shifted(row, -self._x_exponent)

    def to_user(self, x: Solution | None) -> TensorTrain | Tucker:
        """A solution in the user's units, sharing no memory with the solver."""
        if isinstance(x, Tucker):
            core, *factors = rescaled([x.core, *x.factors], self._x_exponent)
            return Tucker(core, factors)
        return self.train_for_user(x)

    def train_for_user(self, x: Tensor | None) -> TensorTrain:
        if x is not None and not isinstance(x, list) and abs(self._x_exponent) < headroom(x):
            return TensorTrain(as_cores(x * exp2(self._x_exponent)), copy=False)
        cores = zero_cores(self.operator.columns, self.place) if x is None else as_cores(x)
        pairs = zip(rescaled(cores, self._x_exponent), cores)
        return TensorTrain([copied(new) if new is old else new for new, old in pairs], copy=False)

    def _log_residual(self, residual: float, is_whole: bool = False) -> float:
        """Unless it is whole, the part of F that the reduction has set aside is added."""
        inside = log2(residual) + self._rhs_exponent
        return inside if is_whole else _log_hypot(inside, self._log_outside)


def _log_hypot(*logs: float) -> float:
    return float(np.logaddexp2.reduce(np.multiply(2, logs))) / 2
