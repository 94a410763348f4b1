"""The factors of one mode as combinations of two matrices, brought to triangular form.

Two terms always are such combinations, and so is a Kronecker sum, with or without mass matrices.
Other factors are replaced by their nearest combinations. All of this runs on the host, in double
precision, since no array library but SciPy has a Schur form.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import is_hermitian, to_host
from .._backend.caching import cached_property
from .._backend.forecast import seconds
from .._backend.place import HOST, Place
from .._backend.threads import parallel_map, threads_for
from .._operators.factors import Factor, basis_as_factor
from .._operators.modes import Mode
from .._operators.operator import Operator
from .._transforms.preconditioner import Preconditioner

_BY_EIGENVECTORS, _BY_SCHUR = 4, 18  # multiplications, times the cube of the size
_ROUNDOFF = 64  # times eps: what a factor may have outside its pencil, and still count as inside
ROUNDOFF_OF_FORMS = 100  # times eps, that the eigenvectors may leave of a factor
_SKEW = 1e3  # times eps: factors may be products, which are Hermitian only in exact arithmetic
_NEARLY_PARALLEL = 0.999  # a cosine
_EIGENVALUE_ERROR = 2.0**-54  # of a typical one, relative to the largest there may be
_MIXTURES = (1.0, -0.618)  # No integer pencil is singular at the second.


@dataclass(frozen=True, eq=False)
class Form:
    """left @ base @ right is the identity, and left @ other @ right is `triangle`."""

    left: np.ndarray
    right: np.ndarray
    triangle: np.ndarray  # Only its diagonal if that is all. A real one may have 2 x 2 blocks.
    is_unitary: bool = False

    def triangular(self) -> "Form":
        """Complex in place of 2 x 2 blocks."""
        if self.triangle.ndim == 1 or not np.diagonal(self.triangle, -1).any():
            return self
        triangle, turn = scipy.linalg.rsf2csf(self.triangle, np.eye(len(self.triangle)))
        return Form(turn.conj().T @ self.left, self.right @ turn, triangle, self.is_unitary)


@dataclass(frozen=True, eq=False)
class Pencil:
    """factors[i] ≈ coefficients[i, 0] * base + coefficients[i, 1] * other."""

    base: np.ndarray
    other: np.ndarray
    coefficients: np.ndarray
    factors: np.ndarray | None  # themselves, unless they are those combinations

    def diagonals(self, values: np.ndarray) -> np.ndarray:
        """Of the factors, where `other` has these and `base` has ones: (terms, size)."""
        return self.coefficients[:, :1] + self.coefficients[:, 1:] * values

    def in_form(self, form: Form) -> np.ndarray:
        """The same in the bases of a diagonal form. Outside a pencil they are still definite
        wherever L is."""
        if self.factors is None:
            return self.diagonals(form.triangle)
        return np.sum(form.left.T * (self.factors @ form.right), axis=1)

    @cached_property
    def is_definite(self) -> bool:
        """Whether it is Hermitian with a definite base, so that its form is diagonal."""
        are_hermitian = is_hermitian(self.base, _SKEW) and is_hermitian(self.other, _SKEW)
        return are_hermitian and _is_definite(self.base)

    def shares_form_with(self, pencil: "Pencil") -> bool:
        return np.array_equal(self.base, pencil.base) and np.array_equal(self.other, pencil.other)

    def eigenvalues(self) -> np.ndarray:
        with threads_for(10 * len(self.base) ** 3):
            other = (
                self.other if _is_identity(self.base) else np.linalg.solve(self.base, self.other)
            )
            return (np.linalg.eigvalsh if is_hermitian(other, _SKEW) else np.linalg.eigvals)(other)

    def form(self) -> Form:
        with threads_for(25 * len(self.base) ** 3):
            return self._form()

    def _form(self) -> Form:
        base, other = self.base, self.other
        if _is_identity(base):
            if self.is_definite:
                triangle, right = np.linalg.eigh(other)
            else:
                triangle, right = scipy.linalg.schur(other, check_finite=False)
            return Form(right.conj().T, right, triangle, is_unitary=True)
        if self.is_definite and _is_diagonal(base):
            scales = base.diagonal().real[:, None] ** -0.5
            values, right = np.linalg.eigh(other * scales * scales.T)
            return Form((right := right * scales).conj().T, right, values)
        if self.is_definite:
            values, right = scipy.linalg.eigh(other, base, check_finite=False)
            return Form(right.conj().T, right, values)
        inverse = np.linalg.inv(base)
        triangle, right = scipy.linalg.schur(inverse @ other, check_finite=False)
        return Form(right.conj().T @ inverse, right, triangle)


def pencils_of(operator: Operator, modes: Iterable[int] | None = None) -> list[Pencil] | None:
    """Of these modes, or of all. None if one is singular."""
    logs = np.maximum([mode.log_norms for mode in operator.modes], -1e4)
    pencils = []
    for j in range(len(logs)) if modes is None else modes:
        others = logs.sum(axis=0) - logs[j]
        if (pencil := pencil_of(operator.modes[j], np.exp2(others - others.max()))) is None:
            return None
        pencils.append(pencil)
    return pencils


def pencil_of(mode: Mode, weights: np.ndarray) -> Pencil | None:
    factors = to_host(mode.array)
    wide = factors.astype(np.result_type(factors, np.float64), copy=False)
    with threads_for(mode.rows**3):
        return _nearest_pencil(wide, weights, mode.place.eps)


def form_seconds(place: Place, size: int, by_eigenvectors: bool) -> float:
    """Small matrices are far from the speed of a product."""
    cubes = (_BY_EIGENVECTORS if by_eigenvectors else _BY_SCHUR) * (size + 300) * size**2
    return seconds(place.host(), multiplications=cubes)


def forms_of(pencils: list[Pencil], known: dict[Pencil, Form] | None = None) -> list[Form]:
    """Equal pencils share one. So do those that are `known`, which then give way to these."""
    forms = dict(known or {})
    firsts = [
        next(filter(pencil.shares_form_with, [*forms, *pencils]), pencil) for pencil in pencils
    ]
    new = [pencil for pencil in dict.fromkeys(firsts) if pencil not in forms]
    work = sum(form_seconds(HOST, len(pencil.base), by_eigenvectors=True) for pencil in new)
    forms |= dict(zip(new, parallel_map(Pencil.form, new, work)))  # At least that long.
    if known is not None:
        known.clear()
        known.update({pencil: forms[pencil] for pencil in firsts})
    return [forms[pencil] for pencil in firsts]


def bases_of(forms: list[Form], place: Place) -> tuple[list[Factor], list[Factor]]:
    """The left ones and the right ones."""
    placed = {
        f: (basis_as_factor(f.left, place), basis_as_factor(f.right, place)) for f in set(forms)
    }
    return [placed[form][0] for form in forms], [placed[form][1] for form in forms]


def are_rotations(preconditioner: Preconditioner, pencils: list[Pencil], forms: list[Form]) -> bool:
    """Whether the forms are L itself in orthonormal bases, and so have its singular values."""
    is_exact = all(pencil.factors is None for pencil in pencils)
    return is_exact and preconditioner.is_trivial and all(form.is_unitary for form in forms)


def roundoff_of_eigenvalues(pencils: list[Pencil], forms: list[Form]) -> float:
    sizes = [abs(p.coefficients) @ [1, abs(f.triangle).max()] for p, f in zip(pencils, forms)]
    return _EIGENVALUE_ERROR * np.prod(sizes, axis=0).sum()


def _nearest_pencil(factors: np.ndarray, weights: np.ndarray, eps: float) -> Pencil | None:
    """The pencil of the two factors that weigh most. None if all its members are singular."""
    vectors = factors.reshape(len(factors), -1)
    sizes = np.sqrt(np.vecdot(vectors, vectors).real)
    members: list[np.ndarray] = []
    rest, left_over = vectors.copy(), sizes
    while len(members) < 2 and np.any(is_new := left_over > _ROUNDOFF * eps * sizes):
        chosen = np.argmax(np.where(is_new, weights * left_over, -1))
        members.append(_canonical(factors[chosen]))
        direction = rest[chosen] / left_over[chosen]
        length = np.vdot(direction, direction)  # In a long sum, it is one only to several eps.
        for row, part in zip(rest, np.vecdot(direction, rest) / length):
            row -= part * direction
        rest[chosen] = 0
        left_over = np.sqrt(np.vecdot(rest, rest).real)
    is_exact = np.all(left_over <= _ROUNDOFF * eps * sizes)
    identities = (
        [] if is_exact else [np.eye(len(a), dtype=a.dtype) for a in factors if _is_identity(a)]
    )
    base = _best_conditioned(identities or members, eps)
    if base is None:
        return None
    farthest = min(members, key=lambda member: abs(_cosine(base, member)))
    other = farthest * (len(members) - 1)
    if identities:  # Then the other member is free to stand for all the rest.
        signs = np.where(np.trace(factors, axis1=1, axis2=2).real < 0, -1, 1)
        mixed = np.tensordot(weights * signs, factors, 1)
        other = farthest if _is_identity(mixed) or not mixed.any() else _canonical(mixed)
    if len(members) == 2 and abs(cosine := _cosine(base, other)) > _NEARLY_PARALLEL:
        other = _canonical(other - base * (cosine * np.linalg.norm(other) / np.linalg.norm(base)))
    span = np.stack([base.ravel(), other.ravel()])
    coefficients = vectors @ span.conj().T @ _inverse_gram(span)
    coefficients[abs(coefficients) * np.linalg.norm(span, axis=1) <= 2.0**-48 * sizes[:, None]] = 0
    return Pencil(base, other, coefficients, None if is_exact else factors)


def _inverse_gram(span: np.ndarray) -> np.ndarray:
    """The second row may be zero."""
    gram = span @ span.conj().T
    return np.linalg.inv(gram + np.diag([0, gram[1, 1] == 0]))


def _cosine(a: np.ndarray, b: np.ndarray) -> complex:
    return np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b))


def _canonical(matrix: np.ndarray) -> np.ndarray:
    """With no negative trace, and scaled exactly to the size of the identity."""
    if _is_identity(matrix):
        return np.eye(len(matrix), dtype=matrix.dtype)
    total, size = np.trace(matrix), np.linalg.norm(matrix) / np.sqrt(len(matrix))
    return matrix / (2.0 ** np.round(np.log2(size)) * (total / abs(total) if total else 1))


def _best_conditioned(members: list[np.ndarray], eps: float) -> np.ndarray | None:
    """The identity, or else a definite member, which keeps the pencil Hermitian, or else any."""
    for member in members:
        if _is_identity(member):
            return member
    for member in filter(_is_diagonal, members):  # To divide by it is only to change units.
        if _is_definite(member) and _inverse_condition(member) > eps**0.25:
            return member
    candidates = list(members)
    if len(members) == 2:
        first, second = sorted(members, key=lambda member: abs(np.trace(member)))
        candidates += [_canonical(first + share * second) for share in _MIXTURES]
    ranked = sorted(((_inverse_condition(m), k) for k, m in enumerate(candidates)), reverse=True)
    usable = [candidates[k] for quality, k in ranked if quality > max(eps, ranked[0][0] / 100)]
    definite = (m for m in usable if is_hermitian(m, _SKEW) and _is_definite(m))
    return next(definite, usable[0]) if usable else None


def _inverse_condition(matrix: np.ndarray) -> float:
    if _is_diagonal(matrix):
        return (sizes := abs(matrix.diagonal())).min() / sizes.max()
    getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (matrix,))
    factorised, _, failure = getrf(matrix)
    return 0.0 if failure else gecon(factorised, np.linalg.norm(matrix, 1))[0]


def _is_identity(matrix: np.ndarray) -> bool:
    return bool(np.all(matrix.diagonal() == matrix[0, 0])) and _is_diagonal(matrix)


def _is_diagonal(matrix: np.ndarray) -> bool:
    """And regular."""
    return bool(matrix.diagonal().all()) and np.count_nonzero(matrix != 0) == len(matrix)


def _is_definite(matrix: np.ndarray) -> bool:
    if _is_diagonal(matrix):
        return bool(matrix.diagonal().real.min() > 0)
    (potrf,) = scipy.linalg.get_lapack_funcs(("potrf",), (matrix,))
    return potrf(matrix)[1] == 0
