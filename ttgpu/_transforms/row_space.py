"""The damped problem in the row space of each mode, which holds its minimiser.

For X = Y ×ⱼ Q with orthonormal columns Q, the fit and ‖X‖ are those of Y under the factors A Q. So
a wide mode shrinks to its rows. And a kernel that the factors share is left out, where a small
damping would let roundoff fill it.
"""

from .._backend.arrays import Array, adjoint, or_one, reshape
from .._backend.dense.linalg import sorted_qr, svd, triangle, unit_cholesky
from .._backend.scaling import headroom
from .._operators.modes import Mode
from .rank import numerical_rank

_WIDE = 2  # columns for each row of all the factors, from which it pays


def is_wide(mode: Mode) -> bool:
    return _WIDE * mode.terms * mode.rows <= mode.columns


def row_space(mode: Mode) -> Array | None:
    """Orthonormal columns that span the rows of all the factors, or None if those span all."""
    if mode.stays_as_it_is or mode.has_identity:
        return None
    xp, eps, rows = mode.place.xp, mode.place.eps, reshape(mode.array, -1, mode.columns)
    if max(map(abs, mode.log_norms)) > headroom(rows) / 2:
        unit = mode.shifted([-round(max(size, -1e4)) for size in mode.log_norms])
        rows = reshape(unit.array, -1, mode.columns)
    is_short = rows.shape[0] < mode.columns
    root = unit_cholesky(rows @ adjoint(rows) if is_short else adjoint(rows) @ rows)
    if root is not None and root.condition < eps ** (-0.25 if is_short else -0.5):
        return adjoint((root.inverse / root.lengths) @ rows) if is_short else None
    # The rank is read with no unit left in the rows or the columns.
    rows = rows / or_one(xp.linalg.vector_norm(rows, axis=1, keepdims=True))
    units = xp.linalg.vector_norm(rows, axis=0)
    _, values, right = svd(rows / or_one(units) if is_short else triangle(rows / or_one(units)))
    rank = max(numerical_rank(values, mode.columns)[0], 1)
    return None if rank == mode.columns else sorted_qr(adjoint(right[:rank, :] * units))[0]
