"""Labels in and out."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..access import FileError, writing
from .cells import is_error

_WHOLE_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,14})([.,]0*)?|[+-]?\d\.\d+e\+\d\d")
_UNKNOWN = ("na", "n/a", "<na>", "nan", "null", "?")
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[=+\-@\t\r'].*|[\d.,/:%$() e+-]*\d[\d.,/:%$() e+-]*|true|false"
    r"|(\d+[ -]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?(?(1)\d*|\d+)",
    re.IGNORECASE | re.DOTALL,
)


def as_labels(values: Any, path: Path, *, warn: bool = True) -> np.ndarray:
    """A vector of integers if all the labels are whole numbers, else of text."""
    array = np.asarray(values)
    if array.dtype == object:  # a MATLAB cell array
        array = np.array([np.ravel(item)[0] if np.size(item) else "" for item in array.flat])
    array = array.ravel()
    if array.dtype.kind in "SU":
        texts = [text.strip() for text in array.astype(str).tolist()]
        if "" in texts:
            raise FileError(f"{path}: label {texts.index('') + 1} is empty.")
        if not all(map(_WHOLE_NUMBER.fullmatch, distinct := set(texts))):
            for text in sorted(distinct) if warn else ():
                if text.casefold() in _UNKNOWN or is_error(text):
                    warnings.warn(
                        f"{path}: the label {text!r} is taken for a class. If it means that the "
                        "class is unknown, remove those samples.",
                        stacklevel=1,
                    )
            return np.array([_unguarded(text) for text in texts])
        array = np.array([float(text.replace(",", ".")) for text in texts])
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise FileError(f"{path}: labels must be text or real numbers, with none missing.")
    return array.astype(np.int64) if (array == np.round(array)).all() else array.astype(str)


def predictions_csv(labels: list[Any], classes: np.ndarray, scores: list[Any]) -> str:
    """A query whose label is None gets a row of empty cells."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["label", *(f"score {name}" for name in classes)])
    for label, row in zip(labels, scores):
        is_at_risk = isinstance(label, str) and _NOT_TEXT.fullmatch(label)
        cells = [""] * len(classes) if label is None else [f"{score:.6g}" for score in row]
        writer.writerow([f"'{label}" if is_at_risk else label, *cells])
    return text.getvalue()


def write_csv(path: Path, text: str) -> None:
    with writing(path) as file:
        # Without the byte-order mark, Excel garbles accents.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _NOT_TEXT.fullmatch(text[1:]) else text
