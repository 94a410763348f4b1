"""Right preconditioners M⁻¹ = P₁ ⊗ ⋯ ⊗ P_d, absorbed into the factors once."""

from collections.abc import Callable

import numpy as np

from .._backend.arrays import (
    Array,
    adjoint,
    conj,
    epsilon,
    namespace,
    quotient,
    reshape,
    squared_norm,
)
from .._backend.contract import contract
from .._backend.linalg import eigh, svd, triangle
from .modes import DenseMode, Mode
from .operator import Operator

_ROUNDS = 3


def preconditioned(operator: Operator, kind: str) -> tuple[Operator, list[Array | None]]:
    """L M⁻¹ and the matrices P_j. None stands for a mode that is left alone."""
    modes = [m.dense() if m.is_small else m for m in operator.modes]
    inverses = _KINDS[kind](modes)
    return Operator(list(map(_times, modes, inverses))), inverses


def has_full_rank_term(operator: Operator) -> bool:
    """Whether some term has independent columns in every mode. Then, barring cancellation
    between terms, the minimiser is unique, and a preconditioner cannot change it."""
    if any(mode.is_sparse or mode.rows < mode.columns for mode in operator.modes):
        return False
    xp, is_full = operator.place.xp, None
    for mode in operator.modes:
        factors = mode.dense().array
        energies, _ = eigh(adjoint(factors) @ factors)
        here = energies[:, -1] > 100 * operator.place.eps * energies[:, 0]
        is_full = here if is_full is None else is_full & here
    return bool(xp.any(is_full))


def _times(mode: Mode, inverse: Array | None) -> Mode:
    return mode if inverse is None else DenseMode(mode.dense().array @ inverse)


def _best_triangles(modes: list[Mode]) -> list[Array | None]:
    """The paper's choice: in each mode, the inverse of the R with the least condition number."""
    return [None if mode.is_sparse else _best_triangle_inverse(mode) for mode in modes]


def _best_triangle_inverse(mode: Mode) -> Array | None:
    if mode.rows < mode.columns:
        return None
    uppers = [triangle(factor) for factor in mode.factors]
    spectra = [svd(upper)[1] for upper in uppers]
    conditioning = [float(quotient(values[-1], values[0])) for values in spectra]
    best = max(range(mode.terms), key=conditioning.__getitem__)
    if conditioning[best] <= mode.place.eps**0.5:
        return None  # Every R is singular, or so nearly that its inverse would do harm.
    return mode.place.xp.linalg.inv(uppers[best])


def _balancing(modes: list[Mode]) -> list[Array | None]:
    """Make the partial trace of LᴴL over all other modes the identity, for each mode in turn.

    This uses every term and cross term, and is exact for a single Kronecker product.
    """
    xp, terms = modes[0].place.xp, modes[0].terms
    modes = list(modes)
    inverses: list[Array | None] = [None] * len(modes)
    traces = [_traces(mode) for mode in modes]
    for _ in range(_ROUNDS if terms > 1 else 1):
        after = [xp.ones_like(traces[0])]
        for trace in reversed(traces[1:]):
            after.append(_unit(after[-1] * trace))
        before = xp.ones_like(traces[0])
        for j, mode in enumerate(modes):
            weights = before * after.pop()
            if not mode.is_sparse:
                factors = mode.dense().array
                mixed = contract("ik,knm->inm", weights, factors)
                rows = (terms * mode.rows, -1)
                step = _inverse_root(adjoint(reshape(factors, *rows)) @ reshape(mixed, *rows))
                modes[j], traces[j] = (scaled := DenseMode(factors @ step)), _traces(scaled)
                inverses[j] = step if inverses[j] is None else inverses[j] @ step
            before = _unit(before * traces[j])
    return inverses


def _traces(mode: Mode) -> Array:
    """tr(A⁽ⁱ⁾ᴴA⁽ᵏ⁾) for all pairs of terms."""
    if mode.is_sparse:
        pairs = [[complex(conj(a).multiply(b).sum()) for b in mode.factors] for a in mode.factors]
        table = np.array(pairs)
        return mode.place.put(table if mode.place == mode.place.as_complex() else table.real)
    vectors = reshape(mode.dense().array, mode.terms, -1)
    return conj(vectors) @ vectors.mT


def _unit(weights: Array) -> Array:
    return weights * quotient(1.0, squared_norm(weights) ** 0.5)


def _inverse_root(matrix: Array) -> Array:
    """The inverse square root of a semidefinite matrix, scaled to a mean energy of one."""
    xp = namespace(matrix)
    energies, vectors = eigh(matrix)
    # Directions lost in roundoff are not amplified, and not removed: X may still need them.
    is_resolved = energies > 10 * matrix.shape[0] * epsilon(matrix) * energies[0]
    ratios = xp.where(is_resolved, quotient(xp.mean(energies), energies), xp.ones_like(energies))
    return (vectors * xp.sqrt(ratios)) @ adjoint(vectors)


_KINDS: dict[str, Callable[[list[Mode]], list[Array | None]]] = {
    "qr": _best_triangles,
    "auto": _balancing,
}
