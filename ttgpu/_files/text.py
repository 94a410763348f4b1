"""Text as people save it."""

import codecs
import io
import itertools
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer

from .access import FileError

# What spreadsheets write. Among all its encodings, the library guesses wrongly on a short file.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_MARKS = codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_PLAIN = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\u2212": "-"}
_PLAIN |= dict.fromkeys("\xa0\u202f", " ")


@dataclass(frozen=True)
class Text:
    """With plain line ends and spaces."""

    path: Path
    utf8: bytes

    @classmethod
    def of(cls, path: Path, data: bytes, encoding: str | None) -> "Text":
        content = _decoded(path, data, encoding)
        for odd, plain in _PLAIN.items():
            content = content.replace(odd, plain) if odd[0] in content else content
        return cls(path, content.rstrip("\x1a").encode())

    def lines(self) -> Iterator[str]:
        return (composed(line.decode().removesuffix("\n")) for line in io.BytesIO(self.utf8))

    def stream(self, skipped: int, header: str) -> io.BytesIO:
        """As a file for pandas, with `header` in place of its first lines. It is not composed."""
        start = sum(map(len, itertools.islice(io.BytesIO(self.utf8), skipped)))
        return io.BytesIO(b"\n".join([header.encode(), memoryview(self.utf8)[start:]]))


def composed(text: str) -> str:
    """With accents in one form."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _decoded(path: Path, data: bytes, encoding: str | None) -> str:
    """A byte-order mark overrides `encoding`, which the files of one command share."""
    names = (
        _ENCODINGS
        if encoding is None or data.startswith(_MARKS)
        else [encoding.removesuffix("-sig")]
    )
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=names, threshold=100, preemptive_behaviour=False
    )
    found = min(matches, key=lambda own: own.encoding == "cp1252", default=None)
    if found is None or "\0" in str(found):
        expected = encoding or "UTF-8, UTF-16 with a byte-order mark, or cp1252"
        raise FileError(f"{path} is a binary file, or its text is not {expected}. See --encoding.")
    if found.encoding == "cp1252" and encoding is None:
        note = f"{path} is not UTF-8, and was read as cp1252. If it is not, set --encoding."
        warnings.warn(note, stacklevel=1)
    return str(found)
