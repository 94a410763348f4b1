"""Multiples, products and transposes of terms. Each factor keeps its kind wherever it can."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.arrays import Matrix, is_out_of_core, is_sparse, matmul
from .._backend.foreign import pytorch
from .._backend.foreign.matrices import as_operator, formed, is_matrix_free
from .._backend.low_rank import LowRankUpdate, as_update, update_of
from .._backend.place import Place
from .terms import Factor, is_matrix, place_of


def multiple(terms: list[list[Factor]], scalar: complex) -> list[list[Factor]]:
    """The smallest matrix of each term takes the scalar, so that its identities stay."""
    place, done = place_of(terms), []
    for term in terms:
        j = min(range(len(term)), key=lambda j: _cost_of_a_copy(term[j]))
        done.append([*term[:j], _times(term[j], scalar, place), *term[j + 1 :]])
    return done


def products(first: list[list[Factor]], second: list[list[Factor]]) -> list[list[Factor]]:
    place, found = place_of([*first, *second]), dict[tuple[int, int], Factor]()

    def product(a: Factor, b: Factor) -> Factor:
        if (key := (id(a), id(b))) not in found:
            found[key] = _product(a, b, place)
        return found[key]

    return [list(map(product, left, right)) for left in first for right in second]


def mapped(terms: list[list[Factor]], change: Callable[[Factor], Factor]) -> list[list[Factor]]:
    """A factor that appears more than once is changed once."""
    unique = {id(factor): factor for term in terms for factor in term}
    changed = {key: change(factor) for key, factor in unique.items()}
    return [[changed[id(factor)] for factor in term] for term in terms]


def transposed(factor: Factor) -> Factor:
    if not is_matrix(factor):
        return factor
    matrix: Matrix = factor
    return matrix.mT if hasattr(matrix, "mT") and not is_sparse(matrix) else matrix.T


def _cost_of_a_copy(factor: Any) -> tuple[bool, bool, int]:
    if not is_matrix(factor):
        return factor == 1, False, 0
    entries = factor.nnz if is_sparse(factor) else math.prod(factor.shape)
    return False, is_out_of_core(factor) or is_matrix_free(factor), entries


def _times(factor: Factor, scalar: Any, place: Place) -> Factor:
    if not is_matrix(factor):
        return factor * scalar
    factor = factor if isinstance(scalar, int) and scalar == 1 else formed(factor, place.precision)
    if pytorch.has_graph(scalar):
        return Place.common([factor, scalar, place.host().ones(1)]).put(factor) * scalar
    if scalar == 1:
        return factor
    return (
        _in_precision(factor, place.as_complex() if isinstance(scalar, complex) else place) * scalar
    )


def _in_precision(factor: Matrix, place: Place) -> Matrix:
    """Where it is, and of the kind that it is."""
    if is_matrix_free(factor):
        return factor
    if is_sparse(factor) or is_out_of_core(factor):
        return factor.astype(place.precision)
    return replace(Place.of(factor), precision=place.precision).put(factor)


def _product(a: Any, b: Any, place: Place) -> Factor:
    if not is_matrix(a) or not is_matrix(b):
        return _times(a, b, place) if is_matrix(a) else _times(b, a, place)
    a, b = formed(a, place.precision), formed(b, place.precision)
    if all(is_sparse(factor) or isinstance(factor, LowRankUpdate) for factor in (a, b)):
        return _sparse_product(*(as_update(factor, place.precision) for factor in (a, b)))
    if is_matrix_free(a) or is_matrix_free(b):
        return as_operator(a) @ as_operator(b)
    a, b = place.put(a), place.put(b)
    return matmul(b.T, a.mT).mT if is_sparse(b) else matmul(a, b)


def _sparse_product(a: LowRankUpdate, b: LowRankUpdate) -> Factor:
    left, right = np.hstack([a.U, a.A @ b.U]), np.hstack([b.H @ a.V, b.V])
    return update_of(a.A @ b.A, left, right) if left.shape[1] else a.A @ b.A
