"""The preconditioner of Piccinini and Simoncini: in each mode, the best-conditioned R."""

from ..._backend.arrays import quotient
from ..._backend.linalg import svd, triangle
from ..modes import Mode
from ..operator import Operator
from .frame import Change, Frame


def best_triangles(operator: Operator) -> Frame:
    return Frame(operator, [_best_triangle(mode) for mode in operator.modes])


def _best_triangle(mode: Mode) -> Change:
    if mode.rows < mode.columns or mode.is_free or (mode.is_sparse and not mode.is_small):
        return Change()
    uppers = [triangle(factor) for factor in mode.dense().factors]
    spectra = [svd(upper)[1] for upper in uppers]
    conditioning = [float(quotient(values[-1], values[0])) for values in spectra]
    best = max(range(mode.terms), key=conditioning.__getitem__)
    if conditioning[best] <= mode.place.eps**0.5:
        return Change()  # Every R is singular, or so nearly that its inverse would do harm.
    return Change(mode.place.xp.linalg.inv(uppers[best]), uppers[best])
