"""A problem, or a start for one, from a .mat or .npz file."""

import contextlib
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend.arrays import densified
from ..._backend.checks import checked_sizes
from ..._driver.result import Result
from ..._fitting.samples import (
    Samples,
    checked_groups,
    checked_indices,
    checked_values,
    checked_weights,
    indexed_modes,
)
from ..._operators.kronecker import sum_of
from ..._operators.linear import Linear, arrays_in, known_rows, sized
from ..._operators.terms import checked_terms
from ..._operators.train_matrix import TensorTrainMatrix
from ..._tensors.checked import checked_tensor
from ..._tensors.forms import arrays_of
from ..._tensors.sums import assembled
from ..._tensors.train import TensorTrain
from ..._tensors.tucker import Tucker
from ..access import FileError, suffix
from ..archive import load
from ..matlab import read_mat
from .variables import Variables, check_finite, in_terms_of, is_array, is_cell, is_empty

_FORMS = "a dense array, or a list of vectors, of CP factors or of cores"
_SAMPLE_NAMES = ("values", "indices", "shape", "weights", "groups")


def read_problem(path: Path, terms_name: str, rhs_name: str) -> tuple[Linear, Any, Any]:
    """The operator, F, and the weights of samples or None.

    Everything is checked here, so that an error can speak of the file in its own terms.
    """
    variables = Variables(path, [terms_name, rhs_name, *_SAMPLE_NAMES])
    has_samples = rhs_name == "rhs" and rhs_name not in variables and "values" in variables
    with in_terms_of(path):
        if has_samples and terms_name == "terms" and terms_name not in variables:
            samples, weights = _samples(variables, None)
            shape = samples.shape or ()
            return sum_of([[None] * len(shape)], shape, "terms"), samples, weights
        operator = _operator(*variables.named(terms_name, "--terms"))
        if has_samples:
            samples, weights = _samples(variables, operator)
            return sized(operator, samples.shape or ()), samples, weights
        value, name = variables.named(rhs_name, "--rhs")
        if known_rows(operator) is None:
            operator = sized(operator, _shape_of(value))
        shape = operator.output_shape
        rhs = _tensor(value, name, shape, "F" if variables.is_matlab else "C")
        for array in arrays_of(checked_tensor(rhs, name, shape, "rows")):
            check_finite(array, name)
    return operator, rhs, None


def read_start(path: Path, shape: tuple[int, ...]) -> TensorTrain | Tucker:
    """What `ttgpu solve` or `ttgpu.save` wrote."""
    if suffix(path) != ".mat":
        saved = load(path)
        if isinstance(saved, Linear):
            raise FileError(f"{path} holds an operator, not a solution.")
        return saved.x if isinstance(saved, Result) else saved
    variables = read_mat(path)
    with in_terms_of(path):
        if is_cell(variables.get("cores")):
            return _tensor(variables["cores"], "cores", shape, "F")
        if is_cell(variables.get("factors")) and "core" in variables:
            factors = list(variables["factors"].flat)
            return Tucker(variables["core"].reshape([u.shape[1] for u in factors]), factors)
    raise FileError(f"{path} has no cell array 'cores', as ttgpu solve writes it.")


def _operator(value: Any, name: str) -> Linear:
    """A tt_matrix, terms{i}{j}, terms{i,j}, or one array shaped (terms, modes, rows, columns)."""
    if _is_tt_matrix(value):
        matrix = _tt_matrix(value)
        for core in arrays_in(matrix):
            check_finite(core, name)
        return matrix
    if is_cell(value) and all(map(is_cell, value.flat)):
        value = [list(term.flat) for term in value.flat]
    elif not is_cell(value) and getattr(value, "ndim", 0) != 4:
        raise ValueError(f"{name} must hold a matrix {name}[i][j] for each term i and mode j.")
    for i, term in enumerate(value):
        for j, factor in enumerate(term):
            if factor is None:
                raise ValueError(f"{name}[{i}][{j}] is an object, not a matrix.")
    terms = checked_terms([[None if is_empty(a) else a for a in term] for term in value], name)
    for i, term in enumerate(terms):
        for j, factor in enumerate(term):
            if factor is not None:
                check_finite(factor, f"{name}[{i}][{j}]")
    return sum_of(terms, None, name)


def _shape_of(value: Any) -> tuple[int, ...]:
    """Of a right-hand side whose form leaves no doubt, for a mode that holds only identities."""
    if _is_tt_tensor(value):
        return _tt_tensor(value).shape
    if is_cell(value) and all(
        is_array(a) and a.size == max(a.shape, default=0) for a in value.flat
    ):
        return tuple(vector.size for vector in value.flat)
    return value.shape if is_array(value) else ()


def _tensor(value: Any, name: str, shape: tuple[int, ...], order: Any) -> Any:
    """MATLAB drops trailing axes of length one, and has no one-dimensional arrays."""
    if _is_tt_tensor(value):
        return _tt_tensor(value)
    if is_cell(value) and all(map(is_array, value.flat)) and value.size:
        return _train([np.asarray(densified(part)) for part in value.flat], name, shape)
    if not is_array(value):
        raise ValueError(f"{name} must be {_FORMS}.")
    sizes = [n for n in value.shape if n != 1]
    if sizes == [n for n in shape if n != 1] or sizes == [math.prod(shape)]:
        return densified(value).reshape(shape, order=order)
    if order == "C" and value.ndim > 1 and len(value) == len(shape):
        return _train(list(value), name, shape)  # np.savez has stacked a list.
    raise ValueError(f"{name} has shape {value.shape}, but the factors have {shape} rows.")


def _train(parts: list[np.ndarray], name: str, shape: tuple[int, ...]) -> TensorTrain:
    if len(parts) == len(shape):
        if all(part.size == max(part.shape, default=0) == n for part, n in zip(parts, shape)):
            return TensorTrain.rank_one(part.ravel() for part in parts)
        if all(part.shape == (n, *parts[0].shape[-1:]) for part, n in zip(parts, shape)):
            return TensorTrain(assembled([part.T[:, None, :, None] for part in parts]))
    cores = [part[..., None] if part.ndim == 2 else part for part in parts]
    if parts[0].ndim == 2 and parts[0].shape != (1, shape[0]):
        cores[0] = parts[0][None]  # A first core as a (size, rank) matrix.
    with contextlib.suppress(ValueError):
        if (train := TensorTrain(cores, copy=False)).shape == shape:
            return train
    raise ValueError(
        f"{name} holds arrays of shapes {', '.join(str(part.shape) for part in parts)}, which are "
        f"neither vectors, nor CP factors, nor cores for the factors' {shape} rows."
    )


def _is_tt_tensor(value: Any) -> bool:
    return isinstance(value, dict) and {"r", "n", "core", "ps"} <= value.keys()


def _is_tt_matrix(value: Any) -> bool:
    return isinstance(value, dict) and {"n", "m"} <= value.keys() and _is_tt_tensor(value.get("tt"))


def _tt_tensor(fields: dict[str, Any]) -> TensorTrain:
    return TensorTrain(_cores(fields), copy=False)


def _tt_matrix(fields: dict[str, Any]) -> TensorTrainMatrix:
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


def _samples(variables: Variables, operator: Linear | None) -> tuple[Samples, Any]:
    """With their weights, or None. MATLAB counts from 1, and so do the errors."""
    first = int(variables.is_matlab)
    values = checked_values(_vector(variables, "values"), first)
    weights = None
    if "weights" in variables:
        weights = checked_weights(_vector(variables, "weights"), values.shape, first)
    groups = None
    if "groups" in variables:
        groups = checked_groups(_labels(variables.get("groups")), len(values), first)
    if "indices" not in variables:
        if operator is None:
            raise ValueError(
                "values needs indices for a completion, or terms for scattered points."
            )
        return Samples(values, groups=groups), weights
    shape: tuple[int, ...] | None
    if "shape" in variables:
        sizes = _vector(variables, "shape")
        shape = checked_sizes(
            [int(n) if n.is_integer() else n for n in sizes.astype(float).tolist()]
        )
    elif operator is None or (shape := known_rows(operator)) is None:
        raise ValueError("indices needs a variable shape, with the size of each mode.")
    given = _numbers(variables, "indices")
    indices = checked_indices(given, indexed_modes(shape, values, given), len(values), first)
    return Samples(values, indices, shape, groups), weights


def _labels(value: Any) -> np.ndarray:
    """Numbers or text, also in a cell."""
    return np.array(
        [np.ravel(item).tolist() for item in value.flat] if is_cell(value) else value
    ).ravel()


def _numbers(variables: Variables, name: str) -> np.ndarray:
    if not is_array(value := variables.get(name)):
        raise ValueError(f"{name} must be an array of numbers.")
    return densified(value)


def _vector(variables: Variables, name: str) -> np.ndarray:
    array = _numbers(variables, name)
    return array.ravel() if array.size == max(array.shape, default=1) else array
