"""[A⁽¹⁾ … A⁽ℓ⁾] = QR for one tall mode, without storing a tall Q."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol, TypeAlias

import numpy as np

from .._backend.arrays import (
    Array,
    Matrix,
    adjoint,
    blocks,
    concat,
    densified,
    matmul,
    or_one,
    real,
    reshape,
    squared_norm,
    squares,
    to_host,
    total,
)
from .._backend.caching import cached, cached_property
from .._backend.dense.contract import mode_product
from .._backend.dense.linalg import eigh, qr, unit_cholesky
from .._backend.scaling import exp2, headroom
from .._backend.sparse.gram import dense_gram
from .._operators.modes import Mode

Weigh: TypeAlias = Callable[[Array], Array]  # From leftover fibres to their squared norm.

_BLOCK_ENTRIES = 2**19  # for a CPU's cache
_BLOCK_ENTRIES_ON_GPU = 2**24  # for few launches
_CACHED_ENTRIES = 2**18
_PROBES = 4
_QUICK_QR = 2**22  # multiplications
_ROUGH = 1e3  # a squared condition number
_SLAB_ENTRIES = 2**20
_STORED_ENTRIES = 2**21


class Basis(Protocol):
    """An orthonormal basis Q of the range of a mode's factors."""

    upper: Array  # R: the factors side by side, in this basis
    has_full_rank: bool  # by a wide margin
    roundoff: float  # in each column of R, spread over its rows, in units of eps times its norm

    def project(self, fibres: Array, weigh: Weigh) -> tuple[Array, float]:
        """Qᴴ applied to (a, rows, b) fibres, and the squared norm of what lies outside Q."""
        ...


def basis_of(mode: Mode) -> Basis:
    """Every later norm rests on R, so it is checked against the factors themselves."""
    basis: Basis | None = _GramBasis.if_safe(mode)
    if basis is None or not _preserves_norms(mode, basis.upper):
        basis = _HouseholderBasis(mode)
        if not _preserves_norms(mode, basis.upper):
            raise RuntimeError(
                f"The QR decomposition of a mode with {mode.rows:,} rows came out wrong on "
                f"{mode.place.name}. Run `ttgpu info`, and try device='cpu'."
            )
    return basis


def _preserves_norms(mode: Mode, upper: Array) -> bool:
    """Whether ‖Av‖ = ‖Rv‖ for a random v in which every factor counts alike."""
    if any(headroom(upper) < abs(size) < math.inf for size in mode.log_norms):
        return True  # Their squares would be out of range.
    scales = [exp2(-size) if size > -math.inf else 0.0 for size in mode.log_norms]
    draws = np.random.default_rng(0).standard_normal((mode.terms, mode.columns))
    v = mode.place.put(draws * np.array(scales)[:, None])
    if mode.is_sparse or mode.rows <= _block_rows(mode):
        direct = total(squared_norm(block @ reshape(v, -1)) for _, block in _blocks(mode))
    else:  # Blocks would be copies.
        direct = squared_norm(total(factor @ v[i, :] for i, factor in enumerate(mode.factors)))
    difference = float(direct - squared_norm(upper @ reshape(v, -1)))
    return abs(difference) <= mode.place.eps**0.4 * mode.terms


def _roundoff_of_sums(mode: Mode) -> float:
    """Over its rows. BLAS adds in blocks, so this grows more slowly than a random walk."""
    return max(mode.rows**0.25 / 2, 1.0)


class _GramBasis:
    """Q = A W, implicitly, from AᴴA: all matrix products. Its Cholesky factor keeps bands and
    zeros. Its eigenvectors serve where columns repeat."""

    def __init__(
        self, mode: Mode, upper: Array, inverse: Array, roundoff: float, is_rough: bool
    ) -> None:
        self._mode, self.upper, self._inverse, self.roundoff = mode, upper, inverse, roundoff
        self.has_full_rank = upper.shape[0] == upper.shape[1]
        self._is_rough = is_rough  # Then Q is so far from orthonormal that coordinates are refined.

    @classmethod
    def if_safe(cls, mode: Mode) -> "_GramBasis | None":
        """None if squaring the condition number would cost more than 40% of the digits."""
        xp, eps = mode.place.xp, mode.place.eps
        magnitudes = [abs(value) for value in mode.log_norms if value > -math.inf]
        if not magnitudes or max(magnitudes) > headroom(mode.factors[0]):
            return None
        gram, roundoff = (
            total(dense_gram(block) for _, block in _blocks(mode)),
            _roundoff_of_sums(mode),
        )
        # The estimate of the condition number is from below.
        if (root := unit_cholesky(gram)) and (spread := 2 * root.condition) < eps**-0.4:
            upper = adjoint(root.lower) * root.lengths
            inverse = adjoint(root.inverse) / root.lengths[:, None]
            return cls._unless_quick(mode, upper, inverse, roundoff, spread)

        norms = xp.sqrt(real(xp.linalg.diagonal(gram)))
        lengths = or_one(norms)
        gram = gram / (lengths * lengths[:, None])
        squared_norms, vectors = eigh(gram)
        spectrum = to_host(squared_norms)
        rank = int(np.count_nonzero(spectrum > eps**0.4 * spectrum[0]))
        if rank < squared_norms.shape[0]:
            # Duplicate columns are fine, but only A itself can tell them from near-duplicates.
            null = vectors[:, rank:] / lengths[:, None]
            image = float(total(squared_norm(matmul(block, null)) for _, block in _blocks(mode)))
            if image > eps**1.7 * spectrum[0]:
                return None
            # R takes these vectors for its kernel, so it is off by what A makes of them.
            roundoff += math.sqrt(image) / eps
        values, vectors = xp.sqrt(squared_norms[:rank]), vectors[:, :rank]
        upper = adjoint(vectors * values * norms[:, None])  # A column of zeros stays one.
        inverse = vectors / (values * lengths[:, None])
        return cls._unless_quick(mode, upper, inverse, roundoff, spectrum[0] / spectrum[rank - 1])

    @classmethod
    def _unless_quick(
        cls, mode: Mode, upper: Array, inverse: Array, roundoff: float, spread: float
    ) -> "_GramBasis | None":
        """A rough basis is not worth having where a QR is quick."""
        if (is_rough := bool(spread > _ROUGH)) and mode.rows * upper.shape[1] ** 2 <= _QUICK_QR:
            return None
        return cls(mode, upper, inverse, roundoff, is_rough)

    def project(self, fibres: Array, weigh: Weigh) -> tuple[Array, float]:
        # Probes take passes of their own over the factors, which few fibres do not repay.
        few = 4 * _PROBES if self._mode.entries > _CACHED_ENTRIES else 1
        if self._is_rough:
            inside = self._coordinates(fibres)
            inside = inside + self._coordinates(fibres, self._leftovers(fibres, inside))
        elif self._mode.is_sparse or fibres.shape[0] * fibres.shape[2] <= few:
            inside = self._coordinates(fibres)
        else:
            inside, is_all = self._probed_coordinates(fibres)
            if is_all:
                return inside, 0.0
        if not self._is_rough:
            slabs = (fibres[:, rows, :] for rows in blocks(self._mode.rows, _slab_rows(fibres)))
            whole = float(total(map(weigh, slabs)))
            outside = whole - float(weigh(inside))
            if outside > self._mode.place.eps**0.25 * whole:  # Then few digits have cancelled.
                return inside, outside
        outside = total(weigh(leftover) for leftover in self._leftovers(fibres, inside))
        return inside, float(outside)

    def _coordinates(self, fibres: Array, slabs: Iterator[Array] | None = None) -> Array:
        """Of `fibres`, or of `slabs` that stand for their blocks of rows."""
        products = total(
            mode_product(adjoint(block), fibres[:, rows, :] if slabs is None else next(slabs))
            for rows, block in _blocks(self._mode, fibres)
        )
        return mode_product(adjoint(self._inverse), products)

    def _probed_coordinates(self, fibres: Array) -> tuple[Array, bool]:
        """Also whether every fibre is in the range to roundoff, which spares the leftovers."""
        xp, eps = self._mode.place.xp, self._mode.place.eps
        # W multiplies whichever is smaller: the factors, or their products with the fibres.
        is_early = fibres.shape[0] * fibres.shape[2] > self._mode.rows

        def tests(rows: slice, block: Array) -> Array:
            columns = block @ self._inverse if is_early else block
            return adjoint(concat([columns, self._probes[rows, :]], axis=1))

        parts = _blocks(self._mode, fibres)
        products = total(mode_product(tests(rows, b), fibres[:, rows, :]) for rows, b in parts)
        inside = products[:, :-_PROBES, :]
        inside = inside if is_early else mode_product(adjoint(self._inverse), inside)
        seen, floor = xp.mean(squares(products[:, -_PROBES:, :]), axis=1), (100 * eps) ** 2
        if is_early and bool(xp.sum(seen) > floor * squared_norm(products)):
            return inside, False
        return inside, bool(xp.all(seen <= floor * xp.sum(squares(inside), axis=1)))

    def _leftovers(self, fibres: Array, inside: Array) -> Iterator[Array]:
        weights = mode_product(self._inverse, inside)
        for rows, block in _blocks(self._mode, fibres):
            leftover = mode_product(block, -weights)
            leftover += fibres[:, rows, :]  # In place: fresh memory costs as much as the sum.
            yield leftover

    @cached_property
    def _probes(self) -> Array:
        """Fixed Gaussian columns, less their part in the range."""
        draws = np.random.default_rng(0).standard_normal((1, self._mode.rows, _PROBES))
        probes = self._mode.place.put(draws)
        for _ in range(2):
            probes = concat(list(self._leftovers(probes, self._coordinates(probes))), axis=1)
        return probes[0, ...]


class _HouseholderBasis:
    """QR of one block of non-zero rows after another, under the R of those before."""

    has_full_rank = False

    def __init__(self, mode: Mode) -> None:
        self._mode, self.roundoff = mode, _roundoff_of_sums(mode)
        self._stored = None
        if mode.rows * mode.terms * mode.columns <= _STORED_ENTRIES:
            self._stored = list(self._steps())
        for *_, upper in self._stored or self._steps():
            self.upper = upper

    def _steps(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        mode, xp = self._mode, self._mode.place.xp
        upper = mode.place.zeros(1, mode.terms * mode.columns)
        for rows, block in _row_blocks(mode, _block_rows(mode)):
            block = densified(block)
            is_occupied = xp.any(block != 0, axis=1)
            basis, upper = qr(concat([upper, block[is_occupied]]))
            yield rows, is_occupied, basis, upper

    def project(self, fibres: Array, weigh: Weigh) -> tuple[Array, float]:
        xp = self._mode.place.xp
        inside = self._mode.place.zeros(fibres.shape[0], 1, fibres.shape[2])
        squared_norms = []
        for rows, is_occupied, basis, _ in self._stored or self._steps():
            slab = fibres[:, rows, :]
            occupied, empty = (xp.nonzero(mask)[0] for mask in (is_occupied, ~is_occupied))
            joined = concat([inside, xp.take(slab, occupied, axis=1)], axis=1)
            inside = mode_product(adjoint(basis), joined)
            leftovers = [joined - mode_product(basis, inside), xp.take(slab, empty, axis=1)]
            squared_norms.append(weigh(concat(leftovers, axis=1)))
        return inside, float(total(squared_norms))


def _blocks(mode: Mode, fibres: Array | None = None) -> Iterator[tuple[slice, Matrix]]:
    """Row blocks small enough that neither they nor their products with `fibres` take much room."""
    step = mode.rows if mode.is_sparse else _block_rows(mode)
    return _row_blocks(mode, min(step, _SLAB_ENTRIES if fibres is None else _slab_rows(fibres)))


def _slab_rows(fibres: Array) -> int:
    return max(_SLAB_ENTRIES // (fibres.shape[0] * fibres.shape[2]), 512)


def _block_rows(mode: Mode) -> int:
    width = mode.terms * mode.columns
    entries = _BLOCK_ENTRIES_ON_GPU if mode.place.is_gpu else _BLOCK_ENTRIES
    return max(entries // width, 4 * width)


def _row_blocks(mode: Mode, step: int) -> Iterator[tuple[slice, Matrix]]:
    """[A⁽¹⁾ … A⁽ℓ⁾], `step` rows at a time. Sparse factors give sparse blocks."""
    for rows in blocks(mode.rows, step):
        if step >= mode.rows and (mode.is_sparse or step <= _block_rows(mode)):
            yield rows, mode.side_by_side
        elif mode.is_sparse:
            yield rows, _by_rows(mode)[rows]
        else:
            yield rows, concat([factor[rows, :] for factor in mode.factors], axis=1)


@cached
def _by_rows(mode: Mode) -> Matrix:
    return mode.side_by_side.tocsr()
