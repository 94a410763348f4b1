"""r = F − L(X) and its true norms, by the cheapest way that is accurate.

There is a class for each form that r can take, and `residual_of` chooses among them by cost. Each
quantity is computed when it is first asked for.
"""

import functools
import math

from .._backend.arrays import (
    Array,
    concat,
    inner,
    read,
    real,
    squared_norm,
    subtracted_from,
    to_host,
    total,
)
from .._backend.caching import cached_property, is_cached
from .._backend.forecast import bounded, seconds
from .._backend.scaling import exp2, norm
from .._operators.costs import product_entries, product_work
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._tensors.cores import Cores, added, flattened, full_ranks, interfaces, ranks_of
from .._tensors.forms import Tensor, as_cores, as_row, norm_of
from .._tensors.sums import assembled, distance_from_orthogonal, minus_orthogonal, norm_of_sum
from .._transforms.preconditioner import Preconditioner
from .gradient_norm import expanded_gradient_norm
from .rhs import RightHandSide
from .sparse_residual import MatrixResidual, TrainResidual

LARGEST_DENSE = 2**25  # entries
_HOLDING = 100  # multiplications, which are as dear as an entry of a dense r that is held meanwhile
_QR_SLOWDOWN = 8  # of a multiplication in a QR, beside one in a matrix product
_LARGE = 1e-3  # of ‖F‖²: a squared residual whose own roundoff is about that of LᴴL X
_SLOW = 10  # products with LᴴL: a residual that would take longer than the solve
_CLEAR = 100  # times its roundoff: a gradient that keeps two digits


def residual_of(
    operator: Operator,
    rhs: RightHandSide,
    x: Tensor,
    zero: "Residual",
    twin: "Residual | None" = None,
) -> "Residual":
    """`zero` is the residual of X = 0."""
    if operator.parts[1:]:
        return _ByParts(operator, rhs, x, zero, twin)
    if isinstance(x, list) and _has_long_cores(operator, rhs):
        return _WithSparseModes(operator, rhs, x)
    if isinstance(x, list) and _is_dense_on_short_side(operator, rhs):
        return _OnShortSide(operator, rhs, x)
    dense, in_cores = _dense_work(operator, rhs, x), _work_in_cores(operator, rhs, x)
    residual = (Residual if dense < in_cores else _InCores)(operator, rhs, x, twin)
    # One product with LᴴL gives both ‖r‖ and Lᴴr. Only a tall L can be the dearer.
    if operator.equations <= operator.unknowns or operator.is_weighted or not rhs.norm:
        return residual
    normal, place = Normal(operator), operator.place
    plain = 2 * operator.product.seconds if dense < in_cores else seconds(place, 0, in_cores)
    is_cheaper = seconds(place, entries=operator.unknowns) < plain and 2 * normal.seconds < plain
    if is_cheaper and normal.is_by_blocks and operator.unknowns <= LARGEST_DENSE:
        return _ByNormalOperator(residual, zero, is_plain_slow=plain > _SLOW * normal.seconds)
    return residual


def _has_long_cores(operator: Operator, rhs: RightHandSide) -> bool:
    return operator.has_large_mode and not (
        operator.is_opaque or operator.is_weighted or rhs.is_dense
    )


def _is_dense_on_short_side(operator: Operator, rhs: RightHandSide) -> bool:
    is_wide = operator.unknowns > max(operator.equations, LARGEST_DENSE)
    return rhs.is_dense and is_wide and not (operator.is_weighted or operator.is_matrix_free)


def residual_of_zero(operator: Operator, rhs: RightHandSide) -> "Residual":
    if operator.parts[1:]:
        return _ByParts(operator, rhs, None)
    if _is_dense_on_short_side(operator, rhs):
        return _OnShortSide(operator, rhs, None)
    return (Residual if rhs.is_dense else _InCores)(operator, rhs, None)


class Residual:
    """As a dense row. None stands for X = 0."""

    def __init__(
        self,
        operator: Operator,
        rhs: RightHandSide,
        x: Tensor | None,
        twin: "Residual | None" = None,
    ) -> None:
        self.operator, self.rhs, self.x = operator, rhs, x
        self._twin = twin  # the same r in other variables, whose forms are shared

    @cached_property
    def row(self) -> Array:
        if self._twin is not None:
            return self._twin.row
        if self.x is None:
            return self.rhs.row
        image = self.operator.apply_dense(as_row(self.x))
        return subtracted_from(self.rhs.row if self.rhs.norm else 0, image)

    def take_norm(self) -> None:
        """Finds ‖r‖, and keeps no r, for a solution that needs no gradient."""
        for part in self.parts:
            if type(part) is Residual and part.x is not None and not is_cached(part, "row"):
                image = part.operator.apply_dense(as_row(part.x))
                part.norm = norm(subtracted_from(part.rhs.row, image) if part.rhs.norm else image)

    @property
    def parts(self) -> list["Residual"]:
        """Of the data, and of each penalty."""
        return [self]

    @cached_property
    def cores(self) -> Cores:
        """Left-orthogonal, so that F and L(X) have already cancelled."""
        if self._twin is not None:
            return self._twin.cores
        if self.x is None:
            return self.rhs.cores
        image = self.operator.apply_train(_with_room(self.operator, self.rhs, self.x))
        *leading, last = minus_orthogonal(image, self.rhs.cores)
        return [*leading, -last]

    @cached_property
    def norm(self) -> float:
        return self.rhs.norm if self.x is None else norm(self.row)

    @property
    def lower_bound(self) -> float:
        """On ‖r‖, for less work where there is a way."""
        return self.norm

    @cached_property
    def gradient(self) -> Array:
        """Lᴴr, as a row."""
        return self.operator.H.apply_dense(self.row)

    @cached_property
    def normal(self) -> float:
        """‖Lᴴr‖."""
        return norm(self.gradient)

    @property
    def normal_work(self) -> float:
        """The multiplications that `normal` still needs, if it may be put off."""
        is_known = is_cached(self, "normal") or is_cached(self, "gradient")
        return 0 if is_known or self.operator.is_opaque else self._normal_work

    @property
    def _normal_work(self) -> float:
        if isinstance(self.x, list) and not self.rhs.is_dense:
            return 0  # To put it off would hold a dense r, and neither X nor F is.
        return max(
            bounded(product_work(self.operator)) - _HOLDING * bounded(self.operator.equations), 0
        )


class _InCores(Residual):
    @cached_property
    def norm(self) -> float:
        if self.x is None:
            return self.rhs.norm
        images = self.operator.images_of(_with_room(self.operator, self.rhs, self.x))
        return distance_from_orthogonal(images, self.rhs.cores)

    @cached_property
    def lower_bound(self) -> float:
        """The part of r along F, which needs no QR."""
        if is_cached(self, "norm") or not isinstance(self.x, list) or self.operator.cores is None:
            return self.norm
        image, size = assembled(self.operator.apply_train(self.x)), self.rhs.norm
        *_, last = interfaces(self.rhs.cores, image)
        overlap = complex(to_host(last.matrix)[0, 0]) * exp2(last.exponent)
        return max(abs(size - overlap / size) - self.operator.place.eps**0.75 * size, 0.0)

    @cached_property
    def gradient(self) -> Array:
        """Term by term, since a compressed operator has the roundoff of its heavy columns in the
        light ones."""
        adjoint = self.operator.H
        if not adjoint.is_sum:
            return flattened(assembled(adjoint.apply_train(self.cores)))
        return flattened(assembled([m.times(core) for m, core in zip(adjoint.modes, self.cores)]))

    @cached_property
    def normal(self) -> float:
        if is_cached(self, "gradient"):
            return norm(self.gradient)
        return expanded_gradient_norm(self.operator, self.rhs, self.x) or (
            self.operator.H.norm_of_image(self.cores)
        )

    @property
    def _normal_work(self) -> float:
        if not isinstance(self.x, list):
            return super()._normal_work
        return (
            _work_in_cores(self.operator, self.rhs, self.x) / _QR_SLOWDOWN * self.operator.rank**2
        )


class _OnShortSide(Residual):
    """A dense r of a train X that may be too large to be dense, as Lᴴr then is."""

    @cached_property
    def row(self) -> Array:
        return self.rhs.row if self.x is None else self.rhs.row - self._image(self.x)

    @cached_property
    def normal(self) -> float:
        return self.normal_with(None)

    def normal_with(self, others: Cores | None) -> float:
        """‖Lᴴr + others‖, from L Lᴴ. What cancels to under √eps of its summands is lost."""
        image = Normal(self.operator.H).operator.apply_dense(self.row)
        if others is None:
            return math.sqrt(abs(float(real(inner(self.row, image)))))
        square = float(real(inner(self.row, image + 2 * self._image(others))))
        return math.sqrt(abs(square + norm_of(others) ** 2))

    def _image(self, cores: Cores) -> Array:
        return flattened(assembled(self.operator.apply_train(cores)))


class _ByParts(Residual):
    """Each part finds its own way, and none is padded. In cores, the ranks of Lᴴr so grow with the
    number of penalties, and not with its square."""

    def __init__(
        self,
        operator: Operator,
        rhs: RightHandSide,
        x: Tensor | None,
        zero: Residual | None = None,
        twin: Residual | None = None,
    ) -> None:
        super().__init__(operator, rhs, x, twin)
        if x is None or zero is None:
            self._parts = list(map(residual_of_zero, operator.parts, rhs.parts))
            return
        twins = twin.parts if isinstance(twin, _ByParts) else [None] * len(rhs.parts)
        each = zip(operator.parts, rhs.parts, zero.parts, twins)
        self._parts = [residual_of(part, own, x, first, same) for part, own, first, same in each]

    @property
    def parts(self) -> list[Residual]:
        return self._parts

    @property
    def _live(self) -> list[Residual]:
        first, *others = self._parts
        return [first, *(part for part in others if self.x is not None or part.rhs.norm)]

    @cached_property
    def row(self) -> Array:
        return concat([part.row for part in self._parts], axis=1)

    @cached_property
    def norm(self) -> float:
        return math.hypot(*(part.norm for part in self._parts))

    @cached_property
    def gradient(self) -> Array:
        return total(part.gradient for part in self._live)

    @cached_property
    def normal(self) -> float:
        first, *others = live = self._live
        if not others:
            return first.normal
        if isinstance(self.x, list) and _has_long_cores(self.operator, self.rhs):
            return _WithSparseModes(self.operator, self.rhs, self.x).normal
        if isinstance(first, _OnShortSide) and all(isinstance(part, _InCores) for part in others):
            images = (assembled(part.operator.H.apply_train(part.cores)) for part in others)
            return first.normal_with(functools.reduce(added, images))
        is_dense = not all(isinstance(part, _InCores) for part in live)
        if is_dense and _fits_densely(self.operator, self.rhs, self.x):
            return norm(self.gradient)
        return expanded_gradient_norm(self.operator, self.rhs, self.x) or float(
            norm_of_sum([part.operator.H.apply_train(part.cores) for part in live])
        )

    @property
    def _normal_work(self) -> float:
        return sum(part.normal_work for part in self._live)


class _WithSparseModes(_InCores):
    """Its norms never form the long cores of r."""

    def __init__(self, operator: Operator, rhs: RightHandSide, x: Cores) -> None:
        super().__init__(operator, rhs, x)
        self._x = x

    @cached_property
    def _short(self) -> MatrixResidual | TrainResidual:
        kind = MatrixResidual if len(self._x) == 2 else TrainResidual
        return kind(self.operator, self.rhs.tensor, self._x)

    @cached_property
    def norm(self) -> float:
        return self._short.norm

    @cached_property
    def lower_bound(self) -> float:
        return self.norm

    @cached_property
    def gradient(self) -> Array:
        return self.operator.H.apply_dense(self.row)

    @cached_property
    def normal(self) -> float:
        return self._short.normal

    @property
    def _normal_work(self) -> float:
        bond = max(_bonds(self.operator, self.rhs, self._x))
        return sum(self.operator.columns) * (self.operator.terms * bond) ** 2


class _ByNormalOperator(Residual):
    """From LᴴL and LᴴF, without r. Where that cancels, the plain way takes over."""

    def __init__(self, plain: Residual, zero: Residual, *, is_plain_slow: bool) -> None:
        super().__init__(plain.operator, plain.rhs, plain.x, plain)
        self._plain, self._zero = plain, zero
        self._lost = 0.65 if is_plain_slow else 0.4  # the share of the digits that may cancel

    @cached_property
    def _expanded(self) -> tuple[float, Array, float]:
        """‖r‖², Lᴴr, and the size of the squares that have cancelled in them."""
        x, image, whole = as_row(self.x), self._zero.gradient, self.rhs.norm**2
        gradient = subtracted_from(image, Normal(self.operator).apply(x))
        fitted, size = read([real(inner(x, image) + inner(x, gradient)), squared_norm(x)])
        return whole - fitted, gradient, whole + self.operator.terms * size

    @property
    def _keeps_digits(self) -> bool:
        square, _, squares = self._expanded
        return square >= self.operator.place.eps**self._lost * squares

    @cached_property
    def norm(self) -> float:
        return math.sqrt(self._expanded[0]) if self._keeps_digits else self._plain.norm

    @cached_property
    def gradient(self) -> Array:
        """Refinement needs the true one once this is roundoff, unless r has as much of that."""
        square, gradient, squares = self._expanded
        roundoff = _CLEAR * self.operator.place.eps * math.sqrt(squares)
        is_accurate = square >= _LARGE * squares or (self._keeps_digits and self.normal > roundoff)
        return gradient if is_accurate else self._plain.gradient

    @cached_property
    def normal(self) -> float:
        return norm(self._expanded[1]) if self._keeps_digits else self._plain.normal

    @property
    def _normal_work(self) -> float:
        return 0 if self._keeps_digits else self._plain.normal_work


def _fits_densely(operator: Operator, rhs: RightHandSide, x: Tensor | None) -> bool:
    if (
        rhs.is_dense
        or operator.is_weighted
        or (entries := product_entries(operator)) <= LARGEST_DENSE
    ):
        return True
    return not isinstance(x, list) and operator.place.has_room(entries * operator.place.itemsize)


def _dense_work(operator: Operator, rhs: RightHandSide, x: Tensor) -> float:
    return Normal(operator).work_by_factors if _fits_densely(operator, rhs, x) else math.inf


def _work_in_cores(operator: Operator, rhs: RightHandSide, x: Tensor) -> float:
    is_small = operator.equations <= 4 * operator.unknowns  # r, beside a dense X
    if rhs.is_dense or operator.is_weighted or (is_small and not isinstance(x, list)):
        return math.inf
    bonds = _bonds(operator, rhs, x)
    ranks = map(min, bonds, full_ranks(operator.rows))
    return _QR_SLOWDOWN * sum(a * n * b * b for a, n, b in zip(ranks, operator.rows, bonds[1:-1]))


def _bonds(operator: Operator, rhs: RightHandSide, x: Tensor) -> list[int]:
    """Of the sum that r is formed from."""
    own = ranks_of(x) if isinstance(x, list) else full_ranks(operator.columns)
    return [a + operator.rank * b for a, b in zip(ranks_of(rhs.tensor), own)]


def _with_room(operator: Operator, rhs: RightHandSide, x: Tensor) -> Cores:
    """X as a train, once it is known that its residual can be held."""
    bonds = _bonds(operator, rhs, x)
    ranks = list(map(min, bonds, full_ranks(operator.rows)))
    sizes = [a * n * b for a, n, b in zip(ranks, operator.rows, bonds[1:-1])]
    operator.place.require(
        2 * sum(sizes) + 4 * max(sizes, default=0),
        f"A residual of rank {max(ranks)}",
        "Set max_rank, or loosen the tolerance",
    )
    return as_cores(x)


class TwinResidual(Residual):
    """The same r in other variables, whose Y is computed only if Lᴴr needs it."""

    def __init__(self, zero: Residual, twin: Residual, preconditioner: Preconditioner) -> None:
        super().__init__(zero.operator, zero.rhs, None)
        self._same, self._preconditioner, self._zero = twin, preconditioner, zero

    @cached_property
    def _own(self) -> Residual:
        y = self._preconditioner.to_y(self._same.x)
        return residual_of(self.operator, self.rhs, y, self._zero, self._same)

    @property
    def _is_carried(self) -> bool:
        """Whether the gradient in X serves. It may have kept bands, or be known already, but an
        ill-conditioned change would magnify its roundoff."""
        is_dense = self.rhs.is_dense or not isinstance(self._same.x, list)
        return is_dense and self._preconditioner.is_mild

    @cached_property
    def row(self) -> Array:
        return self._same.row

    @cached_property
    def norm(self) -> float:
        return self._same.norm

    @cached_property
    def gradient(self) -> Array:
        if not self._is_carried:
            return self._own.gradient
        return self._preconditioner.gradients_to_y(self._same.gradient)

    @cached_property
    def normal(self) -> float:
        return norm(self.gradient) if self._is_carried else self._own.normal
