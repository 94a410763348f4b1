"""`factorize`: the normal operator factorised once, for many solves and for its statistics."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._backend.api import public, warn
from .._backend.arrays import Array, as_scalar, concat, is_complex, real, reshape, total
from .._backend.caching import cached_property
from .._backend.checks import check_count, check_number
from .._backend.forecast import Cost, best_forecast, by_price, cheapest
from .._backend.foreign.labels import Axis, axes_of, check_alike
from .._backend.memory import in_bytes
from .._backend.random import Seed, generator
from .._backend.scaling import norm, shifted
from .._driver.alignment import check_labels
from .._driver.inputs import Inputs
from .._driver.penalties import Penalty, Posed, as_penalties, own_copy
from .._driver.result import ConvergenceWarning
from .._driver.weights import Weights
from .._inverses.catalogue import (
    BY_CHOLESKY,
    OF_NORMAL_OPERATOR,
    RANK_REVEALING,
    SAFER,
    SPARSE,
    SQUARING,
)
from .._inverses.inverse import SAFE, Factorisation, Inverse
from .._inverses.roots import INVERTING
from .._operators.costs import product_entries
from .._operators.kronecker import KroneckerSum
from .._operators.linear import Linear, operator_in, shapes_of, sized
from .._operators.objective import Weighted
from .._operators.operator import Operator
from .._tensors.checked import checked_tensor
from .._tensors.forms import arrays_of, as_row, put_tensor
from .._transforms.prepared import Prepared, Reduced, prepare
from .._transforms.rewrites import damping, normalised
from .assembled import seconds_for_safety
from .variance import Asked, variances

_MOST_REFINEMENTS = 6
_UNSEEN = 1e-4  # a relative error in single precision
_SOLVES = 10  # that the choice of a factorisation reckons with


@public
def factorize(
    terms: Posed,
    damp: float = 0.0,
    weights: Any = None,
    penalties: Iterable[Posed | Penalty] | None = None,
    device: str | None = None,
) -> "Factorization":
    """Factorise N = LᴴWL + Σ PᴴVP + damp² once, for many solves and for its statistics.

    It takes the cheapest factorisation that the structure allows: by modes where they can be
    diagonalised together, by slices where they are independent, and else banded, sparse or dense.
    What it returns has the methods `solve`, `logdet`, `edf`, `variance` and `sample`.

    Parameters
    ----------
    terms, damp, weights, penalties, device
        As for `solve`. A mode that holds only None takes its size from a penalty or the weights.

    Raises
    ------
    MemoryError
        If no factorisation fits. It says what the leanest one would need.
    ValueError
        If N is singular.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> f = ttgpu.factorize([[np.diag([1, 2]), np.eye(3)]], damp=1)
    >>> f.solve(np.ones((2, 3)))[:, 0].round(6)
    array([0.5, 0.4])
    >>> round(f.edf(), 6)
    3.9
    """
    check_number("damp", damp)
    check_labels(terms, {}, weights, penalties)
    linear = terms if isinstance(terms, Linear) else KroneckerSum(terms)
    penalties = as_penalties(penalties)
    linear, weights = _sized_by(linear, weights, penalties), own_copy(weights, "weights")
    inputs = Inputs.checked(linear, {}, None, device, weights, penalties)
    factorization = Factorization(inputs, float(as_scalar(damp)))
    factorization._arguments = linear, damp, weights, penalties, device
    factorization._labels = {"F": axes_of(weights, "weights")} | {
        f"targets[{k}]": axes_of(p.weights, f"penalties[{k}].weights")
        for k, p in enumerate(penalties)
    }
    return factorization


def _sized_by(linear: Linear, weights: Any, penalties: list[Penalty]) -> Linear:
    sizes = [shape and shape[1] for shape in shapes_of(linear)]
    for own in (shapes_of(penalty.terms) for penalty in penalties):
        if len(own) == len(sizes):
            sizes = [size or (shape and shape[1]) for size, shape in zip(sizes, own)]
    if None in sizes and weights is not None and len(shape := np.shape(weights)) == len(sizes):
        sizes = [size or own for size, own in zip(sizes, shape)]
    return linear if None in sizes else sized(linear, cast(list[int], sizes))


class Factorization:
    """Of N = LᴴWL + Σ PᴴVP + damp². Arrays come back dense, on its device and in its precision."""

    _arguments: tuple[Any, ...]

    def __init__(
        self,
        inputs: Inputs,
        damp: float,
        shape: tuple[int, ...] | None = None,
        *,
        takes_kernel: bool = False,
    ) -> None:
        """`shape` is that of X, where the inputs have it flattened. If it takes a kernel, N⁺ stands
        for N⁻¹."""
        self._home, self._shape = inputs.placement.home, shape or inputs.linear.input_shape
        self._rows = [
            each.output_shape for each in (inputs.linear, *(p.linear for p in inputs.penalties))
        ]
        self._roots: dict[str, Array] = {}  # of the weights of F and of each target
        self._labels: dict[str, list[Axis]] = {}  # of those weights
        with inputs.placement.scope():
            self._prepared = _prepared(inputs, damp)
            found = _in_single(self._prepared)
            if found is None and inputs.placement.iteration.is_single:
                inputs = replace(inputs, placement=inputs.placement.in_double())
                self._prepared = _prepared(inputs, damp)
            self._inputs, self._place = inputs, inputs.placement.iteration
            ways = [*OF_NORMAL_OPERATOR, *[RANK_REVEALING] * takes_kernel]
            self._way, inverse = found or _cheapest(self._prepared, ways)
            self._inverse = inverse.without_bases()
            self._parts = self._inverse.preconditioner.operator.parts
            self._targets = [None if own is None else as_row(own) for own in inputs.targets]
            self._refinements = _refinements(self._inverse)

    def solve(self, F: Any, targets: Sequence[Any] | None = None) -> Array:
        """The minimiser X for this F, with no planning and no certificate.

        `targets` has an entry for each penalty, and None keeps the penalty's own.
        """
        inputs = self._inputs
        if targets is not None and (
            not isinstance(targets, list | tuple) or len(targets) != len(inputs.penalties)
        ):
            raise ValueError(
                f"targets must be a list with an entry for each of the {len(inputs.penalties)} "
                "penalties, where None keeps a penalty's own."
            )
        with self._scope():
            sides = [self._row(F, "F", self._rows[0], inputs.shared_weights), *self._targets]
            for k, (target, penalty) in enumerate(zip(targets or (), inputs.penalties)):
                if target is not None:
                    sides[k + 1] = self._row(
                        target, f"targets[{k}]", self._rows[k + 1], penalty.weights
                    )
            if self._place.is_complex or not any(s is not None and is_complex(s) for s in sides):
                return self._home.put(reshape(self._solved(sides), *self._shape))
            place = self._place.as_complex()
            both = place.put(
                self._solved([None if s is None else _parts_of(place.put(s)) for s in sides])
            )
            return self._home.as_complex().put(reshape(both[0, :] + 1j * both[1, :], *self._shape))

    def logdet(self) -> float:
        """log det N."""
        with self._scope():
            scaled = self._prepared.operator.unknowns * self._prepared.exponent * math.log(2)
            return self._unrefined.log_determinant_in_x() + 2 * scaled

    def edf(self) -> float:
        """The effective degrees of freedom: the trace of N⁻¹ LᴴWL."""
        with self._scope():
            data = self._prepared.operator.parts[0]
            leverages = variances(self._with_entries, data.unweighted)
            weights = data.roots**2 if isinstance(data, Weighted) else 1
            return float(real(self._place.xp.sum(leverages * weights)))

    def variance(self, terms: Posed | None = None, scattered: bool = False) -> Array:
        """The diagonal of N⁻¹, shaped as X; or of B N⁻¹ Bᴴ, shaped as B X, for the operator B.

        With `scattered`, row k of each factor belongs to point k, and the answer is a vector.
        """
        return self._variance(terms, scattered, lambda own, exponent: shifted(own, 2 * exponent))

    def sample(self, count: int, seed: Seed = None) -> Array:
        """So many draws of X from the normal distribution with mean 0 and covariance N⁻¹."""
        check_count("count", count, 1)
        rng, place = generator(seed), self._place
        with self._scope():
            needed = count * (
                4 * self._prepared.operator.unknowns + product_entries(self._prepared.operator)
            )
            place.require(needed, f"A sample of {count:,} draws", "Take fewer at a time")

            def noise(part: Operator) -> Array:
                draws = rng.standard_normal((1 + place.is_complex, count, part.equations))
                return place.put(
                    (draws[0] + 1j * draws[1]) / math.sqrt(2) if place.is_complex else draws[0]
                )

            draws = self._solved(list(map(noise, self._parts)))
            return self._home.put(reshape(draws, count, *self._shape))

    def _variance(
        self, terms: Posed | None, scattered: bool, finish: Callable[[Array, int], Array]
    ) -> Array:
        """`finish` gets it over 4**exponent, and that exponent."""
        with self._scope():
            asked = Asked.checked(terms, self._shape, self._place, is_scattered=scattered)
            operator, exponent = normalised(operator_in(asked.linear, self._place))
            found = real(variances(self._with_entries, operator, asked))
            found = finish(abs(found), exponent - self._prepared.exponent)
            return self._home.as_real().put(reshape(found, *asked.shape))

    @cached_property
    def _unrefined(self) -> Inverse:
        """For the determinant and the entries of N⁻¹, whose lost digits no refinement restores."""
        prepared, own = self._prepared, self._inverse
        if self._way not in SQUARING or self._place.is_single or own.defect < SAFE**2:
            return own
        with contextlib.suppress(ValueError, MemoryError):
            limit = seconds_for_safety(_cost(self._way, prepared).setup)
            return _cheapest(prepared, SAFER, limit)[1].without_bases()
        if own.defect > SAFE:
            warn(
                f"Roundoff may move the variances and the determinant by {own.defect:.0e} of their "
                "size, and a QR would take too long. Lower the weights of the penalties.",
                ConvergenceWarning,
            )
        return own

    @cached_property
    def _with_entries(self) -> Inverse:
        """A sparse LU has the inverse only by a solve for each entry, and the band may take
        less."""
        prepared = self._prepared
        if self._way is SPARSE and self._unrefined is self._inverse:
            band, own = (_cost(way, prepared) for way in (BY_CHOLESKY[0], SPARSE))
            is_cheaper = INVERTING * band.setup < prepared.operator.unknowns * own.step
            if is_cheaper and self._place.has_room(INVERTING * band.bytes / 2):
                return BY_CHOLESKY[0].inverse(prepared) or self._inverse
        return self._unrefined

    def _row(self, value: Any, name: str, shape: tuple[int, ...], weights: Weights | None) -> Array:
        """With its weights."""
        is_plain = type(value) is np.ndarray and 0 not in value.strides
        if not (is_plain and value.shape == shape and value.dtype.kind in "fc"):
            check_alike(axes_of(value, name), self._labels.get(name, []))
            if np.ma.is_masked(value):
                value = np.where(value.mask, np.nan, value.data)
            value = checked_tensor(value, name, shape, "rows")
        place = self._place.as_complex() if any(map(is_complex, arrays_of(value))) else self._place
        row = as_row(put_tensor(value, place))
        if weights is not None and norm(row, strict=False) < math.inf:
            if name not in self._roots:
                self._roots[name] = as_row(weights.times(self._place.ones(*shape), self._place))
            return row * self._roots[name]
        row = row if weights is None else as_row(weights.times(reshape(row, *shape), place))
        if norm(row, strict=False) == math.inf:
            raise ValueError(
                f"{name} holds NaN, infinity or masked entries where its weight is not 0."
            )
        return row

    def _solved(self, sides: list[Array | None]) -> Array:
        """For rows of the right-hand side of each part, where None or none is zero."""
        inverse, parts = self._inverse, self._parts
        y = self._correction(sides)
        for _ in range(self._refinements):
            images = (part.apply_dense(y) for part in parts)
            y = y + self._correction(
                [-b if a is None else a - b for a, b in itertools.zip_longest(sides, images)]
            )
        return shifted(inverse.preconditioner.rows_to_x(y), -self._prepared.exponent)

    def _correction(self, sides: list[Array | None]) -> Array:
        inverse = self._inverse
        if inverse.reads_gradient:
            rows = total(
                p.H.apply_dense(own) for p, own in zip(self._parts, sides) if own is not None
            )
        else:
            count, pairs = cast(Array, sides[0]).shape[0], itertools.zip_longest(self._parts, sides)
            rows = concat(
                [self._place.zeros(count, p.equations) if own is None else own for p, own in pairs],
                axis=1,
            )
        return inverse.preimage(inverse.coordinates(rows))

    def _scope(self) -> contextlib.AbstractContextManager[None]:
        return self._inputs.placement.scope()

    def __reduce__(self) -> tuple[Any, ...]:
        return factorize, self._arguments

    def __repr__(self) -> str:
        return (
            f"<{self._way.title} for an X of shape {self._shape}, {self._home.precision}, on "
            f"{self._home.name}>"
        )


def _parts_of(row: Array) -> Array:
    """The real and the imaginary, as two rows."""
    return concat([real(row), real(-1j * row)])


def _prepared(inputs: Inputs, damp: float) -> Prepared:
    objective = inputs.objective(damp)
    if objective.is_plain:  # Rows of zeros make even a square L a least squares problem.
        objective = replace(objective, penalties=[damping(inputs.operator, 0.0)])
    return prepare(Reduced(inputs.operator, skip=True), objective)


def _cost(way: Factorisation, prepared: Prepared) -> Cost:
    return cast(Cost, best_forecast(way.forecast(prepared)))


def _price(_: object, cost: Cost) -> float:
    return cost.setup + _SOLVES * cost.step


def _in_single(prepared: Prepared) -> tuple[Factorisation, Inverse] | None:
    """The cheapest factorisation, if the problem is in single precision and that is enough for
    every F. No certificate will tell afterwards."""
    if not (place := prepared.operator.place).is_single:
        return None
    best = cheapest({way: way.cost(prepared) for way in OF_NORMAL_OPERATOR}, place, price=_price)
    if not best or not (inverse := best.inverse(prepared)) or _is_singular(inverse):
        return None
    x = inverse.in_x(inverse.spread)
    with np.errstate(all="ignore"):  # One step of the power method.
        largest = norm(inverse.solve_normal(x), strict=False) / norm(x, strict=False)
    is_enough = place.eps * largest * prepared.operator.typical_value**2 < _UNSEEN
    return (best, inverse) if is_enough else None


def _is_singular(inverse: Inverse) -> bool:
    return bool(inverse.nullity or inverse.preconditioner.drops_kernel)


def _cheapest(
    prepared: Prepared, ways: Sequence[Factorisation], limit: float = math.inf
) -> tuple[Factorisation, Inverse]:
    """If one breaks down, the next takes over."""
    place, forecasts = prepared.operator.place, {each: each.cost(prepared) for each in ways}
    for best in by_price(forecasts, place, limit, price=_price):
        inverse = best.inverse(prepared)
        if inverse and (best.takes_kernel or not _is_singular(inverse)):
            return best, inverse
    refused = {each.title: cost for each, cost in forecasts.items() if isinstance(cost, Cost)}
    has_broken_down = len(forecasts) < len(ways)
    if has_broken_down or not refused:
        raise ValueError(
            f"N is singular, or too ill-conditioned for {place.precision}. Set damp, or add a "
            f"penalty."
        )
    title = min(refused, key=lambda own: refused[own].bytes)
    raise MemoryError(
        f"No factorisation fits in memory. The leanest, {title}, needs at least "
        f"{in_bytes(refused[title].bytes)}, but {place.name} has {in_bytes(place.free_bytes())} "
        "free. ttgpu.solve can iterate without one."
    )


def _refinements(inverse: Inverse) -> int:
    """As many as leave little more than roundoff, since most of X may be an offset."""
    eps = inverse.preconditioner.original.place.eps
    rate = min(max(inverse.defect / math.sqrt(inverse.rank), eps), 0.1)
    return min(math.ceil(0.85 * math.log(eps) / math.log(rate)) - 1, _MOST_REFINEMENTS)
