"""The public operator as a sum of terms."""

from collections.abc import Callable, Sequence
from typing import Any

from .._backend.api import public
from .._backend.arrays import Matrix, adjoint, copied, is_sparse, sparse_module
from .._backend.foreign import pytorch
from .._backend.foreign.matrices import for_vectors, formed, is_formed_later, is_matrix_free
from .._backend.low_rank import LowRankUpdate, as_update
from .._backend.place import Place
from .._backend.scaling import log_norms
from .._tensors.arguments import as_number
from . import algebra
from .linear import Linear, cached_with, joint_sizes, sized
from .modes import Mode
from .operator import Operator
from .terms import Factor, Terms, checked_terms, is_matrix, with_identities, without_identities
from .train_matrix import as_train


@public
class KroneckerSum(Linear):
    """The operator L(X) = Σᵢ X ×₁ terms[i][0] ⋯ ×_d terms[i][d-1].

    With NumPy's `ravel`, its matrix is Σᵢ terms[i][0] ⊗ ⋯ ⊗ terms[i][d-1]. It remembers what
    `solve` prepares, so later solves with the same object skip that work.

    Parameters
    ----------
    terms
        terms[i][j] is the factor of term i in mode j: dense, sparse, a `LowRankUpdate`, a
        LinearOperator, or None for the identity. A mode that holds only None takes its size from
        the operator or the tensor that it meets.
    copy
        With False, the operator shares memory with the factors, which must then not change.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> A = np.diag([1, 2])
    >>> operator = ttgpu.KroneckerSum([[A, None], [None, A]])
    >>> operator @ np.ones((2, 2))
    array([[2., 3.],
           [3., 4.]])
    """

    _name = "terms"  # in messages

    def __init__(self, terms: Terms, *, copy: bool = True) -> None:
        super().__init__()
        checked = checked_terms(terms, "terms")
        self._terms = with_identities(checked, [None] * len(checked[0]))
        if copy:
            self._terms = algebra.mapped(self._terms, _copied_in_place)

    @property
    def terms(self) -> list[list[Matrix]]:
        self._check_sizes()
        return algebra.mapped(self._terms, formed)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(columns for _, columns in self._check_sizes())

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(rows for rows, _ in self._check_sizes())

    @property
    def H(self) -> "KroneckerSum":
        return self._with_each(lambda a: adjoint(a) if is_matrix(a) else a.conjugate())

    @property
    def T(self) -> "KroneckerSum":
        return self._with_each(algebra.transposed)

    def __add__(self, other: Any) -> Linear:
        if not isinstance(other, KroneckerSum):
            return NotImplemented
        sizes = joint_sizes(self, other, is_product=False)
        return sum_of(without_identities(self._terms + other._terms), sizes, self._name)

    def __mul__(self, scalar: complex) -> Linear:
        if (number := as_number(scalar)) is None:
            return NotImplemented
        # Only a matrix can hold a scalar that is being learnt.
        terms = self.terms if pytorch.has_graph(number) else without_identities(self._terms)
        sizes = [shape and shape[0] for shape in self._shapes]
        with Place.common(self._arrays()).scope():
            return sum_of(algebra.multiple(terms, number), sizes, self._name)

    def _after(self, first: Linear) -> Linear:
        sizes = joint_sizes(self, first, is_product=True)
        if not isinstance(first, KroneckerSum):
            return as_train(sized(self, first.output_shape)) @ first
        pair = map(without_identities, (self._terms, first._terms))
        with Place.common(self._arrays() + first._arrays()).scope():
            return sum_of(algebra.products(*pair), sizes, self._name)

    def _with_each(self, change: Callable[[Any], Factor]) -> "KroneckerSum":
        with Place.common(self._arrays()).scope():
            return sum_of(algebra.mapped(self._terms, change), None, self._name)

    def _sized(self, sizes: Callable[[], Sequence[int]]) -> "KroneckerSum":
        if all(self._shapes) or len(given := tuple(sizes())) != len(self._shapes) or 0 in given:
            return self
        key = tuple(None if shape else size for shape, size in zip(self._shapes, given))
        return cached_with(self, key, lambda: sum_of(self._terms, key, self._name))

    @property
    def _shapes(self) -> list[tuple[int, int] | None]:
        first: list[Any] = self._terms[0]
        return [(int(a.shape[0]), int(a.shape[1])) if is_matrix(a) else None for a in first]

    def _check_sizes(self) -> list[tuple[int, int]]:
        if None in (shapes := self._shapes):
            raise ValueError(
                f"Mode {shapes.index(None)} of {self._name} holds only None, so its size is "
                "unknown. Give one identity matrix there."
            )
        return [shape for shape in shapes if shape]

    def _arrays(self) -> list[Matrix]:
        distinct = {id(factor): factor for term in self._terms for factor in term}
        return list(filter(is_matrix, distinct.values()))

    def _operator(self, place: Place) -> Operator:
        """A factor that appears more than once is moved once."""
        unique = {id(a): a for a in self._arrays() if not is_matrix_free(a)}
        moved = {key: place.put(formed(factor, place.precision)) for key, factor in unique.items()}
        places = {
            id(factor): (i, j)
            for i, term in reversed(list(enumerate(self._terms)))
            for j, factor in reversed(list(enumerate(term)))
        }
        names = ("{}[{}][{}]".format(self._name, *places[key]) for key in moved)
        sizes = dict(zip(moved, log_norms(list(moved.values()), names)))
        modes: list[Mode] = []
        self._check_sizes()
        for factors in zip(*self._terms):
            implicit = [factor for factor in factors if id(factor) not in moved]
            factors = (
                tuple(formed(factor, place.precision) for factor in factors)
                if implicit
                else factors
            )
            if implicit and all(isinstance(factor, LowRankUpdate) for factor in implicit):
                modes.append(Mode([as_update(a, place.precision) for a in factors], place))
            elif implicit:
                on_host = [for_vectors(a) if is_matrix_free(a) else a for a in factors]
                modes.append(Mode(on_host, place))
            else:
                modes.append(Mode(_of_one_kind([moved[id(factor)] for factor in factors])))
                modes[-1].log_norms = [sizes[id(factor)] for factor in factors]
        return Operator(modes)

    def __repr__(self) -> str:
        rows, columns = zip(*(shape or (None, None) for shape in self._shapes))
        return f"KroneckerSum({len(self._terms)} terms, {columns} -> {rows})"


def sum_of(terms: list[list[Any]], sizes: Sequence[int | None] | None, name: str) -> KroneckerSum:
    """Of checked terms, uncopied. A mode that holds only None takes its size from `sizes`."""
    kronecker = KroneckerSum.__new__(KroneckerSum)
    Linear.__init__(kronecker)
    kronecker._name = name
    kronecker._terms = with_identities(terms, sizes or [None] * len(terms[0]))
    return kronecker


def as_linear(terms: Terms | Linear) -> Linear:
    return (
        terms if isinstance(terms, Linear) else sum_of(checked_terms(terms, "terms"), None, "terms")
    )


def _copied_in_place(factor: Matrix) -> Matrix:
    if not is_matrix(factor) or is_matrix_free(factor) or is_formed_later(factor):
        return factor
    with Place.of(factor).scope():
        return copied(factor)


def _of_one_kind(factors: list[Matrix]) -> list[Matrix]:
    sparse = [factor for factor in factors if is_sparse(factor)]
    if len(sparse) in (0, len(factors)):
        return factors
    return [a if is_sparse(a) else sparse_module(sparse[0]).csr_matrix(a) for a in factors]
