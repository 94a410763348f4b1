"""The kinds of factor. Each knows its own product, what that costs, and its entries."""

import functools
import math

import numpy as np

from .._backend.arrays import Array, Matrix, blocks, to_host
from .._backend.contract import fold, mode_product, unfold
from .._backend.forecast import seconds
from .._backend.place import Place

_THIN = 10  # entries, that each fibre costs beyond its own
_CACHED, _LEAST_FIBRES = 2**17, 32  # entries, and fibres, in a block of a sparse product


def dense_product_seconds(place: Place, rows: int, columns: int, fibres: float) -> float:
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

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        return to_host(self.matrix).diagonal()


class Sparse(Factor):
    kind = "sparse"

    def along(self, fibres: Array) -> Array:
        """On the host, the fibres are transposed a block at a time, within the cache."""
        count, _, after = fibres.shape
        step = max(_CACHED // (self.columns * after), math.ceil(_LEAST_FIBRES / after))
        if count <= step or not self.place.is_host:
            return super().along(fibres)
        image = np.empty((count, self.rows, after), np.result_type(fibres, self.matrix.dtype))
        for own in blocks(count, step):
            image[own] = super().along(fibres[own])
        return image

    def seconds(self, fibres: float) -> float:
        passes = 0.7 * self.nonzeros + 2 * (self.rows + self.columns)
        return seconds(self.place, 10, entries=fibres * passes)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        matrix = to_host(self.matrix).tocoo()
        return matrix.data, matrix.row, matrix.col


class Diagonal(Factor):
    kind = "diagonal"

    def along(self, fibres: Array) -> Array:
        return fibres * self._column

    def seconds(self, fibres: float) -> float:
        return seconds(self.place, 2, entries=fibres * (self.rows + _THIN * self.place.is_host / 2))

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (places,) = np.nonzero(self.diagonal * self.scale)
        return self.diagonal[places], places, places

    @functools.cached_property
    def _column(self) -> Array:
        return self.place.put(self.diagonal[:, None])


class Identity(Diagonal):
    """Or a multiple of it."""

    kind = "identity"

    def along(self, fibres: Array) -> Array:
        return fibres

    def seconds(self, fibres: float) -> float:
        return 0.0

    @functools.cached_property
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

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """Unknown. No preconditioner divides by it."""
        return np.full(min(self.rows, self.columns), np.nan, self.place.precision)


class Updated(MatrixFree):
    kind = "sparse plus low rank"

    def seconds(self, fibres: float) -> float:
        return Sparse(self.matrix, self.place.host(), self.nonzeros).seconds(fibres)

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        size, update = min(self.rows, self.columns), self.matrix
        return update.A.diagonal() + np.vecdot(update.V[:size], update.U[:size])


def factor_of(
    matrix: Matrix, place: Place, nonzeros: int, diagonal: np.ndarray, stored: type[Factor]
) -> Factor:
    """The simplest kind that holds the matrix, or else the kind that it is `stored` as."""
    if matrix.shape[0] != matrix.shape[1] or nonzeros > np.count_nonzero(diagonal):
        factor = stored(matrix, place, nonzeros)
    elif not np.count_nonzero(diagonal != diagonal[0]):  # np.all takes thrice as long.
        factor = Identity(matrix, place, nonzeros)
        factor.scale = diagonal[0].item()
        return factor
    else:
        factor = Diagonal(matrix, place, nonzeros)
    factor.diagonal = diagonal
    return factor
