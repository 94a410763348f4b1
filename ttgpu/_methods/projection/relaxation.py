"""The equation of one core at full length, solved roughly with the other cores fixed.

One sparse solve suits a column of the residual only if the columns are independent. With three
matrices or more they are coupled, and those solves then precondition an iteration on the host.
"""

import itertools

import numpy as np

from ..._backend.arrays import Array, total
from ..._backend.contract import kronecker
from ..._backend.forecast import seconds
from ..krylov.iterations import Iterate, bicgstab, conjugate_gradients
from .directions import LocalResidual

DROP = 0.03  # of the residual
_USUAL_PRODUCTS, _MOST_PRODUCTS = 10, 24
_CALLS = 80  # of a product, and of the solve with each shift


def is_worth_relaxing(residual: LocalResidual, step: float) -> bool:
    """It spares several steps of the projection, which each take so many seconds."""
    basis, (before, _, after) = residual.basis, residual.site.core.shape
    solves = before * after * basis.shifts.shifted.cost(is_complex=False).step
    are_coupled = len(basis.projected) > 2 and before * after > 1
    return are_coupled and _USUAL_PRODUCTS * (solves + _product_seconds(residual)) < step


def relaxed(residual: LocalResidual) -> tuple[Array | None, float]:
    """The change of the core, unfolded, or None if the iteration gains nothing. Also its seconds,
    beside those that the sparse solves count."""
    split, shifts = residual.decoupled, residual.basis.shifts
    matrices = residual.basis.distinct.host_matrices
    couplings = np.tensordot(residual.coefficients.T, kronecker(*split.sides), 1)
    rhs = residual.lengthened_on_host(split.small)
    couplings = couplings.astype(rhs.dtype)
    numbers = shifts.assigned(split.weights, split.smooth)
    groups = {number: np.flatnonzero(numbers == number) for number in np.unique(numbers).tolist()}

    def apply(block: np.ndarray) -> np.ndarray:
        return total(a @ (block @ coupling.T) for a, coupling in zip(matrices, couplings))

    def precondition(block: np.ndarray) -> np.ndarray:
        solved = np.empty_like(block)
        for k, own in groups.items():
            solved[:, own] = shifts.in_place_of(k, split.weights[own], split.smooth, block[:, own])
        return solved

    size, products = float(np.linalg.norm(rhs)), 0
    best = start = Iterate("", lambda: rhs, size, 0)
    definite = conjugate_gradients(apply, precondition, rhs, DROP * size)
    for iterate in itertools.chain(definite, bicgstab(apply, precondition, rhs)):
        best = iterate if iterate.residual < best.residual else best
        products += iterate.products
        if not iterate.residual > DROP * size or products >= _MOST_PRODUCTS:
            break
    work = products * _product_seconds(residual)
    if best is start:
        return None, work
    change, place = best.x() @ kronecker(*split.trials).T, residual.place
    return place.put(change if place.is_complex else change.real), work


def _product_seconds(residual: LocalResidual) -> float:
    basis, (before, _, after) = residual.basis, residual.site.core.shape
    matrices, columns = basis.distinct.on_host, before * after
    entries = len(matrices) * basis.columns.shape[0] * columns
    passes = 3 * entries + columns * sum(matrix.nnz for matrix in matrices) / 2
    calls = _CALLS * (1 + len(basis.demand))
    return seconds(residual.place.host(), calls, entries * columns, passes)
