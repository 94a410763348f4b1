"""The kinds of factor. Each knows its own product, what that costs, and its entries."""

import math
from collections.abc import Sequence

import numpy as np

from .._backend.arrays import (
    Array,
    Matrix,
    blocks,
    compressed_rows,
    concat,
    densified,
    is_sparse,
    namespace,
    reshape,
    sparse_diagonal,
    stack,
    to_host,
)
from .._backend.caching import cached_property
from .._backend.dense.contract import fold, mode_product, unfold
from .._backend.forecast import seconds
from .._backend.foreign.matrices import is_matrix_free
from .._backend.low_rank import LowRankUpdate
from .._backend.place import Place
from .strips import HEIGHT, Strips, strip_seconds

_SAMPLED = 16  # rows and columns, about
_THIN = 10  # entries, that each fibre costs beyond its own
_CACHED, _LEAST_FIBRES = 2**17, 32  # entries, and fibres, in a block of a sparse product


def dense_product_seconds(place: Place, rows: float, columns: float, fibres: float) -> float:
    """A product that is thin on any side runs at the speed of memory, or below it."""
    passes = fibres * (rows + _THIN * place.is_host) + rows * columns / 2
    return seconds(place, 3, fibres * rows * columns, passes)


class Factor:
    """A dense matrix, which the other kinds improve on."""

    kind = "dense"
    scale: complex = 1.0  # which `along`, `entries` and `diagonal` leave out

    def __init__(self, matrix: Matrix, place: Place, nonzeros: float) -> None:
        self.matrix, self.place, self.nonzeros = matrix, place, nonzeros
        self.rows, self.columns = map(int, matrix.shape)

    def along(self, fibres: Array) -> Array:
        """The product with the middle index of (a, columns, b)."""
        return mode_product(self.matrix, fibres)

    def seconds(self, fibres: float) -> float:
        """Of `along`, for this many fibres."""
        return dense_product_seconds(self.place, self.rows, self.columns, fibres)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that are not zero, with their rows and columns, on the host."""
        rows, columns = np.nonzero(matrix := to_host(self.matrix))
        return matrix[rows, columns], rows, columns

    @cached_property
    def diagonal(self) -> np.ndarray:
        return to_host(self.matrix).diagonal()


def _seconds_by_entries(factor: Factor, place: Place, fibres: float) -> float:
    passes = 0.35 * factor.nonzeros + 1.5 * (factor.rows + factor.columns)
    return seconds(place, 10, entries=fibres * passes + factor.nonzeros)


class Sparse(Factor):
    """Multiplied entry by entry, or by dense strips that cover its band. On the host, its matrix
    may be stored densely."""

    kind = "sparse"

    def along(self, fibres: Array) -> Array:
        count, _, after = fibres.shape
        is_wide = after == 1 or after >= _THIN
        by_entries = _seconds_by_entries(self, self.place, count * after)
        by_entries *= 2 if count > 1 else 1  # Its fibres must be transposed, there and back.
        if is_wide and self._seconds_by_strips(count * after, by_entries) < by_entries:
            return self._strips.along(fibres)
        # On the host, the fibres are transposed a block at a time, within the cache.
        step = max(_CACHED // (self.columns * after), math.ceil(_LEAST_FIBRES / after))
        if count <= step or not self.place.is_host:
            return mode_product(self._compressed, fibres)
        image = np.empty((count, self.rows, after), np.result_type(fibres, self.matrix.dtype))
        for own in blocks(count, step):
            image[own] = mode_product(self._compressed, fibres[own])
        return image

    def seconds(self, fibres: float) -> float:
        by_entries = _seconds_by_entries(self, self.place, fibres)
        return min(by_entries, self._seconds_by_strips(fibres, by_entries))

    def _seconds_by_strips(self, fibres: float, rival: float) -> float:
        narrowest = self.nonzeros + HEIGHT * min(self.rows, self.columns)
        least = strip_seconds(self.place, self.rows, narrowest, fibres)
        if not self.place.is_host or least >= min(rival, super().seconds(fibres)):
            return math.inf
        return strip_seconds(self.place, self.rows, self._strips.covered, fibres)

    @cached_property
    def _strips(self) -> Strips:
        return Strips(self._compressed)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        matrix = to_host(self._compressed).tocoo()
        return matrix.data, matrix.row, matrix.col

    @cached_property
    def _compressed(self) -> Matrix:
        return self.matrix if is_sparse(self.matrix) else compressed_rows(self.matrix)


class Diagonal(Factor):
    kind = "diagonal"

    def along(self, fibres: Array) -> Array:
        return fibres * self._column

    def seconds(self, fibres: float) -> float:
        return seconds(self.place, 2, entries=fibres * (self.rows + _THIN * self.place.is_host / 2))

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (places,) = np.nonzero(self.diagonal * self.scale)
        return self.diagonal[places], places, places

    @cached_property
    def _column(self) -> Array:
        return self.place.put(self.diagonal[:, None])


class Identity(Diagonal):
    """Or a multiple of it."""

    kind = "identity"

    @classmethod
    def of_size(cls, size: int, place: Place) -> "Identity":
        return cls(sparse_diagonal(np.ones(size, np.int8)), place, size)

    def along(self, fibres: Array) -> Array:
        return fibres

    def seconds(self, fibres: float) -> float:
        return 0.0

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.ones(self.rows, self.place.precision)


class MatrixFree(Factor):
    kind = "matrix-free"

    def along(self, fibres: Array) -> Array:
        return fold(self.place.put(self.matrix @ to_host(unfold(fibres))), fibres.shape[0])

    def seconds(self, fibres: float) -> float:
        """As for a fast transform, called for each fibre."""
        size = max(self.rows, self.columns)
        return fibres * seconds(self.place.host(), 10, entries=size * math.log2(size))

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Unknown. No preconditioner divides by it."""
        return np.full(min(self.rows, self.columns), np.nan, self.place.precision)


class Updated(MatrixFree):
    kind = "sparse plus low rank"

    def seconds(self, fibres: float) -> float:
        return _seconds_by_entries(self, self.place.host(), fibres)

    @cached_property
    def diagonal(self) -> np.ndarray:
        size, update = min(self.rows, self.columns), self.matrix
        return update.A.diagonal() + np.vecdot(update.V[:size], update.U[:size])


def along_each(term: Sequence[Factor], batch: Array) -> Array:
    """A factor in each mode of each row, without their scales. Those that shrink it go first."""
    image, shape = batch, [factor.columns for factor in term]
    for j in sorted(range(len(term)), key=lambda j: term[j].rows / term[j].columns):
        image = term[j].along(reshape(image, batch.shape[0] * math.prod(shape[:j]), shape[j], -1))
        shape[j] = term[j].rows
    return reshape(image, batch.shape[0], -1)


def basis_as_factor(basis: np.ndarray, place: Place) -> Factor:
    """Eigenvectors and Schur vectors are sparse where a mode falls into independent parts."""
    factor = factor_of(place.put(basis), place, int(np.count_nonzero(basis)), basis.diagonal())
    return factor if factor.scale == 1 else Factor(factor.matrix, place, factor.nonzeros)


def factor_of(matrix: Matrix, place: Place, nonzeros: int, diagonal: np.ndarray) -> Factor:
    """The kind that holds the matrix and has the cheapest product."""
    if matrix.shape[0] != matrix.shape[1] or nonzeros > np.count_nonzero(diagonal):
        factor, sparse = Factor(matrix, place, nonzeros), Sparse(matrix, place, nonzeros)
        may_be_sparse = is_sparse(matrix) or (
            place.is_host and 2 * nonzeros < math.prod(matrix.shape)
        )
        if may_be_sparse and sparse.seconds(factor.rows) <= factor.seconds(factor.rows):
            factor = sparse
        else:
            factor.matrix = densified(matrix)
    elif not np.count_nonzero(diagonal != diagonal[0]):  # np.all takes thrice as long.
        factor = Identity(matrix, place, nonzeros)
        factor.scale = diagonal[0].item()
        return factor
    else:
        factor = Diagonal(matrix, place, nonzeros)
    factor.diagonal = diagonal
    return factor


def kinds_of(factors: list[Matrix] | Array, place: Place) -> list[Factor]:
    """Of the factors of one mode, in a list or in one dense array."""
    if not isinstance(factors, list):
        if _are_full(factors):
            size = math.prod(factors.shape[1:])
            return [Factor(factors[i, ...], place, size) for i in range(factors.shape[0])]
        return _dense_kinds(factors, _summary(factors), place)
    if isinstance(factors[0], LowRankUpdate):
        return [Updated(a, place, a.A.nnz + a.U.size + a.V.size) for a in factors]
    if is_matrix_free(factors[0]):
        return [MatrixFree(a, place, math.prod(a.shape)) for a in factors]
    if not is_sparse(factors[0]):
        return _dense_kinds(factors, stack(list(map(_summary, factors))), place)
    return [
        factor_of(factor, place, int(np.count_nonzero(a.data)), a.diagonal())
        for factor, a in zip(factors, map(to_host, factors))
    ]


def _are_full(factors: Array) -> bool:
    """Whether a sample of their entries holds no zero, which spares counting them all."""
    rows, columns = (size // _SAMPLED | 1 for size in factors.shape[1:])
    is_several = min(factors.shape[1:]) > 1
    return is_several and bool(namespace(factors).all(factors[:, ::rows, ::columns] != 0))


def _summary(factors: Array) -> Array:
    """The count of entries that are not zero in each row, then the diagonal: one read."""
    xp = namespace(factors)
    counts = xp.astype(factors != 0, factors.dtype) @ xp.ones_like(
        factors[*(0,) * (factors.ndim - 1), :]
    )
    return concat([counts, xp.linalg.diagonal(factors)], axis=-1)


def _dense_kinds(factors: list[Array] | Array, summaries: Array, place: Place) -> list[Factor]:
    def factor(i: int) -> Array:
        return factors[i] if isinstance(factors, list) else factors[i, ...]

    on_host, (rows, columns) = to_host(summaries), factor(0).shape
    counts, diagonals = on_host[:, :rows].real.sum(1, float), on_host[:, rows:]
    are_plain = (counts == rows) & (diagonals == diagonals[:, :1]).all(axis=1)
    are_plain &= (diagonals[:, 0] != 0) & (rows == columns)
    # A long chain has thousands of identities, and equal ones share an object.
    keys = [
        (scale,) if is_plain else i
        for i, (is_plain, scale) in enumerate(zip(are_plain.tolist(), diagonals[:, 0].tolist()))
    ]
    found = {
        key: factor_of(factor(i), place, counts[i].item(), diagonals[i])
        for key, i in dict(zip(keys, range(len(keys)))).items()
    }
    return [found[key] for key in keys]
