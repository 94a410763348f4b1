"""The norms of F − L(X) for trains with large sparse modes, in memory that follows their ranks."""

import functools
import itertools
import math
from operator import iadd

import numpy as np

from .._backend.arrays import Array, Matrix, adjoint, blocks, matmul, squared_norm, to_host
from .._backend.caching import cached_property
from .._backend.dense.contract import fold, mode_product, unfold
from .._backend.dense.linalg import qr, triangle
from .._backend.place import Place
from .._backend.scaling import norm
from .._backend.threads import parallel_map
from .._operators.distinct import Distinct
from .._operators.modes import Mode
from .._operators.operator import Operator
from .._tensors.cores import Cores, left_orthogonalised
from .._tensors.gram_norms import norm_of_stack
from .._tensors.sums import minus_orthogonal
from .._tensors.truncation import range_of

_BLOCK_ENTRIES = 2**20
_SPARSE_SLOWDOWN = 30  # of a multiplication in a sparse product, beside one in a dense product


class MatrixResidual:
    """Two modes: r = P Qᵀ, with the columns of F and of each term side by side."""

    def __init__(self, operator: Operator, rhs: Cores, x: Cores) -> None:
        sides = [(operator.modes[0], rhs[0][0, ...], -x[0][0, ...])]
        sides += [(operator.modes[1], rhs[1][..., 0].mT, x[1][..., 0].mT)]
        self._sides = sorted(sides, key=lambda side: -side[0].rows)  # the long one first

    @cached_property
    def norm(self) -> float:
        return _norm_of_product(*self._factors())

    @cached_property
    def normal(self) -> float:
        (long, *_), (short, *_) = self._sides
        p, q = self._factors()
        width = long.terms * p.shape[1]
        sparse_work = _SPARSE_SLOWDOWN * (long.entries / long.rows + short.entries / short.rows)
        if not long.is_sparse or width * min(width, short.rows) < short.rows * (
            p.shape[1] + sparse_work
        ):
            return _norm_of_product(_images(long.H.factors, p), _images(short.H.factors, q))
        # Lᴴr has so high a rank that dense rows of it are cheaper, a block at a time.
        adjoints = [to_host(factor).tocsr() for factor in long.H.factors]
        place = long.place

        def square(rows: slice) -> float:
            strips = [matrix[rows] for matrix in adjoints]
            support = np.unique(np.concatenate([strip.indices for strip in strips]))
            residual = place.xp.take(p, place.upload(support), axis=0) @ q.mT
            halves = (matmul(place.put(strip[:, support]), residual) for strip in strips)
            parts = (matmul(factor, half.mT) for factor, half in zip(short.H.factors, halves))
            return float(squared_norm(functools.reduce(iadd, parts)))

        slices = blocks(long.columns, max(_BLOCK_ENTRIES // short.rows, 1))
        return math.sqrt(
            sum(parallel_map(square, slices) if place.is_host else map(square, slices))
        )

    def _factors(self) -> list[Array]:
        return [_images(mode.factors, u, f) for mode, f, u in self._sides]


class TrainResidual:
    """Any number of modes. Each mode of r lies in the span of F's fibres and the images of X's."""

    def __init__(self, operator: Operator, rhs: Cores, x: Cores) -> None:
        self._operator = operator
        self._bases: dict[int, tuple[Array, Distinct]] = {}
        modes, rhs, x = list(operator.modes), list(rhs), list(x)
        for j, mode in enumerate(operator.modes):
            own = range_of(unfold(x[j]))
            assert own is not None
            distinct, fibres = mode.distinct, unfold(rhs[j])
            width = fibres.shape[1] + len(distinct.matrices) * own.shape[1]
            if width >= mode.rows and not mode.is_sparse:
                continue
            basis, upper = qr(_images(distinct.matrices, own, fibres))
            modes[j] = _in_blocks(distinct, upper[:, fibres.shape[1] :])
            rhs[j] = fold(upper[:, : fibres.shape[1]], rhs[j].shape[0])
            x[j], self._bases[j] = mode_product(adjoint(own), x[j]), (basis, distinct)
        self._train = minus_orthogonal(Operator(modes).apply_train(x), left_orthogonalised(rhs))

    @cached_property
    def norm(self) -> float:
        return norm(self._train[-1])

    @cached_property
    def normal(self) -> float:
        modes: list[Mode] = [mode.H for mode in self._operator.modes]
        for j, (basis, distinct) in self._bases.items():
            upper = triangle(_images(list(map(adjoint, distinct.matrices)), basis))
            conjugate = Distinct(distinct.matrices, distinct.coefficients.conj())
            modes[j] = _in_blocks(conjugate, upper)
        return norm_of_stack(Operator(modes).apply_train(self._train))


def _images(matrices: list[Matrix], columns: Array, before: Array | None = None) -> Array:
    """[before, A₁ columns, A₂ columns, …], filled in place so that it is in memory only once."""
    start, width = 0 if before is None else before.shape[1], columns.shape[1]
    images = Place.of(columns).zeros(matrices[0].shape[0], start + len(matrices) * width)
    if before is not None:
        images[:, :start] = before
    for p, matrix in enumerate(matrices):
        images[:, start + p * width : start + (p + 1) * width] = matmul(matrix, columns)
    return images


def _in_blocks(distinct: Distinct, upper: Array) -> Mode:
    edges = range(0, upper.shape[1] + 1, upper.shape[1] // len(distinct.matrices))
    images = [upper[:, start:stop] for start, stop in itertools.pairwise(edges)]
    return Mode(distinct.factors_from(images))


def _norm_of_product(p: Array, q: Array) -> float:
    """‖P Qᵀ‖, accurate also where the columns cancel."""
    right = (triangle(q) if q.shape[0] > q.shape[1] else q).mT
    step = max(_BLOCK_ENTRIES // right.shape[1], 1)
    return math.hypot(*(norm(p[rows, :] @ right) for rows in blocks(p.shape[0], step)))
