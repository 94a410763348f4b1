"""Random operators that combine every kind of factor with bad scaling and with kernels."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import ttgpu

from ..gauntlet import race

KINDS = ("dense", "dense", "hermitian", "identity", "diagonal", "sparse", "band", "triangle")
KINDS += ("matrix-free", "updated", "laplacian")
SCALINGS = ("", "", "", "rows", "columns", "both", "own", "terms", "similar")
FLAWS = ("", "", "", "shared repeat", "own repeats", "zero column", "zero row", "equal factors")
SPARSE_FORMATS = (sp.csr_array, sp.csc_matrix, sp.coo_array, sp.dia_array)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def normal(rng, shape, dtype):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def in_double(array):
    return np.asarray(array, np.result_type(np.asarray(array), np.float64))


def random_train(rng, shape, dtype, rank):
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    return ttgpu.TensorTrain([normal(rng, size, dtype) for size in zip(ranks, shape, ranks[1:])])


def full(train):
    """In double precision, and without ttgpu."""
    return race.full(list(map(in_double, train.cores)))


@dataclass(frozen=True)
class Drawn:
    terms: list  # as a user gives them
    dense: list  # the same factors as arrays, in double precision

    @property
    def matrix(self):
        return sum(functools.reduce(np.kron, term) for term in self.dense)

    def as_train_matrix(self, dtype) -> "Drawn":
        dense = [[in_double(factor.astype(dtype)) for factor in term] for term in self.dense]
        count, last, cores = len(dense), len(dense[0]) - 1, []
        for j, factors in enumerate(zip(*dense)):
            core = np.zeros((count if j else 1, *factors[0].shape, count if j < last else 1), dtype)
            for i, factor in enumerate(factors):
                core[i * (j > 0), :, :, i * (j < last)] += factor
            cores.append(core)
        dense = dense if last else [[in_double(cores[0][0, :, :, 0])]]  # Their sum is rounded.
        return Drawn(ttgpu.TensorTrainMatrix(cores), dense)


@dataclass(frozen=True)
class Recipe:
    layout: str = "any"  # or "Kronecker sum", or "dominant" for a heavy first term
    scaling: str = ""
    flaw: str = ""
    span: int = 0  # the largest power of two in a scaling

    @classmethod
    def random(cls, rng, is_square: bool, dtype) -> "Recipe":
        layout = pick(rng, "any", "any", "Kronecker sum", "dominant") if is_square else "any"
        span = pick(rng, 3, 7, 14) // (2 if np.finfo(dtype).bits == 32 else 1)
        return cls(layout, pick(rng, *SCALINGS), pick(rng, *FLAWS), span)

    def draw(self, rng, rows, columns, count: int, dtype) -> Drawn:
        units = [(self._powers(rng, n), self._powers(rng, m)) for n, m in zip(rows, columns)]
        flawed, terms = rng.integers(len(rows)), []
        for i in range(count):
            term = []
            for j, shape in enumerate(zip(rows, columns)):
                kind = self._kind(rng, shape, is_own_mode=i % len(rows) == j)
                precision = dtype if rng.random() < 0.75 else np.finfo(dtype).dtype
                factor = _entries(rng, kind, shape, precision)
                if self.layout == "dominant" and not i and kind != "identity":
                    factor += 4 * np.eye(*shape)
                self._spoil(rng, factor, is_flawed_mode=j == flawed)
                factor = self._scaled(rng, factor, *units[j], kind).astype(precision)
                term.append(self._as_given(rng, factor, kind))
            if self.flaw == "equal factors" and i and rng.random() < 0.6:
                own = rng.integers(len(rows))
                term = [term[j] if j == own else terms[0][j] for j in range(len(rows))]
            terms.append(term)
        return Drawn(*([[pair[side] for pair in term] for term in terms] for side in (0, 1)))

    def _powers(self, rng, count):
        return 2.0 ** rng.integers(-self.span, self.span + 1, count)

    def _kind(self, rng, shape, is_own_mode):
        kind = pick(rng, *KINDS)
        if self.layout == "Kronecker sum":
            return kind.replace("identity", "laplacian") if is_own_mode else "identity"
        return "dense" if shape[0] != shape[1] and kind in ("identity", "hermitian") else kind

    def _spoil(self, rng, factor, is_flawed_mode):
        flaw = self.flaw if is_flawed_mode or self.flaw == "own repeats" else ""
        if flaw == "shared repeat" or (flaw == "own repeats" and rng.random() < 0.4):
            factor[:, -1] = factor[:, 0]
        if flaw == "zero column" and factor.shape[1] > 1:
            factor[:, 0] = 0
        if flaw == "zero row" and len(factor) > 1:
            factor[-1] = 0

    def _scaled(self, rng, factor, rows, columns, kind):
        match self.scaling:
            case "rows":
                return rows[:, None] * factor
            case "columns":
                return factor * columns
            case "both":
                return rows[:, None] * factor * columns
            case "similar" if len(rows) == len(columns):
                return columns[:, None] * factor / columns
            case "own" | "terms" if kind != "identity":
                return factor * self._powers(rng, len(columns) if self.scaling == "own" else 1)
        return factor

    def _as_given(self, rng, factor, kind):
        """The factor in the form of its kind, and as an array."""
        (n, m), dense = factor.shape, in_double(factor)
        if kind == "identity" and np.array_equal(factor, np.eye(n)):
            return None, dense
        if kind == "matrix-free":
            products = factor.__matmul__, factor.conj().T.__matmul__
            return LinearOperator((n, m), *products, dtype=factor.dtype), dense
        if kind == "updated" and self.scaling in ("", "terms") and not self.flaw:
            U, V = (normal(rng, (size, 1), factor.dtype) / 2 for size in (n, m))
            update = in_double(U) @ in_double(V).conj().T
            return ttgpu.LowRankUpdate(sp.csr_array(factor), U, V), dense + update
        is_sparse = kind not in ("dense", "hermitian", "triangle") and rng.random() < 0.8
        return pick(rng, *SPARSE_FORMATS)(factor) if is_sparse else factor, dense


def _entries(rng, kind, shape, dtype):
    factor, eye = in_double(normal(rng, shape, dtype)), np.eye(*shape)
    if shape[1] > 25:
        factor /= shape[1] ** 0.5
    match kind:
        case "identity":
            return eye
        case "hermitian":
            return factor @ factor.conj().T if rng.random() < 0.5 else factor + factor.conj().T
        case "diagonal":
            return factor * eye
        case "sparse" | "updated":
            return factor * (rng.random(shape) < max(0.1, 2 / (shape[1] + 2))) + eye
        case "band":
            return np.triu(np.tril(factor, 1), -1)
        case "triangle":
            return np.triu(factor) + eye
        case "laplacian":
            factor = 2 * eye - np.eye(*shape, 1) - np.eye(*shape, -1)
            is_neumann = shape[0] == shape[1] and rng.random() < 0.4
            return factor - eye * factor.sum(axis=1)[:, None] * is_neumann
    return factor


def with_structural_zeros(rng, columns, dtype) -> Drawn:
    """Tall factors as statisticians have them, in terms that leave some coefficients unused."""
    bases = [_basis(rng, m, len(columns)) for m in columns]
    if np.dtype(dtype).kind == "c":
        bases = [basis * np.exp(1j * rng.random(len(basis)))[:, None] for basis in bases]
    grid = np.indices(columns)
    is_used = pick(
        rng, grid.sum(axis=0) < max(columns), grid[0] >= grid[-1], rng.random(columns) < 0.7
    )
    is_used.flat[0] = True
    # One term for each fibre along the last mode. Some are written as a difference of two.
    selections = [
        [*(np.arange(m) == k for m, k in zip(columns, index)), is_used[index]]
        for index in np.ndindex(*columns[:-1])
    ]
    if rng.random() < 0.25:
        selections = [[*leading, -1.0 * ~last] for *leading, last in selections]
        selections.append([np.ones(m) for m in columns])
    terms = [[(b * s).astype(dtype) for b, s in zip(bases, term)] for term in selections]
    dense = [list(map(in_double, term)) for term in terms]
    if rng.random() < 0.3:
        terms = [list(map(sp.csr_array, term)) for term in terms]
    return Drawn(terms, dense)


def _basis(rng, size, modes):
    count = int(rng.integers(2 * size, [0, 400, 90, 22][modes]))
    points = np.linspace(-1, 1, count)
    match pick(rng, "powers", "waves", "hats", "dummies", "random"):
        case "powers":
            return np.vander(points * pick(rng, 1, 1, 30), size, increasing=True)
        case "waves":
            return np.cos(np.outer(np.arccos(points), np.arange(size)))
        case "hats":
            return np.maximum(1 - abs(points[:, None] - np.linspace(-1, 1, size)) * size / 2, 0)
        case "dummies":  # beside an intercept, which is their sum
            dummies = rng.integers(size - 1, size=(count, 1)) == np.arange(size - 1)
            return np.hstack([np.ones((count, 1)), dummies])
    return rng.standard_normal((count, size))
