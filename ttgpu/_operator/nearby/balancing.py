"""The frame for a square system, whose rows may be changed as well as its columns."""

from dataclasses import replace

from ..._backend.arrays import Array, adjoint, conj, quotient, real, reshape, squares
from ..._backend.linalg import eigenvalue_range, eigh, equilibration, hermitian_part, trace
from ..._backend.place import Place
from ..modes import Mode
from ..operator import Operator
from .frame import Change, Frame
from .whitening import composed, floored, partial_trace, whitening

_HARMLESS_CONDITION = 1e3  # of all the modes together


def balanced_frame(operator: Operator) -> Frame | None:
    """Scales the rows and columns of each ill-conditioned mode.

    None if the factors of some mode share a kernel, so that the system is singular.
    """
    is_open = [not (mode.stays_as_it_is or mode.has_identity) for mode in operator.modes]
    if not any(is_open) or operator.is_matrix_free:
        return Frame(operator)
    modes = [mode if mode.is_large else mode.dense() for mode in operator.modes]
    harmless = _HARMLESS_CONDITION ** (1 / len(modes))
    changes, traces = [Change()] * len(modes), [mode.traces() for mode in modes]
    in_turn = operator.wiring.weights_in_turn
    means = in_turn([mode.means() for mode in modes])
    for j, (weights, mean) in enumerate(zip(in_turn(traces), means)):
        if not is_open[j]:
            continue
        factors, weights = modes[j].dense().array, floored(weights, traces[j])
        if max(_conditions(factors, weights)) > harmless:
            change = _balancing(modes[j], weights, mean)
            if change is None:
                return None
            changes[j], traces[j] = change, modes[j].between(change.left, change.right).traces()
    return Frame(operator, changes)


def _conditions(factors: Array, weights: Array) -> list[float]:
    """The condition numbers of the factors stacked above each other, and set side by side."""
    grams = partial_trace(factors, weights), partial_trace(adjoint(factors), conj(weights))
    return [
        (high / max(low, 1e-30 * high, 1e-300)) ** 0.5 for low, high in map(eigenvalue_range, grams)
    ]


def _balancing(mode: Mode, weights: Array, means: Array) -> Change | None:
    place, factors = mode.place, mode.dense().array
    xp, eye = place.xp, place.eye(mode.rows)
    energies = real(xp.linalg.diagonal(weights)) @ reshape(squares(factors), mode.terms, -1)
    rows, columns = equilibration(reshape(energies, mode.rows, -1))
    change = Change(eye * columns, eye / columns, eye * rows)
    factors = factors * columns * rows[:, None]
    step = _congruence(factors, means) or _two_sided(factors, weights)
    if step is None:
        return None
    change = composed(change, step)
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
        change = composed(change, step)
    return change
