"""Back substitution in Σᵢ ⊗ⱼ (aᵢⱼ I + bᵢⱼ Tⱼ), with each Tⱼ triangular.

This is Bartels and Stewart's method for any number of modes, made recursive so that nearly all its
work is matrix products. A mode is halved until its diagonal blocks have well-conditioned
eigenvectors, in which a block of the tensor is solved by one division. A small block that is still
nearly defective keeps its triangle, on which Jacobi's iteration ends after finitely many steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Array, concat, is_complex, real, reshape, total
from .._backend.caching import cached_property
from .._backend.dense.contract import multilinear_product, summed_outer
from .._backend.dense.linalg import inverse_or_none
from .._backend.place import Place
from .._backend.scaling import norm
from .._operators.factors import along_each
from .._transforms.preconditioner import Preconditioner
from .._transforms.rank import is_clear
from .inverse import Inverse
from .pencil import Form, Pencil, are_rotations, bases_of, roundoff_of_eigenvalues

Solver: TypeAlias = Callable[[Array], Array]  # of a (batch, n₁, …, n_d) array

_LARGEST_LEAF, _SMALLEST_LEAF = 72, 10
_LOST_DIGITS = 0.3  # the share that the eigenvectors of all modes may cost; refinement regains it


class Triangular(Inverse):
    has_full_row_rank = True

    def __init__(
        self, preconditioner: Preconditioner, pencils: list[Pencil], forms: list[Form]
    ) -> None:
        self.preconditioner, self._place = preconditioner, preconditioner.operator.place
        limit = self._place.eps ** (-_LOST_DIGITS / max(sum(f.triangle.ndim - 1 for f in forms), 1))
        self._lefts, self._rights = bases_of(forms, self._place)
        distinct = {form: _Block(form.triangle, self._place, limit) for form in set(forms)}
        blocks = [distinct[form] for form in forms]
        self._coefficients = np.stack([pencil.coefficients for pencil in pencils], axis=1)
        self.most_passes = 0  # over a block, that Jacobi's iteration takes
        self._roundoff = roundoff_of_eigenvalues(pencils, forms)
        self._pencils = pencils
        if self._is_sylvester_on_host and max(block.size for block in blocks) <= _LARGEST_LEAF:
            self._solve = self._by_lapack(blocks)  # Eigenvectors pay only over many blocks.
        else:
            self._solve = self._solver(blocks)
        self._is_rotated = are_rotations(preconditioner, pencils, forms)

    @cached_property
    def growth(self) -> tuple[float, float]:
        """A rotation leaves noise what it is, so the triangles alone show how it grows."""
        if not self._is_rotated:
            return super().growth
        with np.errstate(all="ignore"):
            solved = self._solve(reshape(self._noise(), 1, *self.preconditioner.operator.rows))
            return (norm(solved, strict=False),) * 2

    @cached_property
    def loss(self) -> float:
        if not self._is_rotated:
            return math.inf
        size = self.preconditioner.operator.typical_value
        return self._place.eps ** (1 - _LOST_DIGITS) * size * self.growth[0]

    def coordinates(self, rows: Array) -> Array:
        return rows

    def preimage(self, coordinates: Array) -> Array:
        with np.errstate(all="ignore"):  # The caller checks what comes of it.
            rotated = reshape(
                along_each(self._lefts, coordinates), -1, *self.preconditioner.operator.rows
            )
            return along_each(self._rights, self._solve(rotated))

    def _solver(self, blocks: Sequence["_Block"]) -> Solver:
        leaves = [block.leaf for block in blocks if block.leaf is not None]
        if len(leaves) == len(blocks):
            is_defective = any(leaf.upper is not None for leaf in leaves)
            if is_defective and self._is_sylvester_on_host:
                return self._by_lapack(blocks)
            return self._by_division(leaves)
        sizes = [block.size * (block.leaf is None) for block in blocks]
        return self._by_halves(blocks, sizes.index(max(sizes)))

    def _by_halves(self, blocks: Sequence["_Block"], mode: int) -> Solver:
        block, before = blocks[mode], (slice(None),) * (mode + 1)
        solve_top, solve_bottom = (
            self._solver((*blocks[:mode], half, *blocks[mode + 1 :])) for half in block.halves
        )
        terms = [term.tolist() for term in self._coefficients if term[mode, 1]]

        def solve(tensor: Array) -> Array:
            top = tensor[(*before, slice(0, block.middle), ...)]
            bottom = solve_bottom(tensor[(*before, slice(block.middle, block.size), ...)])
            if block.coupling is not None:
                coupled = _along(mode, block.coupling, bottom)
                for term in terms:
                    part, scale = coupled, term[mode][1]
                    for j, (a, b) in enumerate(term):
                        if j != mode and b:
                            part = a * part + b * _along(j, blocks[j].matrix, part)
                        elif j != mode:
                            scale *= a
                    top = top - scale * part
            return concat([solve_top(top), bottom], axis=mode + 1)

        return solve

    @property
    def _is_sylvester_on_host(self) -> bool:
        slopes = self._coefficients[:, :, 1]
        return self._place.is_host and slopes.shape[1] == 2 and not slopes.prod(axis=1).any()

    def _by_lapack(self, blocks: Sequence["_Block"]) -> Solver:
        """LAPACK's own back substitution, which takes a tenth of the time of Jacobi's."""
        table = self._coefficients[:, 0, :].T @ self._coefficients[:, 1, :]
        first = table[0, 0] * np.eye(blocks[0].size) + table[1, 0] * blocks[0].matrix
        first, second = map(self._place.put, (first, np.conj(table[0, 1] * blocks[1].matrix)))
        (trsyl,) = scipy.linalg.get_lapack_funcs(("trsyl",), (first,))

        def solve(tensor: Array) -> Array:
            solved = (trsyl(first, second, matrix, tranb="C") for matrix in tensor)
            return np.stack([x / scale for x, scale, _ in solved])

        return solve

    def _by_division(self, leaves: list["_Leaf"]) -> Solver:
        values = summed_outer([p.diagonals(leaf.values) for p, leaf in zip(self._pencils, leaves)])
        is_regular = is_clear(values, self._roundoff)
        self.nullity += int(np.count_nonzero(~is_regular))
        inverse = np.divide(1, values, np.zeros_like(values), where=is_regular)
        place = self._place.as_complex() if np.iscomplexobj(inverse) else self._place
        inverse = place.put(inverse)
        into, out_of = zip(*(leaf.placed(place) for leaf in leaves))
        above = self._off_diagonal(leaves, place)
        depth = sum(len(leaf.values) - 1 for leaf in leaves if above and leaf.upper is not None)
        passes = depth * sum(matrix is not None for product in above for matrix in product)
        self.most_passes = max(self.most_passes, passes)

        def solve(tensor: Array) -> Array:
            rhs = multilinear_product(place.put(tensor), [None, *into])
            solved = inverse * rhs
            for _ in range(depth):
                parts = (multilinear_product(solved, matrices) for matrices in above)
                solved = inverse * (rhs - total(parts))
            solved = multilinear_product(solved, [None, *out_of])
            return solved if is_complex(tensor) else real(solved)

        return solve

    def _off_diagonal(self, leaves: list["_Leaf"], place: Place) -> list[list[Array | None]]:
        """The operator less its diagonal, as Kronecker products, of which none cancels another."""
        products = []
        for term in self._coefficients:
            for mode, leaf in enumerate(leaves):
                if leaf.upper is None or not term[mode, 1]:
                    continue
                matrices, scale = [], term[mode, 1]
                for j, ((a, b), other) in enumerate(zip(term, leaves)):
                    upper = other.upper if j > mode and other.upper is not None else 0
                    is_full = j != mode and b
                    matrices.append(np.diag(a + b * other.values) + b * upper if is_full else None)
                    scale *= 1 if is_full or j == mode else a
                matrices[mode] = scale * leaf.upper
                products.append([None, *(m if m is None else place.put(m) for m in matrices)])
        return products


@dataclass(frozen=True)
class _Leaf:
    """A block as vectors @ (diag(values) + upper) @ inverse. None is the identity, or zero."""

    values: np.ndarray
    vectors: np.ndarray | None = None
    inverse: np.ndarray | None = None
    upper: np.ndarray | None = None

    def placed(self, place: Place) -> list[Array | None]:
        return [m if m is None else place.put(m) for m in (self.inverse, self.vectors)]


class _Block:
    """A diagonal block of one mode's triangle, which is one-dimensional if it is diagonal."""

    def __init__(self, triangle: np.ndarray, place: Place, limit: float) -> None:
        self._triangle, self._place, self._limit = triangle, place, limit
        self.size = len(triangle)

    @cached_property
    def middle(self) -> int:
        middle = self.size // 2
        return middle + bool(self._triangle[middle, middle - 1])  # Keeps a complex pair together.

    @cached_property
    def matrix(self) -> Array:
        triangle = self._triangle
        return self._place.put(triangle.copy() if triangle.ndim == 2 else np.diag(triangle))

    @cached_property
    def halves(self) -> list["_Block"]:
        parts = slice(self.middle), slice(self.middle, None)
        return [_Block(self._triangle[part, part], self._place, self._limit) for part in parts]

    @cached_property
    def coupling(self) -> Array | None:
        corner = self._triangle[: self.middle, self.middle :]
        return self._place.put(corner.copy()) if corner.any() else None

    @cached_property
    def leaf(self) -> _Leaf | None:
        """None if the block must be halved."""
        triangle = self._triangle
        if triangle.ndim == 1:
            return _Leaf(triangle)
        if self.size > _LARGEST_LEAF or self._diagonalised is not None:
            return self._diagonalised
        if self._has_diagonalisable_parts:
            return None
        if not np.diagonal(triangle, -1).any():
            return _Leaf(np.diagonal(triangle), upper=np.triu(triangle, 1))
        triangle, vectors = scipy.linalg.rsf2csf(triangle, np.eye(self.size))
        return _Leaf(np.diagonal(triangle), vectors, vectors.conj().T, np.triu(triangle, 1))

    @cached_property
    def _diagonalised(self) -> _Leaf | None:
        if self.size > _LARGEST_LEAF:
            return None
        values, vectors = np.linalg.eig(self._triangle)
        inverse = inverse_or_none(vectors)
        is_safe = inverse is not None and abs(inverse).max() <= self._limit
        return _Leaf(values, vectors, inverse) if is_safe else None

    @property
    def _has_diagonalisable_parts(self) -> bool:
        return self.size >= 2 * _SMALLEST_LEAF and all(
            half._diagonalised or half._has_diagonalisable_parts for half in self.halves
        )


def _along(mode: int, matrix: Array, tensor: Array) -> Array:
    return multilinear_product(tensor, [*[None] * (mode + 1), matrix])
