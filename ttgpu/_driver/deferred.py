"""Fields of a result that are computed when they are first read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Deferred:
    compute: Callable[[], float]
    is_slow: bool  # enough that nobody should wait for it unasked


def lazy_fields(*names: str) -> Callable[[_Class], _Class]:
    """Lets these fields of a dataclass be given a `Deferred` in place of their value."""

    def decorate(owner: _Class) -> _Class:
        for name in names:
            setattr(owner, name, _LazyField(name))
        return owner

    return decorate


class _LazyField:
    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: float | Deferred) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: object, owner: Any = None) -> Any:
        if instance is None:
            return self
        if isinstance(value := vars(instance)[self._name], Deferred):
            value = vars(instance)[self._name] = value.compute()
        return value
