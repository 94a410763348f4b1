"""The cheapest way to apply a square L many times, and the preconditioners for it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._backend.arrays import Array, Matrix, matmul, reshape
from ..._backend.caching import cached
from ..._backend.dense.cg import Map
from ..._backend.forecast import Cost, Forecast, bounded, seconds
from ..._inverses.schur import separable_cost, separable_inverse
from ..._inverses.sparse import sparse_matrix
from ..._operators import assembly
from ..._operators.products import Product
from ..._transforms.prepared import Prepared

_HORIZON = 60  # products, within which an assembly must have paid for itself
_DIAGONAL_ENTRY = 0.6  # of the time that a product spends on an entry with an index


def product_cost(prepared: Prepared) -> Cost:
    """Through the factors, or through the assembled matrix if that has a set-up."""
    operator, place = prepared.operator, prepared.operator.place
    by_factors = Cost(0.0, operator.product.seconds, _HORIZON)
    if operator.is_matrix_free or not (place.is_host or place.is_cuda):
        return by_factors  # Other libraries have no sparse product.
    nonzeros = assembly.nonzeros(operator.links)
    needed = 4 * nonzeros * (place.itemsize + 4)
    setup = assembly.assembly_seconds(operator.links, place)
    assembled = Cost(setup, _sparse_seconds(prepared, nonzeros), _HORIZON, needed)
    is_cheaper = assembled.seconds < by_factors.seconds and place.host().has_room(2 * needed)
    return assembled if is_cheaper else by_factors


@cached
def product(prepared: Prepared) -> Product:
    operator = prepared.operator
    if not product_cost(prepared).setup:
        return operator.product
    links, place = operator.links, operator.place
    diagonals = assembly.count_of_diagonals(links) if place.is_host else 0
    if 0 < (passes := _DIAGONAL_ENTRY * diagonals * operator.unknowns) < assembly.nonzeros(links):
        matrix = assembly.by_diagonals(links)
    else:
        matrix, passes = place.put(sparse_matrix(prepared)), sparse_matrix(prepared).nnz
    own = _sparse_seconds(prepared, passes)
    return Product(functools.partial(_times_row, matrix), own)


def _times_row(matrix: Matrix, row: Array) -> Array:
    return reshape(matmul(matrix, reshape(row, -1)), 1, -1)


def _sparse_seconds(prepared: Prepared, nonzeros: float) -> float:
    operator = prepared.operator
    return seconds(operator.place, 4, entries=nonzeros + 2 * bounded(operator.unknowns))


@dataclass(frozen=True)
class KrylovPreconditioner:
    title: str
    products_a_digit: float  # an optimistic guess
    cost: Callable[[Prepared], Forecast]
    build: Callable[[Prepared], Map | None]


def _diagonal_cost(prepared: Prepared) -> Cost:
    one_pass = seconds(prepared.operator.place, 1, entries=prepared.operator.unknowns)
    return Cost(10 * one_pass, one_pass)


@cached
def _by_diagonal(prepared: Prepared) -> Map:
    """Only where it varies, and lies in one half plane: dividing by both signs does harm."""
    diagonal = assembly.diagonal(prepared.operator.links)
    is_oriented = np.all((diagonal * np.conj(diagonal.sum())).real > 0)
    if not is_oriented or np.all(diagonal == diagonal[0]):
        return lambda row: row
    inverse: Array = prepared.operator.place.put(1 / diagonal)
    return lambda row: row * inverse


def _by_separable_inverse(prepared: Prepared) -> Map | None:
    inverse = separable_inverse(prepared)
    return None if inverse is None else inverse.preimage


JACOBI = KrylovPreconditioner("the diagonal", 8, _diagonal_cost, _by_diagonal)
SEPARABLE = KrylovPreconditioner("a separable inverse", 3.5, separable_cost, _by_separable_inverse)
