"""Samples of F, from the variables of a file."""

from typing import Any

import numpy as np

from .._backend.arrays import densified
from .._fitting.samples import (
    Samples,
    checked_indices,
    checked_shape,
    checked_values,
    checked_weights,
)
from .._operators.linear import Linear, known_rows
from .variables import Variables, is_array

NAMES = ("values", "indices", "shape", "weights")


def read_samples(variables: Variables, operator: Linear | None) -> tuple[Samples, Any]:
    """With their weights, or None. MATLAB counts from 1, and so do the errors."""
    first = int(variables.is_matlab)
    values = checked_values(_vector(variables, "values"), first)
    weights = None
    if "weights" in variables:
        weights = checked_weights(_vector(variables, "weights"), len(values), first)
    if "indices" not in variables:
        if operator is None:
            raise ValueError(
                "values needs indices for a completion, or terms for scattered points."
            )
        return Samples(values), weights
    shape: tuple[int, ...] | None
    if "shape" in variables:
        sizes = _vector(variables, "shape")
        shape = checked_shape(
            [int(n) if n.is_integer() else n for n in sizes.astype(float).tolist()]
        )
    elif operator is None or (shape := known_rows(operator)) is None:
        raise ValueError("indices needs a variable shape, with the size of each mode.")
    indices = checked_indices(_numbers(variables, "indices"), shape, len(values), first)
    return Samples(values, indices, shape), weights


def _numbers(variables: Variables, name: str) -> np.ndarray:
    if not is_array(value := variables.get(name)):
        raise ValueError(f"{name} must be an array of numbers.")
    return densified(value)


def _vector(variables: Variables, name: str) -> np.ndarray:
    array = _numbers(variables, name)
    return array.ravel() if array.size == max(array.shape, default=1) else array
