"""An inverse of LᴴL from its Gram blocks alone: a change of basis in each mode, and a diagonal.

Each basis makes the partial trace over the other modes the identity, and the heavier blocks
diagonal. That is exact for one term, and preconditions any sum of them.
"""

import math

import numpy as np

from .._backend.arrays import Array, adjoint, conj, matmul, read, real, reshape
from .._backend.caching import cached
from .._backend.dense.contract import outer
from .._backend.dense.linalg import eigh, hermitian_part, unit_cholesky
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.scaling import norm
from .._operators.modes import Mode
from .._operators.normal import Normal, terms_alone
from .._operators.operator import Operator
from .._transforms.preconditioner import Change, Preconditioner
from .._transforms.prepared import Prepared
from .inverse import Factorisation, Inverse

_ROUNDOFF = 4  # times eps: that of a Gram block


class Separable(Inverse):
    """(LᴴL)⁻¹ ≈ W S² Wᴴ, for a Kronecker product W and a diagonal S."""

    reads_gradient = True

    def __init__(
        self, operator: Operator, bases: list[Array | None], scales: Array, condition: float
    ) -> None:
        """`condition` is that of LᴴL with a unit diagonal, as far as the modes show it."""
        place = operator.place
        self.preconditioner, self._scales = Preconditioner(operator), scales
        self._bases = Preconditioner(operator, list(map(Change, bases)))
        lengths = [
            place.as_real().ones(size) if w is None else place.xp.linalg.vector_norm(w, axis=0)
            for w, size in zip(bases, operator.columns)
        ]
        self.growth = (norm(outer(lengths) * scales),) * 2
        self.gain, self.condition = self.growth[0], math.sqrt(condition)
        self.loss = _ROUNDOFF * place.eps * condition

    def coordinates(self, rows: Array) -> Array:
        return self._bases.gradients_to_y(rows) * self._scales

    def preimage(self, coordinates: Array) -> Array:
        return self._bases.rows_to_x(coordinates * self._scales)


@cached
def separable_normal(prepared: Prepared) -> Separable | None:
    """None if the squared condition numbers of the modes would cost half the digits. General
    weights are left out."""
    operator, place = prepared.operator, prepared.operator.place
    xp, gram = place.xp, Normal(operator).operator
    diagonals = [mode.diagonals() for mode in gram.modes]
    means = [xp.mean(own, axis=1) for own in diagonals]
    bases: list[Array | None] = [None] * len(means)
    condition = 1.0
    with np.errstate(all="ignore"):  # The squares may be out of range.
        # The blocks have the roundoff of the terms, however far they cancel.
        if (alone := terms_alone([part.unweighted for part in operator.parts])) is not None:
            condition = max(float(xp.max(alone**2 / abs(gram.wiring.total(diagonals)))), 1.0)
        for j, weights in enumerate(gram.wiring.weights_in_turn(means)):
            if (mode := gram.modes[j]).is_large or (mode.is_sparse and mode.is_diagonal):
                continue
            if (found := _basis(mode, weights, means[j])) is None:
                return None
            bases[j], diagonals[j], condition = *found[:2], condition * found[2]
            means[j] = xp.mean(diagonals[j], axis=1)
        diagonal = real(gram.wiring.total(diagonals))
        least, largest = read([xp.min(diagonal), xp.max(diagonal)])
    is_in_range = place.eps**2 * largest < least <= largest < math.inf
    is_safe = is_in_range and condition < place.eps**-0.5
    return Separable(operator, bases, diagonal**-0.5, condition) if is_safe else None


def _basis(mode: Mode, weights: Array, means: Array) -> tuple[Array, Array, float] | None:
    """The basis, the diagonals of the blocks in it, and the condition number that it removes."""
    place, blocks, size = mode.place, mode.array, mode.columns

    def combined(weights: Array) -> Array:
        return hermitian_part(reshape(weights @ reshape(blocks, mode.terms, -1), size, size))

    trace = combined(weights)
    if (root := unit_cholesky(trace)) is None:
        return None
    # With the size of the mode kept, or the sizes of many would overflow.
    mean = place.xp.mean(root.lengths**2)
    basis = adjoint(root.inverse) * (mean**0.5 / root.lengths[:, None])
    if mode.terms == 1:
        return basis, place.ones(1, size) * mean / weights[0], root.condition
    # Blocks of equal weight must not tie, or their sum would be the trace again.
    shares = abs(weights * means) * place.put(np.linspace(1, 2, mode.terms))
    basis = basis @ eigh(adjoint(basis) @ combined(weights * shares) @ basis)[1]
    images = reshape(matmul(reshape(blocks, -1, size), basis), mode.terms, size, size)
    return basis, place.xp.sum(images * conj(basis), axis=1), root.condition


def separable_normal_cost(prepared: Prepared) -> Cost:
    """With the Gram blocks. Its step is one solve."""
    operator, place = prepared.operator, prepared.operator.place
    size, terms = bounded(operator.unknowns), Normal(operator).terms
    modes = zip(operator.columns, zip(*(part.modes for part in operator.parts)))
    widths = [m for m, own in modes if not all(mode.is_sparse and mode.is_large for mode in own)]
    dense = [mode for mode in operator.all_modes if not mode.is_sparse]
    work = sum(mode.entries * mode.terms * mode.columns / 2 for mode in dense)
    work += sum((1 if terms == 1 else 8 + terms) * m**3 for m in widths)
    blocks = terms * sum(m * m for m in widths)
    setup = seconds(place, 60 * len(operator.columns), work, 6 * blocks + 4 * size)
    solve = seconds(place, 10, 2 * size * sum(widths), (2 + 2 * len(widths)) * size)
    is_known = separable_normal in prepared.cache
    return Cost(0.0 if is_known else setup, solve, bytes=(4 * blocks + 4 * size) * place.itemsize)


def _cost_of_one_term(prepared: Prepared) -> Forecast:
    operator = prepared.operator
    if operator.terms > 1 or operator.is_weighted or not operator.is_sum:
        return "it is for one term alone"
    is_dense = (not mode.stays_as_it_is or mode.is_diagonal for mode in operator.modes)
    if operator.equations == operator.unknowns or operator.is_wide or not all(is_dense):
        return "it needs tall factors that may be dense"
    return separable_normal_cost(prepared)


BY_MODES = Factorisation("Cholesky of each mode", _cost_of_one_term, separable_normal)
