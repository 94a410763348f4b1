"""L as one dense matrix, and its four factorisations."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .._backend.arrays import Array, adjoint, conj, namespace, or_one, real, squares
from .._backend.contract import outer
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.linalg import (
    cholesky,
    equilibration,
    inverse_or_none,
    numerical_rank,
    right_inverse,
    row_solver,
    sorted_qr,
    svd,
)
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._operators.operator import Operator
from .._transforms.balancing import balanced
from .._transforms.prepared import Prepared, kept
from .._transforms.variables import Variables
from .._transforms.whitening import whitened, whitening_seconds
from .inverse import SAFE, Factorisation, Inverse

_SAMPLES = 4  # for the norm of an inverse


@dataclass(eq=False)
class _Assembled(Inverse):
    variables: Variables
    into: Array | None  # from rows to coordinates; None is the identity
    out_of: Callable[[Array], Array]
    condition: float
    loss: float
    has_full_row_rank: bool = False
    has_kernel: bool = False
    reads_gradient: bool = False

    @property
    def rank(self) -> int:
        return self.variables.operator.equations if self.into is None else self.into.shape[1]

    def coordinates(self, rows: Array) -> Array:
        return rows if self.into is None else rows @ self.into

    def preimage(self, coordinates: Array) -> Array:
        return self.out_of(coordinates)


def _variables(prepared: Prepared) -> Variables:
    return balanced(prepared) or whitened(prepared)


def _times(matrix: Array) -> Callable[[Array], Array]:
    return lambda rows: rows @ matrix


@kept
def _by_lu(prepared: Prepared) -> Inverse | None:
    variables = _variables(prepared)
    if variables.drops_kernel or (inverse := _lu_in(variables)) is None:
        return None
    # A dense change of variables leaves roundoff in place of zeros, and equilibration can raise a
    # whole row of it. Only in the original entries can a kernel then be told from a small row.
    growth = inverse.growth[0] * variables.operator.typical_value / math.sqrt(inverse.rank)
    may_be_roundoff = variables.condition > 1 and not growth * variables.roundoff < SAFE
    return _lu_in(Variables(prepared.operator)) if may_be_roundoff else inverse


def _lu_in(variables: Variables) -> Inverse | None:
    transposed = variables.operator.transposed_matrix()
    columns, rows = equilibration(squares(transposed))
    transposed *= rows
    transposed *= columns[:, None]
    if (solve := row_solver(transposed)) is None:
        return None
    noise = fixed_noise(variables.operator.place, _SAMPLES, rows.shape[0])
    condition = norm(solve(noise), strict=False) / math.sqrt(_SAMPLES)
    if not (loss := condition * variables.roundoff) < SAFE:
        return None
    return _Assembled(
        variables,
        None,
        lambda f: solve(f * rows) * columns,
        condition,
        loss,
        has_full_row_rank=True,
    )


@kept
def _by_cholesky(prepared: Prepared) -> Inverse | None:
    variables = whitened(prepared)
    gram = variables.operator.normal_matrix()
    units = or_one(namespace(gram).sqrt(abs(real(namespace(gram).linalg.diagonal(gram)))))
    gram /= units
    gram /= units[:, None]
    lower = cholesky(gram)
    root = None if lower is None else inverse_or_none(lower, is_lower=True)
    if root is None:
        return None
    condition, root = norm(root), root / units
    loss = _amplification(root, units, variables.operator) ** 2 * variables.original.place.eps
    if not loss < SAFE**2:
        return None
    return _Assembled(variables, root.mT, _times(conj(root)), condition, loss, reads_gradient=True)


@kept
def _by_qr(prepared: Prepared) -> Inverse | None:
    variables = whitened(prepared)
    matrix = variables.operator.transposed_matrix().mT
    units = or_one(namespace(matrix).linalg.vector_norm(matrix, axis=0))
    basis, upper = sorted_qr(matrix / units)
    root = inverse_or_none(upper.mT, is_lower=True)
    if root is None:
        return None
    condition, root = norm(root), root / units
    if not (loss := _amplification(root, units, variables.operator) * variables.roundoff) < SAFE:
        return None
    return _Assembled(variables, conj(basis), _times(root), condition, loss)


def _amplification(root: Array, units: Array, operator: Operator) -> float:
    """Of the roundoff in L's columns, whose norms are `units`, by an inverse triangle. Where terms
    cancel, that roundoff has the size of the terms, and a kernel can hide in it."""
    if operator.is_sum and not operator.is_weighted:
        own = [real(mode.column_products()[:: operator.terms + 1, :]) for mode in operator.modes]
        xp = namespace(units)
        units = xp.maximum(units, xp.sqrt(xp.sum(outer(own), axis=0)))
    return norm(root * units, strict=False)


@kept
def _by_svd(prepared: Prepared) -> Inverse:
    """The rank is read from the equilibrated matrix, so that no unit can hide a direction. The
    variables stay, since others would change which solution has the least norm."""
    matrix = prepared.operator.transposed_matrix().mT
    rows, columns = equilibration(squares(matrix))
    left, values, right = svd(matrix * columns * rows[:, None])
    rank, condition = numerical_rank(values, max(matrix.shape))
    # matrix = image @ preimages, and both have full rank.
    image = left[:, :rank] * or_one(values[:rank]) / rows[:, None]
    out_of = right_inverse(right[:rank, :] / columns).mT
    if has_full_row_rank := rank == matrix.shape[0]:
        into, inverse = None, adjoint(left / or_one(values)) * rows
    else:
        basis, upper = sorted_qr(image)
        into, inverse = conj(basis), namespace(upper).linalg.inv(upper)
    variables, solve = Variables(prepared.operator), _times(inverse.mT @ out_of)
    has_kernel = rank < matrix.shape[1]
    return _Assembled(variables, into, solve, condition, SAFE, has_full_row_rank, has_kernel)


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
    return _cost(prepared, n**2, 2, n**3 / 2.5) if is_host else _cost(prepared, n**2, 4, 2 * n**3)


def _cholesky_cost(prepared: Prepared) -> Forecast:
    (rows, n), operator = _sizes(prepared), prepared.operator
    if rows <= n:
        return "L is not tall"
    if operator.is_weighted:
        return _cost(prepared, n**2 + rows * n / 2, 4, (n / 2 + rows) * n**2)
    return _cost(prepared, n**2, 4, (n / 2 + operator.gram_terms) * n**2)


def _qr_cost(prepared: Prepared) -> Forecast:
    rows, n = _sizes(prepared)
    return _cost(prepared, rows * n, 6, 5 * rows * n**2) if rows > n else "L is not tall"


def _svd_cost(prepared: Prepared) -> Forecast:
    short, long = sorted(_sizes(prepared))
    return _cost(prepared, short * long, 12, (12 * long + 20 * short) * short**2)


DENSE_LU = Factorisation("dense LU", _lu_cost, _by_lu)
DENSE_CHOLESKY = Factorisation("dense Cholesky", _cholesky_cost, _by_cholesky)
DENSE_QR = Factorisation("dense QR", _qr_cost, _by_qr)
DENSE_SVD = Factorisation("dense SVD", _svd_cost, _by_svd, takes_kernel=True)
