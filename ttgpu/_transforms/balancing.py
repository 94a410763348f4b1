"""The variables for a square system, whose rows may be changed as well as its columns."""

from dataclasses import replace

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import (
    Array,
    adjoint,
    conj,
    densified,
    quotient,
    real,
    reshape,
    squares,
    to_host,
)
from .._backend.caching import cached
from .._backend.dense.linalg import eigenvalue_range, eigh, equilibration, hermitian_part, trace
from .._backend.place import Place
from .._operators.factors import Identity
from .._operators.modes import Mode
from .preconditioner import Change, Preconditioner
from .prepared import Prepared
from .whitening import floored, partial_trace, whitening

_HARMLESS_CONDITION = 1e3  # of all the modes together
_WORTH_BALANCING = 0.1  # of the norm. For less, a similarity can do more harm than good.


@cached
def balanced(prepared: Prepared) -> Preconditioner | None:
    """Scales the rows and columns of each ill-conditioned mode. An identity stays one.

    None unless the system is square, or if the factors of a mode share a kernel.
    """
    operator = prepared.operator
    if not prepared.is_square:
        return None
    if operator.is_matrix_free:
        return Preconditioner(operator)
    changes = [_similarity(mode) if mode.has_identity else Change() for mode in operator.modes]
    is_open = [not (mode.is_large or mode.has_identity) for mode in operator.modes]
    if not any(is_open):
        return Preconditioner(operator, changes)
    modes = [mode if mode.is_large else mode.dense() for mode in operator.modes]
    harmless, traces = _HARMLESS_CONDITION ** (1 / len(modes)), [mode.traces() for mode in modes]
    in_turn = operator.wiring.weights_in_turn
    means = in_turn([mode.means() for mode in modes])
    for j, (weights, mean) in enumerate(zip(in_turn(traces), means)):
        if not is_open[j]:
            continue
        factors, weights = modes[j].array, floored(weights, traces[j])
        if max(_conditions(factors, weights)) > harmless:
            change = _balancing(modes[j], weights, mean)
            if change is None:
                return None
            changes[j], traces[j] = change, modes[j].between(change.left, change.right).traces()
    return Preconditioner(operator, changes)


def _similarity(mode: Mode) -> Change:
    """D⁻¹ A D, by powers of two, where the states have such different units that it shrinks A."""
    others = [kind.matrix for kind in mode.kinds if not isinstance(kind, Identity)]
    if mode.is_large or not others:
        return Change()
    sizes = sum(abs(to_host(densified(factor))) for factor in others)
    shrunk, _, _, scales, _ = scipy.linalg.get_lapack_funcs("gebal", (sizes,))(sizes, scale=1)
    ratio = np.linalg.norm(shrunk) / np.linalg.norm(sizes)
    if not ratio < _WORTH_BALANCING:
        return Change()
    scales = scales / 2 ** np.round(np.log2(scales).mean())
    right, undo = mode.place.put(scales), mode.place.put(1 / scales)
    return Change(right, undo, undo)


def _conditions(factors: Array, weights: Array) -> list[float]:
    """The condition numbers of the factors stacked above each other, and set side by side."""
    grams = partial_trace(factors, weights), partial_trace(adjoint(factors), conj(weights))
    return [
        (high / max(low, 1e-30 * high, 1e-300)) ** 0.5 for low, high in map(eigenvalue_range, grams)
    ]


def _balancing(mode: Mode, weights: Array, means: Array) -> Change | None:
    place, factors = mode.place, mode.array
    xp, eye = place.xp, place.eye(mode.rows)
    squared_norms = real(xp.linalg.diagonal(weights)) @ reshape(squares(factors), mode.terms, -1)
    rows, columns = equilibration(reshape(squared_norms, mode.rows, -1))
    change = Change(eye * columns, eye / columns, eye * rows)
    factors = factors * columns * rows[:, None]
    step = _congruence(factors, means) or _two_sided(factors, weights)
    if step is None:
        return None
    change = change.then(step)
    # Keep the size of the mode, or the sizes of many would overflow.
    before, after = (
        trace(weights.mT @ m.traces()) for m in (mode, mode.between(change.left, change.right))
    )
    return replace(change, left=change.left * xp.sqrt(quotient(xp.abs(before), xp.abs(after))))


def _congruence(factors: Array, means: Array) -> Change | None:
    """Where the partial trace of L is definite, make it the identity and keep L's symmetry."""
    place = Place.of(factors)
    mean = reshape(means @ reshape(factors, factors.shape[0], -1), *factors.shape[1:])
    values, vectors = eigh(hermitian_part(mean * conj(trace(mean))))
    high, low = float(values[0]), float(values[-1])
    if low <= 1e3 * place.eps * high:
        return None
    roots = place.xp.sqrt(values / high)
    right = vectors / roots
    return Change(right, adjoint(vectors * roots), adjoint(right), high / low)


def _two_sided(factors: Array, weights: Array) -> Change | None:
    """Whiten the columns and the rows, the worse conditioned first."""
    by_columns, by_rows = _conditions(factors, weights)
    change = Change(keeps_orientation=False)
    for is_left in (by_rows > by_columns, by_rows <= by_columns):
        step = (
            whitening(adjoint(factors), conj(weights)) if is_left else whitening(factors, weights)
        )
        if step.right is None or step.right.shape[1] < factors.shape[2]:
            return None
        if is_left:
            step = Change(left=adjoint(step.right), condition=step.condition)
        factors = step.left @ factors if is_left else factors @ step.right
        change = change.then(step)
    return change
