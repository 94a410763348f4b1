"""N(λ) = Σ λₖ Nₖ for any weights of the parts, by what one exact factorisation has in common.

The first part is the data, and the others are the penalties. Each row of a right-hand side is one
of several slices that are all alike.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._backend.arrays import (
    Array,
    concat,
    inner,
    namespace,
    quotient,
    read,
    real,
    squared_norm,
    squares,
    to_host,
    total,
)
from .._backend.forecast import Cost, best_forecast
from .._backend.place import Place
from .._inverses.diagonal import DIAGONALISATION
from .._inverses.roots import INVERTING, NormalStack, Root, cheaper_storage, solved_by
from .._inverses.slices import Slices, slices_of
from .._operators.normal import Normal
from .._operators.structure import has_orthogonal_columns
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import is_clear

EVALUATIONS = 20  # that a search is expected to take


class Fit(NamedTuple):
    """At some λ, with an entry for each part."""

    squares: np.ndarray  # of the residual, without λ
    traces: Callable[[], np.ndarray]  # of λₖ N⁻¹Nₖ
    shares: Callable[[], np.ndarray] | None = None  # see `Criteria`, if they are known apart


class Parts(NamedTuple):
    """Of one slice."""

    prepared: Prepared
    sides: list[Array | None]
    slices: Slices | None

    @classmethod
    def of(cls, prepared: Prepared, sides: list[Array | None]) -> "Parts":
        if (slices := slices_of(prepared)) is None:
            return cls(prepared, sides, None)
        pairs = zip(sides, prepared.operator.parts)
        rows = [None if own is None else slices.rows_of(own, part.rows) for own, part in pairs]
        return cls(slices.prepared, rows, slices)

    @property
    def number(self) -> int:
        return self.slices.number if self.slices else 1


class InBases:
    """In bases that make every part diagonal, a fit is a few passes over X."""

    def __init__(
        self, parts: Parts, preconditioner: Preconditioner, diagonals: list[Array]
    ) -> None:
        self.parts, self._preconditioner = parts, preconditioner
        place, xp = preconditioner.original.place, preconditioner.original.place.xp
        self._diagonals = concat(
            [xp.where(is_clear(d, place.eps * xp.max(d)), d, 0.0) for d in diagonals]
        )
        self._images, self._alone, self._rests = {}, {}, np.zeros(len(diagonals))
        for k, (part, side) in enumerate(zip(preconditioner.operator.parts, parts.sides)):
            if side is not None:
                self._alone[k] = alone = quotient(part.H.apply_dense(side), self._diagonals[k, :])
                self._images[k] = image = alone * self._diagonals[k, :]
                self._rests[k] = max(float(squared_norm(side) - real(inner(alone, image))), 0.0)

    @classmethod
    def of(cls, parts: Parts) -> "InBases | None":
        if (inverse := DIAGONALISATION.inverse(parts.prepared)) is None:
            return None
        preconditioner = inverse.without_bases().preconditioner
        operators = preconditioner.operator.parts
        if preconditioner.drops_kernel or not all(map(has_orthogonal_columns, operators)):
            return None
        return cls(parts, preconditioner, [abs(Normal(part).diagonal()) for part in operators])

    def at(self, lambdas: np.ndarray) -> Fit | None:
        inverse, diagonals = self._inverse(lambdas), self._diagonals
        y = inverse * total(float(lambdas[k]) * image for k, image in self._images.items())
        apart = (y - self._alone[k] if k in self._alone else y for k in range(len(lambdas)))
        squared = [namespace(y).sum(squares(own) @ diagonals[k, :]) for k, own in enumerate(apart)]
        return Fit(self._rests + read(squared), functools.partial(self.traces, lambdas, inverse))

    def traces(self, lambdas: np.ndarray, inverse: Array | None = None) -> np.ndarray:
        inverse = self._inverse(lambdas) if inverse is None else inverse
        return self.parts.number * lambdas * to_host(self._diagonals @ inverse)

    def solve(self, lambdas: np.ndarray, rows: Array) -> Array:
        variables = self._preconditioner
        return variables.rows_to_x(variables.gradients_to_y(rows) * self._inverse(lambdas))

    def _inverse(self, lambdas: np.ndarray) -> Array:
        """Zero on the kernel."""
        return quotient(1.0, Place.of(self._diagonals).put(lambdas) @ self._diagonals)


class Assembled:
    """The matrix of each part is formed once. A fit takes a Cholesky factorisation of their sum."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self._operators = parts, parts.prepared.operator.parts
        self._matrices = list(map(cheaper_storage(parts.prepared.operator).of, self._operators))
        pairs = enumerate(zip(self._operators, parts.sides))
        self._images = {k: part.H.apply_dense(own) for k, (part, own) in pairs if own is not None}

    def at(self, lambdas: np.ndarray) -> Fit | None:
        """None where N is singular to working precision."""
        if (root := self._root(lambdas)) is None:
            return None
        x = solved_by(root, total(float(lambdas[k]) * image for k, image in self._images.items()))
        images = (part.apply_dense(x) for part in self._operators)
        residuals = (
            own if side is None else own - side for own, side in zip(images, self.parts.sides)
        )
        squared = np.array(read(list(map(squared_norm, residuals))))
        return Fit(squared, functools.cache(functools.partial(self.traces, lambdas, root)))

    def traces(self, lambdas: np.ndarray, root: Root | None = None) -> np.ndarray:
        if (root := root or self._root(lambdas)) is None:
            return np.full(len(lambdas), np.nan)
        inverse = root.covariance().entries
        return (
            self.parts.number * lambdas * [matrix.trace_with(inverse) for matrix in self._matrices]
        )

    def solve(self, lambdas: np.ndarray, rows: Array) -> Array:
        root = self._root(lambdas)
        return np.nan * rows if root is None else solved_by(root, rows)

    def is_singular(self, lambdas: np.ndarray) -> bool:
        """Roundoff may leave a singular N a positive pivot, but not one that stands clear of it."""
        matrix, place = self._sum(lambdas), self._operators[0].place
        diagonal = matrix.diagonal
        if (root := matrix.root()) is None:
            return True
        return not is_clear(1 / float(place.xp.max(root.spread() ** 2 * diagonal)), place.eps)

    def _root(self, lambdas: np.ndarray) -> Root | None:
        return self._sum(lambdas).root()

    def _sum(self, lambdas: np.ndarray) -> NormalStack:
        entries = total(float(own) * matrix.entries for own, matrix in zip(lambdas, self._matrices))
        return self._matrices[0]._replace(entries=entries)


def exact_family(parts: Parts, most_seconds: float = math.inf) -> InBases | Assembled | None:
    """The cheaper for a whole search, or None if neither fits in memory and in this time."""
    operator, place = parts.prepared.operator, parts.prepared.operator.place
    cost = None if operator.is_matrix_free else cheaper_storage(operator).cost
    fits = cost is not None and place.has_room((len(operator.parts) + INVERTING / 2) * cost.bytes)
    assembled = (
        EVALUATIONS * (INVERTING / 2 * cost.setup + parts.number * cost.step)
        if cost and fits
        else math.inf
    )
    diagonal = best_forecast(
        DIAGONALISATION.cost(parts.prepared), min(assembled, most_seconds), place
    )
    is_cheaper = (
        isinstance(diagonal, Cost) and not diagonal.refined and diagonal.seconds < assembled
    )
    if is_cheaper and place.has_room(cast(Cost, diagonal).bytes) and (family := InBases.of(parts)):
        return family
    return Assembled(parts) if assembled < most_seconds else None
