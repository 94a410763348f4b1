"""Opening files: errors that name the file, and writes that happen whole or not at all."""

import contextlib
import gzip
import io
import os
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO


class FileError(ValueError):
    """A file cannot be used. The message names it and says why."""


class WriteError(OSError):
    """A write has failed after it began, on a full disk say. The message names the path."""


def suffix(path: Path) -> str:
    """The lower-case extension that tells the format, under any ".gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[IO[bytes]]:
    """The file's bytes, gunzipped if need be. Whatever a parser raises becomes a FileError."""
    with path.open("rb") as file:
        try:
            is_gzip = file.peek(2)[:2] == b"\x1f\x8b"
            yield io.BytesIO(gzip.decompress(file.read())) if is_gzip else file
        except (FileError, MemoryError):
            raise
        except Exception as error:  # Parsers raise many types on damaged input.
            raise FileError(f"{path} is damaged, or is not {kind} ({error}).") from error


@contextlib.contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """A file that replaces `path` once it is complete, so a crash leaves the old one whole."""
    check_writable(path)
    target = path.resolve()  # A link keeps pointing where it did.
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise WriteError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: no permission in {path.parent}.")


def listed(noun: str, items: Sequence[object]) -> str:
    """The subject of a message, such as "lines 3, 7, 8 and 2 more were"."""
    shown = ", ".join(map(str, items[:3])) + f" and {len(items) - 3:,} more" * (len(items) > 3)
    return f"{noun} {shown} was" if len(items) == 1 else f"{noun}s {shown} were"
