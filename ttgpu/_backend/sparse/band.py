"""The Cholesky factorisation of a band matrix, on the host."""

import numpy as np
import scipy

from ..arrays import adjoint, blocks, conj
from ..caching import cached_property, is_cached
from ..forecast import Cost, bounded, seconds
from ..place import Place
from ..threads import threads_for

_LEAST_STRIP, _LARGEST_STRIP = 32, 128  # rows


class BandCholesky:
    """N = C Cᴴ. Row c of `bands` holds column c of C from the diagonal down, as LAPACK has it."""

    def __init__(self, bands: np.ndarray) -> None:
        self.bands = bands
        self._size, self._half_width = len(bands), bands.shape[1] - 1

    @classmethod
    def of(cls, bands: np.ndarray) -> "BandCholesky | None":
        """None unless the matrix is definite. Its bands are overwritten."""
        pbtrf = scipy.linalg.get_lapack_funcs("pbtrf", (bands,))
        with threads_for(bands.shape[1] ** 3):  # Only one band's worth of rows can be shared.
            factor, failure = pbtrf(bands.T, lower=True, overwrite_ab=True)
        return None if failure else cls(factor.T)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """C⁻¹ applied to each row."""
        if not self._has_use_for_strips(len(rows)):
            return self._by_lapack(rows, "N")
        solved = np.empty(rows.shape, self.bands.dtype)
        for own, before, coupling, inverse in self._strips:
            np.matmul(rows[:, own] - solved[:, before] @ coupling.T, inverse.T, out=solved[:, own])
        return solved

    def backward(self, rows: np.ndarray) -> np.ndarray:
        """C⁻ᴴ applied to each row."""
        if not self._has_use_for_strips(len(rows)):
            return self._by_lapack(rows, "C")
        solved = rows.copy()
        for own, before, coupling, inverse in reversed(self._strips):
            solved[:, own] = done = solved[:, own] @ conj(inverse)
            solved[:, before] -= done @ conj(coupling)
        return solved

    def inverse_in_band(self, slices: int) -> np.ndarray:
        """The entries of N⁻¹ that lie in the band, from the last block to the first (Takahashi,
        Fagan and Chen, 1973). N is so many independent matrices, which go together."""
        width, size = self._half_width, self._size // slices
        height = min(max(width, _LEAST_STRIP // min(slices, 4)), size)
        count = -(-size // height)
        # With one entry fewer in each row, these rows of the band fall into their columns.
        skewed = np.zeros((slices, count * height, 2 * height + 1), self.bands.dtype)
        skewed[:, size:, 0] = 1
        skewed[:, :size, : width + 1] = self.bands.reshape(slices, size, -1)
        flat = skewed.reshape(slices, count, -1)[..., : 2 * height**2]
        later = np.zeros((slices, height, height), self.bands.dtype)
        for k in reversed(range(count)):
            panel = flat[:, k].reshape(slices, height, 2 * height)
            inverse = np.linalg.inv(panel[..., :height]).mT
            coupling = panel[..., height:].mT @ inverse
            below = -later @ coupling
            later = adjoint(inverse) @ inverse - adjoint(coupling) @ below
            flat[:, k] = np.concatenate([later, below], axis=1).mT.reshape(slices, -1)
        return skewed[:, :size, : width + 1].reshape(self._size, -1)

    def _by_lapack(self, rows: np.ndarray, transposed: str) -> np.ndarray:
        tbtrs = scipy.linalg.get_lapack_funcs("tbtrs", (self.bands,))
        return tbtrs(self.bands.T, rows.T, uplo="L", trans=transposed)[0].T

    def _has_use_for_strips(self, count: int) -> bool:
        """LAPACK takes one row at a time, at the speed of memory or below it."""
        place, size, width = Place.of(self.bands), self._size, self._half_width
        height = _strip_height(width)
        building = seconds(
            place, 12 * size / height, 3 * size * height**2, 4 * size * (width + height)
        )
        by_strips = seconds(
            place, 3 * size / height, count * size * (width + height), 4 * count * size
        )
        return (
            by_strips + building * (not is_cached(self, "_strips"))
            < count * band_cost(place, size, width).step / 2
        )

    @cached_property
    def _strips(self) -> list[tuple[slice, slice, np.ndarray, np.ndarray]]:
        """Rows of C, the columns before them, their entries there, and the inverse of the rest."""
        width, height = self._half_width, _strip_height(self._half_width)
        owns, step = blocks(self._size, height), self.bands.itemsize
        padded = np.zeros((width + len(owns) * height, width + 1), self.bands.dtype)
        padded[:, 0], padded[width : width + self._size] = 1, self.bands
        # Inside the band this view is C, and outside it holds other entries of C.
        skewed = np.lib.stride_tricks.as_strided(
            padded.ravel()[width:],
            (len(owns), height, width + height),
            (step * height * (width + 1), step, step * width),
        )
        strips = np.triu(np.tril(skewed, width))
        inverses = np.linalg.inv(strips[..., width:].mT).mT  # An upper triangle needs no pivots.
        return [
            (
                own,
                slice(own.start - reach, own.start),
                strip[:rows, width - reach : width],
                inverse[:rows, :rows],
            )
            for own, strip, inverse in zip(owns, strips, inverses)
            for rows, reach in [(own.stop - own.start, min(own.start, width))]
        ]


def _strip_height(half_width: int) -> int:
    return min(max(half_width, _LEAST_STRIP), _LARGEST_STRIP)


def band_cost(place: Place, size: float, half_width: float, slices: float = 1) -> Cost:
    """Of so many independent matrices. Its step is one solve with each."""
    host, rows, width = place.host(), bounded(size * slices), min(half_width, size)
    work = rows * width**2 * (1 / 2 - width / size / 3)
    setup = seconds(host, 20, 1.6 * work, rows * (30 + 3 * min(width, 32) ** 2 / 8 + 4 * width))
    step = seconds(host, 10, entries=rows * (20 + 1.2 * width))
    return Cost(setup, step, bytes=rows * (width + 1) * host.itemsize)
