"""The rank of the operator itself: a Laplacian has d terms, but rank 2 as a train."""

from collections.abc import Sequence

import numpy as np

from .._backend.arrays import adjoint, epsilon, reshape, to_host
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
    # Each term is a rank-one train of the coordinates of its factors.
    bases, coordinates = zip(*(qr(reshape(mode.array, terms, -1).mT) for mode in dense))
    summands = [[reshape(matrix.mT, terms, 1, -1, 1) for matrix in coordinates]]
    roundoff = 8 * epsilon(bases[0]) * len(modes) ** 0.5
    cores = round_by_qr(summands, Accuracy(roundoff))
    if max(ranks_of(cores)) ** 2 > 2 * terms:
        return None
    return [
        reshape(mode_product(basis, core), core.shape[0], mode.rows, mode.columns, -1)
        for basis, core, mode in zip(bases, cores, dense)
    ]


def _are_independent(mode: DenseMode) -> bool:
    vectors = reshape(mode.array, mode.terms, -1)
    energies = np.linalg.eigvalsh(to_host(vectors @ adjoint(vectors)))
    return bool(energies[0] > 100 * epsilon(vectors) * energies[-1])
