"""Exact operations on the cores of one train, each shaped (rank, size, next rank).

Those that sweeps use also take a batch of trains, on a first axis of each core.
"""

import math
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from .._backend.arrays import Array, adjoint, concat, matmul, permute_last, reshape
from .._backend.dense.linalg import qr
from .._backend.foreign import pytorch
from .._backend.place import Place
from .._backend.scaling import headroom, log2, log_norm, log_norms, shifted, whole_steps

Cores: TypeAlias = list[Array]


def ranks_of(cores: Cores) -> tuple[int, ...]:
    return (1, *(int(core.shape[-1]) for core in cores))


def shape_of(cores: Cores) -> tuple[int, ...]:
    return tuple(int(core.shape[-2]) for core in cores)


def full_ranks(shape: tuple[int, ...]) -> list[int]:
    """The ranks that no tensor of this shape exceeds."""
    before = [1]
    for size in shape:
        before.append(before[-1] * size)
    return [min(left, before[-1] // left) for left in before]


def core_shapes(shape: tuple[int, ...], max_rank: int) -> list[tuple[int, ...]]:
    """Of a train at this rank, or at the full one where that is lower."""
    ranks = [min(max_rank, full) for full in full_ranks(shape)]
    return list(zip(ranks, shape, ranks[1:]))


def is_capped(shape: tuple[int, ...], max_rank: int | None) -> bool:
    """Whether `max_rank` rules out some tensors of this shape."""
    return max_rank is not None and max_rank < max(full_ranks(shape))


def zero_cores(shape: Iterable[int], place: Place) -> Cores:
    return [place.zeros(1, size, 1) for size in shape]


def tall(core: Array) -> Array:
    return reshape(core, -1, core.shape[-1])


def wide(core: Array) -> Array:
    return reshape(core, core.shape[0], -1)


def unfolded(core: Array, split: int) -> Array:
    """`wide` for a split of 1, and `tall` for 2, of each core of a batch."""
    *batch, rank, size, following = core.shape
    return reshape(core, *batch, *((rank, -1) if split == 1 else (rank * size, following)))


def absorb_left(matrix: Array, core: Array) -> Array:
    *batch, _, rank = matrix.shape
    product = matmul(matrix, reshape(core, *batch, rank, -1))
    return reshape(product, *matrix.shape[:-1], *core.shape[len(batch) + 1 :])


def absorb_right(core: Array, matrix: Array) -> Array:
    *batch, rank, following = matrix.shape
    return reshape(matmul(reshape(core, *batch, -1, rank), matrix), *core.shape[:-1], following)


def mirrored(cores: Cores) -> Cores:
    """The same train with its modes in reverse order."""
    return [permute_last(core, 2, 1, 0) for core in reversed(cores)]


def contracted(cores: Cores) -> Array:
    """The dense tensor."""
    shape, ranks = shape_of(cores), ranks_of(cores)
    largest = max(math.prod(shape[:k]) * rank for k, rank in enumerate(ranks))
    Place.of(cores[0]).require(
        largest + math.prod(shape) // 2,
        f"A dense tensor with {len(shape)} modes of up to {max(shape)}",
        "Keep it as a train, and look up the entries you need",
    )
    matrix = tall(cores[0])
    for core in cores[1:]:
        matrix = reshape(matrix @ wide(core), -1, core.shape[2])
    return reshape(matrix, *shape)


def flattened(cores: Cores) -> Array:
    """The dense tensor as one row."""
    return reshape(contracted(cores), 1, -1)


def added(first: Cores, second: Cores) -> Cores:
    """The sum, with block-diagonal cores."""
    if len(first) == 1:
        return [first[0] + second[0]]
    place = Place.of(first[0])

    def block_diagonal(a: Array, b: Array) -> Array:
        top = concat([a, place.zeros(*a.shape[:2], b.shape[2])], axis=2)
        return concat([top, concat([place.zeros(*b.shape[:2], a.shape[2]), b], axis=2)])

    middle = map(block_diagonal, first[1:-1], second[1:-1])
    return [concat([first[0], second[0]], axis=2), *middle, concat([first[-1], second[-1]])]


def left_orthogonalised(cores: Cores) -> Cores:
    """The same tensor with orthonormal cores, except the last, which holds the norm."""
    done, core = [], cores[0]
    for following in cores[1:]:
        basis, upper = qr(unfolded(core, 2))
        done.append(reshape(basis, *core.shape[:-1], -1))
        core = absorb_left(upper, following)
    return [*done, core]


def unit_sized(array: Array, name: str = "The tensor") -> tuple[Array, int]:
    """An array of norm near one, and the power of two that restores it."""
    magnitude = log_norm(array, name)
    exponent = round(magnitude) if math.isfinite(magnitude) else 0
    return shifted(array, -exponent), exponent


def tamed(array: Array, name: str = "The tensor") -> tuple[Array, int]:
    """Like `unit_sized`, but an array whose squares are far from overflow is not copied."""
    return (array, 0) if abs(log_norm(array, name)) < headroom(array) else unit_sized(array)


class Interface:
    """The inner products of the leading parts of two trains, as matrix * 2**exponent."""

    def __init__(self, matrix: Array, exponent: int = 0) -> None:
        self.matrix, shift = unit_sized(matrix)
        self.exponent = exponent + shift

    def advanced(self, first: Array, second: Array) -> "Interface":
        matrix = adjoint(tall(first)) @ tall(absorb_left(self.matrix, second))
        return Interface(matrix, self.exponent)


def interfaces(first: Cores, second: Cores) -> Iterator[Interface]:
    """The interfaces before each core of two tamed trains, and after the last."""
    interface = Interface(Place.of(first[0]).ones(1, 1))
    yield interface
    for a, b in zip(first, second):
        interface = interface.advanced(a, b)
        yield interface


def tamed_cores(cores: Cores, name: str = "The tensor") -> tuple[Cores, int]:
    sizes = zip(cores, _log_norms(cores, name))
    pairs = [(c, 0) if abs(size) < headroom(c) else unit_sized(c) for c, size in sizes]
    return [core for core, _ in pairs], sum(exponent for _, exponent in pairs)


def _log_norms(cores: Cores, name: str) -> list[float]:
    return log_norms(cores, (f"Core {k} of {name}" for k in range(len(cores))))


def is_balanced(cores: Cores, sizes: Iterable[float]) -> bool:
    """Whether no partial product can near overflow, given the log2 of each core's norm."""
    return sum(map(abs, sizes)) + sum(log2(c.shape[0]) for c in cores) / 2 < headroom(cores[0])


def balanced(cores: Cores, name: str = "the train") -> tuple[Cores, int]:
    """Cores none of whose partial products nears overflow, and the power of two taken out."""
    if is_balanced(cores, sizes := _log_norms(cores, name)):
        return cores, 0
    if -math.inf in sizes:
        if any(map(pytorch.has_graph, cores)):
            return cores, 0  # A zero still has a gradient.
        return zero_cores(shape_of(cores), Place.of(cores[0])), 0
    cores, exponent = tamed_cores(cores)
    totals = [interface.exponent / 2 for interface in interfaces(cores, cores)]
    steps = whole_steps(after - before for before, after in zip(totals, totals[1:]))
    return [shifted(core, -step) for core, step in zip(cores, steps)], exponent + sum(steps)


def rescaled(cores: Cores, exponent: int) -> Cores:
    """The train times 2**exponent, shared among the cores so that none overflows."""
    steps = whole_steps([exponent / len(cores)] * len(cores))
    return [shifted(core, step) for core, step in zip(cores, steps)]


def entrywise(a: Array, b: Array) -> Array:
    shape = (a.shape[0] * b.shape[0], a.shape[1], a.shape[2] * b.shape[2])
    Place.of(a).require(shape[0] * shape[1] * shape[2], "A core of the product", "Round first")
    return reshape(a[:, None, :, :, None] * b[None, :, :, None, :], *shape)


def part_of(cores: Cores, *, imaginary: bool) -> Cores:
    """The real or the imaginary part of a complex train, at twice its ranks."""
    xp, blocks = Place.of(cores[0]).xp, []
    for core in cores:  # As a matrix, a + ib is [[a, b], [-b, a]].
        a, b = xp.real(core), xp.imag(core)
        blocks.append(concat([concat([a, b], axis=2), concat([-b, a], axis=2)]))
    blocks[0] = blocks[0][:1, ...]
    blocks[-1] = blocks[-1][..., int(imaginary) : int(imaginary) + 1]
    return blocks
