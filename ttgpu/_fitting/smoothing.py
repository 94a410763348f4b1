"""Which directions of each mode the penalties leave cheap.

The sweeps start from a constant and grow by random directions. Under a penalty that is stiff, or
that multiplies over many modes as a damping does, any such direction would cost so much that it
died at once. So each is first smoothed, as a fit of that mode alone would smooth it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend.arrays import to_host, total
from .._backend.dense.contract import contract
from .._backend.place import Place
from .._backend.scaling import log2
from .._tensors.cores import Cores, interfaces, mirrored, unit_sized
from .factors import ModeBasis

_ROUNDS = 2  # The first weighs each mode by constants that are still rough in the others.
_LONGEST = 200  # bits, by which a penalty is taken to outweigh the samples at most


def smoothed_bases(
    bases: list[ModeBasis], penalties: list[Cores], samples: int, place: Place
) -> list[ModeBasis]:
    """Each penalty is a train matrix in the variables of the bases."""
    for _ in range(_ROUNDS if penalties else 0):
        by_mode = zip(*(_stiffnesses(cores, bases, samples) for cores in penalties))
        sums = (total(gram * 2.0 ** min(bits, _LONGEST) for gram, bits in own) for own in by_mode)
        smoothers = (place.put(_smoother(own, place.eps)) for own in sums)
        bases = [replace(basis, smoother=own) for basis, own in zip(bases, smoothers)]
    return bases


def excess_of(cores: Cores, bases: list[ModeBasis], samples: int) -> int:
    """The bits by which a penalty is so stiff that the samples would be lost in its roundoff."""
    place, logs = Place.of(cores[0]), [0.0]
    for basis, (gram, bits) in zip(bases, _stiffnesses(cores, bases, samples)):
        moduli = abs(to_host(basis.constant(place)))
        logs.append(log2(place.eps * float(moduli @ abs(gram) @ moduli)) + bits)
    return math.ceil(max(logs) / 2)


def _stiffnesses(
    cores: Cores, bases: list[ModeBasis], samples: int
) -> Iterator[tuple[np.ndarray, float]]:
    """PᴴP in each mode with the others constant, over the Gram matrix of the samples. Each is a
    matrix on the host, and the power of two that it lacks."""
    place = Place.of(cores[0])
    units, shifts = zip(*(unit_sized(to_host(core)) for core in cores))
    constants = (to_host(basis.constant(place)) for basis in bases)
    images = [contract("pnmq,m->pnq", *pair) for pair in zip(units, constants)]
    lefts, rights = (list(interfaces(own, own))[:-1] for own in (images, mirrored(images)))
    for core, left, right in zip(units, lefts, reversed(rights)):
        gram = contract("pa,pniq,anjb,qb->ij", left.matrix, core.conj(), core, right.matrix)
        yield gram, left.exponent + right.exponent + 2 * sum(shifts) - log2(samples)


def _smoother(stiffness: np.ndarray, least: float) -> np.ndarray:
    """(1 + stiffness)⁻¹, with gains from `least` to one. A diagonal matrix is a vector."""
    is_diagonal = np.count_nonzero(stiffness) == np.count_nonzero(stiffness.diagonal())
    values, vectors = (
        (stiffness.diagonal().real, None) if is_diagonal else np.linalg.eigh(stiffness)
    )
    costs = 1 + np.maximum(values, np.finfo(values.dtype).eps * values.max())
    gains = np.maximum(costs.min() / costs, least)
    return gains if vectors is None else vectors * gains @ vectors.conj().T
