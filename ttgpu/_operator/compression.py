"""The rank of the operator itself: a Laplacian has d terms, but rank 2 as a train."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._backend.arrays import adjoint, epsilon, permute, reshape, stack, to_host
from .._backend.contract import mode_product
from .._backend.linalg import qr
from .._tensors.cores import Cores, ranks_of
from .._tensors.rounding import round_by_qr
from .._tensors.truncation import Accuracy
from .modes import DenseMode, Mode


def compressed(modes: Sequence[Mode]) -> Cores | None:
    """Cores shaped (rank, rows, columns, rank), or None where the plain terms are as cheap."""
    dense = [mode for mode in modes if isinstance(mode, DenseMode)]
    terms = modes[0].terms
    if len(dense) < max(len(modes), 2) or terms < 3:
        return None
    if _are_independent(dense[0]) and _are_independent(dense[-1]):
        return None  # Then so are the terms on both sides of every cut.
    # The first keeps zero and identity blocks, so its rank is worth as much as a lower one.
    for cores in (build(dense) for build in (_by_identities, _by_rounding)):
        if cores is not None and max(ranks_of(cores)) ** 2 <= 2 * terms:
            return cores
    return None


def _by_identities(modes: list[DenseMode]) -> Cores | None:
    """A term needs a bond index of its own only between its first and its last factor that is no
    identity. Before those it shares the index "not begun", and after them the index "done"."""
    if any(mode.rows != mode.columns for mode in modes):
        return None
    scales = to_host(stack([mode.identity_scales for mode in modes]))
    d, terms = scales.shape
    actives = [np.flatnonzero(column == 0).tolist() or [0] for column in scales.T]
    spans = [(active[0], active[-1]) for active in actives]

    def state(i: int, bond: int) -> int:
        return -1 if bond <= spans[i][0] else terms if bond > spans[i][1] else i

    bonds = [sorted({state(i, bond) for i in range(terms)}) for bond in range(d + 1)]
    if max(map(len, bonds)) ** 2 > 2 * terms:
        return None
    cores = []
    for j, (mode, (before, after)) in enumerate(zip(modes, itertools.pairwise(bonds))):
        mixture = np.zeros((len(before), len(after), terms + 1), scales.dtype)
        for i, (first, last) in enumerate(spans):
            block = mixture[before.index(state(i, j)), after.index(state(i, j + 1))]
            if first < j <= last:
                block[i] = 1
            elif j == first:  # It takes over the scales of the identities that it shares.
                block[i] = np.prod(scales[:first, i]) * np.prod(scales[last + 1 :, i])
            else:
                block[terms] = 1
        place = mode.place
        weights = place.put(mixture.reshape(-1, terms + 1))
        blocks = weights[:, :terms] @ reshape(mode.array, terms, -1)
        blocks += weights[:, terms:] * reshape(place.eye(mode.rows), -1)
        cores.append(permute(reshape(blocks, *mixture.shape[:2], mode.rows, -1), 0, 2, 3, 1))
    return cores


def _by_rounding(modes: list[DenseMode]) -> Cores:
    """Each term is a rank-one train of the coordinates of its factors."""
    terms = modes[0].terms
    bases, coordinates = zip(*(qr(reshape(mode.array, terms, -1).mT) for mode in modes))
    summands = [[reshape(matrix.mT, terms, 1, -1, 1) for matrix in coordinates]]
    cores = round_by_qr(summands, Accuracy(8 * epsilon(bases[0]) * len(modes) ** 0.5))
    return [
        reshape(mode_product(basis, core), core.shape[0], mode.rows, mode.columns, -1)
        for basis, core, mode in zip(bases, cores, modes)
    ]


def _are_independent(mode: DenseMode) -> bool:
    vectors = reshape(mode.array, mode.terms, -1)
    energies = np.linalg.eigvalsh(to_host(vectors @ adjoint(vectors)))
    return bool(energies[0] > 100 * epsilon(vectors) * energies[-1])
