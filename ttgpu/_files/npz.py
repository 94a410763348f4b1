"""NumPy's .npy and .npz files, without pickle and without trusting their headers."""

import math
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from .access import FileError

MAX_BYTES = 2**34


def read_npz(
    file: IO[bytes], path: Path, max_bytes: int = MAX_BYTES, only: re.Pattern[str] | None = None
) -> dict[str, Any]:
    """Arrays whose names do not match `only` are not read, and stand as None."""
    with zipfile.ZipFile(file) as archive:
        every = [name for name in archive.namelist() if name.endswith(".npy")]
        names = [name for name in every if only is None or only.fullmatch(name[:-4])]
        claimed = 0
        for name in names:
            with archive.open(name) as member:
                size = _claimed_bytes(member, path)
            claimed += size
            if claimed > max_bytes:
                raise FileError(
                    f"{path} claims to hold {claimed:,} bytes or more, above the limit of "
                    f"{max_bytes:,}. If that is right, load it with a larger max_bytes."
                )
            if size > archive.getinfo(name).file_size:
                raise FileError(f"{path} is damaged: {name} claims more data than it has.")
        return {name[:-4]: _read(archive, name) if name in names else None for name in every}


def read_npy(file: IO[bytes], path: Path) -> np.ndarray:
    if _claimed_bytes(file, path) > file.seek(0, 2):
        raise FileError(f"{path} is truncated: its header claims more data than it has.")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _claimed_bytes(file: IO[bytes], path: Path) -> int:
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise FileError(
            f"{path} holds pickled objects, which are not read. Save each array of a list under a "
            "name of its own, such as terms_0_1 or rhs_2."
        )
    return math.prod(map(abs, shape)) * dtype.itemsize
