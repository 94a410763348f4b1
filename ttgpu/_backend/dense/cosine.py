"""Signs, an orthonormal DCT-II and row sampling, from one FFT (Makhoul, 1980).

The DCT of x is the real part of a twiddle times the FFT of x reordered: even entries first, then
odd entries backwards. Only the sampled rows are twiddled.
"""

import math

import numpy as np

from ..arrays import Array, Matrix, blocks, concat, densified, is_complex, is_sparse
from ..gpu import cuda_kernels
from ..place import Place
from ..threads import parallel_map

_HOST_BLOCK = 16  # columns: whole cache lines of each row, and little memory
_HOST_TILE = 2048  # rows
_DEVICE_BLOCK_ENTRIES = 2**24


def fast_length(rows: int) -> int:
    import scipy.fft

    return int(scipy.fft.next_fast_len(rows, real=True))


class SampledCosine:
    """√(length / size) · (sampled rows of the DCT) · (zero padding) · diag(signs)."""

    def __init__(self, signs: np.ndarray, sampled: np.ndarray, length: int, place: Place) -> None:
        self._place, self._rows, self._length = place, len(signs), length
        padded = np.pad(signs, (0, length - len(signs)))
        self._signs = place.as_real().put(np.concatenate([padded[::2], padded[1::2][::-1]]))
        scales = np.where(sampled == 0, 1.0, math.sqrt(2)) / math.sqrt(len(sampled))
        twiddles = scales * np.exp(-0.5j * np.pi * sampled / length)
        self._twiddles = place.as_complex().put(twiddles)
        self._sampled = place.upload(sampled.astype(np.int64))
        self._opposite = place.upload(-sampled % length)

    def __matmul__(self, matrix: Matrix) -> Array:
        place, columns = self._place, matrix.shape[1]
        width = _HOST_BLOCK if place.is_host else max(_DEVICE_BLOCK_ENTRIES // self._length, 1)
        is_fused = cuda_kernels.is_trusted("sketch kernels", place.zeros(0), _compare)
        transform = self.fused if is_fused else self.portable
        matrix = matrix.tocsc() if is_sparse(matrix) else matrix

        def block(start: int) -> Array:
            return transform(densified(matrix[:, start : min(start + width, columns)]))

        starts = range(0, columns, width)
        is_shared = place.is_host and self._length * columns >= 2**17
        return concat(parallel_map(block, starts) if is_shared else [*map(block, starts)], axis=1)

    def portable(self, block: Array) -> Array:
        xp, rows = self._place.xp, self._rows
        signals = self._place.zeros(block.shape[1], self._length)
        # On the host, the transposition goes in tiles that stay in the cache.
        for own in blocks(rows, _HOST_TILE if self._place.is_host else rows):
            even, odd = (
                block[own.start : own.stop : 2, :],
                block[min(own.start + 1, own.stop) : own.stop : 2, :],
            )
            first = own.start // 2
            signals[:, first : first + even.shape[0]] = even.mT
            if count := odd.shape[0]:
                signals[:, self._length - first - count : self._length - first] = xp.flip(
                    odd, axis=0
                ).mT
        signals *= self._signs
        spectra, twiddles = self._spectra(signals), self._twiddles
        if is_complex(block):
            ahead, behind = (xp.take(spectra, k, axis=1) for k in (self._sampled, self._opposite))
            return ((twiddles * ahead + xp.conj(twiddles) * behind) * 0.5).mT
        # Only half of a real signal's spectrum is stored. The rest is its conjugate.
        stored = xp.take(spectra, xp.minimum(self._sampled, self._opposite), axis=1)
        is_stored = self._sampled <= self._opposite
        return xp.real(xp.where(is_stored, twiddles, xp.conj(twiddles)) * stored).mT

    def fused(self, block: Array) -> Array:
        place, width, size = self._place, block.shape[1], self._sampled.shape[0]
        signals, sketch = place.zeros(width, self._length), place.zeros(size, width)
        cuda_kernels.launch(
            "scramble", signals, block, self._signs, self._rows, width, self._length
        )
        spectra = self._spectra(signals)
        cuda_kernels.launch(
            "sample", sketch, spectra, self._sampled, self._twiddles, size, width, self._length
        )
        return sketch

    def _spectra(self, signals: Array) -> Array:
        import scipy.fft

        fft = scipy.fft if self._place.is_host else self._place.xp.fft
        return (fft.fft if is_complex(signals) else fft.rfft)(signals, axis=1)


def _compare(like: Array) -> tuple[Array, Array]:
    signs, sampled = np.random.default_rng(0).choice([-1.0, 1.0], 13), np.array([0, 3, 7, 8, 14])
    transform = SampledCosine(signs, sampled, 15, Place.of(like))
    block = cuda_kernels.test_input(like, 13, 3)
    return transform.fused(block), transform.portable(block)
