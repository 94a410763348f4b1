"""The true norms of a solution, recomputed from it and owing nothing to the solver."""

import math

from .._backend.arrays import adjoint, real, reshape
from .._backend.place import Place
from .._backend.scaling import exp2, log_norm
from .._operator.operator import Operator
from .._solvers.steps import Norms
from .._tensors.cores import Cores, contracted, full_ranks, ranks_of
from .._tensors.rounding import possible_ranks
from .._tensors.sums import (
    Stack,
    as_stack,
    bond_sizes,
    minus_orthogonal,
    norm_of_sum,
    require_room,
)

_LARGEST_DENSE = 2**25  # entries
_CHEAP_RANK = 48  # up to which orthogonalising costs no more than a Gram contraction


def true_norms(operator: Operator, rhs: Cores, x: Cores | None) -> Norms:
    """‖F − L(X)‖ and ‖Lᴴ(F − L(X))‖. None stands for X = 0."""
    residual = rhs
    if x is not None:
        if _is_cheaper_dense(operator, rhs, x):
            image = operator.apply_dense(reshape(contracted(x), 1, -1))
            image -= reshape(contracted(rhs), 1, -1)
            return Norms(exp2(log_norm(image)), exp2(log_norm(operator.H.apply_dense(image))))
        image = operator.apply_train(x)
        require_room([image], possible_ranks([image, as_stack(rhs)]))
        residual = minus_orthogonal(image, rhs)
    return Norms(exp2(log_norm(residual[-1])), _normal_norm(operator, residual))


def _is_cheaper_dense(operator: Operator, rhs: Cores, x: Cores) -> bool:
    if math.prod(operator.rows) > _LARGEST_DENSE or operator.dense_workspace > _LARGEST_DENSE:
        return False
    bonds = [a + operator.rank * b for a, b in zip(ranks_of(rhs), ranks_of(x))]
    ranks = list(map(min, bonds, full_ranks(operator.rows)))
    # A multiplication in a QR takes about eight times as long as one in a matrix product.
    qr_work = sum(a * n * b * b for a, n, b in zip(ranks, operator.rows, bonds[1:-1]))
    return operator.dense_work + operator.H.dense_work < 8 * qr_work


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
