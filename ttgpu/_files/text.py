"""Text as people save it: any encoding, and numbers in any locale."""

import codecs
import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path

from .access import FileError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_GROUPING = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _GROUPING.items()
}


def decoded(data: bytes, path: Path, encoding: str | None) -> str:
    """The text, with plain line ends and spaces, and accents in one form."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and encoding is None and b"\0" in data[:2]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError as error:
        raise FileError(f"--encoding {encoding} is not an encoding that Python knows.") from error
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise FileError(f"{path} is not valid {marked or encoding}. Set --encoding.") from error
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            message = f"{path} is not UTF-8, and was read as cp1252. If it is not, set --encoding."
            warnings.warn(message, stacklevel=1)
    if "\0" in text:
        raise FileError(f"{path} is a binary file of a format that ttgpu does not read.")
    text = re.sub("\r+\n|\r", "\n", text).rstrip("\x1a")
    plain = {0xFEFF: None, 0x200B: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"}
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(plain))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def number(cell: str, mark: str) -> float | None:
    """The value of a cell whose decimal mark is `mark`, or None if it is no number."""
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(re.sub(f"[{_GROUPING[mark]} '’]", "", cell).replace(",", "."))


def decimal_mark(cells: Iterable[str], delimiter: str, path: Path) -> str:
    """The one decimal mark under which all the numbers among `cells` make sense."""
    proof, doubt = {}, None
    for cell in cells:
        readings = {mark: value for mark in _NUMBER if (value := number(cell, mark)) is not None}
        if len(readings) == 1:
            proof[next(iter(readings))] = cell
        elif len(set(readings.values())) == 2 and ("," in cell or delimiter == ";"):
            doubt = cell
    if len(proof) == 2:
        raise FileError(
            f"{path} mixes decimal marks, in {proof['.']!r} and {proof[',']!r}. Correct the file."
        )
    if not proof and doubt is not None:
        raise FileError(
            f"{path}: {doubt!r} may have a decimal mark or a thousands separator. "
            "Pass --decimal . or --decimal ,"
        )
    return next(iter(proof), ".")
