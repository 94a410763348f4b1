"""The memory that this process may still take on the host."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of control groups: the limit, the usage, and the cache that would be given up.
_VERSIONS = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_bytes() -> int:
    """Within the limits of the machine, of `ulimit`, and of a container or a batch job."""
    return max(min([psutil.virtual_memory().available, *_under_ulimits(), *_in_groups()]), 0)


def in_bytes(count: float) -> str:
    if count >= 10**15:
        return f"10^{math.log10(count):.0f} bytes"
    return f"{count / 1e9:.3g} GB" if count >= 10**8 else f"{count / 1e6:.2g} MB"


def refusal(what: str, needed: float, where: str, free: float, remedy: str) -> MemoryError:
    return MemoryError(
        f"{what} needs {in_bytes(needed)}, but {where} has {in_bytes(free)} free. {remedy}."
    )


def _under_ulimits() -> Iterator[int]:
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    for resource, usage in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), usage)


def _in_groups() -> Iterator[int]:
    for folder, (limit, usage, cache) in _limited_groups():
        with contextlib.suppress(OSError, ValueError):
            room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            yield room + int(counts.get(cache, 0))


@functools.cache
def _limited_groups() -> list[tuple[Path, tuple[str, str, str]]]:
    """A limit on any group above this process's own holds for it too."""
    groups = []
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controller, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        for name in (own, *own.parents) if controller in _VERSIONS else ():
            folder, files = _GROUPS / controller / name, _VERSIONS[controller]
            with contextlib.suppress(OSError, ValueError):  # No such group, or no limit: "max".
                if int((folder / files[0]).read_text()) < psutil.virtual_memory().total:
                    groups.append((folder, files))
    return groups
