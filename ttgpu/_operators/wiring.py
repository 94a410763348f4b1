"""How the factors of one mode join those of the next: term by term, or along a train's bonds.

A table holds a number for each factor of a mode, such as its trace, or for each pair of factors.
The trace of L or of LᴴL is then a sum of products of such numbers, one from each mode. The wiring
says which products occur.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, namespace, permute, quotient, reshape, squared_norm
from .._backend.dense.contract import summed_outer
from .._backend.scaling import exp2, log2
from .._tensors.cores import flattened
from .._tensors.sums import Stack, assembled
from .factors import Factor, Identity

_NOT_BEGUN, _DONE = -1, -2


class Link(NamedTuple):
    """A multiple of a factor, between an index of the bond before its mode and one of the next."""

    left: int
    right: int
    scale: complex
    factor: Factor


class Terms:
    """Factor i of each mode joins factor i of the next."""

    def weights_in_turn(self, tables: list[Array]) -> Iterator[Array]:
        """For each mode, the weight that the other modes give to each entry of its table, up to
        a scale. The caller may update the tables that it has passed."""
        ones = namespace(tables[0]).ones_like(tables[0])
        after = [ones]
        for table in reversed(tables[1:]):
            after.append(_unit(after[-1] * table))
        before = ones
        for j in range(len(tables)):
            yield before * after.pop()
            before = _unit(before * tables[j]) if after else before

    def links(self, modes: list[list[Factor]]) -> list[list[Link]]:
        """A term needs a bond index of its own only between its first and its last factor that is
        no identity. Before those it shares the index "not begun", and after them "done"."""
        links: list[dict[object, Link]] = [{} for _ in modes]
        for i, term in enumerate(zip(*modes)):
            active = [j for j, factor in enumerate(term) if not isinstance(factor, Identity)] or [0]
            first, last = active[0], active[-1]
            states = [_NOT_BEGUN] * (first + 1) + [i] * (last - first) + [_DONE] * len(term)
            for j, factor in enumerate(term):
                scale = math.prod(other.scale for other in term) if j == first else 1.0
                key = i if first <= j <= last else states[j]
                if factor.scale or key not in links[j]:  # A zero must not stand for an identity.
                    links[j][key] = Link(states[j], states[j + 1], scale, factor)
        return [list(mode.values()) for mode in links]

    def chained(self, vectors: list[Array]) -> Stack:
        """The tensor in which a vector stands for each factor."""
        return [rows[:, None, :, None] for rows in vectors]

    def total(self, vectors: list[Array]) -> Array:
        """The same tensor, dense and as a row."""
        return reshape(summed_outer(vectors), 1, -1)

    def root_of_total(self, tables: list[np.ndarray]) -> float:
        """The square root of the whole sum, without overflow on the way."""
        product, exponent = np.ones(1), 0.0
        for j, table in enumerate(tables):
            product = self._advanced(product, table, j)
            size = float(abs(product).max()) or 1.0
            product, exponent = product / size, exponent + log2(size)
        return exp2((log2(abs(product.sum())) + exponent) / 2)

    def _advanced(self, product: np.ndarray, table: np.ndarray, mode: int) -> np.ndarray:
        return product * table


class Bonds(Terms):
    """The factors are the blocks (p, q) of a core, and join the blocks (q, ·) of the next."""

    def __init__(self, ranks: Sequence[int]) -> None:
        self.ranks = tuple(ranks)

    def weights_in_turn(self, tables: list[Array]) -> Iterator[Array]:
        one = namespace(tables[0]).ones_like(reshape(tables[0], -1)[:1])
        after = [one]
        for j in range(len(tables) - 1, 0, -1):
            after.append(_unit(self.by_bonds(tables[j], j) @ after[-1]))
        before = one
        for j, (p, q) in enumerate(zip(self.ranks, self.ranks[1:])):
            weights = before[:, None] * after.pop()
            if tables[j].ndim == 2:
                weights = permute(reshape(weights, p, p, q, q), 0, 2, 1, 3)
            yield reshape(weights, *tables[j].shape)
            before = _unit(before @ self.by_bonds(tables[j], j))

    def links(self, modes: list[list[Factor]]) -> list[list[Link]]:
        return [
            [Link(*divmod(number, rank), block.scale, block) for number, block in enumerate(blocks)]
            for blocks, rank in zip(modes, self.ranks[1:])
        ]

    def chained(self, vectors: list[Array]) -> Stack:
        return [
            permute(reshape(rows, 1, p, q, -1), 0, 1, 3, 2)
            for rows, p, q in zip(vectors, self.ranks, self.ranks[1:])
        ]

    def total(self, vectors: list[Array]) -> Array:
        return flattened(assembled(self.chained(vectors)))

    def by_bonds(self, table: Array, mode: int) -> Array:
        """A table as a matrix from the left bond to the right one, or from pairs to pairs."""
        p, q = self.ranks[mode : mode + 2]
        if table.ndim == 1:
            return reshape(table, p, q)
        rest = math.prod(table.shape[2:])
        paired = permute(reshape(table, p, q, p, q, rest), 0, 2, 1, 3, 4)
        return reshape(paired, p * p, q * q, *table.shape[2:])

    def _advanced(self, product: np.ndarray, table: np.ndarray, mode: int) -> np.ndarray:
        return product @ self.by_bonds(table, mode)


def _unit(weights: Array) -> Array:
    return quotient(weights, squared_norm(weights) ** 0.5)
