"""Prediction over the blocks of a Dask array."""

import functools
from typing import Any

import numpy as np


def map_rows(estimator: Any, method: str, samples: Any, dtype: Any, width: int | None) -> Any:
    """`estimator.method` on each block of rows. The result has `width` columns, or is a vector."""
    import dask

    if samples.ndim != 2 or samples.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has shape {samples.shape}, but the classifier expects samples as rows of "
            f"{estimator.n_features_in_} features."
        )
    samples = samples.rechunk({1: -1})
    shared = dask.delayed(estimator, pure=False, traverse=False)  # Sent once, not with each task.
    shape = {"drop_axis": 1} if width is None else {"chunks": (samples.chunks[0], (width,))}
    empty = np.empty((0,) if width is None else (0, width), dtype)
    call = functools.partial(_call, method=method, empty=empty)
    return samples.map_blocks(call, shared, meta=empty, **shape)


def _call(block: Any, estimator: Any, method: str, empty: np.ndarray) -> np.ndarray:
    return getattr(estimator, method)(block) if block.shape[0] else empty
