"""L as one sparse matrix on the host, built from the last mode to the first."""

import functools
import operator as arithmetic
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.forecast import bounded, seconds
from .._backend.place import Place
from .wiring import Link

_Part = TypeVar("_Part")


def sparse_matrix(links: list[list[Link]]) -> Any:
    def joined(link: Link, rest: Any) -> Any:
        own = link.scale * link.factor.sparse()
        own.eliminate_zeros()
        return own if rest is None else scipy.sparse.kron(own, rest, format="csr")

    return _folded(links, joined, arithmetic.add)


def diagonal(links: list[list[Link]]) -> np.ndarray:
    """Of a square operator."""

    def joined(link: Link, rest: np.ndarray | None) -> np.ndarray:
        own = link.scale * link.factor.diagonal
        return own if rest is None else np.outer(own, rest).ravel()

    return _folded(links, joined, arithmetic.add)


def nonzeros(links: list[list[Link]]) -> float:
    """A bound, in which only the terms' diagonals are known to overlap."""

    def joined(link: Link, rest: tuple[float, float] | None) -> tuple[float, float]:
        on, off = rest or (1.0, 0.0)
        on_both = on * np.count_nonzero(link.factor.diagonal)
        return bounded(on_both), bounded(max(link.factor.nonzeros * (on + off) - on_both, 0))

    return sum(_folded(links, joined, lambda a, b: (max(a[0], b[0]), a[1] + b[1])))


def assembly_seconds(links: list[list[Link]], place: Place) -> float:
    return seconds(place.host(), 50 * sum(map(len, links)), entries=35 * nonzeros(links))


def _folded(
    links: list[list[Link]],
    joined: Callable[[Link, _Part | None], _Part],
    added: Callable[[_Part, _Part], _Part],
) -> _Part:
    """Terms that end alike share the part that stands for their last modes."""
    parts: dict[int, _Part] = {}
    for mode in reversed(links):
        parts = {
            left: functools.reduce(
                added, (joined(link, parts.get(link.right)) for link in mode if link.left == left)
            )
            for left in {link.left for link in mode}
        }
    return functools.reduce(added, parts.values())
