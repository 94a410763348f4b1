"""The trains that differ from a given one in a single core, and an operator between them.

Each is lefts[:k], then free[k] @ Z for some matrix Z, then rights[k + 1:]. The entries of all the Z
are the parameters.
"""

import itertools
from dataclasses import dataclass

from .._backend.arrays import Array, adjoint, concat, conj, matmul, reshape, spans
from .._backend.place import Place
from .._tensors.cores import Cores, mirrored, tall
from .blocks import Blocks
from .interfaces import advanced, closed, opened


@dataclass(frozen=True)
class Tangent:
    lefts: Cores
    rights: Cores
    free: Cores  # each shaped (rank, size, rows of Z)

    @property
    def spans(self) -> list[slice]:
        """The parameters of each core."""
        return spans(own.shape[2] * core.shape[2] for own, core in zip(self.free, self.rights))

    def matrix(self, modes: list[Blocks]) -> Array:
        """Of a Hermitian operator, on the parameters."""
        place, size = Place.of(self.lefts[0]), self.spans[-1].stop
        lower = place.zeros(size, size)  # with half of each block on the diagonal
        carried = None  # the left interface with one core varied, whose parameters lead its tests
        sides = interfaces_of(modes, self.lefts, self.rights)
        for k, (blocks, own, (left, right)) in enumerate(zip(modes, self.spans, sides)):
            fixed, tests = conj(tall(self.lefts[k])), self.free[k]
            (bond, following, _), rows, parts = right.shape, fixed.shape[0], []
            if carried is not None:
                partial = opened(carried, blocks, self.rights[k])
                parts.append(reshape(reshape(partial, -1, rows) @ fixed, bond, following, -1))
            if tests.shape[2]:
                varied, tests = opened(left, blocks, tests), conj(tall(tests))
                block = (varied @ tests).mT[:, :, None, :, None] * right.mT[:, None, :, None, :]
                lower[own, own] = reshape(place.xp.sum(block, axis=0), own.stop - own.start, -1) / 2
                if carried is not None:
                    images = reshape(closed(partial, right), own.start, rows, following)
                    lower[own, : own.start] = reshape(matmul(tests.mT, images), own.start, -1).mT
                new = place.eye(following)[:, None, :, None] * (varied @ fixed)[:, None, :, None, :]
                parts.append(reshape(new, bond, following, -1))
            carried = concat(parts, axis=2) if parts else None
        return lower + adjoint(lower)


def interfaces_of(modes: list[Blocks], lefts: Cores, rights: Cores) -> list[tuple[Array, Array]]:
    """Before and after each core."""

    def along(modes: list[Blocks], cores: Cores) -> list[Array]:
        end = Place.of(cores[0]).ones(modes[0].bonds[0], 1, 1)
        pairs = zip(modes[:-1], cores)
        return list(itertools.accumulate(pairs, lambda own, at: advanced(own, *at), initial=end))

    back = along([blocks.mirrored() for blocks in reversed(modes)], mirrored(rights))
    return list(zip(along(modes, lefts), reversed(back)))
