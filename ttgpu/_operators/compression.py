"""The rank of the operator itself: a Laplacian has d terms, but rank 2 as a train."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._backend.arrays import adjoint, epsilon, permute, reshape, to_host
from .._backend.dense.contract import mode_product
from .._backend.dense.linalg import qr
from .._tensors.cores import Cores, ranks_of
from .._tensors.rounding import round_by_qr
from .._tensors.truncation import Accuracy
from .factors import Identity
from .modes import Mode
from .wiring import Terms


def compressed(modes: Sequence[Mode]) -> Cores | None:
    """Cores shaped (rank, rows, columns, rank), or None where the plain terms are as cheap."""
    dense = [mode for mode in modes if mode.is_stacked]
    terms = modes[0].terms
    if len(dense) < max(len(modes), 2) or terms < 3:
        return None
    most_rank = math.isqrt(2 * terms)
    # By Sylvester's inequality, no cut has a lower rank than the two ends allow.
    if (spare := _span(dense[0]) - most_rank) > 0 and terms - _span(dense[-1]) < spare:
        return None
    cores = by_identities(dense, most_rank) or _by_rounding(dense)
    return cores if max(ranks_of(cores)) <= most_rank else None


def by_identities(modes: Sequence[Mode], most_rank: int) -> Cores | None:
    """Terms share the bond indices along which they are identities. That rounds nothing."""
    if any(mode.rows != mode.columns for mode in modes):
        return None
    links, terms = Terms().links([mode.kinds for mode in modes]), modes[0].terms
    bonds = [[links[0][0].left], *(sorted({link.right for link in mode}) for mode in links)]
    if max(map(len, bonds)) > most_rank:
        return None
    cores = []
    for mode, own, (before, after) in zip(modes, links, itertools.pairwise(bonds)):
        place = mode.place
        mixture = np.zeros((len(before), len(after), terms + 1), place.precision)
        for left, right, scale, factor in own:
            number = terms if isinstance(factor, Identity) else mode.kinds.index(factor)
            mixture[before.index(left), after.index(right), number] += scale
        weights = place.put(mixture.reshape(-1, terms + 1))
        blocks = weights[:, :terms] @ reshape(mode.array, terms, -1)
        blocks += weights[:, terms:] * reshape(place.eye(mode.rows), -1)
        cores.append(permute(reshape(blocks, *mixture.shape[:2], mode.rows, -1), 0, 2, 3, 1))
    return cores


def _by_rounding(modes: list[Mode]) -> Cores:
    """Each term is a rank-one train of the coordinates of its factors."""
    terms = modes[0].terms
    bases, coordinates = zip(*(qr(reshape(mode.array, terms, -1).mT) for mode in modes))
    summands = [[reshape(matrix.mT, terms, 1, -1, 1) for matrix in coordinates]]
    cores = round_by_qr(summands, Accuracy(8 * epsilon(bases[0]) * len(modes) ** 0.5))
    return [
        reshape(mode_product(basis, core), core.shape[0], mode.rows, mode.columns, -1)
        for basis, core, mode in zip(bases, cores, modes)
    ]


def _span(mode: Mode) -> int:
    """How many of the factors are independent, at least."""
    vectors = reshape(mode.array, mode.terms, -1)
    vectors = vectors if mode.terms <= vectors.shape[1] else vectors.mT
    squared_norms = np.linalg.eigvalsh(to_host(vectors @ adjoint(vectors)))
    return int(np.count_nonzero(squared_norms > 100 * epsilon(vectors) * squared_norms[-1]))
