"""N(λ) in bases that make every part diagonal. A fit is then a few passes over X."""

import functools

import numpy as np

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    inner,
    namespace,
    quotient,
    read,
    real,
    reshape,
    squared_norm,
    squares,
    to_host,
    total,
)
from .._backend.dense.contract import multilinear_product
from .._backend.dense.linalg import svd, triangle
from .._backend.forecast import cheapest
from .._backend.place import Place
from .._inverses.damped import DAMPED_BY_MODES, Damped
from .._inverses.diagonal import DIAGONALISATION
from .._inverses.inverse import Factorisation, Inverse
from .._operators.modes import Mode
from .._operators.normal import Normal, terms_alone
from .._operators.operator import Operator
from .._operators.structure import has_orthogonal_columns
from .._transforms.preconditioner import Change, Preconditioner
from .._transforms.rank import is_clear
from .parts import Fit, Parts

_LOST = 1e4  # times eps: what the roundoff of a basis can leave of a factor on its kernel
_WEAK = 1e-3  # of the longest column: those that eigenvectors of a Gram matrix may have mixed
_SKEW = 1e-6  # a cosine
_CANCELLED = 1e-4  # of a squared norm


class InBases:
    margin = 1e3  # The diagonals are the whole spectrum.

    def __init__(
        self,
        parts: Parts,
        variables: Preconditioner,
        diagonals: list[Array],
        fits: dict[int, tuple[Array, float]],
    ) -> None:
        """For each part with a right-hand side, `fits` has the Y that fits it alone, and the
        squared residual that this leaves."""
        self.parts, self._variables, self.diagonals = parts, variables, concat(diagonals)
        xp = namespace(self.diagonals)
        self.rank = parts.number * int(xp.count_nonzero(xp.sum(self.diagonals, axis=0)))
        self._alone = {k: y for k, (y, _) in fits.items()}
        self._rests = np.array([fits[k][1] if k in fits else 0.0 for k in range(len(diagonals))])
        if len(fits) == 1:  # Then only the sizes count, and all slices add up to one.
            self._alone = {0: xp.linalg.vector_norm(self._alone[0], axis=0, keepdims=True)}
        self._images = {k: own * self.diagonals[k, :] for k, own in self._alone.items()}

    @classmethod
    def of(cls, parts: Parts, most_seconds: float) -> "InBases | None":
        prepared = parts.prepared

        def inverse_by(way: Factorisation) -> Inverse | None:
            found = cheapest({way: way.cost(prepared)}, prepared.operator.place, most_seconds)
            return None if found is None else way.inverse(prepared)

        if parts.slices is None and isinstance(damped := inverse_by(DAMPED_BY_MODES), Damped):
            return cls._by_svd(parts, damped)
        if (inverse := inverse_by(DIAGONALISATION)) is None:
            return None
        rough = inverse.without_bases().preconditioner
        for variables in (_polished(rough), rough):
            if all(map(has_orthogonal_columns, operators := _without_roundoff(variables))):
                diagonals = list(map(_diagonal, operators))
                each = enumerate(zip(operators, diagonals, parts.sides))
                fits = {k: _fitted(*own) for k, own in each if own[2] is not None}
                return cls(parts, variables, diagonals, fits)
        return None

    @classmethod
    def _by_svd(cls, parts: Parts, damped: Damped) -> "InBases":
        """Which also serves the final solve."""
        assert damped.lefts is not None
        data, values = parts.operators[0], abs(reshape(damped.values, 1, -1))
        xp, side = data.place.xp, reshape(parts.sides[0], *data.rows)
        rotated = multilinear_product(side, damped.lefts)
        is_real = is_clear(values, data.place.eps * xp.max(values))
        values, sizes = xp.where(is_real, values, 0.0), abs(reshape(rotated, 1, -1))
        rest = squared_norm(xp.where(is_real, 0.0, sizes))
        if any(left.shape[0] < left.shape[1] for left in damped.lefts):
            rest += squared_norm(
                side - multilinear_product(rotated, list(map(adjoint, damped.lefts)))
            )
        diagonals = [values**2, xp.full_like(values, parts.prepared.damp**2)]
        fits = {0: (quotient(sizes, values), float(rest))}
        return cls(parts, damped.without_bases().preconditioner, diagonals, fits)

    def at(self, lambdas: np.ndarray, *, is_quick: bool = False) -> Fit:
        inverse, diagonals = self._inverse(lambdas), self.diagonals
        y = inverse * total(float(lambdas[k]) * image for k, image in self._images.items())
        apart = (y - self._alone[k] if k in self._alone else y for k in range(len(lambdas)))
        squared = [namespace(y).sum(squares(own) @ diagonals[k, :]) for k, own in enumerate(apart)]
        return Fit(
            self._rests + read(squared),
            functools.cache(functools.partial(self.traces, lambdas, inverse)),
            functools.partial(self.log_determinant, lambdas),
            Place.of(y).eps * self.rank,
        )

    def traces(self, lambdas: np.ndarray, inverse: Array | None = None) -> np.ndarray:
        inverse = self._inverse(lambdas) if inverse is None else inverse
        return self.parts.number * lambdas * to_host(self.diagonals @ inverse)

    def log_determinant(self, lambdas: np.ndarray) -> float:
        """Off the kernel."""
        xp, values = namespace(self.diagonals), self._values(lambdas)
        return self.parts.number * float(xp.sum(xp.log(xp.where(values > 0, values, 1.0))))

    def solve(self, lambdas: np.ndarray, rows: Array) -> Array:
        variables = self._variables
        return variables.rows_to_x(variables.gradients_to_y(rows) * self._inverse(lambdas))

    def _values(self, lambdas: np.ndarray) -> Array:
        return Place.of(self.diagonals).put(lambdas) @ self.diagonals

    def _inverse(self, lambdas: np.ndarray) -> Array:
        """Zero on the kernel."""
        return quotient(1.0, self._values(lambdas))


def _fitted(part: Operator, diagonal: Array, side: Array) -> tuple[Array, float]:
    """The Y that fits this part alone, and the squared residual that it leaves."""
    y = quotient(gradient := part.H.apply_dense(side), diagonal)
    whole, fitted = read([squared_norm(side), real(inner(y, gradient))])
    if whole - fitted > _CANCELLED * whole:
        return y, whole - fitted
    y = y + quotient(part.H.apply_dense(side - part.apply_dense(y)), diagonal)
    return y, float(squared_norm(side - part.apply_dense(y)))


def _diagonal(part: Operator) -> Array:
    diagonal = abs(Normal(part).diagonal())
    if (alone := terms_alone([part])) is None:
        return diagonal
    return part.place.xp.where(is_clear(diagonal, part.place.eps * alone**2), diagonal, 0.0)


def _lengths(mode: Mode) -> Array:
    return mode.place.xp.sum(abs(mode.squared_column_norms()), axis=0) ** 0.5


def _is_real(given: Mode, changed: Mode, basis: Array) -> Array:
    """Which columns of the changed factors are more than roundoff."""
    xp = given.place.xp
    roundoff = given.place.eps * xp.max(_lengths(given)) * xp.linalg.vector_norm(basis, axis=0)
    return _lengths(changed) > _LOST * roundoff


def _dense_bases(variables: Preconditioner) -> dict[int, Array]:
    rights = enumerate(change.right for change in variables.changes)
    return {j: right for j, right in rights if right is not None and right.ndim == 2}


def _without_roundoff(variables: Preconditioner) -> list[Operator]:
    """The parts in these variables, with exact zeros on the kernel of each mode."""
    operators = []
    for given, part in zip(variables.original.parts, variables.operator.parts):
        modes = list(part.modes)
        for j, basis in _dense_bases(variables).items():
            is_real = _is_real(given.modes[j], modes[j], basis)
            modes[j] = modes[j].between(None, part.place.put(is_real))
        operators.append(part.with_modes(modes))
    return operators


def _polished(variables: Preconditioner) -> Preconditioner:
    """A Gram matrix cannot tell apart the directions in which a factor is weak, though a large
    weight can. An SVD among those turns them to where they belong."""
    changes, place = list(variables.changes), variables.original.place
    for j, basis in _dense_bases(variables).items():
        for given, part in zip(variables.original.parts, variables.operator.parts):
            is_turned = changes[j] is not variables.changes[j]
            mode = given.modes[j].between(None, basis) if is_turned else part.modes[j]
            lengths = _lengths(mode)
            is_weak = (lengths < _WEAK * place.xp.max(lengths)) & _is_real(
                given.modes[j], mode, basis
            )
            weak, others = (
                place.upload(np.flatnonzero(to_host(own))) for own in (is_weak, ~is_weak)
            )
            columns = place.xp.take(reshape(mode.array, -1, mode.columns), weak, axis=1)
            if not _are_orthogonal(columns):
                square = concat([triangle(columns), place.zeros(weak.shape[0], weak.shape[0])])
                turned = place.xp.take(basis, weak, axis=1) @ adjoint(svd(square)[2])
                basis = concat([place.xp.take(basis, others, axis=1), turned], axis=1)
                changes[j] = Change(basis)
    is_same = all(new is old for new, old in zip(changes, variables.changes))
    return variables if is_same else Preconditioner(variables.original, changes)


def _are_orthogonal(columns: Array) -> bool:
    if (count := columns.shape[1]) < 2:
        return True
    place = Place.of(columns)
    units = columns / place.xp.linalg.vector_norm(columns, axis=0)
    return float(place.xp.max(abs(adjoint(units) @ units - place.eye(count)))) < _SKEW
