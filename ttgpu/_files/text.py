"""Text as people save it, in any encoding, read a block at a time."""

import codecs
import gzip
import io
import itertools
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .access import FileError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PLAIN = {
    odd.encode(): plain
    for odd, plain in zip("\ufeff\u200b\xa0\u202f\u2212", (b"", b"", b" ", b" ", b"-"))
}
_BLOCK = 2**18


class Text:
    """A file's text with plain line ends and spaces, and accents in one form. It can be read
    again, so that a large file is never held whole."""

    def __init__(self, path: Path, start: bytes, rest: IO[bytes], encoding: str | None) -> None:
        self.path = path
        self._held = None if path.is_file() else start + rest.read()  # A pipe can be read once.
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        if marked is None and encoding is None and b"\0" in start[:2]:
            marked = "utf-16-be" if start[0] == 0 else "utf-16-le"
        self._encoding, self._errors = marked or encoding or "utf-8", "strict"
        try:
            is_binary = self._is_binary()
        except LookupError as error:
            raise FileError(f"--encoding {encoding} is no encoding that Python knows.") from error
        except UnicodeDecodeError as error:
            if marked or encoding:
                raise FileError(f"{path} is not valid {self._encoding}. Set --encoding.") from error
            self._encoding, self._errors = "cp1252", "replace"
            if not (is_binary := self._is_binary()):
                note = f"{path} is not UTF-8, and was read as cp1252. If it is not, set --encoding."
                warnings.warn(note, stacklevel=1)
        if is_binary:
            raise FileError(f"{path} is a binary file of a format that ttgpu does not read.")

    def blocks(self) -> Iterator[str]:
        """Each holds whole lines."""
        return (composed(block.decode()) for block in self._plain())

    def lines(self) -> Iterator[str]:
        return (line for block in self.blocks() for line in block.removesuffix("\n").split("\n"))

    def stream(self, skipped: int, header: str) -> Any:
        """As a file for pandas, with `header` in place of its first lines. It is not composed."""
        rows = _without_lines(self._plain(), skipped)
        return _Stream(itertools.chain([f"{header}\n".encode()], rows))

    def _plain(self) -> Iterator[bytes]:
        for block in self._in_utf8():
            if b"\r" in block:
                block = (
                    block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                )
            for odd, plain in _PLAIN.items():
                block = block.replace(odd, plain) if odd[:1] in block else block
            yield block.rstrip(b"\x1a")

    def _in_utf8(self) -> Iterator[bytes]:
        with self.path.open("rb") if self._held is None else io.BytesIO(self._held) as file:
            is_gzip = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            source: Any = gzip.open(file) if is_gzip else file  # noqa: SIM115  Closed with `file`.
            if self._encoding != "utf-8":
                source = io.TextIOWrapper(source, self._encoding, self._errors, newline="\n")
            while block := source.read(_BLOCK):
                block += source.readline()
                yield block if isinstance(block, bytes) else block.encode()

    def _is_binary(self) -> bool:
        """Raises UnicodeDecodeError if the encoding is wrong."""
        return any(
            b"\0" in block or not (block.isascii() or block.decode()) for block in self._in_utf8()
        )


def composed(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _without_lines(blocks: Iterator[bytes], skipped: int) -> Iterator[bytes]:
    for block in blocks:
        *passed, rest = block.split(b"\n", skipped)
        skipped -= len(passed)
        if rest and not skipped:
            yield rest


class _Stream(io.RawIOBase):
    """Blocks, none of them empty, as a file."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._rest = blocks, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        block = self._rest or next(self._blocks, b"")
        size = min(len(buffer), len(block))
        buffer[:size], self._rest = block[:size], block[size:]
        return size
