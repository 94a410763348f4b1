"""The problem of a correction to X, in single precision."""

import math
from dataclasses import replace

from .._backend.arrays import reshape
from .._backend.caching import cached, cached_property, is_cached
from .._backend.place import Place
from .._backend.scaling import exp2, log2, shifted
from .._operators.modes import Mode
from .._operators.objective import Weighted, above_each_other
from .._operators.operator import Operator
from .._tensors.forms import Tensor, put_tensor, shifted_tensor
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .equation import Equation
from .problem import Problem
from .residual import Residual
from .rhs import InParts, RightHandSide, Zero

_FLUSHED = 2.0**-60  # beside factors of unit size. Products of smaller entries would be subnormal.


@cached
def in_single_precision(prepared: Prepared) -> Prepared:
    """The operator has unit size already, so nothing overflows."""
    place = prepared.operator.place.as_single()

    def rounded(mode: Mode) -> Mode:
        if not mode.is_stacked:
            return mode.moved(place)
        array = place.put(mode.array)
        flushed = Mode(place.xp.where(abs(array) < _FLUSHED, 0.0, array))
        flushed.log_norms, flushed.exact = mode.log_norms, mode
        return flushed

    def of_part(part: Operator) -> Operator:
        plain = part.unweighted.with_modes(list(map(rounded, part.modes)))
        return Weighted(plain, place.put(part.roots)) if isinstance(part, Weighted) else plain

    operator = above_each_other(map(of_part, prepared.operator.parts))
    unused = None if prepared.unused is None else place.put(prepared.unused)
    return replace(prepared, operator=operator, unused=unused, cache={})


class _Rounded(RightHandSide):
    """A residual over a power of two. Its entries are formed only if a method reads them."""

    def __init__(self, r: Residual, exponent: int, place: Place) -> None:
        self._r, self._exponent, self._place = r, exponent, place
        self.is_dense, self.norm = r.x is not None or r.rhs.is_dense, r.norm * exp2(-exponent)

    @cached_property
    def tensor(self) -> Tensor:
        r = self._r
        given = r.rhs.tensor if r.x is None else reshape(r.row, *r.operator.rows)
        return put_tensor(shifted_tensor(given, -self._exponent), self._place)


class Correction(Problem):
    """Its right-hand side is the residual of X over `scale`, and its solution times that is what X
    lacks. Where a misfit remains, rounding r would drown Lᴴr, so that is rounded by itself."""

    def __init__(self, problem: Problem, r: Residual, *, keeps_gradient: bool) -> None:
        self.prepared = in_single_precision(problem.prepared)
        self.operator, self.place = self.prepared.operator, self.prepared.operator.place
        exponent = round(log2(r.norm)) if r.norm else 0
        parts: list[RightHandSide] = [
            _Rounded(own, exponent, self.place) if own.x is not None or own.rhs.norm else Zero(part)
            for own, part in zip(r.parts, self.operator.parts)
        ]
        self.rhs = InParts(parts, self.operator) if parts[1:] else parts[0]
        self.scale, self.equation, self._equations = (
            exp2(exponent),
            Equation(self.operator, self.rhs),
            {},
        )
        self._rhs_exponent, self._log_outside = 0, -math.inf
        self._log_rhs_norm, self._keeps_gradient = log2(self.rhs.norm), keeps_gradient
        if keeps_gradient:
            self.equation.zero.gradient = self.place.put(shifted(r.gradient, -exponent))

    def preconditioned(self, preconditioner: Preconditioner) -> Equation:
        equation = super().preconditioned(preconditioner)
        if self._keeps_gradient and not is_cached(equation.zero, "gradient"):
            equation.zero.gradient = preconditioner.gradients_to_y(self.equation.image)
        return equation
