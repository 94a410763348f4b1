"""The public operator, and the checks on its terms."""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

from .._backend.arrays import (
    Array,
    Matrix,
    adjoint,
    as_array,
    copied,
    densified,
    is_sparse,
    reshape,
    sparse_module,
)
from .._backend.place import Place
from .._backend.scaling import log_norms
from .._tensors.forms import Tensor, arrays_of, put_tensor
from .._tensors.sums import assembled
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker, train_of
from .modes import Mode
from .operator import Operator
from .system import Prepared

Terms: TypeAlias = Iterable[Iterable[Any]]


class KroneckerSum:
    """The operator L(X) = Σᵢ X ×₁ terms[i][0] ⋯ ×_d terms[i][d-1].

    With NumPy's `ravel`, its matrix is Σᵢ terms[i][0] ⊗ ⋯ ⊗ terms[i][d-1]. It remembers what
    `solve` prepares, so later solves with the same object skip that work.

    Parameters
    ----------
    terms
        terms[i][j] is the dense or sparse factor of term i in mode j.
    copy
        With False, the operator shares memory with the factors, which must then not change.
    """

    __array_ufunc__ = None

    def __init__(self, terms: Terms, *, copy: bool = True) -> None:
        self._terms = _checked_terms(terms)
        if copy:
            self._terms = [[_copied_in_place(factor) for factor in term] for term in self._terms]
        self._prepared: dict[Place, Prepared] = {}

    @property
    def terms(self) -> list[list[Matrix]]:
        return [list(term) for term in self._terms]

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of X."""
        return tuple(int(factor.shape[1]) for factor in self._terms[0])

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of L(X)."""
        return tuple(int(factor.shape[0]) for factor in self._terms[0])

    @property
    def H(self) -> "KroneckerSum":
        """The adjoint."""
        with Place.common(factors_of(self)).scope():
            return KroneckerSum([map(adjoint, term) for term in self._terms], copy=False)

    def __matmul__(self, x: Any) -> "TensorTrain | Array":
        """L(x), exactly: a train for a train or a Tucker tensor, and an array for an array."""
        tensor = checked_tensor(x, "x", self.input_shape, "columns")
        place = Place.common([*factors_of(self), *arrays_of(tensor)])
        with place.scope():
            operator, tensor = self._prepared_in(place).operator, put_tensor(tensor, place)
            if isinstance(tensor, list):
                return TensorTrain(assembled(operator.apply_train(tensor)), copy=False)
            place.require(operator.dense_workspace, "The dense product", "Pass x as a TensorTrain")
            return reshape(operator.apply_dense(reshape(tensor, 1, -1)), *operator.rows)

    def _prepared_in(self, place: Place) -> Prepared:
        """The operator in `place`, checked to be finite. Each factor is moved once."""
        if place not in self._prepared:
            unique = {id(factor): factor for factor in factors_of(self)}
            moved = {key: place.put(factor) for key, factor in unique.items()}
            names = {
                id(factor): f"terms[{i}][{j}]"
                for i, term in reversed(list(enumerate(self._terms)))
                for j, factor in reversed(list(enumerate(term)))
            }
            sizes = dict(zip(moved, log_norms(list(moved.values()), map(names.__getitem__, moved))))
            modes = []
            for factors in zip(*self._terms):
                mode = Mode(_of_one_kind([moved[id(factor)] for factor in factors]))
                mode.log_norms = [sizes[id(factor)] for factor in factors]
                modes.append(mode)
            self._prepared[place] = Prepared(Operator(modes))
        return self._prepared[place]

    def __getstate__(self) -> dict[str, Any]:
        return {"_terms": self._terms, "_prepared": {}}

    def __repr__(self) -> str:
        return f"KroneckerSum({len(self._terms)} terms, {self.input_shape} -> {self.output_shape})"


def factors_of(kronecker: KroneckerSum) -> list[Matrix]:
    return [factor for term in kronecker._terms for factor in term]


def prepared(kronecker: KroneckerSum, place: Place) -> Prepared:
    return kronecker._prepared_in(place)


def checked_tensor(value: Any, name: str, shape: tuple[int, ...], side: str) -> Tensor:
    """A train's cores or a dense array, of the given shape."""
    if isinstance(value, Tucker):
        with Place.of(value.core).scope():
            value = TensorTrain(train_of(value, f"The core of {name}"), copy=False)
    tensor = value if isinstance(value, TensorTrain) else as_array(value, name)
    if tuple(tensor.shape) != shape:
        hint = ""
        if not isinstance(tensor, TensorTrain) and tensor.ndim < len(shape):
            hint = " For an outer product of vectors, use TensorTrain.rank_one."
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but the factors have {shape} {side}.{hint}"
        )
    if isinstance(tensor, TensorTrain):
        return tensor.cores
    if is_sparse(tensor):
        Place.of(tensor).require(math.prod(shape), f"A dense copy of {name}", "Pass it as a train")
    return densified(tensor)


def _copied_in_place(factor: Matrix) -> Matrix:
    with Place.of(factor).scope():
        return copied(factor)


def _of_one_kind(factors: list[Matrix]) -> list[Matrix]:
    sparse = [factor for factor in factors if is_sparse(factor)]
    if len(sparse) in (0, len(factors)):
        return factors
    return [a if is_sparse(a) else sparse_module(sparse[0]).csr_matrix(a) for a in factors]


def _checked_terms(terms: Terms) -> list[list[Matrix]]:
    layout = "terms[i][j] is the matrix of term i in mode j"
    try:
        nested = [list(term) for term in terms]
    except TypeError as error:
        raise TypeError(f"terms must be a list of lists: {layout}.") from error
    if not nested or not nested[0]:
        raise ValueError(f"terms needs at least one term with one factor: {layout}.")
    checked = [
        [as_array(a, f"terms[{i}][{j}]") for j, a in enumerate(t)] for i, t in enumerate(nested)
    ]
    for i, term in enumerate(checked):
        for j, factor in enumerate(term):
            if factor.ndim != 2 or 0 in factor.shape:
                raise ValueError(
                    f"terms[{i}][{j}] has shape {tuple(factor.shape)}, but must be a non-empty "
                    f"matrix: {layout}."
                )
        if len(term) != len(checked[0]):
            raise ValueError(
                f"terms[{i}] has {len(term)} factors, but terms[0] has {len(checked[0])}. "
                "Every term needs one factor for each mode."
            )
        for j, (factor, first) in enumerate(zip(term, checked[0])):
            for side, size, expected in zip(("rows", "columns"), factor.shape, first.shape):
                if size != expected:
                    raise ValueError(
                        f"terms[{i}][{j}] has {size} {side}, but terms[0][{j}] has {expected}. "
                        "Factors of one mode must share a shape."
                    )
    return checked
