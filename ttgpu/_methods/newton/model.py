"""The Gauss-Newton model of ‖F − L(X)‖² in the entries of all the cores of X."""

import itertools
import math

from ..._backend.arrays import Array, adjoint, concat, conj, permute, reshape
from ..._backend.contract import contract
from ..._backend.place import Place
from ..._operators.interfaces import advanced, term_blocks
from ..._tensors.cores import Cores, left_orthogonalised
from ..._tensors.sums import Stack


class QuadraticModel:
    """With J the derivative of L(X): JᴴJ, its blocks of one core each, and Jᴴr.

    `grams` holds the terms of LᴴL in each mode, and `image` is LᴴF.
    """

    def __init__(self, grams: list[Array], image: Stack, cores: Cores) -> None:
        self._cores = cores = left_orthogonalised(cores)
        place = Place.of(cores[0])
        self._edges = [0, *itertools.accumulate(math.prod(core.shape) for core in cores)]
        upper, self._blocks = (place.zeros(self._edges[-1], self._edges[-1]) for _ in range(2))
        rights = _right_interfaces(grams, image, cores)
        left, left_rhs = (place.ones(part[0].shape[0], 1, 1) for part in (grams, image))
        gradients, opened = [], None  # the left interface, with one core left out of its test side
        for k, (core, gram, rhs) in enumerate(zip(cores, grams, image)):
            own, (right, right_rhs) = slice(*self._edges[k : k + 2]), rights[k]
            size, (terms, following) = own.stop - own.start, right.shape[:2]
            block = reshape(contract("tac,tnm,tbd->anbcmd", left, gram, right), size, size)
            self._blocks[own, own] = block
            target = contract("tap,tpnq,tbq->anb", left_rhs, rhs, right_rhs)
            gradients.append(reshape(target, -1) - block @ reshape(core, -1))

            tested = contract("anb,tnm->tamb", conj(core), gram)
            half = contract("tac,tnm,cmd->tand", left, gram, core)
            new = half[:, :, :, None, None, :] * place.eye(following)[:, :, None]
            parts = [reshape(new, terms, size, following, following)]
            if opened is not None:
                coupling = contract("tpac,tamb,tbd->pcmd", opened, tested, right)
                upper[: own.start, own] = reshape(coupling, own.start, size)
                parts.insert(0, contract("tpac,tamb,cmd->tpbd", opened, tested, core))
            opened = concat(parts, axis=1)
            left = advanced(left.mT, term_blocks(gram), core).mT
            left_rhs = contract("tap,anb,tpnq->tbq", left_rhs, conj(core), rhs)
        self._gradient, self._couplings = concat(gradients), upper + adjoint(upper)
        # A direction that X does not use has no weight at all.
        diagonal = abs(place.xp.linalg.diagonal(self._blocks))
        floor = place.eps**0.9 * (diagonal + place.eps * place.xp.max(diagonal))
        self._blocks += place.eye(self._edges[-1]) * floor

    def stepped(self, damping: float) -> Cores:
        """Damping by the blocks is blind to the scale of each core, and fixes the gauge."""
        matrix = self._couplings + (1 + damping) * self._blocks
        change = Place.of(matrix).xp.linalg.solve(matrix, self._gradient[:, None])[:, 0]
        spans = itertools.pairwise(self._edges)
        return [c + reshape(change[a:b], *c.shape) for c, (a, b) in zip(self._cores, spans)]


def _right_interfaces(grams: list[Array], image: Stack, cores: Cores) -> list[tuple[Array, Array]]:
    place = Place.of(cores[0])
    found = [(place.ones(grams[0].shape[0], 1, 1), place.ones(image[0].shape[0], 1, 1))]
    for core, gram, rhs in reversed(list(zip(cores, grams, image))[1:]):
        right, right_rhs = found[-1]
        right = advanced(right.mT, term_blocks(gram), permute(core, 2, 1, 0)).mT
        found.append((right, contract("anb,tpnq,tbq->tap", conj(core), rhs, right_rhs)))
    return found[::-1]
