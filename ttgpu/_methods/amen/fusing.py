"""Neighbouring small modes as one site, since a visit to a tiny core costs only its calls."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..._backend.arrays import Array, contiguous, reshape
from ..._backend.contract import contract
from ..._backend.place import Place
from ..._tensors.cores import Cores
from ..._tensors.reshaping import reshaped
from .equations import Site
from .sweep import sweep_seconds

_RANK, _STEPS = 20, 5  # of a typical sweep, and of its local solves
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Fusion:
    shape: tuple[int, ...]
    counts: list[int]  # of the modes in each site

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Fusion":
        return cls(shape, [1] * len(shape))

    @classmethod
    def cheapest(cls, shape: tuple[int, ...], bond: int, place: Place) -> "Fusion":
        """At a CPU's rates, so that every device takes the same sweeps."""

        @functools.cache
        def visit(size: int) -> float:
            return sweep_seconds(place.host(), [(_RANK, size, _RANK)], bond, _STEPS)

        counts, joined = [1], shape[0]
        for size in shape[1:]:
            if visit(joined * size) < visit(joined) + visit(size):
                counts[-1], joined = counts[-1] + 1, joined * size
            else:
                counts, joined = [*counts, 1], size
        return cls(shape, counts) if len(counts) > 2 else cls.none(shape)

    def sites(self, sites: list[Site]) -> list[Site]:
        return self._joined(sites, _joined_sites)

    def cores(self, cores: Cores) -> Cores:
        return self._joined(cores, _joined_cores)

    def split(self, cores: Cores, tol: float) -> Cores:
        """Into the modes of X, with a relative error of `tol` at each bond."""
        return cores if len(cores) == len(self.shape) else reshaped(cores, self.shape, tol)

    def _joined(self, items: list[_Item], join: Callable[[_Item, _Item], _Item]) -> list[_Item]:
        rest = iter(items)
        return [functools.reduce(join, itertools.islice(rest, count)) for count in self.counts]


def _joined_cores(first: Array, second: Array) -> Array:
    """Of trains, or of stacks of them."""
    stack, bond = first.shape[:-3], first.shape[-1]
    product = reshape(first, *stack, -1, bond) @ reshape(second, *stack, bond, -1)
    return reshape(product, *first.shape[:-2], -1, second.shape[-1])


def _joined_sites(first: Site, second: Site) -> Site:
    formula = "qpij,rqkl->rpikjl" if first.is_train else "qpij,qpkl->qpikjl"
    blocks = contract(formula, first.blocks, second.blocks)
    blocks = reshape(blocks, *blocks.shape[:2], blocks.shape[2] * blocks.shape[3], -1)
    return Site(contiguous(blocks), first.is_train, _joined_cores(first.rhs, second.rhs))
