"""L as one dense matrix, and its three factorisations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import (
    Array,
    adjoint,
    concat,
    conj,
    epsilon,
    namespace,
    or_one,
    squares,
)
from .._backend.caching import cached
from .._backend.dense.linalg import (
    equilibration,
    inverse_or_none,
    log_modulus,
    right_inverse,
    row_solver,
    sorted_qr,
    svd,
)
from .._backend.forecast import UNNOTICED, Cost, Forecast, bounded, seconds
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._problem.equation import Equation
from .._transforms.balancing import balanced
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import Roundoff, numerical_rank
from .._transforms.whitening import whitened, whitening_seconds
from .inverse import SAFE, Factorisation, Inverse

_SAMPLES = 4  # for the norm of an inverse


@dataclass(eq=False)
class _Assembled(Inverse):
    preconditioner: Preconditioner
    into: Array | None  # from rows to coordinates; None is the identity
    out_of: Array
    condition: float
    loss: float
    nullity: int = 0

    def __post_init__(self) -> None:
        self.has_full_row_rank = self.into is None

    @property
    def rank(self) -> int:
        return self.out_of.shape[0]

    def coordinates(self, rows: Array) -> Array:
        return rows if self.into is None else rows @ self.into

    def coordinates_of_gradient(self, rows: Array) -> Array:
        return rows @ adjoint(self.out_of)

    def preimage(self, coordinates: Array) -> Array:
        return coordinates @ self.out_of

    def log_determinant(self) -> float:
        return -2 * log_modulus(self.out_of)


@dataclass(eq=False)
class _LU(Inverse):
    preconditioner: Preconditioner
    solve: Callable[[Array], Array]
    condition: float
    loss: float
    has_full_row_rank = True

    def __post_init__(self) -> None:
        self.is_entrywise = self.preconditioner.is_trivial

    def solutions(self, equations: Sequence[Equation]) -> Array:
        """One step of refinement makes the residual small in every row (Skeel, 1980)."""
        rough, rhs = super().solutions(equations), concat([each.rhs.row for each in equations])
        return rough + self.solve(rhs - self.preconditioner.operator.apply_dense(rough))

    def coordinates(self, rows: Array) -> Array:
        return rows

    def preimage(self, coordinates: Array) -> Array:
        return self.solve(coordinates)


@cached
def _by_lu(prepared: Prepared) -> Inverse | None:
    """In the user's entries, where nothing small is lost. But the condition numbers of the modes
    multiply there, so a change of variables may do what that cannot."""
    if (inverse := _lu_in(prepared, Preconditioner(prepared.operator))) is not None:
        return inverse
    preconditioner = balanced(prepared) or whitened(prepared)
    return (
        None
        if preconditioner.is_trivial or preconditioner.drops_kernel
        else _lu_in(prepared, preconditioner)
    )


def _lu_in(prepared: Prepared, preconditioner: Preconditioner) -> Inverse | None:
    transposed = preconditioner.operator.transposed_matrix()
    columns, rows = equilibration(squares(transposed))
    transposed *= rows
    transposed *= columns[:, None]
    if (scaled := row_solver(transposed)) is None:
        return None
    noise = fixed_noise(preconditioner.operator.place, _SAMPLES, rows.shape[0]) / math.sqrt(
        _SAMPLES
    )
    errors = Roundoff(prepared, preconditioner).of_image(columns[None, :]) * rows
    condition, loss = (norm(scaled(each), strict=False) for each in (noise, noise * errors))
    if not (loss := max(loss, condition * epsilon(noise))) < SAFE:
        return None
    return _LU(preconditioner, lambda f: scaled(f * rows) * columns, condition, loss)


@cached
def _by_qr(prepared: Prepared) -> Inverse | None:
    preconditioner = whitened(prepared)
    matrix = preconditioner.operator.transposed_matrix().mT
    units = or_one(namespace(matrix).linalg.vector_norm(matrix, axis=0))
    basis, upper = sorted_qr(matrix / units)
    root = inverse_or_none(upper.mT, is_lower=True)
    if root is None:
        return None
    with np.errstate(over="ignore", invalid="ignore"):  # Its loss is then infinite.
        condition, root = norm(root), root / units
        if not (loss := _loss(prepared, preconditioner, root)) < SAFE:
            return None
    return _Assembled(preconditioner, conj(basis), root, condition, loss)


def _loss(prepared: Prepared, preconditioner: Preconditioner, root: Array) -> float:
    """What an inverse triangle makes of the roundoff in L's columns, in which a kernel can hide."""
    return norm(root * Roundoff(prepared, preconditioner).of_columns, strict=False)


@cached
def _by_svd(prepared: Prepared) -> Inverse:
    """The rank is read from the matrix with its roundoff equilibrated, so that no unit can hide a
    direction or feign one. The variables stay, since others would change which solution has the
    least norm."""
    preconditioner, place = Preconditioner(prepared.operator), prepared.operator.place
    matrix = prepared.operator.transposed_matrix().mT
    variances = squares(Roundoff(prepared, preconditioner).of_entries().mT / place.eps)
    rows, columns = equilibration(variances)
    roundoff = place.eps * math.sqrt(float(place.xp.max(rows**2 @ variances * columns**2)))
    left, values, right = svd(matrix * columns * rows[:, None])
    rank, condition = numerical_rank(values, max(matrix.shape), roundoff)
    if not rank:
        nothing = place.zeros(matrix.shape[0], 1), place.zeros(1, matrix.shape[1])
        return _Assembled(preconditioner, *nothing, condition, SAFE, matrix.shape[1])

    # matrix = image @ preimages, and both have full rank.
    preimages = right_inverse(right[:rank, :] / columns)
    if rank == matrix.shape[0]:
        into, inverse = None, adjoint(left / values) * rows
    else:
        basis, upper = sorted_qr(left[:, :rank] * values[:rank] / rows[:, None])
        into, inverse = conj(basis), place.xp.linalg.inv(upper)
    return _Assembled(
        preconditioner, into, (preimages @ inverse).mT, condition, SAFE, matrix.shape[1] - rank
    )


def _cost(prepared: Prepared, entries: float, copies: int, multiplications: float) -> Cost:
    """For a matrix of so many entries, of which there are so many copies at once."""
    operator, place = prepared.operator, prepared.operator.place
    work = seconds(place, 100, multiplications + operator.terms * entries, 8 * copies * entries)
    solve = seconds(place, 10, entries=entries)
    changing = whitening_seconds(operator) / (4 if prepared.is_square else 1)  # Most need none.
    return Cost(changing + work, solve, bytes=copies * entries * place.itemsize)


def _sizes(prepared: Prepared) -> tuple[float, float]:
    return bounded(prepared.operator.equations), bounded(prepared.operator.unknowns)


def _lu_cost(prepared: Prepared) -> Forecast:
    rows, n = _sizes(prepared)
    if rows != n:
        return "L is not square"
    is_host = prepared.operator.place.is_host  # Elsewhere the inverse is formed.
    cost = _cost(prepared, n**2, 2, n**3 / 2.5) if is_host else _cost(prepared, n**2, 4, 2 * n**3)
    # It alone is accurate entry by entry, which is worth a time that nobody notices.
    return Cost(0.0, bytes=cost.bytes) if prepared.is_square and cost.setup < UNNOTICED else cost


def _qr_cost(prepared: Prepared) -> Forecast:
    rows, n = _sizes(prepared)
    return _cost(prepared, rows * n, 6, 5 * rows * n**2) if rows > n else "L is not tall"


def _svd_cost(prepared: Prepared) -> Forecast:
    short, long = sorted(_sizes(prepared))
    return _cost(prepared, short * long, 12, (12 * long + 20 * short) * short**2)


DENSE_LU = Factorisation("dense LU", _lu_cost, _by_lu)
DENSE_QR = Factorisation("dense QR", _qr_cost, _by_qr)
DENSE_SVD = Factorisation("dense SVD", _svd_cost, _by_svd, takes_kernel=True)
