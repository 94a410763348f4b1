"""N(λ) by a factorisation for each λ."""

import functools
import math
from collections.abc import Callable
from operator import iadd

import numpy as np

from .._backend.arrays import Array, concat, inner, namespace, or_one, real, reshape, total
from .._backend.forecast import by_price
from .._inverses.band_qr import BAND_QR
from .._inverses.dense import DENSE_QR
from .._inverses.inverse import Inverse
from .._inverses.roots import NormalStack, Root, cheaper_storage, solved_by
from .._operators.modes import packed
from .._operators.objective import Weighted
from .._operators.operator import Operator
from .._transforms.unused import pins_like
from .parts import Fit, Parts, squares_of

_SAFE = 1e-4  # the largest error of a Cholesky factorisation, in degrees of freedom
_SAFE_SUM = 10 * _SAFE  # the same of the traces, which slopes would match
_STEP = 0.1  # in the logarithm of a weight, for a central difference
_RIDGES = 1e-11, 1e-13  # of the diagonal
_MOST_REFINEMENTS, _UNSEEN = 5, 1e-12  # of the objective


def seconds_for_safety(seconds: float) -> float:
    """What a QR may take in place of a factorisation that has taken so long, and lost digits."""
    return 100 * seconds + 1.0


class _ByQR:
    """Of L itself, so that nothing is squared. The traces are the slopes of log det N."""

    def __init__(self, parts: Parts, most_seconds: float) -> None:
        self.parts, self._most_seconds = parts, most_seconds

    def at(self, lambdas: np.ndarray) -> Fit | None:
        """None where N is singular to working precision."""
        if (inverse := self._inverse(lambdas)) is None:
            return None
        zero = self.parts.prepared.operator.place.zeros(self.parts.number, inverse.rank)

        def correction(residuals: list[Array]) -> tuple[Array, float]:
            rows = concat([root * r for root, r in zip(np.sqrt(lambdas).tolist(), residuals)], 1)
            coordinates = inverse.coordinates_of_rows(rows)
            return inverse.in_x(inverse.preimage(coordinates)), inverse.length(coordinates) ** 2

        return Fit(
            _refined(self.parts, lambdas, zero, correction),
            functools.cache(functools.partial(_slopes, self.parts, self._log_determinant, lambdas)),
            lambda: self.parts.number * inverse.log_determinant_in_x(),
            _SAFE,
        )

    def _log_determinant(self, lambdas: np.ndarray) -> float:
        inverse = self._inverse(lambdas)
        return math.nan if inverse is None else self.parts.number * inverse.log_determinant_in_x()

    def _inverse(self, lambdas: np.ndarray) -> Inverse | None:
        roots = np.sqrt(lambdas).tolist()
        prepared = self.parts.with_operators(list(map(_times, self.parts.operators, roots)))
        forecasts = {way: way.cost(prepared) for way in (BAND_QR, DENSE_QR)}
        for way in by_price(forecasts, prepared.operator.place, self._most_seconds):
            inverse = way.inverse(prepared)
            if inverse and inverse.is_exact and not inverse.preconditioner.drops_kernel:
                return inverse
        return None


class Assembled:
    """The matrix of each part is formed once, and a fit takes a Cholesky factorisation of their
    sum. Where that would lose too many digits, a QR stands in."""

    margin = 1e10  # by which the spectrum may reach beyond the diagonals

    def __init__(self, parts: Parts) -> None:
        storage, self._place = (
            cheaper_storage(parts.prepared.operator),
            parts.prepared.operator.place,
        )
        self._matrices = list(map(storage.of, parts.operators))
        self._count, self._seconds = len(self._matrices), storage.cost.setup
        self.rank = parts.number * parts.prepared.operator.unknowns
        self.diagonals = storage.layout.unstacked(
            concat([m.diagonal[None, ...] for m in self._matrices])
        )
        if self._root(np.ones(self._count)) is None and (open_ := self._open_entries()) is not None:
            pins = Weighted(pins_like(parts.operators), open_)
            parts = Parts(
                parts.with_operators([*parts.operators, pins]), [*parts.sides, None], parts.slices
            )
            self._matrices.append(storage.of(pins))
            self.rank -= parts.number * int(namespace(open_).count_nonzero(open_))
        self.parts = parts
        pairs = enumerate(zip(parts.operators, parts.sides))
        self._images = {k: part.H.apply_dense(own) for k, (part, own) in pairs if own is not None}

    def at(self, lambdas: np.ndarray, *, is_quick: bool = False) -> Fit | None:
        """None where N is singular to working precision, or if it is quick, where it needs a QR."""
        lambdas, own = self._with_pins(lambdas), slice(self._count)
        fit = self._by_cholesky(lambdas)
        if fit is None and not is_quick:
            fit = _ByQR(self.parts, seconds_for_safety(self._seconds)).at(lambdas)
        return fit and fit._replace(squares=fit.squares[own], traces=lambda: fit.traces()[own])

    def _by_cholesky(self, lambdas: np.ndarray) -> Fit | None:
        if (found := self._root(lambdas)) is None:
            return None
        (root, error), parts = found, self.parts

        def correction(residuals: list[Array]) -> tuple[Array, float]:
            step = solved_by(root, gradient := parts.gradient(lambdas, residuals))
            return step, float(real(inner(step, gradient)))

        image = total(float(lambdas[k]) * image for k, image in self._images.items())
        x = solved_by(root, image)
        return Fit(
            _refined(parts, lambdas, x, correction, error**2 * float(real(inner(x, image)))),
            functools.cache(functools.partial(self._traces, lambdas, root)),
            lambda: parts.number * root.log_determinant(),
            parts.number * error,
        )

    def traces(self, lambdas: np.ndarray) -> np.ndarray:
        """These three take N as it comes, for penalties that have a ridge of their own."""
        root = self._sum(lambdas).root()
        return np.nan * lambdas if root is None else self._traces(lambdas, root)

    def log_determinant(self, lambdas: np.ndarray) -> float:
        root = self._sum(lambdas).root()
        return math.nan if root is None else self.parts.number * root.log_determinant()

    def solve(self, lambdas: np.ndarray, rows: Array) -> Array:
        root = self._sum(lambdas).root()
        return np.nan * rows if root is None else solved_by(root, rows)

    def _traces(self, lambdas: np.ndarray, root: Root) -> np.ndarray:
        """They add up to the size of N, unless a stiff penalty's has cancelled in the inverse."""
        inverse = root.covariance().entries
        traces = lambdas * [matrix.trace_with(inverse) for matrix in self._matrices]
        if abs(traces.sum() - self.parts.prepared.operator.unknowns) < _SAFE_SUM:
            return self.parts.number * traces
        return _slopes(self.parts, self.log_determinant, lambdas)

    def _with_pins(self, lambdas: np.ndarray) -> np.ndarray:
        return np.pad(lambdas, (0, len(self._matrices) - len(lambdas)), constant_values=1)

    def _root(self, lambdas: np.ndarray) -> tuple[Root, float] | None:
        """With its error, if that is small."""
        matrix, place = self._sum(lambdas), self._place
        diagonal = matrix.diagonal
        if (root := matrix.root()) is None:
            return None
        with np.errstate(over="ignore"):
            error = place.eps * float(place.xp.sum(root.spread() ** 2 * diagonal))
        return (root, error) if error < _SAFE else None

    def _open_entries(self) -> Array | None:
        """One for each direction that neither the data nor a penalty sees, such as the constant
        that additive terms share. To pin them changes no fit. Their pivots are the ridge alone."""
        matrix = self._sum(np.ones(self._count))
        units = or_one(matrix.diagonal)
        larger, smaller = (matrix.within(1 + 0 * units, ridge * units).root() for ridge in _RIDGES)
        if larger is None or smaller is None:
            return None
        is_open = larger.pivots() > 3 * smaller.pivots()
        place = self._place
        row = matrix.layout.unstacked(reshape(place.put(is_open), 1, *is_open.shape))
        return row if bool(place.xp.any(is_open)) else None

    def _sum(self, lambdas: np.ndarray) -> NormalStack:
        each = (float(own) * matrix.entries for own, matrix in zip(lambdas, self._matrices))
        return self._matrices[0]._replace(entries=functools.reduce(iadd, each))


def _slopes(
    parts: Parts, log_determinant: Callable[[np.ndarray], float], lambdas: np.ndarray
) -> np.ndarray:
    """The traces, as the derivatives of log det N in the logarithm of each weight."""
    steps = np.exp(_STEP * np.eye(len(lambdas))[1:])
    ends = [[log_determinant(lambdas * s**sign) for sign in (1, -1)] for s in steps]
    above, below = np.transpose(ends)
    others = (above - below) / (2 * _STEP)
    if np.isnan(others).any():  # At the edge of what can be factorised, one side must do.
        here = log_determinant(lambdas)
        others = np.where(np.isnan(others), np.fmax(above - here, here - below) / _STEP, others)
    return np.append(parts.number * parts.prepared.operator.unknowns - others.sum(), others)


def _refined(
    parts: Parts,
    lambdas: np.ndarray,
    x: Array,
    correction: Callable[[list[Array]], tuple[Array, float]],
    gain: float = math.inf,
) -> np.ndarray:
    """The squares at the minimiser. `correction` gives a step, and by how much that lowers the
    objective. `gain` is what the first could."""
    squared = squares_of(residuals := parts.residuals(x))
    for number in range(_MOST_REFINEMENTS):
        if gain <= _UNSEEN * lambdas @ squared:
            break
        before, (step, gain) = gain, correction(residuals)
        if gain <= _UNSEEN * lambdas @ squared or (number and gain > before / 4):
            break
        squared = squares_of(residuals := parts.residuals(x := x + step))
    return squared


def _times(part: Operator, scale: float) -> Operator:
    first, *others = part.modes
    return part.with_modes([packed([a * scale for a in first.factors], first.place), *others])
