"""Estimates of the least and the typical singular value of an operator too large to factorise.

‖L(v₁ ⊗ ⋯ ⊗ v_d)‖ is minimised over one vector after another. That finds the least singular value
of a Kronecker product or a Hermitian Kronecker sum, and is an upper bound on that of any other
operator. It runs on the host in double precision, since it squares the condition number.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Matrix, is_sparse, to_host
from .._backend.dense.contract import summed_outer
from .._backend.dense.linalg import triangle
from .._backend.foreign.matrices import is_matrix_free
from .._backend.sparse.superlu import least_eigenvector, least_eigenvector_by_products
from .._inverses.pencil import pencils_of
from .._operators.modes import Mode
from .._operators.operator import Operator
from .._operators.train_operator import operator_of
from .._tensors.sums import norm_of_sum
from .._transforms.rank import is_clear
from .._transforms.whitening import partial_trace, weighted_stack

_MOST_SWEEPS = 6
_RESOLVED = 1e-13  # eigenvalues of a Gram matrix, beside the largest
_SETTLED = 0.5  # A sweep that leaves more of the value than this is the last.
_CANCELLED = 1e-3  # what is left of the terms of an eigenvalue
_MOST_EIGENVALUES = 2**24


@dataclass(frozen=True)
class Spectrum:
    typical: float  # the root mean square of the singular values
    least: float  # the least singular value outside the kernel
    has_kernel: bool
    is_settled: bool = False  # whether a search has run to its end

    def shows_full_row_rank(self, operator: Operator) -> bool:
        """Whether an operator with these spectrum fits every F exactly."""
        return math.prod(operator.rows) <= math.prod(operator.columns) and not self.has_kernel


def spectrum_of(operator: Operator) -> Spectrum:
    given = operator
    scale = operator.typical_value if operator.is_sum else 0.0  # The terms may cancel.
    if operator.is_sum and operator.cores is not None and 2 * operator.rank**2 <= operator.terms:
        operator = operator_of(operator.cores)  # It has fewer blocks than terms.
    wiring = operator.wiring
    modes = [_on_host(mode) for mode in operator.modes]
    tables = [
        to_host((mode if mode.stays_as_it_is else Mode(factors)).traces()) / mode.columns
        for mode, factors in zip(operator.modes, modes)
    ]
    typical = least = wiring.root_of_total(tables) or operator.place.eps
    images: list[np.ndarray] = [np.empty(0)] * len(modes)
    squared_norms = np.empty(0)
    for _ in range(_MOST_SWEEPS if operator.terms > 1 < len(modes) else 1):
        for j, weights in enumerate(wiring.weights_in_turn(tables)):
            squared_norms, vector = _least_pair(modes[j], weights)
            images[j] = np.stack([factor @ vector for factor in modes[j]])
            tables[j] = images[j].conj() @ images[j].T
        before, least = least, float(norm_of_sum([wiring.chained(images)]))
        if least >= _SETTLED * before:
            break
    # With many modes the least value is tiny even if nothing cancels, so its terms judge it.
    uncancelled = wiring.root_of_total([np.diag(np.diagonal(table)) for table in tables])
    last = math.sqrt(max(squared_norms[0], 0) / squared_norms[-1]) if squared_norms[-1] > 0 else 0.0
    eps, (smallest, cancelled) = operator.place.eps, _least_eigenvalues(given)
    is_regular = is_clear(least, eps * max(typical, scale)) or (
        is_clear(least, eps * uncancelled) and is_clear(last**2, eps)
    )
    if is_regular and is_clear(cancelled, eps * scale):
        return Spectrum(typical, min(least, max(smallest, eps * least)), has_kernel=False)
    is_resolved = is_clear(abs(squared_norms) ** 0.5, eps * squared_norms[-1] ** 0.5)
    resolved = squared_norms[is_resolved & (squared_norms > _RESOLVED / 10 * squared_norms[-1])]
    ratio = math.sqrt(resolved[0] / resolved[-1]) if len(resolved) else 1.0
    return Spectrum(typical, typical * ratio, has_kernel=True)


def _least_eigenvalues(operator: Operator) -> tuple[float, float]:
    """Of all, and of those in which the terms cancel, or infinity. Sweeps can end in a local
    minimum far above them. But if each mode is a pencil, they follow from those of the modes."""
    modes, is_square = operator.modes, operator.rows == operator.columns
    is_known = operator.is_sum and operator.terms > 1 and is_square and not operator.is_weighted
    is_known = is_known and operator.unknowns <= _MOST_EIGENVALUES
    is_known = is_known and all(not m.stays_as_it_is and m.span <= 2 for m in modes)
    if not is_known or (pencils := pencils_of(operator)) is None:
        return math.inf, math.inf
    tables = [pencil.diagonals(pencil.eigenvalues()) for pencil in pencils]
    values, sizes = abs(summed_outer(tables)), summed_outer(list(map(abs, tables)))
    return float(values.min()), float(values[values < _CANCELLED * sizes].min(initial=math.inf))


def _on_host(mode: Mode) -> list[Matrix] | np.ndarray:
    wide = np.result_type(mode.place.precision, np.float64)
    if mode.is_free:
        return mode.factors
    if mode.is_large:
        return [to_host(factor).astype(wide, copy=False) for factor in mode.factors]
    return to_host(mode.array).astype(wide, copy=False)


def _least_pair(
    factors: list[Matrix] | np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of the partial trace, ascending, and the eigenvector of the first."""
    if is_matrix_free(factors[0]):
        return least_eigenvector_by_products(factors, weights)
    if is_sparse(factors[0]):
        return least_eigenvector(factors, weights)
    squared_norms, vectors = np.linalg.eigh(partial_trace(factors, weights))
    if squared_norms[0] > _RESOLVED * squared_norms[-1]:
        return squared_norms, vectors[:, 0]
    stacked = weighted_stack(factors, weights)
    _, values, rows = np.linalg.svd(
        triangle(stacked), full_matrices=len(stacked) < len(squared_norms)
    )
    return np.pad(values, (0, len(rows) - len(values)))[::-1] ** 2, rows[-1].conj()
