"""The Householder QR of a sparse matrix whose rows each span a few columns, on the host."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ..arrays import adjoint, blocks
from ..dense.linalg import qr, triangle
from ..forecast import Cost, bounded, seconds
from ..place import Place
from .band import BandCholesky

_LEAST_PANEL = 32  # columns


class _Panel(NamedTuple):
    columns: slice
    rows: np.ndarray  # of the matrix, that start in these columns
    basis: np.ndarray  # conj(Q), on what the panels before have left over and then on these rows


class BandQR:
    """One panel of columns after another, each with the rows that start in it. `root` is Rᴴ."""

    def __init__(self, matrix: Any, half_width: int) -> None:
        """`matrix` is CSR, with sorted indices."""
        size, step = matrix.shape[1], max(half_width, _LEAST_PANEL)
        filled = np.flatnonzero(np.diff(matrix.indptr))
        order = filled[np.argsort(matrix.indices[matrix.indptr[filled]], kind="stable")]
        entries = matrix[order].tocoo()
        starts = matrix.indices[matrix.indptr[order]]
        # Each row at its place within its panel.
        dense = np.zeros((len(order), step + half_width), matrix.dtype)
        dense[entries.row, entries.col - starts[entries.row] // step * step] = entries.data
        edges = np.searchsorted(starts, np.arange(0, size + step, step))

        self._panels, left = list[_Panel](), dense[:0]
        upper = np.zeros((len(edges) - 1, step, step + half_width + 1), matrix.dtype)
        for k, columns in enumerate(blocks(size, step)):
            own, width = slice(edges[k], edges[k + 1]), columns.stop - columns.start
            panel = np.concatenate([left, dense[own]])
            # Large rows go first, which keeps the small ones accurate.
            by_size = np.argsort(-abs(panel).max(axis=1), kind="stable")
            padding = np.zeros((max(panel.shape[1] - len(panel), 0), panel.shape[1]), panel.dtype)
            basis, rows = qr(np.concatenate([panel[by_size], padding]))
            self._panels.append(_Panel(columns, order[own], basis[np.argsort(by_size)].conj()))
            upper[k, :width, :-1], left = rows[:width], np.zeros_like(rows[width:])
            left[:, :half_width] = rows[width:, step:]
        bands = upper[
            :, np.arange(step)[:, None], np.add.outer(np.arange(step), np.arange(half_width + 1))
        ]
        self.root = BandCholesky(
            np.ascontiguousarray(bands.reshape(-1, half_width + 1)[:size].conj())
        )

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """Qᴴ applied to each row."""
        found, left = [], rows[:, :0]
        for columns, own, basis in self._panels:
            rotated = np.concatenate([left, rows[:, own]], axis=1) @ basis
            found.append(rotated[:, : columns.stop - columns.start])
            left = rotated[:, columns.stop - columns.start :]
        return np.concatenate(found, axis=1)

    def inverse_in_band(self) -> np.ndarray:
        """The entries of (RᴴR)⁻¹ in the band, laid out as `root` is. From the last panel to the
        first, X = R⁻¹z is written in a few independent normals. To carry their covariance in place
        of its root would square the condition number."""
        upper = self.root.bands.conj()
        width = upper.shape[1] - 1
        found, later = np.zeros_like(upper), np.zeros((width, width), upper.dtype)
        for columns, *_ in reversed(self._panels):
            count = columns.stop - columns.start
            rows = np.arange(count)[:, None]
            band = rows + np.arange(width + 1)
            panel = np.zeros((count, count + width), upper.dtype)
            panel[rows, band] = upper[columns]
            drivers = np.hstack([np.eye(count), -panel[:, count:] @ later])
            own = scipy.linalg.solve_triangular(panel[:, :count], drivers, check_finite=False)
            both = np.vstack([own, np.pad(later, ((0, 0), (count, 0)))])
            found[columns] = (own.conj() @ both.T)[rows, band]
            later = adjoint(triangle(adjoint(both[:width])))
        return found


def band_qr_cost(place: Place, rows: float, size: float, half_width: float) -> Cost:
    """Its step is one solve."""
    step = max(half_width, _LEAST_PANEL)
    host, width, panels = place.host(), step + half_width, bounded(size) / step
    entries = (bounded(rows) + panels * half_width) * width
    setup = seconds(host, 200 + 60 * panels, 8 * entries * width, 20 * entries)
    solve = seconds(host, 10 + 4 * panels, entries=entries + 30 * size)
    return Cost(setup, solve, bytes=4 * entries * host.itemsize)
