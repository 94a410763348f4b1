"""From flags to what the library takes."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .._files.access import check_writable
from .._transforms.sketch import SRHT


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that the library's defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def sketch_of(arguments: Namespace) -> SRHT | None:
    if arguments.sketch or arguments.sketch_size is not None or arguments.refine:
        return SRHT(arguments.sketch_size, arguments.refine)
    return None


def check_output(
    path: Path | None, flag: str, suffixes: tuple[str, ...], inputs: list[Path | None]
) -> None:
    """Refuse before the work what would fail, or do harm, after it."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path} must end in {' or '.join(suffixes)}.")
    if any(source is not None and path.resolve() == source.resolve() for source in inputs):
        raise ValueError(f"{flag} {path} would overwrite an input. Choose another name.")
    check_writable(path)
