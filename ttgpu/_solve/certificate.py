"""The true norms of a solution, recomputed from it and owing nothing to the solver."""

import math

from .._backend.arrays import adjoint, inner, real, reshape, squared_norm
from .._backend.place import Place
from .._backend.scaling import exp2, log_norm
from .._operator.operator import Operator
from .._solvers.steps import Norms
from .._tensors.cores import Cores, flattened, full_ranks, ranks_of
from .._tensors.rounding import possible_ranks
from .._tensors.sums import (
    Stack,
    as_stack,
    assembled,
    bond_sizes,
    minus_orthogonal,
    norm_of_sum,
    require_room,
)

_LARGEST_DENSE = 2**25  # entries
_CHEAP_RANK = 48  # up to which orthogonalising costs no more than a Gram contraction


def true_norms(operator: Operator, rhs: Cores, x: Cores | None) -> Norms:
    """‖F − L(X)‖ and ‖Lᴴ(F − L(X))‖, by the cheapest way that is accurate. None stands for zero."""
    if x is None:
        return _of_train(operator, rhs)
    bonds = [a + operator.rank * b for a, b in zip(ranks_of(rhs), ranks_of(x))]
    ranks = list(map(min, bonds, full_ranks(operator.rows)))
    # A multiplication in a QR takes about eight times as long as one in a matrix product.
    train_work = 8 * sum(a * n * b * b for a, n, b in zip(ranks, operator.rows, bonds[1:-1]))
    dense_work = (
        operator.round_trip_work if operator.dense_workspace <= _LARGEST_DENSE else math.inf
    )
    is_gram_cheapest = operator.gram_work < min(train_work, dense_work) / 4
    if (
        is_gram_cheapest
        and operator.gram_workspace <= _LARGEST_DENSE
        and (norms := _by_gram(operator, rhs, x))
    ):
        return norms
    if dense_work < train_work:
        residual = operator.apply_dense(flattened(x))
        residual -= flattened(rhs)
        return Norms(exp2(log_norm(residual)), exp2(log_norm(operator.H.apply_dense(residual))))
    image = operator.apply_train(x)
    require_room([image], possible_ranks([image, as_stack(rhs)]))
    return _of_train(operator, minus_orthogonal(image, rhs))


def _by_gram(operator: Operator, rhs: Cores, x: Cores) -> Norms | None:
    """From LᴴL and LᴴF, or None if ‖r‖² would lose more than three digits to cancellation."""
    vector, image = flattened(x), flattened(assembled(operator.H.apply_train(rhs)))
    normal = image - operator.gram.apply_dense(vector)
    total = squared_norm(rhs[-1])
    square = float(total - real(inner(vector, image + normal)))
    if square < 1e-3 * float(total + operator.terms * squared_norm(vector)):
        return None
    return Norms(math.sqrt(square), exp2(log_norm(normal)))


def _of_train(operator: Operator, residual: Cores) -> Norms:
    return Norms(exp2(log_norm(residual[-1])), _normal_norm(operator, residual))


def _normal_norm(operator: Operator, residual: Cores) -> float:
    """‖Lᴴr‖ for a left-orthogonal r, in which the cancellation of F with L(X) is already over."""
    image = operator.H.apply_train(residual)
    if max(bond_sizes([image])) > _CHEAP_RANK:
        square, peak = _square_by_gram(image)
        if square > 1e6 * operator.place.eps * peak:
            return math.sqrt(square)
    require_room([image], possible_ranks([image]))
    return float(norm_of_sum([image]))


def _square_by_gram(trains: Stack) -> tuple[float, float]:
    """The squared norm of a sum from inner products, and the size of what may have cancelled."""
    place, count = Place.of(trains[0]), trains[0].shape[0]
    xp = place.xp
    square = peak = place.as_real().zeros()
    for i in range(count):
        products, traces = place.ones(count - i, 1, 1), []  # of train i with itself and those after
        for core in reversed(trains):
            rank = core.shape[1]
            half = reshape(reshape(core[i, ...], -1, core.shape[3]) @ products, count - i, rank, -1)
            products = half @ adjoint(reshape(core[i:, ...], count - i, rank, -1))
            traces.append(real(xp.sum(xp.linalg.diagonal(products[0, ...]))))
        square = square + 2 * real(xp.sum(products)) - traces[-1]
        peak = peak + xp.max(xp.stack(traces))
    return float(square), float(peak)
