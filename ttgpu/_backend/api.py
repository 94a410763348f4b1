"""How the package meets its caller: names that are its own, and warnings at the user's line."""

import os
import sys
import warnings
from typing import TypeVar

_Named = TypeVar("_Named")


def public(named: _Named) -> _Named:
    """A pickle then holds `ttgpu.Name`, so that no module's move can break it."""
    named.__module__ = "ttgpu"
    return named


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
