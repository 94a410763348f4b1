"""Tall factors as a few trains meet them, from two thin passes over each.

In each mode, Q spans the fibres of F and the images of the fibres of the trains. For any X in
their span, r lies within the Q. So with QᴴA and QᴴF in place of A and F, ‖r‖ and Lᴴr are exact.
"""

import math

from .._backend.arrays import adjoint, concat, conj, is_sparse, matmul, stack
from .._backend.dense.contract import fold, unfold
from .._backend.dense.linalg import qr
from .._backend.forecast import seconds
from .._operators.modes import Mode
from .._operators.operator import Operator
from .._tensors.cores import Cores
from .._tensors.forms import padded_along
from .reduction import pays_to_reduce


def restricted(operator: Operator, rhs: Cores, trains: list[Cores]) -> tuple[Operator, Cores]:
    """Rows of zeros keep each mode tall, as the original is."""
    modes, rhs = list(operator.modes), list(rhs)
    for j, mode in enumerate(operator.modes):
        if not _is_worth_it(mode, _width(mode, rhs, trains, j)):
            continue
        own, fibres = qr(concat([unfold(train[j]) for train in trains], axis=1))[0], unfold(rhs[j])
        basis, upper = qr(concat([fibres, *(matmul(a, own) for a in mode.factors)], axis=1))
        rows = max(basis.shape[1], mode.columns + 1)
        seen = (
            matmul(a.T, conj(basis)).mT if is_sparse(a) else adjoint(basis) @ a
            for a in mode.factors
        )
        modes[j] = Mode(padded_along(stack(list(seen)), 1, rows))
        rhs[j] = padded_along(fold(upper[:, : fibres.shape[1]], rhs[j].shape[0]), 1, rows)
    return operator.with_modes(modes), rhs


def restriction_seconds(operator: Operator, rhs: Cores, trains: list[Cores]) -> float:
    """Infinite if some mode would do better to be reduced."""
    total = 0.0
    for j, mode in enumerate(operator.modes):
        if _is_worth_it(mode, width := _width(mode, rhs, trains, j)):
            products = 1.3 * mode.entries * width + 4 * mode.rows * width**2
            total += seconds(mode.place, 30 + 4 * mode.terms, products, 3 * mode.entries)
        elif pays_to_reduce(mode):
            return math.inf
    return total


def _width(mode: Mode, rhs: Cores, trains: list[Cores], j: int) -> int:
    given, *others = (train[j].shape[0] * train[j].shape[2] for train in (rhs, *trains))
    return given + mode.terms * min(sum(others), mode.columns)


def _is_worth_it(mode: Mode, width: int) -> bool:
    return not mode.is_free and width < mode.terms * mode.columns < mode.rows
