"""Convolution as a train matrix (Kazeev, Khoromskij and Tyrtyshnikov, 2013).

Entry (i, j) is kernel[k] where i + origin = j + k. Each mode is a digit of those numbers, so a bond
holds the kernel's own bond and the carry of that equation, which is −1, 0 or 1.
"""

import math
from typing import Any

import numpy as np

from .._backend.arrays import Array, as_array, concat, permute, reshape
from .._backend.place import Place
from .._tensors.cores import Cores, absorb_left
from .._tensors.forms import padded_along
from .._tensors.train import TensorTrain

_ROUNDOFF = 8  # times eps


def checked_kernel(kernel: Any, shape: tuple[int, ...]) -> tuple[list[Array], int]:
    """Its arrays, and its length."""
    size = math.prod(shape)
    if isinstance(kernel, TensorTrain):
        if kernel.shape != shape:
            raise ValueError(f"kernel is a train of shape {kernel.shape}, but X has shape {shape}.")
        return kernel.cores, size
    vector = as_array(kernel, "kernel")
    if vector.ndim != 1 or not 0 < vector.shape[0] <= size:
        raise ValueError(
            f"kernel has shape {tuple(vector.shape)}, but must be a vector no longer than X, which "
            f"has {size:,} entries, or a train of the shape of X."
        )
    return [vector], vector.shape[0]


def kernel_cores(kernel: Array, shape: tuple[int, ...]) -> Cores:
    """A vector as a train of the last modes, as few as hold it."""
    first = max(j for j in range(len(shape)) if math.prod(shape[j:]) >= kernel.shape[0])
    padded = reshape(padded_along(kernel, 0, math.prod(shape[first:])), *shape[first:])
    return TensorTrain.from_dense(padded, _ROUNDOFF * Place.of(kernel).eps).cores


def convolution_cores(
    kernel: Cores, length: int, shape: tuple[int, ...], origin: int, *, is_periodic: bool
) -> Cores:
    """`kernel` covers the last modes, and is zero from `length` on."""
    place, first = Place.of(kernel[0]), len(shape) - len(kernel)
    impulses = [place.eye(size, 1)[None, ...] for size in shape[:first]]
    cores, incoming, base = [], [0], 1
    for own in reversed([*impulses, *kernel]):
        digit, base = origin // base % own.shape[1], base * own.shape[1]
        outgoing = [-1] * (min(length, base) - 1 > origin % base) + [0] + [1] * (origin % base > 0)
        cores.append(_digit_core(own, digit, outgoing, incoming))
        incoming = outgoing
    cores.reverse()
    ends = place.put(np.array([[is_periodic or not carry for carry in incoming]], float))
    cores[0] = absorb_left(ends, cores[0])
    return [*cores[:first], *_rounded(cores[first:])]


def _digit_core(kernel: Array, origin: int, outgoing: list[int], incoming: list[int]) -> Array:
    place, (rank, size, following) = Place.of(kernel), kernel.shape
    entries = len(outgoing) * size**2 * len(incoming)
    what = f"A core of a convolution in a mode of size {size:,}"
    place.require(entries * (2 + 2 * rank * following), what, "Split the mode into smaller ones")
    out, i, j, into = np.ix_(outgoing, range(size), range(size), incoming)
    k = i + origin + into - j - size * out
    chosen = place.upload(np.where((k >= 0) & (k < size), k, size).ravel())
    taken = place.xp.take(concat([kernel, 0 * kernel[:, :1, :]], axis=1), chosen, axis=1)
    taken = permute(reshape(taken, rank, *k.shape, following), 1, 0, 2, 3, 4, 5)
    return reshape(taken, len(outgoing) * rank, size, size, -1)


def _rounded(cores: Cores) -> Cores:
    """To roundoff. Over the modes before these, the entries that a carry serves are so few that
    they would be taken for it."""
    place, carries = Place.of(cores[0]), cores[0].shape[0]
    flat = [reshape(core, core.shape[0], -1, core.shape[3]) for core in cores]
    train = TensorTrain([place.eye(carries)[None, ...], *flat], copy=False)
    head, first, *others = train.round(_ROUNDOFF * place.eps).cores
    flat = [absorb_left(head[0, ...], first), *others]
    return [reshape(new, new.shape[0], *old.shape[1:3], -1) for new, old in zip(flat, cores)]
