"""A problem, or a start for one, from a .mat or .npz file."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.arrays import densified, is_sparse
from .._driver.result import Result
from .._operator.kronecker import KroneckerSum
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .access import FileError, reading, suffix
from .archive import load
from .matlab import read_mat
from .npz import read_npz


def read_problem(path: Path, terms_name: str, rhs_name: str) -> tuple[KroneckerSum, Any]:
    if suffix(path) == ".mat":
        variables = read_mat(path)
    elif suffix(path) == ".npz":
        with reading(path, "an .npz archive") as file:
            variables = _gathered(read_npz(file, path), path)
    else:
        raise FileError(f"{path} is neither a .mat nor an .npz file.")
    for name, flag in ((terms_name, "--terms"), (rhs_name, "--rhs")):
        if name not in variables:
            raise FileError(
                f"{path} has no variable {name!r}, only: {', '.join(variables) or 'nothing'}. "
                f"Name the right one with {flag}."
            )
    try:
        operator = KroneckerSum(_terms(variables[terms_name]), copy=False)
        return operator, _tensor(variables[rhs_name], operator.output_shape)
    except (TypeError, ValueError) as error:
        raise FileError(f"{path}: {_in_matlab_indices(str(error), path)}") from error


def read_start(path: Path, shape: tuple[int, ...]) -> TensorTrain | Tucker:
    """What `ttgpu solve` or `ttgpu.save` wrote."""
    if suffix(path) != ".mat":
        saved = load(path)
        return saved.x if isinstance(saved, Result) else saved
    variables = read_mat(path)
    if _is_cell(variables.get("cores")):
        return _tensor(variables["cores"], shape)
    if _is_cell(variables.get("factors")) and "core" in variables:
        factors = list(variables["factors"].flat)
        return Tucker(variables["core"].reshape([u.shape[1] for u in factors]), factors)
    raise FileError(f"{path} has no cell array 'cores', as ttgpu solve writes it.")


def _gathered(arrays: dict[str, np.ndarray], path: Path) -> dict[str, Any]:
    """Arrays named name_i or name_i_j, counted from 0, as the cell array `name`."""
    variables: dict[str, Any] = {}
    numbered: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
    for key, array in arrays.items():
        if match := re.fullmatch(r"(.+?)((?:_\d{1,4}){1,2})", key):
            numbered.setdefault(match[1], {})[tuple(map(int, match[2].split("_")[1:]))] = array
        else:
            variables[key] = array
    for name, parts in numbered.items():
        cell = variables[name] = np.empty([max(axis) + 1 for axis in zip(*parts)], object)
        for index in itertools.product(*map(range, cell.shape)):
            if index not in parts:
                raise FileError(f"{path} lacks the array {'_'.join([name, *map(str, index)])}.")
            cell[index] = parts[index]
    return variables


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _terms(value: Any) -> Any:
    """terms{i}{j}, terms{i,j}, or one array shaped (terms, modes, rows, columns)."""
    if not _is_cell(value):
        if getattr(value, "ndim", 0) != 4:
            raise ValueError("terms must be a cell array of cell arrays of matrices.")
        return value
    if all(map(_is_cell, value.flat)):
        return [list(term.flat) for term in value.flat]
    return value


def _tensor(value: Any, shape: tuple[int, ...]) -> Any:
    """MATLAB drops trailing axes of length one, and has no one-dimensional arrays."""
    if not _is_cell(value):
        if not (isinstance(value, np.ndarray) or is_sparse(value)):
            raise ValueError("rhs must be a cell array of vectors or of cores, or a dense array.")
        is_same = [n for n in value.shape if n != 1] == [n for n in shape if n != 1]
        return densified(value).reshape(shape) if is_same else value
    parts = [np.asarray(densified(part)) for part in value.flat]
    if all(part.size == max(part.shape, default=0) == n for part, n in zip(parts, shape)):
        return TensorTrain.rank_one(part.ravel() for part in parts)
    if parts[0].ndim == 2 and parts[0].shape != (1, shape[0]):
        parts[0] = parts[0][None]  # A first core as a (size, rank) matrix.
    return TensorTrain([part[..., None] if part.ndim == 2 else part for part in parts], copy=False)


def _in_matlab_indices(message: str, path: Path) -> str:
    if suffix(path) != ".mat":
        return message
    return re.sub(r"\[(\d+)\]", lambda match: f"{{{int(match[1]) + 1}}}", message)
