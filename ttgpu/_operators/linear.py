"""What the public operators share: products, SciPy's protocol, and the memory of a solve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from .._backend.arrays import Array, Matrix, as_array, reshape, to_host
from .._backend.foreign import pytorch
from .._backend.place import Place
from .._tensors.arguments import as_number
from .._tensors.checked import as_tensor, checked_tensor, is_flat
from .._tensors.cores import Cores
from .._tensors.forms import Tensor, arrays_of, put_tensor
from .._tensors.sums import assembled
from .._tensors.train import TensorTrain
from .compression import by_identities
from .costs import product_entries
from .modes import Mode
from .operator import Operator
from .train_operator import flat_cores, operator_of

_Value = TypeVar("_Value")
_SMALL_CORE = 2**20  # entries


class Linear(ABC):
    __array_ufunc__ = None

    def __init__(self) -> None:
        self._prepared: dict[Hashable, Any] = {}

    @property
    @abstractmethod
    def input_shape(self) -> tuple[int, ...]:
        """The shape of X."""

    @property
    @abstractmethod
    def output_shape(self) -> tuple[int, ...]:
        """The shape of L(X)."""

    @property
    @abstractmethod
    def H(self) -> Self:
        """The adjoint."""

    @property
    @abstractmethod
    def T(self) -> Self:
        """The transpose."""

    @abstractmethod
    def __add__(self, other: Any) -> "Linear": ...

    @abstractmethod
    def __mul__(self, scalar: complex) -> "Linear": ...

    @abstractmethod
    def _after(self, first: "Linear") -> "Linear":
        """The product, in which `first` acts first."""

    def _sized(self, sizes: Callable[[], Sequence[int]]) -> Self:
        """With these sizes for the modes that hold nothing but identities."""
        return self

    @property
    def _shapes(self) -> list[tuple[int, int] | None]:
        """Of each mode. None if it holds only identities, of any size."""
        return list(zip(self.output_shape, self.input_shape))

    @abstractmethod
    def _arrays(self) -> list[Matrix]: ...

    @abstractmethod
    def _operator(self, place: Place) -> Operator:
        """In `place`, and checked to be finite."""

    def __matmul__(self, x: Any) -> Any:
        """L(x), exactly: a train for a train or a Tucker tensor, and an array for an array. With
        another operator, the product of the two."""
        if isinstance(x, Linear):
            return self._after(x)
        linear = sized_by(self, x, "x")
        tensor = checked_tensor(x, "x", linear.input_shape, "columns")
        home = Place.common([*linear._arrays(), *arrays_of(tensor)])
        image = put_tensor(image_of(linear, tensor, home.worker), home)
        if isinstance(image, list):
            return TensorTrain(image, copy=False)
        return reshape(image, -1) if is_flat(x, linear.input_shape) else image

    def __radd__(self, other: Any) -> "Linear":
        """Python's `sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else self.__add__(other)

    def __sub__(self, other: "Linear") -> "Linear":
        return self + -other if isinstance(other, Linear) else NotImplemented

    def __neg__(self) -> "Linear":
        return self * -1

    def __rmul__(self, scalar: complex) -> "Linear":
        return self.__mul__(scalar)

    def __truediv__(self, scalar: complex) -> "Linear":
        return NotImplemented if (number := as_number(scalar)) is None else self * (1 / number)

    def full(self) -> Array:
        """The dense matrix that acts on X.ravel(). Raises MemoryError if it would not fit."""
        (rows, columns), home = self.shape, Place.common(self._arrays())
        with home.worker.scope():
            operator = operator_in(self, home.worker)
            last = operator.rows[-1] * operator.columns[-1]
            home.worker.require(
                2 * rows * columns * (last + operator.terms) // last,
                f"The dense matrix of an operator with {len(operator.modes)} modes",
                "Apply the operator with @",
            )
            return home.put(operator.transposed_matrix().mT)

    # With these four, scipy.sparse.linalg.aslinearoperator accepts the operator.

    @property
    def shape(self) -> tuple[int, int]:
        """Of the matrix that acts on X.ravel()."""
        return math.prod(self.output_shape), math.prod(self.input_shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(Place.common(self._arrays()).precision)

    def matvec(self, x: Any) -> np.ndarray:
        """L on a flat NumPy array."""
        return to_host(self @ np.reshape(as_array(x, "x"), self.input_shape)).ravel()

    def rmatvec(self, y: Any) -> np.ndarray:
        """Lᴴ on a flat NumPy array."""
        row = np.reshape(as_array(y, "y"), (1, -1))
        place = Place.common([*self._arrays(), row]).worker
        with place.scope():
            return to_host(operator_in(self, place).H.apply_dense(place.put(row))).ravel()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": {}}


def sized_by(linear: Linear, tensor: Any, name: str) -> Linear:
    """A mode that holds only identities takes its size from a tensor."""
    return linear._sized(lambda: tuple(as_tensor(tensor, name, modes_of(linear)).shape))


def sized(linear: Linear, shape: Sequence[int]) -> Linear:
    return linear._sized(lambda: shape)


def joint_sizes(left: Linear, right: Linear, *, is_product: bool) -> list[int | None]:
    """For each mode, the size that an identity has in their sum or product."""
    if len(left._shapes) != len(right._shapes):
        raise ValueError(f"The operators have {len(left._shapes)} and {len(right._shapes)} modes.")
    sizes = []
    for j, (first, second) in enumerate(zip(left._shapes, right._shapes)):
        size = first[1] if first else second[0] if second else None
        a, b = first or (size, size), second or (size, size)
        if a[1] != b[0] if is_product else a != b:
            raise ValueError(
                f"Mode {j} has factors of shapes {a} and {b}, which cannot be "
                f"{'multiplied' if is_product else 'added'}."
            )
        sizes.append(size)
    return sizes


def shapes_of(linear: Linear) -> list[tuple[int, int] | None]:
    return linear._shapes


def modes_of(linear: Linear) -> int:
    return len(linear._shapes)


def known_rows(linear: Linear) -> tuple[int, ...] | None:
    """None if some mode holds only identities of no size."""
    return linear.output_shape if all(linear._shapes) else None


def arrays_in(linear: Linear) -> list[Matrix]:
    return linear._arrays()


def cached_with(linear: Linear, key: Hashable, build: Callable[[], _Value]) -> _Value:
    """Kept for the next solve, unless the factors are being learnt, and so will change."""
    if any(map(pytorch.is_learnt, linear._arrays())):
        return build()
    if key not in linear._prepared:
        with pytorch.no_graph():
            linear._prepared.setdefault(key, build())  # Another thread may have been first.
    return linear._prepared[key]


def operator_in(linear: Linear, place: Place) -> Operator:
    return cached_with(linear, place, lambda: linear._operator(place))


def cores_of(linear: Linear, place: Place) -> Cores:
    """The operator as a train, exactly, with cores shaped (rank, rows, columns, next rank)."""
    has_graph = any(map(pytorch.has_graph, linear._arrays()))
    operator = operator_in(linear, place) if has_graph else _merged(linear, place)
    return [
        reshape(core, core.shape[0], mode.rows, mode.columns, -1)
        for core, mode in zip(flat_cores(operator), operator.modes)
    ]


def _merged(linear: Linear, place: Place) -> Operator:
    """With terms that share a bond wherever they are identities, if that lowers its rank."""

    def build() -> Operator:
        operator = operator_in(linear, place)
        if not operator.is_sum or any(mode.stays_as_it_is for mode in operator.modes):
            return operator
        # A core has the square of its rank in blocks, so large ones must be few.
        blocks = max(2 * operator.terms, _SMALL_CORE // max(operator.rows) ** 2)
        cores = by_identities(operator.modes, min(operator.terms - 1, math.isqrt(blocks)))
        return operator if cores is None else operator_of(cores)

    return cached_with(linear, (_merged, place), build)


def image_of(linear: Linear, tensor: Tensor, place: Place) -> Tensor:
    """L(tensor) in `place`. PyTorch can differentiate it."""
    with place.scope():
        operator, tensor = operator_in(linear, place), put_tensor(tensor, place)
        if has_graph := any(map(pytorch.has_graph, [*linear._arrays(), *arrays_of(tensor)])):
            # A product on the host would leave the graph.
            operator = operator.with_modes(
                [Mode(m.dense().factors) if m.is_free else m for m in operator.modes]
            )
        if isinstance(tensor, list):
            return assembled(
                (operator if has_graph else _merged(linear, place)).apply_train(tensor)
            )
        place.require(product_entries(operator), "The dense product", "Pass x as a TensorTrain")
        apply = operator.apply_by_modes if has_graph else operator.apply_dense
        return reshape(apply(reshape(tensor, 1, -1)), *operator.rows)
