"""The public operator as a sum of terms, and the checks on those."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Matrix, adjoint, copied, is_sparse, sparse_module
from .._backend.foreign import as_matrix, for_vectors, is_matrix_free
from .._backend.low_rank import LowRankUpdate, as_update
from .._backend.place import Place
from .._backend.public import public
from .._backend.scaling import log_norms
from .linear import Linear
from .matrix_free import FreeMode, UpdatedMode
from .modes import Mode
from .operator import Operator

Terms: TypeAlias = Iterable[Iterable[Any]]

_LAYOUT = "{0}[i][j] is the matrix of term i in mode j"


@public
class KroneckerSum(Linear):
    """The operator L(X) = Σᵢ X ×₁ terms[i][0] ⋯ ×_d terms[i][d-1].

    With NumPy's `ravel`, its matrix is Σᵢ terms[i][0] ⊗ ⋯ ⊗ terms[i][d-1]. It remembers what
    `solve` prepares, so later solves with the same object skip that work.

    Parameters
    ----------
    terms
        terms[i][j] is the factor of term i in mode j: dense, sparse, a `LowRankUpdate`, a
        LinearOperator, or None for the identity.
    copy
        With False, the operator shares memory with the factors, which must then not change.
    """

    _name = "terms"  # in messages

    def __init__(self, terms: Terms, *, copy: bool = True) -> None:
        super().__init__()
        self._terms = _with_identities(checked_terms(terms, "terms"), None, "terms")
        if copy:
            self._terms = [[_copied_in_place(factor) for factor in term] for term in self._terms]

    @property
    def terms(self) -> list[list[Matrix]]:
        return [list(term) for term in self._terms]

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(int(factor.shape[1]) for factor in self._terms[0])

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(int(factor.shape[0]) for factor in self._terms[0])

    @property
    def H(self) -> "KroneckerSum":
        with Place.common(self._arrays()).scope():
            terms = [list(map(adjoint, t)) for t in self._terms]
        return sum_of(terms, None, self._name)

    def _arrays(self) -> list[Matrix]:
        return [factor for term in self._terms for factor in term]

    def _operator(self, place: Place) -> Operator:
        """A factor that appears more than once is moved once."""
        unique = {id(a): a for a in self._arrays() if not is_matrix_free(a)}
        moved = {key: place.put(factor) for key, factor in unique.items()}
        names = {
            id(factor): f"{self._name}[{i}][{j}]"
            for i, term in reversed(list(enumerate(self._terms)))
            for j, factor in reversed(list(enumerate(term)))
        }
        sizes = dict(zip(moved, log_norms(list(moved.values()), map(names.__getitem__, moved))))
        modes: list[Mode] = []
        for factors in zip(*self._terms):
            implicit = list(filter(is_matrix_free, factors))
            if implicit and all(isinstance(factor, LowRankUpdate) for factor in implicit):
                modes.append(UpdatedMode([as_update(a, place.precision) for a in factors], place))
            elif implicit:
                on_host = [for_vectors(a) if is_matrix_free(a) else a for a in factors]
                modes.append(FreeMode(on_host, place))
            else:
                modes.append(Mode(_of_one_kind([moved[id(factor)] for factor in factors])))
                modes[-1].log_norms = [sizes[id(factor)] for factor in factors]
        return Operator(modes)

    def __repr__(self) -> str:
        return f"KroneckerSum({len(self._terms)} terms, {self.input_shape} -> {self.output_shape})"


def sum_of(terms: list[list[Any]], sizes: Sequence[int] | None, name: str) -> KroneckerSum:
    """Of checked terms, uncopied. A mode that holds only None takes its size from `sizes`."""
    kronecker = KroneckerSum.__new__(KroneckerSum)
    Linear.__init__(kronecker)
    kronecker._name, kronecker._terms = name, _with_identities(terms, sizes, name)
    return kronecker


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
        _check_mode({f"{name}[{i}][{j}]": factor for i, factor in enumerate(factors)})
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


def _with_identities(
    terms: list[list[Any]], sizes: Sequence[int] | None, name: str
) -> list[list[Matrix]]:
    """An identity is dense among dense factors. Its integers leave the precision to the rest."""
    modes = []
    for j, factors in enumerate(zip(*terms)):
        others = [factor for factor in factors if factor is not None]
        if len(others) < len(factors):
            if not others and sizes is None:
                raise ValueError(
                    f"Mode {j} of {name} holds only None, so its size is unknown. Give one "
                    "identity matrix there."
                )
            size = sizes[j] if sizes and not others else others[0].shape[0]
            if all(is_sparse(factor) or is_matrix_free(factor) for factor in others):
                eye = scipy.sparse.eye_array(size, dtype=np.int8, format="csr")
            else:
                eye = np.eye(size, dtype=np.int8)
            factors = tuple(eye if factor is None else factor for factor in factors)
        modes.append(factors)
    return list(map(list, zip(*modes)))


def _copied_in_place(factor: Matrix) -> Matrix:
    with Place.of(factor).scope():
        return factor if is_matrix_free(factor) else copied(factor)


def _of_one_kind(factors: list[Matrix]) -> list[Matrix]:
    sparse = [factor for factor in factors if is_sparse(factor)]
    if len(sparse) in (0, len(factors)):
        return factors
    return [a if is_sparse(a) else sparse_module(sparse[0]).csr_matrix(a) for a in factors]
