"""Samples and their labels from a file. An open question is an error that names its flag."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import Matrix, densified, entries_of, is_sparse
from .access import FileError
from .contents import Svmlight, read_contents
from .labels import as_labels
from .tables import Dialect, read_table

_MATRIX_NAMES = ("fea", "X", "x", "data")
_LABEL_NAMES = ("gnd", "y", "labels", "idx")


@dataclass(frozen=True)
class Hints:
    """What the user has said about their files. None leaves a point to the file."""

    samples_in: str | None = None
    variable: str | None = None
    label_variable: str | None = None
    label_column: str | None = None
    encoding: str | None = None
    dialect: Dialect = field(default_factory=Dialect)


@dataclass(frozen=True)
class Samples:
    path: Path
    matrix: Matrix
    labels: np.ndarray | None
    samples_in: str | None  # None until it is known which way the matrix lies
    feature_names: list[str] | None = None
    is_svmlight: bool = False


def read_samples(path: Path, hints: Hints, features: int | None = None) -> Samples:
    """`features`, if known, tells whether a table has a column to spare for labels."""
    contents = read_contents(path, hints.encoding)
    if isinstance(contents, Svmlight):
        matrix = _usable(contents.matrix, str(path))
        return Samples(path, matrix, as_labels(contents.labels, path), "rows", is_svmlight=True)
    if isinstance(contents, str):
        return _from_table(contents, path, hints, features)
    name = _matrix_name(contents, hints.variable, path)
    value = contents[name]
    matrix = _usable(value, str(path) if len(contents) == 1 else f"{name} in {path}")
    is_by_rows = name == "fea" or value.ndim != 2
    label_name = next(
        (n for n in (hints.label_variable, *_LABEL_NAMES) if n in contents and n != name), None
    )
    labels = None if label_name is None else _label_vector(contents[label_name], path)
    return Samples(path, matrix, labels, hints.samples_in or ("rows" if is_by_rows else None))


def read_labels(path: Path, hints: Hints, counts: tuple[int, ...]) -> np.ndarray:
    """A file of labels alone. It should have one of `counts` of them."""
    contents = read_contents(path, hints.encoding)
    if isinstance(contents, Svmlight):
        return as_labels(contents.labels, path)
    if isinstance(contents, dict):
        names = (
            [hints.label_variable]
            if hints.label_variable
            else [n for n in _LABEL_NAMES if n in contents]
        )
        names = names or list(contents)
        if len(names) != 1 or names[0] not in contents:
            raise FileError(
                f"{path} holds {', '.join(contents)}. Name the labels with --label-variable."
            )
        return _label_vector(contents[names[0]], path)
    table = read_table(contents, path, Dialect(hints.dialect.delimiter, header=False))
    if len(table.lines) > 1 and len(table.columns) > 1:
        table = read_table(contents, path, hints.dialect)
        column = table.label_column(hints.label_column)
        if column is None:
            raise FileError(f"{path} has several columns. Name the labels with --label-column.")
        return as_labels(table.columns[column], path)
    cells = [cell for column in table.columns for cell in column]
    if len(cells) not in counts and len(cells) - 1 in counts and cells.count(cells[0]) == 1:
        warnings.warn(
            f"{path} has one label too many, so {cells[0]!r} was taken for a header.", stacklevel=1
        )
        cells = cells[1:]
    return as_labels(cells, path)


def _from_table(text: str, path: Path, hints: Hints, features: int | None) -> Samples:
    table = read_table(text, path, hints.dialect)
    column = None if len(table.columns) == features else table.label_column(hints.label_column)
    chosen = [k for k in range(len(table.columns)) if k != column]
    return Samples(
        path,
        _usable(table.numbers(chosen, hints.dialect), str(path)),
        None if column is None else as_labels(table.columns[column], path),
        "rows" if column is not None else hints.samples_in,
        table.names and [table.names[k] for k in chosen],
    )


def _is_numeric(value: Any) -> bool:
    return (isinstance(value, np.ndarray) or is_sparse(value)) and value.dtype.kind in "biufc"


def _matrix_name(variables: dict[str, Any], choice: str | None, path: Path) -> str:
    if choice in variables:
        return choice
    numeric = [name for name, value in variables.items() if _is_numeric(value)]
    if not numeric:
        listed = ", ".join(variables) or "nothing"
        raise FileError(f"{path} holds no numeric matrix, only cells, text or structs: {listed}.")
    matrices = [name for name in numeric if sum(size > 1 for size in variables[name].shape) > 1]
    candidates = [name for name in _MATRIX_NAMES if name in numeric] or matrices or numeric
    if len(candidates) > 1 or (choice is not None and len(variables) > 1):
        raise FileError(f"{path} holds {', '.join(numeric)}. Name the samples with --variable.")
    return candidates[0]


def _usable(value: Any, name: str) -> Matrix:
    """A real, finite, non-zero matrix. Further axes, an image's say, are flattened."""
    if not _is_numeric(value) or value.ndim == 0:
        raise FileError(f"{name} is not a numeric matrix.")
    if value.dtype.kind == "c":
        raise FileError(f"{name} is complex, but the classifier needs real samples.")
    matrix: Matrix = scipy.sparse.csr_array(value) if is_sparse(value) else np.atleast_2d(value)
    entries = entries_of(matrix)
    if not entries.any():
        raise FileError(f"{name} has no non-zero entries.")
    if not np.isfinite(entries).all():
        raise FileError(f"{name} holds NaN or infinity. Remove or replace those entries.")
    return matrix if matrix.ndim == 2 else matrix.reshape(len(matrix), -1)


def _label_vector(value: Any, path: Path) -> np.ndarray:
    if value is None or sum(size > 1 for size in value.shape) > 1:
        raise FileError(f"{path}: the labels must be one vector. See --label-variable.")
    return as_labels(densified(value), path)
