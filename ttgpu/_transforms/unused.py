"""Entries of X that neither the data nor a penalty depends on, as in a hole or a total degree.

They are zero in the minimiser of least norm. A penalty on them alone pins them there and changes
nothing else. Most such problems so become regular, and any method and preconditioner serves.
"""

import numpy as np

from .._backend.arrays import Array, or_one, reshape, to_host, total
from .._backend.dense.linalg import count
from .._backend.scaling import exp2, norm, whole_steps
from .._operators.costs import product_entries
from .._operators.operator import Operator
from .rewrites import diagonal_like, normalised

_MOST_ENTRIES = 2**25  # of the dense work, since the pins have a weight for each entry of X


def unused_entries(parts: list[Operator], roots: Array | None) -> Array | None:
    """As a row of ones and zeros, for the data's operator and the penalties. None if pins cannot
    make the minimiser unique, or if a change of variables does as well."""
    data, xp = parts[0], parts[0].place.xp
    if any(product_entries(part) > _MOST_ENTRIES for part in parts):
        return None
    seen = None if roots is None or data.is_matrix_free else reshape(roots, 1, -1) != 0
    has_gaps = seen is not None and not bool(xp.all(seen))
    whole, uses = parts[has_gaps:], []  # All their rows count.
    for part in whole:
        if (own := _uses(part)) is None:
            return None
        uses.append(own)
    equations = sum(part.equations for part in whole)
    if roots is not None and has_gaps:
        if (own := _uses_in_rows(normalised(data)[0], reshape(roots, 1, -1))) is None:
            return None
        uses.append(own)
        equations += count(seen)

    is_used = (total(uses) != 0).reshape(data.columns)
    if is_used.all() or equations < np.count_nonzero(is_used):
        return None
    if not has_gaps and _lacks_only_slices(is_used, data):
        return None
    return data.place.put(~is_used.reshape(1, -1))


def count_of_used(operator: Operator) -> int:
    return operator.unknowns if (uses := _uses(operator)) is None else int(np.count_nonzero(uses))


def pins_like(parts: list[Operator]) -> Operator:
    """A diagonal in the units of the columns, which the weights confine to the unused entries."""
    operator, exponent = normalised(parts[0])
    steps = whole_steps([exponent / len(operator.modes)] * len(operator.modes))
    squared_norms = (
        abs(to_host(mode.squared_column_norms())).max(axis=0) for mode in operator.modes
    )
    units = (
        np.sqrt(or_one(own)).astype(float) * exp2(step) for own, step in zip(squared_norms, steps)
    )
    return diagonal_like(parts[0], list(units))


def _uses(operator: Operator) -> np.ndarray | None:
    """How many terms depend on each entry of X, as a row. None if one plainly depends on all."""
    if operator.is_matrix_free:
        return None
    tables = [mode.filled_columns() for mode in operator.modes]
    if operator.is_sum and np.all([table.all(axis=1) for table in tables], axis=0).any():
        return None
    return operator.wiring.total([table.astype(float) for table in tables])


def _uses_in_rows(operator: Operator, roots: Array) -> np.ndarray | None:
    """The same for the rows that have a weight. What gaps leave of a column can be lost in its own
    roundoff, as where a spline is met only at its last knot."""
    place = operator.place
    squared_norms = operator.with_modes([mode.squared() for mode in operator.modes]).H
    whole = operator.wiring.total([mode.squared_column_norms() for mode in operator.modes])
    roundoff = place.eps**2 * abs(whole)
    # The weights themselves mostly show that nothing is lost, with no copy of F's size.
    if bool(place.xp.all(abs(squared_norms.apply_dense(roots)) > norm(roots) * roundoff)):
        return None
    seen = place.put(roots != 0)
    patterns = operator.with_modes([mode.pattern() for mode in operator.modes])
    is_lost = abs(squared_norms.apply_dense(seen)) < roundoff
    return to_host(patterns.H.apply_dense(seen)) * ~to_host(is_lost)


def _lacks_only_slices(is_used: np.ndarray, operator: Operator) -> bool:
    """Of dense modes, whose whitening leaves out the kernel that all their factors share."""
    kept = np.ones(is_used.shape, bool)
    for j, mode in enumerate(operator.modes):
        if not mode.stays_as_it_is:
            kept &= is_used.any(axis=tuple(set(range(is_used.ndim)) - {j}), keepdims=True)
    return np.array_equal(kept, is_used)
