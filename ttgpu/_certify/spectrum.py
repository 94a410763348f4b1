"""Estimates of the least and the typical singular value of an operator too large to factorise.

‖L(v₁ ⊗ ⋯ ⊗ v_d)‖ is minimised over one vector after another. That finds the least singular value
of a Kronecker product or a Hermitian Kronecker sum, and is an upper bound on that of any other
operator. It runs on the host in double precision, since it squares the condition number.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Matrix, is_sparse, to_host
from .._backend.foreign import is_matrix_free
from .._backend.linalg import triangle
from .._backend.sparse import least_eigenvector, least_eigenvector_by_products
from .._operators.modes import DenseMode, Mode
from .._operators.operator import Operator
from .._operators.train_operator import operator_of
from .._tensors.sums import norm_of_sum
from .._transforms.whitening import partial_trace, weighted_stack

_MOST_SWEEPS = 6
_RESOLVED = 1e-13  # eigenvalues of a Gram matrix, beside the largest
_SETTLED = 0.5  # A sweep that leaves more of the value than this is the last.


@dataclass(frozen=True)
class Spectrum:
    typical: float  # the root mean square of the singular values
    least: float  # the least singular value outside the kernel
    has_kernel: bool

    def shows_full_row_rank(self, operator: Operator) -> bool:
        """Whether an operator with these spectrum fits every F exactly."""
        return math.prod(operator.rows) <= math.prod(operator.columns) and not self.has_kernel


def spectrum_of(operator: Operator) -> Spectrum:
    scale = operator.typical_value if operator.is_sum else 0.0  # The terms may cancel.
    if operator.is_sum and operator.cores is not None and 2 * operator.rank**2 <= operator.terms:
        operator = operator_of(operator.cores)  # It has fewer blocks than terms.
    wiring = operator.wiring
    modes = [_on_host(mode) for mode in operator.modes]
    tables = [
        to_host((mode if mode.stays_as_it_is else DenseMode(factors)).traces()) / mode.columns
        for mode, factors in zip(operator.modes, modes)
    ]
    typical = least = wiring.root_of_total(tables) or operator.place.eps
    images: list[np.ndarray] = [np.empty(0)] * len(modes)
    energies = np.empty(0)
    for _ in range(_MOST_SWEEPS if operator.terms > 1 < len(modes) else 1):
        for j, weights in enumerate(wiring.weights_in_turn(tables)):
            energies, vector = _least_pair(modes[j], weights)
            images[j] = np.stack([factor @ vector for factor in modes[j]])
            tables[j] = images[j].conj() @ images[j].T
        before, least = least, float(norm_of_sum([wiring.chained(images)]))
        if least >= _SETTLED * before:
            break
    # With many modes the least value is tiny even if nothing cancels, so its terms judge it.
    uncancelled = wiring.root_of_total([np.diag(np.diagonal(table)) for table in tables])
    last = math.sqrt(max(energies[0], 0) / energies[-1]) if energies[-1] > 0 else 0.0
    noise = 100 * operator.place.eps
    if least > noise * max(typical, scale) or (least > noise * uncancelled and last > noise**0.5):
        return Spectrum(typical, least, has_kernel=False)
    resolved = energies[energies > max(noise**2, 1e-14) * energies[-1]]
    ratio = math.sqrt(resolved[0] / resolved[-1]) if len(resolved) else 1.0
    return Spectrum(typical, typical * ratio, has_kernel=True)


def _on_host(mode: Mode) -> list[Matrix] | np.ndarray:
    wide = np.result_type(mode.place.precision, np.float64)
    if mode.is_free:
        return mode.factors
    if mode.is_large:
        return [to_host(factor).astype(wide, copy=False) for factor in mode.factors]
    return to_host(mode.dense().array).astype(wide, copy=False)


def _least_pair(
    factors: list[Matrix] | np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of the partial trace, ascending, and the eigenvector of the first."""
    if is_matrix_free(factors[0]):
        return least_eigenvector_by_products(factors, weights)
    if is_sparse(factors[0]):
        return least_eigenvector(factors, weights)
    energies, vectors = np.linalg.eigh(partial_trace(factors, weights))
    if energies[0] > _RESOLVED * energies[-1]:
        return energies, vectors[:, 0]
    stacked = weighted_stack(factors, weights)
    _, values, rows = np.linalg.svd(triangle(stacked), full_matrices=len(stacked) < len(energies))
    return np.pad(values, (0, len(rows) - len(values)))[::-1] ** 2, rows[-1].conj()
