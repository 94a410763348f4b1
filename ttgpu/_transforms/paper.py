"""The preconditioner of Piccinini and Simoncini: in each mode, the best-conditioned R."""

from .._backend.arrays import quotient
from .._backend.linalg import svd, triangle
from .._operators.modes import Mode
from .._operators.operator import Operator
from .preconditioner import Change, Preconditioner

_LARGEST_DENSE = 2**22  # entries of a sparse factor whose R is still taken


def best_triangles(operator: Operator) -> Preconditioner:
    return Preconditioner(operator, [_best_triangle(mode) for mode in operator.modes])


def _best_triangle(mode: Mode) -> Change:
    is_large = mode.rows * mode.columns > _LARGEST_DENSE
    if mode.rows < mode.columns or mode.is_free or (mode.is_sparse and is_large):
        return Change()
    uppers = [triangle(factor) for factor in mode.dense().factors]
    spectra = [svd(upper)[1] for upper in uppers]
    conditioning = [float(quotient(values[-1], values[0])) for values in spectra]
    best = max(range(mode.terms), key=conditioning.__getitem__)
    if conditioning[best] <= mode.place.eps**0.5:
        return Change()  # Every R is singular, or so nearly that its inverse would do harm.
    return Change(mode.place.xp.linalg.inv(uppers[best]), uppers[best])
