"""Numbers that are computed when they are first read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Deferred:
    """One of the numbers that `compute` gives."""

    compute: Callable[[], Sequence[float]]
    number: int
    is_slow: bool  # enough that nobody should wait for it unasked


class ResolvingFields:
    """Replaces a `Deferred` attribute by its value when it is read, copied or pickled."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if isinstance(value, Deferred):
            numbers, fields = value.compute(), vars(self)
            for key, other in fields.items():
                if isinstance(other, Deferred) and other.compute is value.compute:
                    fields[key] = numbers[other.number]
            return fields[name]
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}
