"""The square system that the sweeps work on, mode by mode, and its sketches."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..._backend.arrays import (
    Array,
    concat,
    conj,
    contiguous,
    matmul,
    namespace,
    reshape,
    total,
)
from ..._backend.dense.linalg import qr
from ..._backend.place import Place
from ..._backend.random import Gaussians
from ..._backend.scaling import norm
from ..._operators.blocks import Blocks
from ..._operators.interfaces import by_member, closed
from ..._tensors.cores import Cores
from ..._tensors.sums import Stack, as_stack
from .loads import Load
from .local import Rotation

_PROBES, _PROBES_A_MODE = 32, 4  # A Gaussian train of rank s is off by a factor of exp √(d / 2s).


@dataclass
class Site:
    blocks: Blocks
    loads: list[Load]
    rotation: Rotation | None = None  # found at the first visit

    def opened(self, lefts: list[Array]) -> list[Array]:
        return [load.opened(left) for load, left in zip(self.loads, lefts)]

    def ends(self, tests: int = 1) -> list[Array]:
        """The interfaces before a first site: the operator's, and then those of the loads."""
        bonds = [self.blocks.bonds[0], *(load.bond for load in self.loads)]
        core = self.loads[0].core
        return [Place.of(core).ones(bond, *core.shape[1:-3], 1, tests) for bond in bonds]

    def mirrored(self) -> "Site":
        return Site(self.blocks.mirrored(), [load.mirrored() for load in self.loads])

    def moved(self, place: Place) -> "Site":
        return Site(self.blocks.moved(place), [load.moved(place) for load in self.loads])


class Sites(NamedTuple):
    forth: list[Site]
    back: list[Site]  # mirrored
    cross: int = 0  # the last indices of each bond, which pair two different terms

    @classmethod
    def of(cls, sites: list[Site], cross: int = 0) -> "Sites":
        return cls(sites, [site.mirrored() for site in reversed(sites)], cross)

    def moved(self, place: Place) -> "Sites":
        if place == Place.of(self.forth[0].loads[0].core):
            return self
        return Sites.of([site.moved(place) for site in self.forth], self.cross)

    def with_loads(self, cores: list[list[Array]]) -> "Sites":
        """With these cores of each site, in place of those of its right-hand side."""
        forth = [Site(s.blocks, list(map(Load, own))) for s, own in zip(self.forth, cores)]
        pairs = zip(self.back, reversed(forth))
        back = [Site(s.blocks, [load.mirrored() for load in own.loads]) for s, own in pairs]
        return Sites(forth, back, self.cross)

    def with_batch(self, members: list["Sites"]) -> "Sites":
        xp = namespace(self.forth[0].loads[0].core)
        by_site = (zip(*(site.loads for site in own)) for own in zip(*(m.forth for m in members)))
        return self.with_loads(
            [[xp.stack([load.core for load in alike], axis=1) for alike in own] for own in by_site]
        )

    def less_image_of(self, cores: Cores) -> "Sites":
        """With the residual of these cores as the right-hand side."""
        stack = as_stack([contiguous(core) for core in (-cores[0], *cores[1:])])

        def joined(sites: list[Site], stack: Stack, is_mirrored: bool) -> list[Site]:
            pairs = zip(sites, stack)
            return [Site(s.blocks, [*s.loads, Load(c, s.blocks, is_mirrored)]) for s, c in pairs]

        return Sites(joined(self.forth, stack, False), joined(self.back, stack[::-1], True))


def projected_rhs(sites: Sites, width: int, gaussians: Gaussians) -> Cores:
    """The right-hand side in the ranges of its sketches, left-orthogonal."""
    sketches = [sites.back[0].ends()[1:]]
    for site in sites.back[:-1]:
        sketches.append(_sketched(site.opened(sketches[-1]), width, gaussians))
    cores, lefts = [], sites.forth[0].ends()[1:]
    for site, rights in zip(sites.forth, reversed(sketches)):
        partials = site.opened(lefts)
        matrix = total(map(closed, partials, rights))
        if site is not sites.forth[-1]:
            spanning = concat(list(map(by_member, partials)), axis=-2).mT
            matrix = qr(spanning if spanning.shape[-1] <= matrix.shape[-1] else matrix)[0]
            lefts = [matmul(partial, conj(matrix)) for partial in partials]
        cores.append(reshape(matrix, *matrix.shape[:-2], -1, site.blocks.size, matrix.shape[-1]))
    return cores


def estimated_norm(sites: Sites) -> float:
    """Of the right-hand side, from a sketch that costs about one product a core."""
    partials, width = sites.forth[0].ends()[1:], max(_PROBES, _PROBES_A_MODE * len(sites.forth))
    gaussians = Gaussians(Place.of(partials[0]), 0)
    for site in sites.forth:
        partials = site.opened(_sketched(partials, width, gaussians))
    return norm(total(namespace(partial).sum(partial, axis=0) for partial in partials))


def _sketched(partials: list[Array], width: int, gaussians: Gaussians) -> list[Array]:
    if (rows := partials[0].shape[-1]) <= width:
        return partials
    tests = Place.of(partials[0]).put(gaussians.draw(rows, width) / math.sqrt(width))
    return [matmul(partial, tests) for partial in partials]
