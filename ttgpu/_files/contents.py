"""What a data file holds, by format. Nothing here knows what it is for."""

import io
import math
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse

from .access import FileError, reading, suffix
from .matlab import read_mat
from .npz import read_npy, read_npz
from .text import decoded

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_SVMLIGHT_LINE = re.compile(r"^ *\S+[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\d]", re.MULTILINE)
_SPREADSHEETS = (".xlsx", ".xls", ".ods")


@dataclass(frozen=True)
class Svmlight:
    matrix: Any  # Column k holds index k, whether the file counts from 0 or from 1.
    labels: np.ndarray


Contents: TypeAlias = dict[str, Any] | Svmlight | str  # named arrays, svmlight, or a table's text


def read_contents(path: Path, encoding: str | None) -> Contents:
    kind = suffix(path)
    if kind == ".mat":
        return read_mat(path)
    if kind in _SPREADSHEETS:
        raise FileError(f"{path} is a workbook. Save its sheet as CSV.")
    with reading(path, f"a {kind} file" if kind else "a data file") as file:
        if kind == ".npy":
            return {"array": read_npy(file, path)}
        if kind == ".npz":
            arrays = read_npz(file, path)
            if {"format", "shape", "data"} <= arrays.keys():
                file.seek(0)
                return {"matrix": scipy.sparse.load_npz(file)}
            return arrays
        data = file.read()
        if len(data) > 4 and data[:2] == b"\0\0" and data[2] in _IDX_TYPES:
            return {"array": _idx(data, path)}
        text = decoded(data, path, encoding)
        if kind == ".mtx" or text.lstrip().lower().startswith("%%matrixmarket"):
            lines = "".join(f"{line.strip()}\n" for line in text.split("\n") if line.strip())
            return {"matrix": scipy.io.mmread(io.StringIO(lines), spmatrix=False)}
        if kind not in (".csv", ".tsv") and _SVMLIGHT_LINE.search(text[: 2**16]):
            from sklearn.datasets import load_svmlight_file

            return Svmlight(*load_svmlight_file(io.BytesIO(text.encode()), zero_based=True))
        return text


def _idx(data: bytes, path: Path) -> np.ndarray:
    shape = struct.unpack_from(f">{data[3]}I", data, 4)
    values = np.frombuffer(data, _IDX_TYPES[data[2]], offset=4 + 4 * len(shape))
    if values.size != math.prod(shape):
        raise FileError(f"{path} is truncated: it has {values.size} of {math.prod(shape)} values.")
    return values.reshape(shape)
