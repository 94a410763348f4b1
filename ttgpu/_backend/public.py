"""Names that belong to the package itself, wherever they are defined."""

from typing import TypeVar

_Named = TypeVar("_Named")


def public(named: _Named) -> _Named:
    """A pickle then holds `ttgpu.Name`, so that no module's move can break it."""
    named.__module__ = "ttgpu"
    return named
