"""Rewrites that leave the solvers one kind of problem: plain least squares, of unit size."""

import math

import numpy as np

from .._backend.arrays import Array, sparse_diagonal, to_host
from .._operators.modes import Mode, packed
from .._operators.objective import above_each_other
from .._operators.operator import Operator

_SMALL = 128  # columns


def normalised(operator: Operator) -> tuple[Operator, int]:
    """The operator over 2**exponent, with factors of about unit size, and that exponent."""
    found = [part.unit_steps() for part in operator.parts]
    exponent = max((own for _, own in found if own is not None), default=0)
    parts = []
    for part, (steps, own) in zip(operator.parts, found):
        # The first mode carries the weights of the parts.
        steps[0] = [step + (0 if own is None else exponent - own) for step in steps[0]]
        # The next damping of this operator mostly has the same steps, and keeps all that is cached.
        if (latest := part.cache.get(normalised)) is None or latest[0] != steps:
            modes = [mode.shifted([-step for step in own]) for mode, own in zip(part.modes, steps)]
            part.cache[normalised] = latest = steps, part.with_modes(modes)
        parts.append(latest[1])
    return above_each_other(parts), exponent


def row_scaled(operator: Operator, scales: list[Array]) -> Operator:
    """With the rows of each mode times its vector of `scales`."""

    def scaled(mode: Mode, vector: Array) -> Mode:
        if ((on_host := to_host(vector)) == 1).all():
            return mode
        if mode.is_sparse or mode.is_free:
            return mode.after(sparse_diagonal(on_host))
        return Mode([vector[:, None] * factor for factor in mode.factors])

    modes = map(_without_lost_columns, operator.modes, scales)
    return operator.with_modes(list(map(scaled, modes, scales)))


def _without_lost_columns(mode: Mode, scales: Array) -> Mode:
    """With zeros for the columns of which rows of weight zero leave less than their roundoff."""
    xp = mode.place.xp
    if mode.is_free or bool(xp.all(scales != 0)):
        return mode
    unit = mode.shifted([-round(size) if size > -math.inf else 0 for size in mode.log_norms])
    seen = unit.between(mode.place.put(scales != 0), None)
    left, whole = (abs(xp.sum(each.squared_column_norms(), axis=0)) for each in (seen, unit))
    is_lost = left < mode.place.eps**2 * whole
    return mode.between(None, mode.place.put(~is_lost)) if bool(xp.any(is_lost)) else mode


def damping(like: Operator, damp: float) -> Operator:
    """The penalty damp·X."""
    return diagonal_like(like, [np.full(m, 1.0 if j else damp) for j, m in enumerate(like.columns)])


def is_firm(operator: Operator, damp: float) -> bool:
    """Whether the damping outweighs the roundoff in a kernel, which is eps over its square."""
    return damp > operator.place.eps**0.25 * operator.typical_value


def diagonal_like(like: Operator, diagonals: list[np.ndarray]) -> Operator:
    """One term, whose factors are sparse unless they are small, and those of `like` are dense."""
    modes = []
    for mode, own in zip(like.modes, diagonals):
        is_dense = len(own) <= _SMALL and not (mode.is_sparse or mode.is_free)
        modes.append(packed([like.place.put(np.diag(own) if is_dense else sparse_diagonal(own))]))
    return Operator(modes)
