"""An operator prepared for solving: everything that all right-hand sides share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from .._backend.arrays import Array
from .._backend.place import Place
from .._backend.scaling import exp2, log2, whole_steps
from .nearby.assembled import assembled_inverse
from .nearby.balancing import balanced_frame
from .nearby.cancellation import with_cancellation
from .nearby.diagonal import Diagonal
from .nearby.frame import Frame
from .nearby.gains import Gains, gains_of
from .nearby.inverse import Inverse
from .nearby.pencil import Pencil, pencils_of
from .nearby.triangular import Triangular
from .nearby.whitening import whitened
from .operator import Operator
from .reduction import Reduction
from .rewrites import damping, normalised, one_padded, stacked
from .weighted import Weighted

_DENSE_ENTRIES = 2**26  # that the work on a dense X may take
_FIRM_DAMPING = 1e-3  # beside an operator of unit size: what cancellation cannot go below
_LARGEST_ASSEMBLED = 4096  # unknowns
# Up to these sizes, an exact inverse takes no longer than an iteration would.
_QUICK_STRUCTURED, _QUICK_MODE, _QUICK_ASSEMBLED, _QUICK_TALL = 2**17, 400, 1500, 400


@dataclass(frozen=True, eq=False)
class Objective:
    """What the squared residual is weighted by, and what is added to it."""

    damp: float = 0.0
    penalties: Sequence[Operator] = ()
    roots: Array | None = None  # of the weights that the factors do not hold, shaped like F

    @property
    def is_regularised(self) -> bool:
        return bool(self.damp or self.penalties)


class Reduced:
    """An operator with its tall modes reduced, over 2**exponent."""

    def __init__(self, operator: Operator, *, skip: bool = False) -> None:
        self.is_square, self.exponent = operator.rows == operator.columns, 0
        if operator.is_near_underflow:
            operator, self.exponent = normalised(operator)
        self.reduction = Reduction(operator, skip=skip)


class System:
    """The operator reduced, stacked on its penalties, and scaled to unit size. The rest is built at
    first use."""

    def __init__(
        self,
        operator: Operator | Reduced,
        objective: Objective | None = None,
        place: Place | None = None,
    ) -> None:
        """The reduction stays where the operator is. What follows it is in `place`, if given."""
        reduced = operator if isinstance(operator, Reduced) else Reduced(operator)
        self.objective = objective = objective or Objective()
        self.reduction, place = reduced.reduction, place or reduced.reduction.place
        is_plain = not objective.is_regularised and objective.roots is None
        self.is_square = reduced.is_square and is_plain

        parts = [_moved_to(place, self.reduction.operator)]
        for penalty in map(Reduction, objective.penalties):
            parts.append(_over_power_of_two(_moved_to(place, penalty.operator), reduced.exponent))
        if objective.damp:
            parts.append(damping(parts[0], exp2(log2(objective.damp) - reduced.exponent)))
        self.operator, exponent = normalised(stacked(parts) if parts[1:] else parts[0])
        if objective.roots is not None:
            self.operator = Weighted(self.operator, one_padded(objective.roots, self.operator.rows))
        self.exponent = exponent + reduced.exponent
        are_apart = parts[0].terms == 1 or self.reduction.has_independent_terms
        self.may_cancel = not are_apart or self.operator.is_weighted or bool(objective.penalties)
        self.unknowns = math.prod(self.operator.columns)

    @property
    def fits_densely(self) -> bool:
        operator = self.operator
        workspace = operator.gram_workspace if operator.prefers_gram else operator.dense_workspace
        return workspace <= _DENSE_ENTRIES or operator.is_weighted

    @property
    def residual_fits_densely(self) -> bool:
        return self.operator.dense_workspace <= _DENSE_ENTRIES

    @cached_property
    def whitened(self) -> Frame:
        return whitened(self.operator)

    @cached_property
    def balanced(self) -> Frame | None:
        return balanced_frame(self.operator) if self.is_square else None

    @property
    def frame(self) -> Frame:
        """Where an iterative solution is judged: balanced only if the system is regular."""
        return self._frame_and_gains[0]

    @property
    def gains(self) -> Gains:
        """Of the operator in `frame`, or of its adjoint if it is wide."""
        return self._frame_and_gains[1]

    @property
    def is_onto(self) -> bool:
        return self.gains.make_onto(self.frame.operator)

    @property
    def normal_frame(self) -> Frame:
        """The frame for the normal equations."""
        return self.frame if self.is_square and self.frame.weights_rows else self.whitened

    @cached_property
    def diagonal(self) -> Diagonal:
        return Diagonal(self.normal_frame)

    @cached_property
    def triangular(self) -> Inverse | None:
        """Near a square system, and exact if its factors lie in pencils."""
        if self.balanced is None or self._pencils is None:
            return None
        return Triangular(self.balanced, self._pencils)

    @cached_property
    def structured(self) -> Inverse | None:
        """An exact inverse that works mode by mode, if there is one."""
        if not self.fits_densely or not self.may_densify:
            return None
        if self._is_pencil:
            candidate = self.triangular
        elif self.operator.terms <= 2 or self.objective.is_regularised:
            candidate = Diagonal(self.whitened)
        else:
            return None
        return candidate if candidate is not None and candidate.is_exact else None

    @cached_property
    def assembled(self) -> Inverse | None:
        size = min(self.unknowns, math.prod(self.operator.rows))
        if size > _LARGEST_ASSEMBLED or self.operator.is_matrix_free:
            return None
        return assembled_inverse(self.balanced or self.whitened)

    @cached_property
    def quick_inverse(self) -> Inverse | None:
        """An exact inverse, where that is as cheap as to iterate."""
        if self.unknowns > _QUICK_STRUCTURED:
            return None
        if max(self.operator.columns) <= _QUICK_MODE and self.structured is not None:
            return self.structured
        if self.unknowns > _QUICK_ASSEMBLED:
            return None
        # With far more rows than unknowns, and no weak direction, a few steps will do.
        is_tall = math.prod(self.operator.rows) >= 8 * self.unknowns > 8 * _QUICK_TALL
        if is_tall and not self.gains.has_kernel and self.gains.least > self.gains.typical / 30:
            return None
        return self.assembled

    @property
    def inverse(self) -> Inverse | None:
        """The cheapest exact inverse, whatever it costs."""
        return self.quick_inverse or self.structured or self.assembled

    @cached_property
    def _pencils(self) -> list[Pencil] | None:
        if not self.may_densify or self.balanced is None or not self.operator.is_sum:
            return None
        return pencils_of(self.balanced.operator)

    @property
    def may_project(self) -> bool:
        operator = self.operator
        return operator.has_large_mode and not (operator.is_weighted or operator.is_matrix_free)

    @property
    def may_densify(self) -> bool:
        return all(m.is_small or not (m.is_sparse or m.is_free) for m in self.operator.modes)

    @cached_property
    def _frame_and_gains(self) -> tuple[Frame, Gains]:
        if self.balanced is not None:
            gains = self._gains_in(self.balanced)
            if not gains.has_kernel:
                return self.balanced, gains
        return self.whitened, self._gains_in(self.whitened)

    def _gains_in(self, frame: Frame) -> Gains:
        operator = frame.operator
        gains = gains_of(operator.H if operator.is_wide else operator)
        is_damped = exp2(log2(self.objective.damp) - self.exponent) > _FIRM_DAMPING
        if self.may_cancel and (self.operator.is_weighted or not is_damped) and self.fits_densely:
            gains = with_cancellation(gains, frame)
        # A pencil that is all of L, and still cannot be inverted, is singular.
        if vars(self).get("triangular") and self._is_pencil and self.structured is None:
            return replace(gains, has_kernel=True)
        return gains

    @property
    def _is_pencil(self) -> bool:
        return self._pencils is not None and all(pencil.is_exact for pencil in self._pencils)


class UnreducedSystem(System):
    """A tall operator that only judges a solution, with the frame and gains of its sketch."""

    def __init__(self, operator: Operator, sketch: System) -> None:
        super().__init__(Reduced(operator, skip=True), sketch.objective)
        frame, scale = (
            Frame(self.operator, sketch.frame.changes),
            2.0 ** (sketch.exponent - self.exponent),
        )
        gains = replace(
            sketch.gains, typical=scale * sketch.gains.typical, least=scale * sketch.gains.least
        )
        self.whitened, self._frame_and_gains, self.quick_inverse = frame, (frame, gains), None


class Prepared:
    """A user's operator in one place, with its reduction and its system for the latest damping."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self._systems: dict[tuple[float, Place], System] = {}

    def system(self, objective: Objective, place: Place) -> System:
        if objective.roots is not None:  # No basis of one mode holds the weighted range.
            return System(Reduced(self.operator, skip=True), objective, place)
        if objective.penalties:
            return System(self._reduced, objective, place)
        if (key := (objective.damp, place)) not in self._systems:
            self._systems = {key: System(self._reduced, objective, place)}
        return self._systems[key]

    @cached_property
    def _reduced(self) -> Reduced:
        return Reduced(self.operator)


def _moved_to(place: Place, operator: Operator) -> Operator:
    """Small sparse factors become dense."""
    modes = [mode.moved(place) for mode in operator.modes]
    return operator.with_modes(
        [m.dense() if m.is_sparse and m.is_small and not m.is_large else m for m in modes]
    )


def _over_power_of_two(operator: Operator, exponent: int) -> Operator:
    if not exponent:
        return operator
    steps = whole_steps([-exponent / len(operator.modes)] * len(operator.modes))
    return operator.with_modes([m.shifted([k] * m.terms) for m, k in zip(operator.modes, steps)])
