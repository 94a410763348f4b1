"""Lists of terms: their checks, and the identities that None stands for."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Matrix, is_sparse, sparse_diagonal
from .._backend.foreign.matrices import as_matrix, is_matrix_free
from .._backend.place import Place

Terms: TypeAlias = Iterable[Iterable[Any]]
Factor: TypeAlias = Matrix | complex  # A number is that multiple of an identity of any size.

_LAYOUT = "{0}[i][j] is the matrix of term i in mode j"


def checked_terms(terms: Terms, name: str) -> list[list[Matrix | None]]:
    layout = _LAYOUT.format(name)
    try:
        nested = [list(term) for term in terms]
    except TypeError as error:
        raise TypeError(f"{name} must be a list of lists: {layout}.") from error
    if not nested or not nested[0]:
        raise ValueError(f"{name} needs at least one term with one factor: {layout}.")
    matrices: dict[int, Matrix | None] = {id(None): None}
    for i, term in enumerate(nested):
        for j, given in enumerate(term):
            if id(given) not in matrices:
                matrices[id(given)] = factor = as_matrix(given, f"{name}[{i}][{j}]")
                if len(factor.shape) != 2 or 0 in factor.shape:
                    raise ValueError(
                        f"{name}[{i}][{j}] has shape {tuple(factor.shape)}, but must be a "
                        f"non-empty matrix: {layout}."
                    )
        if len(term) != len(nested[0]):
            raise ValueError(
                f"{name}[{i}] has {len(term)} factors, but {name}[0] has {len(nested[0])}. "
                "Every term needs one factor for each mode, or None for the identity."
            )
    checked = [[matrices[id(given)] for given in term] for term in nested]
    for j, factors in enumerate(zip(*checked)):
        first = {id(factor): i for i, factor in reversed(list(enumerate(factors)))}
        _check_mode({f"{name}[{i}][{j}]": factors[i] for i in sorted(first.values())})
    return checked


def _check_mode(factors: dict[str, Matrix | None]) -> None:
    shapes = {name: tuple(a.shape) for name, a in factors.items() if a is not None}
    first, expected = next(iter(shapes.items()), ("", (0, 0)))
    for name in factors:
        if name not in shapes and expected[0] != expected[1]:
            raise ValueError(
                f"{name} is None, the identity, but {first} has shape {expected}, which is not "
                "square. Factors of one mode must share a shape."
            )
        for side, size, wanted in zip(("rows", "columns"), shapes.get(name, ()), expected):
            if size != wanted:
                raise ValueError(
                    f"{name} has {size} {side}, but {first} has {wanted}. "
                    "Factors of one mode must share a shape."
                )


def is_matrix(factor: Factor | None) -> bool:
    return type(factor) is np.ndarray or not (factor is None or isinstance(factor, numbers.Number))


def with_identities(terms: list[list[Any]], sizes: Sequence[int | None]) -> list[list[Factor]]:
    """None and numbers as matrices, in each mode whose size a factor or `sizes` gives. An identity
    is dense among dense factors, and its integers leave the precision to the rest."""
    modes = []
    for factors, size in zip(zip(*terms), sizes):
        distinct = dict(zip(map(id, factors), factors)).values()
        others = list(filter(is_matrix, distinct))
        own = [1 if factor is None else factor for factor in factors]
        if len(others) < len(distinct) and (size := others[0].shape[0] if others else size):
            if all(is_sparse(factor) or is_matrix_free(factor) for factor in others):
                eye = sparse_diagonal(np.ones(size, np.int8))
            else:
                eye = np.eye(size, dtype=np.int8)
            own = [a if is_matrix(a) else _multiple(eye, a, terms) for a in own]
        modes.append(own)
    return list(map(list, zip(*modes)))


def without_identities(terms: list[list[Factor]]) -> list[list[Factor]]:
    """With 1 in place of each identity that stands for None."""
    found = {id(factor): factor for term in terms for factor in term}
    found = {key: 1 if _is_filled_in(factor) else factor for key, factor in found.items()}
    return [[found[id(factor)] for factor in term] for term in terms]


def place_of(terms: list[list[Any]]) -> Place:
    return Place.common(factor for term in terms for factor in term if is_matrix(factor))


def _multiple(eye: Matrix, scale: complex, terms: list[list[Any]]) -> Matrix:
    return eye if scale == 1 else eye.astype(place_of(terms).precision) * scale


def _is_filled_in(factor: Any) -> bool:
    is_own_type = isinstance(factor, np.ndarray) or scipy.sparse.issparse(factor)
    is_square = is_own_type and factor.shape[0] == factor.shape[1]
    return is_square and factor.dtype == np.int8 and _is_identity(factor)


def _is_identity(square: Matrix) -> bool:
    """On the host."""
    if np.count_nonzero(square.diagonal() != 1):
        return False
    count = square.count_nonzero() if is_sparse(square) else np.count_nonzero(square)
    return count == square.shape[0]
