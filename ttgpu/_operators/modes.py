"""The factors of one mode, for all terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from .._backend.arrays import (
    Array,
    Matrix,
    acts_as_hermitian,
    adjoint,
    blocks,
    concat,
    conj,
    contiguous,
    copied,
    densified,
    is_sparse,
    matmul,
    permute,
    reshape,
    sparse_module,
    sparse_product,
    squares,
    stack,
    to_host,
)
from .._backend.caching import cached_property
from .._backend.dense.contract import contract, mode_product, unfold
from .._backend.dense.linalg import trace
from .._backend.place import LARGE_SPARSE, Place
from .._backend.random import fixed_noise
from .._backend.scaling import headroom, log_norms, shifted
from .distinct import Distinct
from .factors import Diagonal, Factor, Identity, factor_of

_BLOCK_ENTRIES = 2**19  # for a CPU's cache
_BLOCK_ENTRIES_ON_GPU = 2**24  # for few launches
PROBE_ROUNDOFF = 1e3  # times eps, in products with random vectors


class Mode:
    """Factors kept as they came: all sparse, or all dense and perhaps too tall to copy."""

    is_free = False  # of any array that holds the entries
    is_opaque = False  # known by nothing but its products

    def __init__(self, factors: list[Matrix]) -> None:
        self.factors = factors
        self.terms = len(factors)
        self.rows, self.columns = map(int, factors[0].shape)

    @cached_property
    def place(self) -> Place:
        return Place.of(self.factors[0])

    @property
    def is_sparse(self) -> bool:
        return is_sparse(self.factors[0])

    @cached_property
    def is_large(self) -> bool:
        """Whether the factors are sparse, and their size makes it pay to keep them so."""
        return self.is_sparse and self.columns > LARGE_SPARSE

    @property
    def stays_as_it_is(self) -> bool:
        """Whether no dense change of variables may be applied."""
        return self.is_large or self.is_free

    @cached_property
    def kinds(self) -> list[Factor]:
        """Each factor as the simplest kind that holds it."""
        if not self.is_sparse:
            return self._dense_kinds(stack([self._summary(a) for a in self.factors]))
        return [
            factor_of(factor, self.place, int(np.count_nonzero(a.data)), a.diagonal())
            for factor, a in zip(self.factors, map(to_host, self.factors))
        ]

    def _summary(self, factors: Array) -> Array:
        """The count of entries that are not zero in each row, then the diagonal: one read."""
        xp = self.place.xp
        counts = xp.sum(xp.astype(factors != 0, factors.dtype), axis=-1)
        return concat([counts, xp.linalg.diagonal(factors)], axis=-1)

    def _dense_kinds(self, summaries: Array) -> list[Factor]:
        on_host = to_host(summaries)
        counts, diagonals = on_host[:, : self.rows].real.sum(1, float), on_host[:, self.rows :]
        are_plain = (counts == self.rows) & (diagonals == diagonals[:, :1]).all(axis=1)
        are_plain &= (diagonals[:, 0] != 0) & (self.rows == self.columns)
        # A long chain has thousands of identities, and equal ones share an object.
        keys = [
            (scale,) if is_plain else i
            for i, (is_plain, scale) in enumerate(zip(are_plain.tolist(), diagonals[:, 0].tolist()))
        ]
        found = {
            key: factor_of(self.factors[i], self.place, counts[i].item(), diagonals[i])
            for key, i in dict(zip(keys, range(self.terms))).items()
        }
        return [found[key] for key in keys]

    @property
    def identity_scales(self) -> list[complex]:
        """For each factor c, if it is c times the identity, and otherwise zero."""
        return [kind.scale * isinstance(kind, Identity) for kind in self.kinds]

    @property
    def has_identity(self) -> bool:
        return any(self.identity_scales)

    @property
    def is_diagonal(self) -> bool:
        return all(isinstance(kind, Diagonal) for kind in self.kinds)

    @property
    def has_zero_row(self) -> bool:
        """In all its factors, which are square. Their diagonals mostly show that there is none."""
        if self.is_free or np.any([kind.diagonal != 0 for kind in self.kinds], axis=0).all():
            return False
        entries = (kind.entries() for kind in self.kinds)
        filled = np.concatenate([rows[values != 0] for values, rows, _ in entries])
        return len(np.unique(filled)) < self.rows

    @cached_property
    def span(self) -> int:
        """The number of matrices that all the factors are combinations of. Two make a pencil."""
        return span_of(self._on_noise[1], PROBE_ROUNDOFF * self.place.eps)

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether each of its factors, which are square, is."""
        return acts_as_hermitian(*self._on_noise, PROBE_ROUNDOFF)

    @cached_property
    def signature(self) -> frozenset[float]:
        """Equal for modes that have the same square factors, up to their scales."""
        probes, images = self._on_noise
        sizes = np.maximum(np.linalg.norm(images, axis=(1, 2)), np.finfo(images.dtype).tiny)
        return frozenset(np.round(abs(np.sum(probes * images, axis=(1, 2))) / sizes, 4).tolist())

    @cached_property
    def _on_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Three random columns, and their images under each factor, on the host."""
        probes = fixed_noise(self.place.host(), self.columns, 3)
        return probes, to_host(self.times(self.place.put(probes[None])))[:, 0]

    @cached_property
    def distinct(self) -> Distinct:
        """The factors as multiples of a few matrices."""
        return Distinct.of(self.factors, self.place)

    @property
    def entries(self) -> int:
        """The numbers stored."""
        if self.is_sparse:
            return sum(a.nnz if is_sparse(a) else self.rows * self.columns for a in self.factors)
        return self.terms * self.rows * self.columns

    @property
    def gram_entries(self) -> float:
        """A bound on the numbers that `gram` would store."""
        if not self.is_large:
            return (self.terms * self.columns) ** 2
        filled = sum(np.diff(to_host(factor).tocsr().indptr) for factor in self.factors)
        return min(float(np.sum(np.square(filled, dtype=float))), (self.terms * self.columns) ** 2)

    @cached_property
    def H(self) -> "Mode":
        return Mode([adjoint(factor) for factor in self.factors])

    @cached_property
    def log_norms(self) -> list[float]:
        return log_norms(self.factors)

    def dense(self) -> "DenseMode":
        return self._dense

    @cached_property
    def _dense(self) -> "DenseMode":
        self.place.require(
            2 * self.terms * self.rows * self.columns,
            f"A dense copy of the {self.rows} x {self.columns} factors of one mode",
            "Use method='lsqr' without a preconditioner, which keeps them sparse",
        )
        dense = DenseMode(stack([densified(factor) for factor in self.factors]))
        dense.log_norms = self.log_norms
        return dense

    def moved(self, place: Place) -> "Mode":
        if place == self.place:
            return self
        mode = packed([place.put(factor) for factor in self.factors])
        mode.log_norms = self.log_norms
        return mode

    def in_basis(self, upper: Array) -> "DenseMode":
        """The factors that stand side by side in the R of this mode. Their norms are the same."""
        reduced = DenseMode(permute(reshape(upper, upper.shape[0], self.terms, -1), 1, 0, 2))
        reduced.log_norms = self.log_norms
        return reduced

    def shifted(self, exponents: list[int]) -> "Mode":
        """Each factor times its own power of two, in memory that the user does not hold."""
        mode = self._shifted(exponents)
        mode.log_norms = [size + exponent for size, exponent in zip(self.log_norms, exponents)]
        return mode

    def _shifted(self, exponents: list[int]) -> "Mode":
        if self.is_sparse or max(map(abs, exponents)) > headroom(self.factors[0]):
            return packed(
                [shifted(a, k) if k else copied(a) for a, k in zip(self.factors, exponents)]
            )
        return DenseMode(self._scaled_stack(self.place.put(np.exp2(np.array(exponents, float)))))

    def _scaled_stack(self, scales: Array) -> Array:
        array = self.place.xp.stack(self.factors)
        array *= scales[:, None, None]  # In place: fresh memory costs more than the product.
        return array

    def between(self, left: Matrix | None, right: Matrix | None) -> "Mode":
        """left @ A @ right for each factor A. None is the identity, and a vector is diagonal."""
        if left is None and right is None:
            return self
        if self.is_sparse and all(side is None or side.ndim == 1 for side in (left, right)):
            rows, columns = (1 if side is None else to_host(side) for side in (left, right))
            scaled = (to_host(a).multiply(np.reshape(rows, (-1, 1))) for a in self.factors)
            return packed([self.place.put(a.multiply(columns)) for a in scaled])
        factors = self.dense().array
        if right is not None and right.ndim == 1:
            factors = factors * right
        elif right is not None:
            factors = reshape(reshape(factors, -1, self.columns) @ right, self.terms, self.rows, -1)
        if left is not None:
            factors = factors * left[:, None] if left.ndim == 1 else matmul(left, factors)
        return DenseMode(factors)

    def after(self, rows: Any) -> "Mode":
        """Sparse factors, each times a SciPy sparse matrix from the left."""
        return packed([self.place.put(rows @ to_host(factor)) for factor in self.factors])

    def part(self, terms: slice, rows: slice) -> "Mode":
        return Mode([factor[rows, :] for factor in self.factors[terms]])

    def traces(self) -> Array:
        """tr(A⁽ⁱ⁾ᴴA⁽ᵏ⁾) for all pairs of terms."""
        if self.is_large:
            return reshape(self.place.xp.sum(self.column_products(), axis=1), self.terms, -1)
        vectors = reshape(self.dense().array, self.terms, -1)
        return conj(vectors) @ vectors.mT

    def means(self) -> Array:
        """The mean of the diagonal of each factor."""
        if self.is_large:
            return self.place.xp.mean(stack([a.diagonal() for a in self.factors]), axis=1)
        return trace(self.dense().array) / self.rows

    def column_products(self) -> Array:
        """The diagonals of the blocks A⁽ⁱ⁾ᴴA⁽ᵏ⁾: (terms², columns)."""
        if not self.is_large:
            columns = contiguous(permute(self.dense().array, 2, 0, 1))  # for BLAS
            return reshape(matmul(conj(columns), columns.mT), self.columns, -1).mT
        ones = self.place.ones(self.rows)
        return stack([conj(a).multiply(b).T @ ones for a in self.factors for b in self.factors])

    def squared_column_norms(self) -> Array:
        """The squared norm of each column of each factor: (terms, columns)."""
        if self.is_sparse:
            return self.place.put(np.stack([_squared(a).sum(axis=0) for a in self.factors]))
        return self.place.xp.vecdot(self.dense().array, self.dense().array, axis=-2)

    def filled_columns(self) -> np.ndarray:
        """Whether each column of each factor has an entry that is not zero, on the host."""
        if self.is_sparse:
            return np.stack([np.ravel((to_host(a) != 0).sum(axis=0)) > 0 for a in self.factors])
        return to_host(self.place.xp.any(self.dense().array != 0, axis=1))

    def squared(self) -> "Mode":
        """With the squared modulus of each entry."""
        if self.is_sparse:
            return packed([self.place.put(_squared(factor)) for factor in self.factors])
        return DenseMode(self.place.put(squares(self.dense().array)))

    def pattern(self) -> "Mode":
        """With a one for each entry that is not zero."""
        if self.is_sparse:
            return packed([self.place.put(to_host(factor) != 0) for factor in self.factors])
        return DenseMode(self.place.put(self.dense().array != 0))

    def times(self, fibres: Array) -> Array:
        """Each factor applied to the middle index of (a, columns, b): (terms, a, rows, b)."""
        return stack([mode_product(factor, fibres) for factor in self.factors])

    def rotate(self, operand: Array) -> Array:
        """(1 or terms, columns, rest) to (terms, rest, rows): the mode's index moves last."""
        parts = [operand[i % operand.shape[0], ...] for i in range(self.terms)]
        return stack([matmul(factor, part).mT for factor, part in zip(self.factors, parts)])

    def rotate_and_sum(self, operand: Array) -> Array:
        return self.place.xp.sum(self.rotate(operand), axis=0)

    def gram(self) -> "Mode":
        """The blocks A⁽ⁱ⁾ᴴA⁽ᵏ⁾, with i the slower index."""
        return packed([sparse_product(a, b) for a in self.H.factors for b in self.factors])

    @property
    def block_rows(self) -> int:
        width = self.terms * self.columns
        entries = _BLOCK_ENTRIES_ON_GPU if self.place.is_gpu else _BLOCK_ENTRIES
        return max(entries // width, 4 * width)

    def row_slices(self, step: int) -> list[slice]:
        return blocks(self.rows, step)

    def row_blocks(self, step: int) -> Iterator[tuple[slice, Matrix]]:
        """[A⁽¹⁾ … A⁽ℓ⁾], `step` rows at a time. Sparse factors give sparse blocks."""
        for rows in self.row_slices(step):
            if step >= self.rows and (self.is_sparse or step <= self.block_rows):
                yield rows, self._side_by_side
            elif self.is_sparse:
                yield rows, self._by_rows[rows]
            else:
                yield rows, concat([factor[rows, :] for factor in self.factors], axis=1)

    @cached_property
    def _side_by_side(self) -> Matrix:
        if self.is_sparse:
            return sparse_module(self.factors[0]).hstack(
                self.factors, format=self.factors[0].format
            )
        return concat(self.factors, axis=1)

    @cached_property
    def _by_rows(self) -> Matrix:
        return self._side_by_side.tocsr()


class DenseMode(Mode):
    """Factors in one (terms, rows, columns) array, so that each product is one batched call."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self.terms, self.rows, self.columns = map(int, array.shape)

    @cached_property
    def factors(self) -> list[Matrix]:
        return [self.array[i, ...] for i in range(self.terms)]

    @cached_property
    def H(self) -> "DenseMode":
        return DenseMode(adjoint(self.array))

    @cached_property
    def kinds(self) -> list[Factor]:
        return self._dense_kinds(self._summary(self.array))

    def dense(self) -> "DenseMode":
        return self

    def _scaled_stack(self, scales: Array) -> Array:
        return self._contiguous * scales[:, None, None]

    def part(self, terms: slice, rows: slice) -> "DenseMode":
        return DenseMode(self.array[terms, rows, :])

    def times(self, fibres: Array) -> Array:
        if self.place.is_cuda:  # One strided product, and a view of it.
            product = matmul(reshape(self._contiguous, -1, self.columns), fibres)
            return permute(reshape(product, fibres.shape[0], self.terms, self.rows, -1), 1, 0, 2, 3)
        if fibres.shape[2] >= 8:
            return self._contiguous[:, None, :, :] @ fibres
        return contract("tnm,amb->tanb", self.array, fibres)

    def rotate(self, operand: Array) -> Array:
        return matmul(operand.mT, reshape(self._above_each_other, self.terms, self.columns, -1))

    def rotate_and_sum(self, operand: Array) -> Array:
        if operand.shape[0] != self.terms:
            return super().rotate_and_sum(operand)
        return reshape(operand, self.terms * self.columns, -1).mT @ self._above_each_other

    def gram(self) -> "DenseMode":
        beside, m = unfold(self.array), self.columns
        blocks = permute(
            reshape(adjoint(beside) @ beside, self.terms, m, self.terms, m), 0, 2, 1, 3
        )
        return DenseMode(reshape(blocks, -1, m, m))

    @cached_property
    def _contiguous(self) -> Array:
        return contiguous(self.array)

    @cached_property
    def _above_each_other(self) -> Array:
        return reshape(self.array.mT, -1, self.rows)


def packed(factors: list[Matrix]) -> Mode:
    """Factors that are the solver's own, in the fastest form for their kind."""
    return Mode(factors) if is_sparse(factors[0]) else DenseMode(stack(factors))


def _squared(sparse: Matrix) -> Any:
    return abs(scipy.sparse.csr_array(to_host(sparse))).power(2)


def span_of(images: np.ndarray, slack: float) -> int:
    """The number of independent ones among some matrices, from their images."""
    rows = images.reshape(len(images), -1)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    values = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1), compute_uv=False)
    return int(np.count_nonzero(values > slack))
