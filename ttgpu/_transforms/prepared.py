"""An operator made ready for solving: what all right-hand sides share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._backend.arrays import Array, reshape, sparse_diagonal
from .._backend.caching import cached, cached_property
from .._backend.place import LARGE_SPARSE, Place
from .._backend.scaling import exp2, log2, whole_steps
from .._operators.modes import Mode, packed
from .._operators.objective import Weighted, above_each_other
from .._operators.operator import Operator
from .reduction import Reduction
from .rewrites import damping, is_firm, normalised
from .unused import pins_like, unused_entries


@dataclass(frozen=True, eq=False)
class Objective:
    """What the squared residual is weighted by, and what is added to it."""

    damp: float = 0.0
    penalties: Sequence[Operator] = ()
    roots: Array | None = None  # of the weights that the factors do not hold, shaped like F
    pins_unused: bool = False  # whether entries of X that nothing depends on may be held at zero
    row_scales: Sequence[Array] = ()  # the roots of the weights that the factors hold, by mode

    @property
    def is_plain(self) -> bool:
        return not self.damp and not self.penalties and self.roots is None


class Reduced:
    """An operator with its tall modes reduced, over 2**exponent. It serves any damping."""

    def __init__(self, operator: Operator, *, skip: bool = False, is_put_off: bool = False) -> None:
        """A reduction that is put off is skipped, until `with_reduction` asks for it."""
        self.is_put_off, skip = is_put_off, skip or is_put_off
        self.given, self.exponent = operator, 0
        if operator.is_near_underflow:
            operator, self.exponent = normalised(operator)
        self.reduction, self.is_skipped = Reduction(operator, skip=skip), skip
        self.cache: dict[object, Any] = {}
        self.spent = 0.0  # seconds, counted for its damped solves


@dataclass(frozen=True, eq=False)
class Prepared:
    """The operator reduced, stacked on its penalties, and divided by 2**exponent to unit size."""

    operator: Operator
    exponent: int
    reduced: Reduced
    objective: Objective
    reductions: list[Reduction]  # of the data, and of each penalty
    roundoffs: list[float]  # that the reductions have left in each mode
    unused: Array | None  # the entries of X that are pinned, as a row of ones and zeros
    batch: int = 1  # the slices of a larger problem for which this one stands
    cache: dict[object, Any] = field(default_factory=dict)

    @cached_property
    def is_square(self) -> bool:
        """Whether it is a system with as many equations as unknowns, which may well be regular."""
        given = self.reduced.given
        return given.rows == given.columns and self.objective.is_plain and not self.lacks_equations

    @cached_property
    def lacks_equations(self) -> bool:
        """Whether only its shape is square, since a mask, say, has left rows of zeros."""
        operator = self.operator
        is_square = operator.rows == operator.columns and not operator.parts[1:]
        return is_square and any(mode.has_zero_row for mode in operator.modes)

    @property
    def damp(self) -> float:
        """Beside the operator of unit size."""
        return exp2(log2(self.objective.damp) - self.exponent)


def prepare(
    reduced: Reduced, objective: Objective | None = None, place: Place | None = None
) -> Prepared:
    """The reduction stays where it is. What follows it is in `place`, if given."""
    objective, place = objective or Objective(), place or reduced.reduction.place
    if place not in reduced.cache:
        reduced.cache[place] = _moved_to(place, reduced.reduction.operator)
    parts, reductions = [reduced.cache[place]], [reduced.reduction]
    for given in objective.penalties:
        penalty = Reduction(given, skip=reduced.is_skipped or given.is_weighted)
        parts.append(_over_power_of_two(_moved_to(place, penalty.operator), reduced.exponent))
        reductions.append(penalty)
    damp, roots, unused = exp2(log2(objective.damp) - reduced.exponent), objective.roots, None
    if objective.pins_unused and _needs_pins(reduced.given, objective):
        unused = unused_entries(parts, roots)
    others = [damping(parts[0], damp)] if damp else []
    if unused is not None:
        others.append(Weighted(pins_like(parts), unused))
    if roots is not None:
        parts[0] = Weighted(parts[0], reshape(roots, 1, -1))
    operator, exponent = normalised(above_each_other(parts + others))
    roundoffs = list(map(max, zip(*(reduction.roundoffs for reduction in reductions))))
    return Prepared(
        operator, exponent + reduced.exponent, reduced, objective, reductions, roundoffs, unused
    )


@cached
def with_reduction(prepared: Prepared) -> Prepared:
    """For an operator whose reduction was put off."""
    return prepare(_in_full(prepared.reduced), prepared.objective, prepared.operator.place)


@cached
def _in_full(skipped: Reduced) -> Reduced:
    return Reduced(skipped.given)


@cached
def short_side(prepared: Prepared) -> Prepared | str:
    """With Lᴴ above the damping, so that its normal operator is L Lᴴ + λ². The minimiser is LᴴZ for
    the Z that this maps to F. Or the reason why that is no help."""
    data, *others = prepared.operator.parts
    if not data.is_wide:
        return "L is not wide"
    if prepared.operator.is_weighted or len(others) > bool(prepared.damp):
        return "it takes no penalty but the damping, and weights of rank one"
    adjoint = data.with_modes([mode.H for mode in data.modes])
    parts = [adjoint, damping(adjoint, prepared.damp)] if others else [adjoint]
    return replace(prepared, operator=above_each_other(parts), cache={})


@cached
def in_double_precision(prepared: Prepared) -> Prepared:
    """Anew from the user's factors, on the host."""
    place, objective = prepared.operator.place.host().as_double(), prepared.objective

    def moved(operator: Operator) -> Operator:
        plain = operator.unweighted.with_modes([mode.moved(place) for mode in operator.modes])
        return (
            Weighted(plain, place.put(operator.roots)) if isinstance(operator, Weighted) else plain
        )

    roots = None if objective.roots is None else place.put(objective.roots)
    penalties = list(map(moved, objective.penalties))
    is_reduced = any(prepared.reduced.reduction.roundoffs) or prepared.reduced.is_put_off
    reduced = Reduced(moved(prepared.reduced.given), skip=not is_reduced)
    return prepare(reduced, replace(objective, penalties=penalties, roots=roots))


def _needs_pins(operator: Operator, objective: Objective) -> bool:
    """A square system has methods of its own, and a firm damping holds unused entries at zero."""
    is_square = objective.is_plain and operator.rows == operator.columns
    return not (is_square or is_firm(operator, objective.damp))


def _moved_to(place: Place, operator: Operator) -> Operator:
    """With each mode stored as suits it."""
    return operator.with_modes([_stored(mode.moved(place)) for mode in operator.modes])


def _stored(mode: Mode) -> Mode:
    """Large diagonal factors become sparse, and small sparse ones dense unless they are tall."""
    if mode.is_sparse:
        is_small = not mode.is_large and mode.rows <= mode.terms * mode.columns
        return mode.dense() if is_small and not mode.is_diagonal else mode
    if mode.is_free or not LARGE_SPARSE < mode.columns == mode.rows or not mode.is_diagonal:
        return mode
    return packed([mode.place.put(sparse_diagonal(k.scale * k.diagonal)) for k in mode.kinds])


def _over_power_of_two(operator: Operator, exponent: int) -> Operator:
    if not exponent:
        return operator
    steps = whole_steps([-exponent / len(operator.modes)] * len(operator.modes))
    return operator.with_modes([m.shifted([k] * m.terms) for m, k in zip(operator.modes, steps)])
