"""The tt_tensor and tt_matrix objects of Oseledets's TT-Toolbox, as MATLAB saves their fields."""

import itertools
from typing import Any

import numpy as np

from .._operators.train_matrix import TensorTrainMatrix
from .._tensors.train import TensorTrain


def is_tt_tensor(value: Any) -> bool:
    return isinstance(value, dict) and {"r", "n", "core", "ps"} <= value.keys()


def is_tt_matrix(value: Any) -> bool:
    return isinstance(value, dict) and {"n", "m"} <= value.keys() and is_tt_tensor(value.get("tt"))


def tt_tensor(fields: dict[str, Any]) -> TensorTrain:
    return TensorTrain(_cores(fields), copy=False)


def tt_matrix(fields: dict[str, Any]) -> TensorTrainMatrix:
    cores, rows, columns = _cores(fields["tt"]), _whole(fields["n"]), _whole(fields["m"])
    if [core.shape[1] for core in cores] != [n * m for n, m in zip(rows, columns)]:
        raise ValueError("The sizes n and m of the tt_matrix do not match its cores.")
    return TensorTrainMatrix(
        core.reshape(len(core), n, m, -1, order="F") for core, n, m in zip(cores, rows, columns)
    )


def _cores(fields: dict[str, Any]) -> list[np.ndarray]:
    """They stand in one vector, each in column order, from the positions `ps`."""
    ranks, sizes, starts = (_whole(fields[name]) for name in ("r", "n", "ps"))
    entries, shapes = np.ravel(fields["core"]), list(zip(ranks, sizes, ranks[1:]))
    parts = [entries[start - 1 : stop - 1] for start, stop in itertools.pairwise(starts)]
    if [len(part) for part in parts] != [a * n * b for a, n, b in shapes]:
        raise ValueError("The ranks and sizes of the tt_tensor do not match its entries.")
    return [part.reshape(shape, order="F") for part, shape in zip(parts, shapes)]


def _whole(numbers: Any) -> list[int]:
    return np.ravel(numbers).astype(int).tolist()
