"""What the classifier sees in place of the samples' own features."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.kernel_approximation import Nystroem
from sklearn.preprocessing import StandardScaler

from .._backend.arrays import Matrix, densified, is_sparse

FEW_FEATURES = 200  # up to which a map is tried
_LANDMARKS = 300
_TRIED_SAMPLES, _FOLDS = 600, 3
_CLEAR_GAIN, _CLEAR_DEVIATIONS = 0.015, 1.5
_MANY_FEATURES = 2**16


class NystroemMap:
    """Standardised samples become Gaussian similarities to some of the training samples, so that
    directions compare as distances did, in any units."""

    def __init__(self, samples: Matrix) -> None:
        samples = densified(samples).astype(np.float64)
        largest = abs(samples).max(axis=0)
        self._units = np.where(largest > 0, largest, 1)  # Squares then stay in range.
        self._scaler = StandardScaler().fit(samples / self._units)
        self._map = Nystroem(
            gamma=0.25 / max(int(np.count_nonzero(self._scaler.var_)), 1),
            n_components=min(len(samples), _LANDMARKS),
            random_state=0,
        ).fit(self._scaler.transform(samples / self._units))

    def __call__(self, samples: Matrix) -> np.ndarray:
        standard = self._scaler.transform(densified(samples) / self._units)
        # Far from all landmarks every similarity would underflow, and no direction be left.
        radius = np.linalg.norm(standard, axis=1, keepdims=True) * math.sqrt(self._map.gamma)
        return self._map.transform(standard / np.maximum(radius / 8, 1)).astype(samples.dtype)


class UsedFeatures:
    """Sparse samples without the features that no training sample has. One last feature holds the
    norm of those, so that no inner product or norm changes."""

    def __init__(self, samples: Matrix) -> None:
        self._used = np.union1d(samples.indices, [0])

    @staticmethod
    def pays(samples: Matrix) -> bool:
        return is_sparse(samples) and samples.shape[1] > max(_MANY_FEATURES, samples.nnz)

    def __call__(self, samples: Matrix) -> Matrix:
        samples = scipy.sparse.csr_array(samples).tocoo()
        positions = np.searchsorted(self._used, samples.col).clip(max=len(self._used) - 1)
        is_used, shape = self._used[positions] == samples.col, (samples.shape[0], len(self._used))
        kept = samples.data[is_used], (samples.row[is_used], positions[is_used])
        rest = (
            np.bincount(samples.row, (samples.data * ~is_used).astype(float) ** 2, shape[0]) ** 0.5
        )
        parts = scipy.sparse.csr_array(kept, shape), rest[:, None].astype(samples.dtype)
        return scipy.sparse.hstack(list(map(scipy.sparse.csr_array, parts)), format="csr")


class Validation(NamedTuple):
    feature_map: str
    accuracy: float
    of_majority: float  # the accuracy of always naming the largest class


def validated(model: Callable[[str], Any], X: Matrix, classes: np.ndarray) -> Validation | None:
    """By cross-validation: the map must mend more samples than it spoils, beyond chance. None if
    the samples are too few."""
    chosen = np.random.default_rng(0).permutation(len(classes))[:_TRIED_SAMPLES]
    chosen = chosen[np.argsort(classes[chosen], kind="stable")]  # Each fold gets each class.
    folds = [(chosen[k::_FOLDS], np.delete(chosen, np.s_[k::_FOLDS])) for k in range(_FOLDS)]
    if any(not len(held) or len(set(classes[rest])) < 2 for held, rest in folds):
        return None

    def are_right(name: str) -> np.ndarray:
        found = (model(name).fit(X[rest], classes[rest]).predict(X[held]) for held, rest in folds)
        return np.concatenate([labels == classes[held] for labels, (held, _) in zip(found, folds)])

    plain, least = are_right("none"), max(_CLEAR_GAIN * len(chosen), 2)
    of_majority = np.bincount(classes[chosen]).max() / len(chosen)
    if np.sum(~plain) > least:  # Or there is too little to mend.
        mapped = are_right("nystroem")
        chance = _CLEAR_DEVIATIONS * math.sqrt(np.sum(mapped != plain))
        if mapped.sum() - plain.sum() > max(chance, least):
            return Validation("nystroem", mapped.mean(), of_majority)
    return Validation("none", plain.mean(), of_majority)
