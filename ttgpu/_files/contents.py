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
from .matlab import read_mat, with_fields
from .npz import read_npy, read_npz
from .text import Text

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_SVMLIGHT_LINE = re.compile(r"^ *\S+[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\d]", re.MULTILINE)
_SPREADSHEETS = (".xlsx", ".xls", ".ods")


@dataclass(frozen=True)
class Svmlight:
    matrix: Any  # Column k holds index k, whether the file counts from 0 or from 1.
    labels: np.ndarray


Contents: TypeAlias = dict[str, Any] | Svmlight | Text  # named arrays, svmlight, or a table


def read_contents(path: Path, encoding: str | None) -> Contents:
    kind = suffix(path)
    if kind == ".mat":
        return with_fields(read_mat(path))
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
        if len(data) >= 4 and data[:2] == b"\0\0" and data[2] in _IDX_TYPES:
            return {"array": _idx(data, path)}
        text = Text.of(path, data, encoding)
        head = text.utf8[: 2**16].decode(errors="ignore")
        if kind == ".mtx" or head.lstrip().lower().startswith("%%matrixmarket"):
            return {"matrix": _matrix_market(text)}
        if kind not in (".csv", ".tsv") and _SVMLIGHT_LINE.search(head):
            from sklearn.datasets import load_svmlight_file

            return Svmlight(*load_svmlight_file(io.BytesIO(text.utf8), zero_based=True))
        return text


def _matrix_market(text: Text) -> Any:
    lines = [line.strip() for line in text.lines() if line.strip()]
    data = "".join(f"{line}\n" for line in lines).encode()
    *_, entries, form, _, symmetry = scipy.io.mminfo(io.BytesIO(data))
    held = sum(not line.startswith("%") for line in lines) - 1
    # Of a symmetric array, only a triangle is listed.
    if entries > held * (1 if form == "coordinate" or symmetry == "general" else 4):
        raise FileError(f"{text.path} is truncated: it has {held:,} of {entries:,} entries.")
    return scipy.io.mmread(io.BytesIO(data), spmatrix=False)


def _idx(data: bytes, path: Path) -> np.ndarray:
    shape = struct.unpack_from(f">{data[3]}I", data, 4)
    values = np.frombuffer(data, _IDX_TYPES[data[2]], offset=4 + 4 * len(shape))
    if values.size != math.prod(shape):
        raise FileError(f"{path} is truncated: it has {values.size} of {math.prod(shape)} values.")
    return values.reshape(shape)
