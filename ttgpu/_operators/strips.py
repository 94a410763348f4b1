"""A band matrix as dense strips of rows, whose products run at the speed of BLAS. On the host."""

from typing import Any

import numpy as np

from .._backend.arrays import blocks
from .._backend.caching import cached_property
from .._backend.forecast import seconds
from .._backend.place import Place

HEIGHT = 16


def strip_seconds(place: Place, rows: int, covered: float, fibres: float) -> float:
    """Of a product with strips that cover so many entries."""
    return seconds(place, 10 + 2 * rows / HEIGHT, fibres * covered, 2 * fibres * rows + covered)


class Strips:
    """Each reaches from the first column in which it has an entry to the last."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix = matrix.tocsr()
        edges = np.append(matrix.indptr[:-1:HEIGHT], matrix.indptr[-1])
        is_used = np.diff(edges) > 0
        self._starts, self._stops = np.zeros((2, len(is_used)), int)
        self._starts[is_used] = np.minimum.reduceat(matrix.indices, edges[:-1][is_used])
        self._stops[is_used] = np.maximum.reduceat(matrix.indices, edges[:-1][is_used]) + 1
        self.covered = HEIGHT * int(np.sum(self._stops - self._starts))

    def along(self, fibres: np.ndarray) -> np.ndarray:
        """The product with the middle index of (a, columns, b)."""
        (before, _, after), matrix = fibres.shape, self._matrix
        image = np.empty((before, matrix.shape[0], after), np.result_type(fibres, matrix.dtype))
        for rows, columns, strip in self._dense:
            if after == 1:
                np.matmul(fibres[:, columns, 0], strip.T, out=image[:, rows, 0])
            else:
                np.matmul(strip, fibres[:, columns], out=image[:, rows])
        return image

    @cached_property
    def _dense(self) -> list[tuple[slice, slice, np.ndarray]]:
        entries, widths = self._matrix.tocoo(), self._stops - self._starts
        ends, (number, row) = np.cumsum(HEIGHT * widths), np.divmod(entries.row, HEIGHT)
        places = ends[number] + (row - HEIGHT) * widths[number] + entries.col - self._starts[number]
        flat = np.zeros(self.covered, entries.dtype)
        np.add.at(flat, places, entries.data)
        parts = zip(blocks(entries.shape[0], HEIGHT), self._starts, widths, np.split(flat, ends))
        return [
            (own, slice(start, start + width), part.reshape(HEIGHT, width)[: own.stop - own.start])
            for own, start, width, part in parts
        ]
