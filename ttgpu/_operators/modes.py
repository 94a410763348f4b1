"""The factors of one mode, for all terms."""

import itertools
import math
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
    sparse_diagonal,
    sparse_module,
    sparse_product,
    squares,
    stack,
    to_host,
    total,
)
from .._backend.caching import cached_property
from .._backend.dense.contract import contract, mode_product, unfold
from .._backend.foreign.matrices import as_operator, entries_by_products
from .._backend.low_rank import LowRankUpdate
from .._backend.place import LARGE_SPARSE, Place
from .._backend.random import fixed_noise
from .._backend.scaling import headroom, log_norms, shifted
from .._backend.sparse.gram import dense_gram, sparse_gram
from .distinct import Distinct
from .factors import Diagonal, Factor, Identity, kinds_of

_PROBES = 8
PROBE_ROUNDOFF = 1e3  # times eps, in products with random vectors
_ORTHOGONAL = 16  # times eps: the cosine that the roundoff of orthogonal columns can reach


class Mode:
    """The factors are one dense (terms, rows, columns) array, so that each product is one batched
    call. Or they are a list: all sparse, all dense and perhaps too tall to copy, or all known by
    their products alone. Those run on the host, and their norms and traces are estimated from
    random probes, which steer a solve and enter no residual.
    """

    exact: "Mode | None" = None  # of which this is a rounded copy, and whose Gram blocks it shares

    def __init__(self, factors: list[Matrix] | Array, place: Place | None = None) -> None:
        """Only factors that are known by their products need the `place` of their operands."""
        self.is_stacked = not isinstance(factors, list)
        self.is_free = not self.is_stacked and any(map(_has_no_array, factors))
        # A sparse matrix with an update of low rank has no array either, but can be solved with.
        self.is_opaque = self.is_free and not all(isinstance(a, LowRankUpdate) for a in factors)
        self._held: Any = list(map(as_operator, factors)) if self.is_opaque else factors
        shape = (len(factors), *factors[0].shape) if isinstance(factors, list) else factors.shape
        self.terms, self.rows, self.columns = map(int, shape)
        self.cache: dict[object, Any] = {}
        if place is not None:
            self.place = place

    @cached_property
    def factors(self) -> list[Matrix]:
        return [self._held[i, ...] for i in range(self.terms)] if self.is_stacked else self._held

    @property
    def array(self) -> Array:
        """Dense, and shaped (terms, rows, columns)."""
        return self.dense()._held

    @cached_property
    def side_by_side(self) -> Matrix:
        """[A⁽¹⁾ … A⁽ℓ⁾], sparse if they are."""
        if self.is_sparse:
            return sparse_module(self._held[0]).hstack(self._held, format=self._held[0].format)
        return concat(self.factors, axis=1)

    @cached_property
    def place(self) -> Place:
        return Place.of(self._held if self.is_stacked else self._held[0])

    @property
    def is_sparse(self) -> bool:
        return not self.is_stacked and is_sparse(self._held[0])

    @cached_property
    def is_large(self) -> bool:
        """Whether the factors are sparse, and their size makes it pay to keep them so."""
        is_updated = self.is_free and not self.is_opaque
        return is_updated or (self.is_sparse and self.columns > LARGE_SPARSE)

    @property
    def stays_as_it_is(self) -> bool:
        """Whether no dense change of variables may be applied."""
        return self.is_large or self.is_free

    @cached_property
    def kinds(self) -> list[Factor]:
        """Each factor as the simplest kind that holds it."""
        return kinds_of(self._held, self.place)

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
    def half_width(self) -> int:
        """Of the band in which all A⁽ⁱ⁾ᴴWA⁽ᵏ⁾ lie, for any diagonal W: how far a row reaches.
        With zero, the slices of X along this mode are independent."""
        if self.is_free:
            return self.columns - 1
        if not self.is_sparse:
            if bool(self.place.xp.all(self.factors[0][0, :: max(self.columns - 1, 1)] != 0)):
                return self.columns - 1
            filled = to_host(self.place.xp.any(self.array != 0, axis=0))
            reach = self.columns - 1 - filled.argmax(axis=1) - filled[:, ::-1].argmax(axis=1)
            return int(reach[filled.any(axis=1)].max(initial=0))
        if self.is_diagonal:
            return 0
        pattern = total(abs(to_host(factor)) for factor in self.factors).tocsr()
        starts = pattern.indptr[:-1][np.diff(pattern.indptr) > 0]
        first, last = (each.reduceat(pattern.indices, starts) for each in (np.minimum, np.maximum))
        return int((last - first).max(initial=0))

    @cached_property
    def overlaps(self) -> np.ndarray:
        """For each pair of factors, whether A⁽ⁱ⁾ᴴA⁽ᵏ⁾ is more than its own roundoff."""
        probes, images = self._on_noise
        if (found := _overlap(images)).all() or self.is_free:
            return found | self.is_free
        # Large columns may be orthogonal where small ones are not.
        lengths = to_host(self.squared_column_norms()).real.max(axis=0) ** 0.5
        probes = probes / np.where(lengths > 0, lengths, 1)[:, None]
        return found | _overlap(to_host(self.times(self.place.put(probes[None])))[:, 0])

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
        return Distinct.of(self.factors, self.on_host(), self.place)

    def on_host(self) -> list[Matrix]:
        if self.is_stacked:
            return list(to_host(self._held))
        return self.factors if self.is_free else list(map(to_host, self.factors))

    @property
    def entries(self) -> int:
        """The numbers stored, or as many as a fast transform would touch."""
        if self.is_opaque:
            return self.terms * (size := max(self.rows, self.columns)) * size.bit_length()
        if self.is_free:
            return sum(int(kind.nonzeros) for kind in self.kinds)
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
        held = adjoint(self._held) if self.is_stacked else list(map(adjoint, self._held))
        return Mode(held, self.place)

    @cached_property
    def log_norms(self) -> list[float]:
        if self.is_free:
            return log_norms(list(self._probed), ["A LinearOperator's product"] * self.terms)
        return log_norms(self.factors)

    @cached_property
    def _probed(self) -> np.ndarray:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.columns, _PROBES))
        return np.stack([factor @ signs for factor in self.factors]) / math.sqrt(_PROBES)

    def dense(self) -> "Mode":
        return self if self.is_stacked else self._dense

    @cached_property
    def _dense(self) -> "Mode":
        entries, shape = self.terms * self.rows * self.columns, f"{self.rows} x {self.columns}"
        if self.is_free:
            remedy = "Use method='auto' or 'lsqr', which need only its products"
            self.place.require(3 * entries, f"A dense copy of a {shape} LinearOperator", remedy)
            return Mode(stack([self.place.put(entries_by_products(a)) for a in self.factors]))
        remedy = "Use method='lsqr' without a preconditioner, which keeps them sparse"
        self.place.require(2 * entries, f"A dense copy of the {shape} factors of one mode", remedy)
        dense = Mode(stack([densified(factor) for factor in self.factors]))
        dense.log_norms = self.log_norms
        return dense

    def moved(self, place: Place) -> "Mode":
        if place == self.place:
            return self
        mode = packed([a if self.is_free else place.put(a) for a in self.factors], place)
        mode.log_norms = self.log_norms
        return mode

    def shifted(self, exponents: list[int]) -> "Mode":
        """Each factor times its own power of two, in memory that the user does not hold."""
        mode = self._shifted(exponents)
        mode.log_norms = [size + exponent for size, exponent in zip(self.log_norms, exponents)]
        return mode

    def _shifted(self, exponents: list[int]) -> "Mode":
        pairs = zip(self.factors, exponents)
        if self.is_free:
            return Mode([a * 2.0**k for a, k in pairs], self.place)
        if self.is_sparse or max(map(abs, exponents)) > headroom(self.factors[0]):
            return packed([shifted(a, k) if k else copied(a) for a, k in pairs])
        scales = self.place.put(np.exp2(np.array(exponents, float)))[:, None, None]
        if self.is_stacked:
            return Mode(self._contiguous * scales)
        array = self.place.xp.stack(self.factors)
        array *= scales  # In place: fresh memory costs more than the product.
        return Mode(array)

    def between(self, left: Matrix | None, right: Matrix | None) -> "Mode":
        """left @ A @ right for each factor A. None is the identity, and a vector is diagonal."""
        if left is None and right is None:
            return self
        if self.is_sparse and all(side is None or side.ndim == 1 for side in (left, right)):
            rows, columns = (1 if side is None else to_host(side) for side in (left, right))
            scaled = (to_host(a).multiply(np.reshape(rows, (-1, 1))) for a in self.factors)
            return packed([self.place.put(a.multiply(columns)) for a in scaled])
        if self.is_sparse and left is None and all(self.identity_scales):
            return Mode(self.place.put(np.array(self.identity_scales))[:, None, None] * right)
        factors = self.array
        if right is not None and right.ndim == 1:
            factors = factors * right
        elif right is not None:
            factors = reshape(reshape(factors, -1, self.columns) @ right, self.terms, self.rows, -1)
        if left is not None:
            factors = factors * left[:, None] if left.ndim == 1 else matmul(left, factors)
        return Mode(factors)

    def after(self, rows: Any) -> "Mode":
        """Factors that are not dense, each times a SciPy sparse matrix from the left."""
        if self.is_free:
            left = scipy.sparse.linalg.aslinearoperator(rows)
            return Mode([left @ as_operator(factor) for factor in self.factors], self.place)
        return packed([self.place.put(rows @ to_host(factor)) for factor in self.factors])

    def some_rows(self, rows: slice) -> "Mode":
        if self.is_free:
            return self.after(scipy.sparse.eye_array(self.rows, dtype=np.int8, format="csr")[rows])
        return Mode([factor[rows, :] for factor in self.factors])

    def groups(self, size: int) -> list["Mode"]:
        """Of so many terms each."""
        if (key := ("groups", size)) not in self.cache:
            self.cache[key] = [Mode(self.array[own, ...]) for own in blocks(self.terms, size)]
        return self.cache[key]

    def traces(self) -> Array:
        """tr(A⁽ⁱ⁾ᴴA⁽ᵏ⁾) for all pairs of terms."""
        if self.is_free:
            vectors = self._probed.reshape(self.terms, -1)
            return self.place.put(vectors.conj() @ vectors.T)
        if self.is_large:
            return reshape(self.place.xp.sum(self.column_products(), axis=1), self.terms, -1)
        vectors = reshape(self.array, self.terms, -1)
        return conj(vectors) @ vectors.mT

    def diagonals(self) -> Array:
        """Of its factors, which are square: (terms, columns)."""
        if self.is_sparse:
            return stack([factor.diagonal() for factor in self.factors])
        return self.place.xp.linalg.diagonal(self.array)

    def means(self) -> Array:
        """The mean of the diagonal of each factor."""
        return self.place.xp.mean(self.diagonals(), axis=1)

    def column_products(self) -> Array:
        """The diagonals of the blocks A⁽ⁱ⁾ᴴA⁽ᵏ⁾: (terms², columns)."""
        if self.is_free:
            return reshape(self.traces(), -1, 1) * self.place.ones(self.columns) / self.columns
        if not self.is_large:
            columns = contiguous(permute(self.array, 2, 0, 1))  # for BLAS
            return reshape(matmul(conj(columns), columns.mT), self.columns, -1).mT
        ones = self.place.ones(self.rows)
        return stack([conj(a).multiply(b).T @ ones for a in self.factors for b in self.factors])

    def squared_column_norms(self) -> Array:
        """The squared norm of each column of each factor: (terms, columns)."""
        if self.is_sparse:
            return self.place.put(np.stack([_squared(a).sum(axis=0) for a in self.factors]))
        return self.place.xp.vecdot(self.array, self.array, axis=-2)

    def filled_columns(self) -> np.ndarray:
        """Whether each column of each factor has an entry that is not zero, on the host."""
        if self.is_sparse:
            return np.stack([np.ravel((to_host(a) != 0).sum(axis=0)) > 0 for a in self.factors])
        return to_host(self.place.xp.any(self.array != 0, axis=1))

    def squared(self) -> "Mode":
        """With the squared modulus of each entry."""
        if self.is_sparse:
            return packed([self.place.put(_squared(factor)) for factor in self.factors])
        return Mode(self.place.put(squares(self.array)))

    def pattern(self) -> "Mode":
        """With a one for each entry that is not zero."""
        if self.is_sparse:
            return packed([self.place.put(to_host(factor) != 0) for factor in self.factors])
        return Mode(self.place.put(self.array != 0))

    def times(self, fibres: Array) -> Array:
        """Each factor applied to the middle index of (a, columns, b): (terms, a, rows, b)."""
        if self.is_free:
            return stack([kind.along(fibres) for kind in self.kinds])
        if not self.is_stacked:
            return stack([mode_product(factor, fibres) for factor in self.factors])
        if self.place.is_cuda:  # One strided product, and a view of it.
            product = matmul(reshape(self._contiguous, -1, self.columns), fibres)
            return permute(reshape(product, fibres.shape[0], self.terms, self.rows, -1), 1, 0, 2, 3)
        if fibres.shape[2] >= 8 or fibres.shape[0] == 1:
            return self._contiguous[:, None, :, :] @ fibres
        return contract("tnm,amb->tanb", self._held, fibres)

    def rotate(self, operand: Array) -> Array:
        """(1 or terms, columns, rest) to (terms, rest, rows): the mode's index moves last."""
        if self.is_stacked:
            return matmul(operand.mT, reshape(self._above_each_other, self.terms, self.columns, -1))
        parts = [operand[i % operand.shape[0], ...] for i in range(self.terms)]
        if self.is_free:
            return stack([k.along(p[None, ...])[0, ...].mT for k, p in zip(self.kinds, parts)])
        return stack([matmul(factor, part).mT for factor, part in zip(self.factors, parts)])

    def rotate_and_sum(self, operand: Array) -> Array:
        if not self.is_stacked or operand.shape[0] != self.terms:
            return self.place.xp.sum(self.rotate(operand), axis=0)
        return reshape(operand, self.terms * self.columns, -1).mT @ self._above_each_other

    @cached_property
    def joined_gram(self) -> Array:
        """Of the factors side by side, and dense."""
        if self.exact is not None:
            return self.place.put(self.exact.joined_gram)
        return dense_gram(self.side_by_side if not self.is_stacked else unfold(self._held))

    def gram(self, other: "Mode | None" = None) -> "Mode":
        """The blocks A⁽ⁱ⁾ᴴB⁽ᵏ⁾ with the factors B of another mode, or its own. i is the slower."""
        other = other or self
        if self.is_sparse and other.is_sparse and self.is_diagonal and other.is_diagonal:
            pairs = itertools.product(self.kinds, other.kinds)
            own = (np.conj(a.scale * a.diagonal) * (b.scale * b.diagonal) for a, b in pairs)
            return packed([self.place.put(sparse_diagonal(each)) for each in own])
        if not (self.is_stacked and other.is_stacked):
            lefts, rights = self.factors, other.factors
            if self.is_free or other.is_free:
                lefts, rights = (list(map(as_operator, own)) for own in (lefts, rights))
            return packed([_block(a, b) for a in lefts for b in rights], self.place)
        m = self.columns
        blocks = (
            self.joined_gram if other is self else adjoint(unfold(self._held)) @ unfold(other._held)
        )
        return Mode(reshape(permute(reshape(blocks, self.terms, m, -1, m), 0, 2, 1, 3), -1, m, m))

    @cached_property
    def _contiguous(self) -> Array:
        return contiguous(self._held)

    @cached_property
    def _above_each_other(self) -> Array:
        return reshape(self._held.mT, -1, self.rows)


def packed(factors: list[Matrix], place: Place | None = None) -> Mode:
    """Factors that are the solver's own, in the fastest form for their kind."""
    is_dense = not (is_sparse(factors[0]) or any(map(_has_no_array, factors)))
    return Mode(stack(factors) if is_dense else factors, place)


def _block(a: Matrix, b: Matrix) -> Matrix:
    return sparse_gram(a) if a is b and is_sparse(a) else sparse_product(adjoint(a), b)


def _overlap(images: np.ndarray) -> np.ndarray:
    """Of each pair of stacks of columns, shaped (terms, rows, probes)."""
    terms, rows, probes = images.shape
    columns = images.mT.reshape(-1, rows)
    products = abs(columns.conj() @ columns.T)
    lengths = products.diagonal() ** 0.5
    are_clear = products > _ORTHOGONAL * np.finfo(images.dtype).eps * np.outer(lengths, lengths)
    return are_clear.reshape(terms, probes, terms, probes).any(axis=(1, 3))


def _has_no_array(factor: Matrix) -> bool:
    return hasattr(factor, "matvec")


def _squared(sparse: Matrix) -> Any:
    return abs(scipy.sparse.csr_array(to_host(sparse))).power(2)


def span_of(images: np.ndarray, slack: float) -> int:
    """The number of independent ones among some matrices, from their images."""
    rows = images.reshape(len(images), -1)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    values = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1), compute_uv=False)
    return int(np.count_nonzero(values > slack))
