"""The named variables of a .mat or .npz file, and errors in that file's own terms."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend.arrays import entries_of, is_sparse
from ..access import FileError, reading, suffix
from ..matlab import cell_of, read_mat, with_fields
from ..npz import read_npz


class Variables:
    """Of an .npz file, only those `wanted` are read."""

    def __init__(self, path: Path, wanted: Iterable[str]) -> None:
        self.path, self.is_matlab, names = path, suffix(path) == ".mat", list(wanted)
        if self.is_matlab:
            self._values = with_fields(read_mat(path))
        elif suffix(path) == ".npz":
            with reading(path, "an .npz archive") as file:
                pattern = re.compile(f"({'|'.join(map(re.escape, names))})(_\\d+)*")
                self._values = _gathered(read_npz(file, path, only=pattern), names, path)
        else:
            raise FileError(f"{path} is neither a .mat nor an .npz file.")

    def __contains__(self, name: str) -> bool:
        return self._full_name(name) is not None

    def get(self, name: str) -> Any:
        return self._values.get(self._full_name(name) or "")

    def named(self, name: str, flag: str) -> tuple[Any, str]:
        """The value and the full name."""
        if (found := self._full_name(name)) is not None:
            return self._values[found], found
        listed = [n for n in self._values if not re.search(r"\.(tt|d|r|n|m|core|ps|over)\b", n)]
        raise FileError(
            f"{self.path} has no variable {name!r}, only: {', '.join(listed) or 'nothing'}. "
            f"Name the right one with {flag}."
        )

    def _full_name(self, name: str) -> str | None:
        """The variable of that name, or else the one field of a struct that has it."""
        fields = [other for other in self._values if other.endswith(f".{name}")]
        return name if name in self._values else fields[0] if len(fields) == 1 else None


@contextlib.contextmanager
def in_terms_of(path: Path) -> Iterator[None]:
    """Errors name the file, and write terms[1][0] as terms{2}{1} or as terms_1_0."""

    def index(match: re.Match[str]) -> str:
        return f"{{{int(match[1]) + 1}}}" if suffix(path) == ".mat" else f"_{match[1]}"

    try:
        yield
    except FileError:
        raise
    except (TypeError, ValueError) as error:
        message = re.sub(r"\[(\d+)\]", index, str(error))
        message = message.replace("[i][j]", "{i}{j}" if suffix(path) == ".mat" else "_i_j")
        raise FileError(f"{path}: {message.replace('None', '[]')}") from error


def check_finite(array: Any, name: str) -> None:
    if not np.isfinite(entries_of(array)).all():
        raise ValueError(f"{name} holds NaN or infinity. Remove or replace those entries.")


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def is_array(value: Any) -> bool:
    return (isinstance(value, np.ndarray) or is_sparse(value)) and value.dtype.kind in "biufc"


def is_empty(value: Any) -> bool:
    """Whether this is MATLAB's []."""
    return is_array(value) and value.shape in ((0,), (0, 0))


def _gathered(arrays: dict[str, Any], names: list[str], path: Path) -> dict[str, Any]:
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
