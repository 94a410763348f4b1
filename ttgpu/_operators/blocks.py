"""One mode of an operator as a sweep meets it: a matrix for each pair of joined bond indices.

A sum of terms has one bond index for each term, and joins it only to itself. A train matrix joins
every index of its left bond to every index of its right one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from .._backend.arrays import (
    Array,
    concat,
    conj,
    contiguous,
    matmul,
    namespace,
    permute,
    reshape,
    spans,
)
from .._backend.dense.contract import contract
from .._backend.place import Place
from .modes import Mode

_WIDE = 12  # columns, from which a product for each bond index beats one product and a copy


class Blocks(Protocol):
    """A table has a row for each index of the left bond."""

    @property
    def bonds(self) -> tuple[int, int]: ...

    @property
    def size(self) -> int:
        """Of the test index."""

    def applied(self, operand: Array) -> Array:
        """From (bond, trial, rest) to (next bond, rest, test)."""

    def weighted(self, table: Array) -> Array:
        """The sums of the blocks under each column: (next bond, columns, trial * test)."""

    def diagonals(self, table: Array) -> Array:
        """The diagonals of those sums: (next bond, columns, size)."""

    def changed(self, right: Array) -> "Blocks":
        """With rightᴴ B right for each block B."""

    def mirrored(self) -> "Blocks": ...

    def moved(self, place: Place) -> "Blocks": ...


@dataclass(frozen=True)
class TermBlocks:
    array: Array  # (terms, trial, test)

    @property
    def bonds(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[0]

    @property
    def size(self) -> int:
        return self.array.shape[2]

    def applied(self, operand: Array) -> Array:
        return matmul(operand.mT, self.array)

    def weighted(self, table: Array) -> Array:
        return table[:, :, None] * reshape(self.array, table.shape[0], 1, -1)

    def diagonals(self, table: Array) -> Array:
        return table[:, :, None] * namespace(table).linalg.diagonal(self.array)[:, None, :]

    def changed(self, right: Array) -> "TermBlocks":
        half = matmul(reshape(self.array, -1, self.size), conj(right))
        return TermBlocks(matmul(right.mT, reshape(half, -1, *right.shape)))

    def mirrored(self) -> "TermBlocks":
        return self

    def moved(self, place: Place) -> "TermBlocks":
        return TermBlocks(place.put(self.array))


@dataclass(frozen=True)
class TrainBlocks:
    array: Array  # (bond, trial, next bond, test)

    @classmethod
    def of(cls, core: Array) -> "TrainBlocks":
        return cls(contiguous(permute(core, 0, 2, 3, 1)))

    @classmethod
    def of_square(cls, core: Array) -> "TrainBlocks":
        """Of the normal operator of a train matrix."""
        rank, _, size, following = core.shape
        square = contract("pniq,anjb->pajqbi", conj(core), core)
        return cls(contiguous(reshape(square, rank**2, size, following**2, size)))

    @property
    def bonds(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[2]

    @property
    def size(self) -> int:
        return self.array.shape[3]

    def applied(self, operand: Array) -> Array:
        bond, trial, following, test = self.array.shape
        rows = reshape(operand, bond * trial, -1).mT
        if test >= _WIDE:
            return matmul(rows, permute(reshape(self.array, -1, following, test), 1, 0, 2))
        product = matmul(rows, reshape(self.array, bond * trial, -1))
        return permute(reshape(product, -1, following, test), 1, 0, 2)

    def weighted(self, table: Array) -> Array:
        bond, trial, following, test = self.array.shape
        sums = reshape(matmul(table.mT, reshape(self.array, bond, -1)), -1, trial, following, test)
        return reshape(permute(sums, 2, 0, 1, 3), following, -1, trial * test)

    def diagonals(self, table: Array) -> Array:
        diagonal = namespace(table).linalg.diagonal(permute(self.array, 0, 2, 1, 3))
        sums = matmul(table.mT, reshape(diagonal, table.shape[0], -1))
        return permute(reshape(sums, table.shape[1], -1, self.size), 1, 0, 2)

    def changed(self, right: Array) -> "TrainBlocks":
        bond, size, following, _ = self.array.shape
        half = matmul(reshape(self.array, -1, size), conj(right))
        whole = matmul(right.mT, reshape(half, bond, size, -1))
        return TrainBlocks(reshape(whole, bond, right.shape[1], following, -1))

    def mirrored(self) -> "TrainBlocks":
        return TrainBlocks(contiguous(permute(self.array, 2, 1, 0, 3)))

    def moved(self, place: Place) -> "TrainBlocks":
        return TrainBlocks(place.put(self.array))


@dataclass(frozen=True)
class FactoredBlocks:
    """Of the normal operator of a train matrix, whose ranks are too high to be squared."""

    core: Array  # (rank, rows, columns, next rank)

    @property
    def bonds(self) -> tuple[int, int]:
        return self.core.shape[0] ** 2, self.core.shape[3] ** 2

    @property
    def size(self) -> int:
        return self.core.shape[2]

    def applied(self, operand: Array) -> Array:
        return self._between("pajx,anjb,pniq->qbxi", operand)

    def weighted(self, table: Array) -> Array:
        return self._between("pax,anjb,pniq->qbxji", table)

    def diagonals(self, table: Array) -> Array:
        return self._between("pax,anib,pniq->qbxi", table)

    def _between(self, subscripts: str, operand: Array) -> Array:
        rank = self.core.shape[0]
        pairs = reshape(operand, rank, rank, *operand.shape[1:])
        image = contract(subscripts, pairs, self.core, conj(self.core))
        return reshape(image, self.bonds[1], operand.shape[-1], -1)

    def changed(self, right: Array) -> "FactoredBlocks":
        return FactoredBlocks(contract("pnmq,mk->pnkq", self.core, right))

    def mirrored(self) -> "FactoredBlocks":
        return FactoredBlocks(permute(self.core, 3, 1, 2, 0))

    def moved(self, place: Place) -> "FactoredBlocks":
        return FactoredBlocks(place.put(self.core))


@dataclass(frozen=True)
class LargeBlocks:
    """Of terms whose factors are large and sparse, or known only by their products."""

    mode: Mode
    diagonal: Array | None = None  # (terms, size), if the blocks are square

    @property
    def bonds(self) -> tuple[int, int]:
        return self.mode.terms, self.mode.terms

    @property
    def size(self) -> int:
        return self.mode.rows

    def applied(self, operand: Array) -> Array:
        return self.mode.rotate(operand)

    def weighted(self, table: Array) -> Array:
        return TermBlocks(self.mode.array.mT).weighted(table)

    def diagonals(self, table: Array) -> Array:
        return table[:, :, None] * self.diagonal[:, None, :]  # type: ignore[index]

    def changed(self, right: Array) -> Blocks:
        return TermBlocks(self.mode.array.mT).changed(right)

    def mirrored(self) -> "LargeBlocks":
        return self

    def moved(self, place: Place) -> "LargeBlocks":
        diagonal = None if self.diagonal is None else place.put(self.diagonal)
        return LargeBlocks(self.mode.moved(place), diagonal)


@dataclass(frozen=True)
class SummedBlocks:
    """Of a sum of operators, each with its own stretch of both bonds."""

    parts: list[Blocks]

    @property
    def bonds(self) -> tuple[int, int]:
        before, after = zip(*(part.bonds for part in self.parts))
        return sum(before), sum(after)

    @property
    def size(self) -> int:
        return self.parts[0].size

    def applied(self, operand: Array) -> Array:
        return concat([part.applied(own) for part, own in self._with_rows_of(operand)])

    def weighted(self, table: Array) -> Array:
        return concat([part.weighted(own) for part, own in self._with_rows_of(table)])

    def diagonals(self, table: Array) -> Array:
        return concat([part.diagonals(own) for part, own in self._with_rows_of(table)])

    def _with_rows_of(self, table: Array) -> Iterator[tuple[Blocks, Array]]:
        stretches = spans(part.bonds[0] for part in self.parts)
        return ((part, table[own, ...]) for part, own in zip(self.parts, stretches))

    def changed(self, right: Array) -> "SummedBlocks":
        return SummedBlocks([part.changed(right) for part in self.parts])

    def mirrored(self) -> "SummedBlocks":
        return SummedBlocks([part.mirrored() for part in self.parts])

    def moved(self, place: Place) -> "SummedBlocks":
        return SummedBlocks([part.moved(place) for part in self.parts])


def summed(parts: Sequence[Blocks]) -> Blocks:
    """With dense terms that follow each other as one stack."""
    merged = [parts[0]]
    for part in parts[1:]:
        if isinstance(part, TermBlocks) and isinstance(last := merged[-1], TermBlocks):
            merged[-1] = TermBlocks(concat([last.array, part.array]))
        else:
            merged.append(part)
    return SummedBlocks(merged) if merged[1:] else merged[0]


def is_large(blocks: Blocks) -> bool:
    """Whether no dense change of variables may be applied."""
    parts = blocks.parts if isinstance(blocks, SummedBlocks) else [blocks]
    return any(isinstance(part, LargeBlocks) for part in parts)
