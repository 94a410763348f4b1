"""Values that are computed once, in objects that several threads may share."""

import functools
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

_Value = TypeVar("_Value")


class cached_property(Generic[_Value]):
    """Python 3.11's own holds one lock for all instances, on which two solves can deadlock. Here
    both threads may compute the value, and both get the one that was ready first."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> _Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))


class _HasCache(Protocol):
    @property
    def cache(self) -> dict[object, Any]: ...


_Owner = TypeVar("_Owner", bound=_HasCache)


def cached(build: Callable[[_Owner], _Value]) -> Callable[[_Owner], _Value]:
    """Makes a function of an operator run once, and its value live as long as that operator."""

    @functools.wraps(build)
    def look_up(owner: _Owner) -> _Value:
        if look_up not in owner.cache:
            owner.cache.setdefault(look_up, build(owner))  # Another thread may have been first.
        return owner.cache[look_up]

    return look_up


def is_cached(instance: object, name: str) -> bool:
    """Whether this `cached_property` has been computed."""
    return name in instance.__dict__
