"""A small square system on the host, in a few calls of LAPACK and with no change of variables."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Matrix, densified, total
from .._backend.contract import kronecker, multilinear_product
from .._backend.forecast import bounded, seconds
from .._backend.lapack import row_solver
from .._backend.place import Place
from .._operators.terms import is_identity
from .pencil import form_seconds

Map: TypeAlias = Callable[[np.ndarray], np.ndarray]  # of a stack of tensors
_Term: TypeAlias = list[Any]  # of dense factors, with None for an identity


class SmallSystem(NamedTuple):
    apply: Map
    adjoint: Map
    solve: Map
    typical: float  # the root mean square of the singular values of the heaviest term


def small_system(terms: list[list[Matrix]], place: Place, allowed: float) -> SmallSystem | None:
    """By LU or, for a larger Sylvester equation, by Schur forms. None if that would take over the
    seconds `allowed`, or breaks down."""
    shape = [factor.shape[0] for factor in terms[0]]
    size = bounded(math.prod(shape))
    by_lu = seconds(place, 3 * len(terms) * len(shape), size**3, 8 * len(terms) * size**2)
    by_schur = math.inf
    if len(shape) == 2:
        by_schur = sum(form_seconds(place, n, False) for n in shape) + seconds(place, 20)
    if min(by_lu, by_schur) > allowed:
        return None
    dense = [[densified(place.put(a)) for a in term] for term in terms]
    plain = [[None if is_identity(a) else a for a in term] for term in dense]
    if by_lu > allowed and all(a is None or b is None for a, b in plain):
        solve = _by_schur(plain, shape, place)
    else:
        solve = _by_lu(dense) if by_lu <= allowed else None
    squares = (math.prod(np.vdot(a, a).real.item() for a in term) for term in dense)
    adjoints = [[a if a is None else a.conj().T for a in term] for term in plain]
    apply, adjoint = (functools.partial(_image, each) for each in (plain, adjoints))
    return solve and SmallSystem(apply, adjoint, solve, (max(squares) / size) ** 0.5)


def _image(terms: list[_Term], tensors: np.ndarray) -> np.ndarray:
    if tensors.ndim != 3:
        return total(multilinear_product(tensors, [None, *term]) for term in terms)
    lefts = (tensors if a is None else a @ tensors for a, _ in terms)  # Far fewer calls.
    return total(left if b is None else left @ b.T for left, (_, b) in zip(lefts, terms))


def _by_lu(terms: list[_Term]) -> Map | None:
    transposed = functools.reduce(kronecker, (np.array(mode).mT for mode in zip(*terms))).sum(0)
    if (solve := row_solver(transposed)) is None:
        return None
    return lambda tensors: solve(tensors.reshape(len(tensors), -1)).reshape(tensors.shape)


def _by_schur(terms: list[_Term], shape: Sequence[int], place: Place) -> Map | None:
    """Bartels and Stewart's method for A X + X Bᵀ."""
    A, B = (place.zeros(n, n) for n in shape)
    for a, b in terms:
        if b is None:
            A += place.eye(len(A)) if a is None else a
        else:
            B += b
    gees, trsyl = scipy.linalg.get_lapack_funcs(("gees", "trsyl"), (A,))
    first = gees(lambda *_: False, A)
    second = first if np.array_equal(A, B) else gees(lambda *_: False, B)
    (S, *_, U, _, failure), (T, *_, V, _, other_failure) = first, second

    def solve(tensors: np.ndarray) -> np.ndarray:
        solved = (trsyl(S, T.conj(), f, tranb="C") for f in U.conj().T @ tensors @ V.conj())
        return U @ np.array([y / scale for y, scale, _ in solved]) @ V.T

    return None if failure or other_failure else solve
