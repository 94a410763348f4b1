"""The samples of one mode by slice, in padded batches, so that sums over slices are products."""

import itertools
from collections.abc import Callable

import numpy as np

from .._backend.arrays import Array, blocks, concat, reshape, total
from .._backend.place import Place

_FILL = 0.7  # the least share of its batch's length that a slice has
_BLOCK, _BLOCK_ON_GPU = 2**17, 2**25  # entries: for a CPU's cache, and for few launches
_LEAST_BLOCK = 512  # samples
_ROWS = 16  # of a stretch's tables, typically
_SAMPLES_A_SLICE = 64  # in a stretch, so that its sums cost less than its products


class Slices:
    """Samples are sorted into slices a stretch at a time, so that the gathers stay in the cache."""

    def __init__(self, index: np.ndarray, size: int, place: Place) -> None:
        length = max(block_length(place, _ROWS), _SAMPLES_A_SLICE * size)
        self._stretches = [
            (own, _Stretch(index[own], size, place)) for own in blocks(len(index), length)
        ]

    def totals(self, of: Callable[..., Array], tables: list[Array], most: int) -> Array:
        """A sum over the samples of each slice, along the first axis.

        Each table has a column for each sample. `of` gets them shaped (slices, rows, samples),
        padded with zeros, at `most` samples a time.
        """
        return total(
            stretch.totals(of, [table[:, own] for table in tables], most)
            for own, stretch in self._stretches
        )


class _Stretch:
    def __init__(self, index: np.ndarray, size: int, place: Place) -> None:
        counts = np.bincount(index, minlength=size)
        by_slice, starts = np.append(np.argsort(index), len(index)), np.cumsum(counts) - counts
        by_count = np.argsort(-counts, kind="stable")
        self._places, self._batches = place.upload(np.argsort(by_count)), []
        while by_count.size:
            longest = counts[by_count[0]]
            own, by_count = np.split(by_count, [np.sum(counts[by_count] >= _FILL * longest)])
            steps = np.arange(max(longest, 1))
            positions = np.where(steps < counts[own, None], starts[own, None] + steps, -1)
            self._batches.append(place.upload(by_slice[positions]))

    def totals(self, of: Callable[..., Array], tables: list[Array], most: int) -> Array:
        place = Place.of(tables[0])
        joined = concat(tables)
        joined = concat([joined, place.zeros(joined.shape[0], 1)], axis=1)
        edges = list(itertools.pairwise([0, *itertools.accumulate(t.shape[0] for t in tables)]))

        def over(samples: Array) -> Array:
            taken = place.xp.take(joined, reshape(samples, -1), axis=1)
            taken = place.xp.permute_dims(reshape(taken, -1, *samples.shape), (1, 0, 2))
            return of(*(taken[:, start:stop, :] for start, stop in edges))

        parts = [
            total(over(batch[slices, own]) for own in blocks(batch.shape[1], most))
            for batch in self._batches
            for slices in blocks(batch.shape[0], max(most // batch.shape[1], 1))
        ]
        return place.xp.take(concat(parts), self._places, axis=0)


def block_length(place: Place, width: int) -> int:
    """The samples to take at once, if each needs `width` entries."""
    return max((_BLOCK_ON_GPU if place.is_gpu else _BLOCK) // width, _LEAST_BLOCK)
