"""Samples and their labels from a file. An open question is an error that names its flag."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._backend.arrays import Matrix, entries_of, is_sparse
from ..access import FileError
from ..contents import Svmlight, read_contents
from ..text import Text
from .cells import is_error
from .columns import Roles, Training, matrix_of, query_roles, training_roles
from .hints import Hints
from .label_files import LABEL_VARIABLES, label_vector
from .labels import as_labels
from .parsing import Table

_MATRIX_NAMES = ("fea", "X", "x", "data")


@dataclass(frozen=True)
class SampleFile:
    path: Path
    matrix: Matrix
    labels: np.ndarray | None
    samples_in: str | None  # None until it is known which way the matrix lies
    roles: Roles | None = None  # of a table's columns
    is_svmlight: bool = False
    is_complete: np.ndarray | None = None  # of each sample in the file, if some were skipped


def read_samples(
    path: Path, hints: Hints, training: Training | None = None, outside: np.ndarray | None = None
) -> SampleFile:
    """Queries come with their `training`. `outside` holds the labels, if another file gave them."""
    contents, has_labels = read_contents(path, hints.encoding), outside is None
    if isinstance(contents, Svmlight):
        matrix = _usable(contents.matrix, str(path), hints)
        return SampleFile(path, matrix, as_labels(contents.labels, path), "rows", is_svmlight=True)
    if isinstance(contents, Text):
        return _from_table(contents, hints, training, outside)
    name = _matrix_name(contents, hints, path)
    value, labels = contents[name], None
    matrix = _usable(value, str(path) if len(contents) == 1 else f"{name} in {path}", hints)
    if hints.label_variable is None:
        label_name = next((n for n in LABEL_VARIABLES if n in contents and n != name), None)
    elif hints.is_among(label_name := hints.label_variable, contents) or not has_labels or training:
        label_name = label_name if label_name in contents else None
    else:
        raise FileError(f"{path} has no variable {label_name!r}, only: {', '.join(contents)}.")
    if label_name is not None and has_labels:
        labels = as_labels(label_vector(contents[label_name], path), path)
    is_by_rows = name == "fea" or value.ndim != 2
    return SampleFile(path, matrix, labels, hints.samples_in or ("rows" if is_by_rows else None))


def _from_table(
    text: Text, hints: Hints, training: Training | None, outside: np.ndarray | None
) -> SampleFile:
    known = training and training.roles and training.roles.feature_keys
    table = Table(text, hints.dialect, known or None)
    if training is None:
        roles = training_roles(table, hints, outside)
    else:
        roles = query_roles(table, hints, training)
    if not roles.features:
        raise FileError(f"{text.path} has no columns of numbers. See --delimiter and --keep.")
    matrix, labels = _usable(matrix_of(table, roles), str(text.path), hints), None
    if roles.label is not None and outside is None:
        cells = np.array(table.cells(roles.label))
        gaps = np.array([not cell or is_error(cell) for cell in cells])
        if hints.skips_incomplete and not gaps.all():
            matrix[gaps], cells[gaps] = np.nan, cells[gaps.argmin()]  # Such rows are skipped.
        labels = as_labels(cells, text.path)
    is_by_rows = roles.label is not None or (known and known == roles.feature_keys)
    return SampleFile(text.path, matrix, labels, "rows" if is_by_rows else hints.samples_in, roles)


def _is_numeric(value: Any) -> bool:
    return (isinstance(value, np.ndarray) or is_sparse(value)) and value.dtype.kind in "biufc"


def _matrix_name(variables: dict[str, Any], hints: Hints, path: Path) -> str:
    if hints.is_among(choice := hints.variable, variables):
        return str(choice)
    if choice is not None and len(variables) > 1:
        raise FileError(f"{path} has no variable {choice!r}, only: {', '.join(variables)}.")
    numeric = [name for name, value in variables.items() if _is_numeric(value)]
    if not numeric:
        listed = ", ".join(variables) or "nothing"
        raise FileError(f"{path} holds no numeric matrix, only cells, text or structs: {listed}.")
    matrices = [name for name in numeric if sum(size > 1 for size in variables[name].shape) > 1]
    candidates = [name for name in _MATRIX_NAMES if name in numeric] or matrices or numeric
    if len(candidates) > 1:
        raise FileError(f"{path} holds {', '.join(numeric)}. Name the samples with --variable.")
    return candidates[0]


def _usable(value: Any, name: str, hints: Hints) -> Matrix:
    """A real, finite, non-zero matrix. Further axes, an image's say, are flattened."""
    if not _is_numeric(value) or value.ndim == 0:
        raise FileError(f"{name} is not a numeric matrix.")
    if value.dtype.kind == "c":
        raise FileError(f"{name} is complex, but the classifier needs real samples.")
    matrix: Matrix = scipy.sparse.coo_array(value) if is_sparse(value) else np.atleast_2d(value)
    entries = entries_of(matrix)
    if not entries.any():
        raise FileError(f"{name} has no non-zero entries.")
    if not (hints.skips_incomplete or np.isfinite(entries).all()):
        raise FileError(f"{name} holds NaN or infinity. Replace those, or pass --skip-incomplete.")
    return matrix if matrix.ndim == 2 else matrix.reshape(len(matrix), -1)
