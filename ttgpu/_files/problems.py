"""A problem, or a start for one, from a .mat or .npz file."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.arrays import densified, entries_of, is_sparse
from .._driver.result import Result
from .._operators.kronecker import sum_of
from .._operators.linear import Linear, arrays_in
from .._operators.terms import checked_terms
from .._tensors.checked import checked_tensor
from .._tensors.forms import arrays_of
from .._tensors.sums import assembled
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .access import FileError, reading, suffix
from .archive import load
from .matlab import cell_of, read_mat, with_fields
from .npz import read_npz
from .toolbox import is_tt_matrix, is_tt_tensor, tt_matrix, tt_tensor

_FORMS = "a dense array, or a list of vectors, of CP factors or of cores"


def read_problem(path: Path, terms_name: str, rhs_name: str) -> tuple[Linear, Any]:
    """Everything is checked here, so that an error can speak of the file in its own terms."""
    names = {"--terms": terms_name, "--rhs": rhs_name}
    if suffix(path) == ".mat":
        variables = with_fields(read_mat(path))
    elif suffix(path) == ".npz":
        with reading(path, "an .npz archive") as file:
            wanted = re.compile(f"({'|'.join(map(re.escape, names.values()))})(_\\d+)*")
            variables = _gathered(read_npz(file, path, only=wanted), names.values(), path)
    else:
        raise FileError(f"{path} is neither a .mat nor an .npz file.")
    terms_name, rhs_name = (_found(name, flag, variables, path) for flag, name in names.items())
    with _in_terms_of(path):
        operator = _operator(variables[terms_name], terms_name)
        shape, order = operator.output_shape, "F" if suffix(path) == ".mat" else "C"
        rhs = _tensor(variables[rhs_name], rhs_name, shape, order)
        for array in arrays_of(checked_tensor(rhs, rhs_name, shape, "rows")):
            _check_finite(array, rhs_name)
    return operator, rhs


def read_start(path: Path, shape: tuple[int, ...]) -> TensorTrain | Tucker:
    """What `ttgpu solve` or `ttgpu.save` wrote."""
    if suffix(path) != ".mat":
        saved = load(path)
        if isinstance(saved, Linear):
            raise FileError(f"{path} holds an operator, not a solution.")
        return saved.x if isinstance(saved, Result) else saved
    variables = read_mat(path)
    with _in_terms_of(path):
        if _is_cell(variables.get("cores")):
            return _tensor(variables["cores"], "cores", shape, "F")
        if _is_cell(variables.get("factors")) and "core" in variables:
            factors = list(variables["factors"].flat)
            return Tucker(variables["core"].reshape([u.shape[1] for u in factors]), factors)
    raise FileError(f"{path} has no cell array 'cores', as ttgpu solve writes it.")


@contextlib.contextmanager
def _in_terms_of(path: Path) -> Iterator[None]:
    """Errors name the file, and write terms[1][0] as terms{2}{1} or as terms_1_0."""

    def index(match: re.Match[str]) -> str:
        return f"{{{int(match[1]) + 1}}}" if suffix(path) == ".mat" else f"_{match[1]}"

    try:
        yield
    except (TypeError, ValueError) as error:
        message = re.sub(r"\[(\d+)\]", index, str(error))
        message = message.replace("[i][j]", "{i}{j}" if suffix(path) == ".mat" else "_i_j")
        raise FileError(f"{path}: {message.replace(', or None for the identity', '')}") from error


def _found(name: str, flag: str, variables: dict[str, Any], path: Path) -> str:
    """The variable of that name, or else the one field of a struct that has it."""
    fields = [other for other in variables if other.endswith(f".{name}")]
    if name in variables or len(fields) == 1:
        return name if name in variables else fields[0]
    listed = [n for n in variables if not re.search(r"\.(tt|d|r|n|m|core|ps|over)\b", n)]
    raise FileError(
        f"{path} has no variable {name!r}, only: {', '.join(listed) or 'nothing'}. "
        f"Name the right one with {flag}."
    )


def _gathered(arrays: dict[str, Any], names: Any, path: Path) -> dict[str, Any]:
    """Arrays named name_i or name_i_j, counted from 0, as the cell array `name`."""
    variables: dict[str, Any] = {re.sub(r"(_\d+)+$", "", key): None for key in arrays}
    for name in names:
        matches = (
            re.fullmatch(rf"{re.escape(name)}((?:_\d{{1,4}}){{1,2}})", key) for key in arrays
        )
        parts = {tuple(map(int, m[1].split("_")[1:])): arrays[m[0]] for m in matches if m}
        if name in arrays and not any(not any(index) for index in parts):
            variables[name] = arrays[name]
        elif parts:
            shape = [max(axis) + 1 for axis in zip(*parts)]
            indices = itertools.product(*map(range, shape))
            if (gap := next((index for index in indices if index not in parts), None)) is not None:
                raise FileError(f"{path} lacks the array {'_'.join([name, *map(str, gap)])}.")
            cell = cell_of([parts[index] for index in itertools.product(*map(range, shape))])
            variables[name] = cell.reshape(shape)
    return variables


def _check_finite(array: Any, name: str) -> None:
    if not np.isfinite(entries_of(array)).all():
        raise ValueError(f"{name} holds NaN or infinity. Remove or replace those entries.")


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _operator(value: Any, name: str) -> Linear:
    """A tt_matrix, terms{i}{j}, terms{i,j}, or one array shaped (terms, modes, rows, columns)."""
    if is_tt_matrix(value):
        matrix = tt_matrix(value)
        for core in arrays_in(matrix):
            _check_finite(core, name)
        return matrix
    if _is_cell(value) and all(map(_is_cell, value.flat)):
        value = [list(term.flat) for term in value.flat]
    elif not _is_cell(value) and getattr(value, "ndim", 0) != 4:
        raise ValueError(f"{name} must hold a matrix {name}[i][j] for each term i and mode j.")
    terms = checked_terms(value, name)
    for i, term in enumerate(terms):
        for j, factor in enumerate(term):
            if factor is None:
                raise ValueError(f"{name}[{i}][{j}] is an object, not a matrix.")
            _check_finite(factor, f"{name}[{i}][{j}]")
    return sum_of(terms, None, name)


def _tensor(value: Any, name: str, shape: tuple[int, ...], order: Any) -> Any:
    """MATLAB drops trailing axes of length one, and has no one-dimensional arrays."""
    if is_tt_tensor(value):
        return tt_tensor(value)
    if _is_cell(value) and all(map(_is_array, value.flat)) and value.size:
        return _train([np.asarray(densified(part)) for part in value.flat], name, shape)
    if not _is_array(value):
        raise ValueError(f"{name} must be {_FORMS}.")
    sizes = [n for n in value.shape if n != 1]
    if sizes == [n for n in shape if n != 1] or sizes == [math.prod(shape)]:
        return densified(value).reshape(shape, order=order)
    if order == "C" and value.ndim > 1 and len(value) == len(shape):
        return _train(list(value), name, shape)  # np.savez has stacked a list.
    raise ValueError(f"{name} has shape {value.shape}, but the factors have {shape} rows.")


def _is_array(value: Any) -> bool:
    return (isinstance(value, np.ndarray) or is_sparse(value)) and value.dtype.kind in "biufc"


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
