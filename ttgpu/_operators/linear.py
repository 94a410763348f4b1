"""What the public operators share: products, SciPy's protocol, and the memory of a solve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import numpy as np

from .._backend import pytorch
from .._backend.arrays import Array, Matrix, as_array, reshape, to_host
from .._backend.place import Place
from .._tensors.checked import checked_tensor, is_flat
from .._tensors.forms import Tensor, arrays_of, put_tensor
from .._tensors.sums import assembled
from .._tensors.train import TensorTrain
from .modes import Mode
from .operator import Operator

_Kept = TypeVar("_Kept")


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

    @abstractmethod
    def _arrays(self) -> list[Matrix]: ...

    @abstractmethod
    def _operator(self, place: Place) -> Operator:
        """In `place`, and checked to be finite."""

    def __matmul__(self, x: Any) -> "TensorTrain | Array":
        """L(x), exactly: a train for a train or a Tucker tensor, and an array for an array."""
        tensor = checked_tensor(x, "x", self.input_shape, "columns")
        home = Place.common([*self._arrays(), *arrays_of(tensor)])
        image = put_tensor(image_of(self, tensor, home.worker), home)
        if isinstance(image, list):
            return TensorTrain(image, copy=False)
        return reshape(image, -1) if is_flat(x, self.input_shape) else image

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


def arrays_in(linear: Linear) -> list[Matrix]:
    return linear._arrays()


def kept_with(linear: Linear, key: Hashable, build: Callable[[], _Kept]) -> _Kept:
    """Kept for the next solve, unless the factors are being learnt, and so will change."""
    if any(map(pytorch.is_learnt, linear._arrays())):
        return build()
    if key not in linear._prepared:
        with pytorch.no_graph():
            linear._prepared[key] = build()
    return linear._prepared[key]


def operator_in(linear: Linear, place: Place) -> Operator:
    return kept_with(linear, place, lambda: linear._operator(place))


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
            return assembled(operator.apply_train(tensor))
        place.require(operator.dense_workspace, "The dense product", "Pass x as a TensorTrain")
        apply = operator.apply_by_modes if has_graph else operator.apply_dense
        return reshape(apply(reshape(tensor, 1, -1)), *operator.rows)
