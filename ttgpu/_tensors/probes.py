"""A train of zeros through whose cores a gradient of low rank can be read in full.

The gradient in a train's cores shows only the part of G that is tangent to that train. But in
Σₖ Y₁ ⋯ Yₖ₋₁ Δₖ Ωₖ₊₁ ⋯ Ω_d, with random cores Y and Ω, the gradients in the Δₖ are two-sided
sketches of G. If G has a lower rank than they have, they determine it.
"""

import itertools
import operator

import numpy as np

from .._backend.arrays import Array, adjoint, concat, reshape, to_host
from .._backend.dense.linalg import qr, svd
from .._backend.place import Place
from .._backend.random import fixed_noise
from .cores import Cores, absorb_left, absorb_right, mirrored, tall

_SPARE = 4  # singular values of a sketch that must vanish, to show that it was wide enough


class Probes:
    def __init__(self, shape: tuple[int, ...], rank: int, place: Place) -> None:
        self._place, self._rank = place, rank
        self._lefts = self._drawn(shape, 0)
        self._rights = mirrored(self._drawn(shape[::-1], len(shape)))
        pairs = zip(self._lefts, self._rights)
        self.shapes = [(left.shape[0], left.shape[1], right.shape[2]) for left, right in pairs]

    def _drawn(self, shape: tuple[int, ...], stream: int) -> Cores:
        ranks = [min(n, self._rank) for n in itertools.accumulate(shape, operator.mul, initial=1)]
        return [
            reshape(qr(fixed_noise(self._place, p * n, q, stream=stream + k))[0], p, n, q)
            for k, (p, n, q) in enumerate(zip(ranks, shape, ranks[1:]))
        ]

    def around(self, changes: list[Array]) -> Cores:
        """The sum above as one train, with cores [[Y, Δ], [0, Ω]]."""
        cores = []
        for k, (left, change, right) in enumerate(zip(self._lefts, changes, self._rights)):
            below = self._place.zeros(*right.shape[:2], left.shape[2])
            rows = [[left, change], [below, right]][: 2 if k else 1]
            is_last = k == len(changes) - 1
            cores.append(concat([concat(row[is_last:], axis=2) for row in rows]))
        return cores

    def recovered(self, sketches: list[Array]) -> Cores:
        """G, from its gradients in the Δₖ."""
        cores, core = [], sketches[0]
        for left, sketch, following in zip(self._lefts, sketches, sketches[1:]):
            u, values, v = svd(adjoint(tall(left)) @ tall(sketch))
            values = to_host(values)
            rank = self._rank_of(values)
            scales = self._place.put(1 / np.where(values[:rank] > 0, values[:rank], 1))
            cores.append(absorb_right(core, adjoint(v[:rank, :]) * scales))
            core = absorb_left(adjoint(u[:, :rank]), following)
        return [*cores, core]

    def _rank_of(self, values: np.ndarray) -> int:
        floor = 100 * self._place.eps * values[0]
        if len(values) == self._rank:
            floor = max(floor, 10 * values[-_SPARE])
            if values[-_SPARE] > self._place.eps**0.4 * values[0]:
                raise RuntimeError(
                    f"The gradient in x has a rank above {self._rank - _SPARE}, which is the most "
                    "that so large a solution can take. Split the loss, and call backward on each "
                    "part."
                )
        return max(int(np.count_nonzero(values > floor)), 1)
