"""The public operator in train form."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._backend.api import public
from .._backend.arrays import Array, as_array, conj, permute, reshape
from .._backend.checks import check_count, checked_sizes
from .._backend.dense.contract import contract
from .._backend.place import Place
from .._backend.scaling import log_norms
from .._tensors.arguments import adopted, as_number, check_chain, truncating
from .._tensors.cores import ranks_of
from .._tensors.train import TensorTrain
from .convolution import checked_kernel, convolution_cores, kernel_cores
from .linear import Linear, arrays_in, cores_of, joint_sizes, sized
from .operator import Operator
from .train_operator import operator_of


@public
class TensorTrainMatrix(Linear):
    """The operator whose entry (i₁ … i_d, j₁ … j_d) is G₁[:, i₁, j₁, :] ⋯ G_d[:, i_d, j_d, :].

    `solve` takes it in place of terms, and never expands it into them.

    Parameters
    ----------
    cores
        The arrays G_k, shaped (r_{k-1}, rows, columns, r_k) with r₀ = r_d = 1.
    copy
        With False, the operator may share memory with `cores`, which must then not change.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> double = 2 * np.eye(3).reshape(1, 3, 3, 1)
    >>> operator = ttgpu.TensorTrainMatrix([double, double])
    >>> np.allclose(ttgpu.solve(operator, np.ones((3, 3))).x, 0.25)
    True
    """

    def __init__(self, cores: Iterable[Any], *, copy: bool = True) -> None:
        super().__init__()
        arrays = [as_array(core, f"cores[{k}]") for k, core in enumerate(cores)]
        check_chain(arrays, "rows", "columns")
        self._cores = adopted(arrays, copy)

    @classmethod
    def identity(cls, shape: Sequence[int]) -> "TensorTrainMatrix":
        """On tensors of this shape."""
        return cls((np.eye(size)[None, :, :, None] for size in checked_sizes(shape)), copy=False)

    @classmethod
    def diagonal(cls, train: TensorTrain) -> "TensorTrainMatrix":
        """The entrywise product with a train. It has the same ranks."""
        if not isinstance(train, TensorTrain):
            raise TypeError("train must be a TensorTrain. Use TensorTrain.from_dense for an array.")
        place = Place.common(train.cores)
        with place.scope():
            cores = [own[:, :, None, :] * place.eye(own.shape[1])[..., None] for own in train.cores]
        return cls(cores, copy=False)

    @classmethod
    def convolution(
        cls, kernel: Any, shape: Sequence[int], origin: int = 0, periodic: bool = False
    ) -> "TensorTrainMatrix":
        """It gives `np.convolve(x, kernel)[origin : origin + x.size]` for x = X.ravel().

        Parameters
        ----------
        kernel
            A vector no longer than X, or a `TensorTrain` of this shape.
        shape
            Of X.
        origin
            The entry of the kernel that meets x[i] in entry i of the image.
        periodic
            Whether x wraps around, and is not zero beyond its ends.

        Examples
        --------
        >>> import numpy as np, ttgpu
        >>> mean = ttgpu.TensorTrainMatrix.convolution([0.5, 0.5], [2, 2], periodic=True)
        >>> (mean @ np.array([0, 2, 4, 6])).round(6)
        array([3., 1., 3., 5.])
        """
        sizes = checked_sizes(shape)
        arrays, length = checked_kernel(kernel, sizes)
        check_count("origin", origin, 0)
        if origin >= length:
            raise ValueError(f"origin is {origin:,}, but kernel has only {length:,} entries.")
        home = Place.common(arrays)
        with truncating(arrays, home) as place:
            arrays = list(map(place.put, arrays))
            log_norms(arrays, itertools.repeat("kernel"))
            own = arrays if isinstance(kernel, TensorTrain) else kernel_cores(arrays[0], sizes)
            cores = convolution_cores(own, length, sizes, int(origin), is_periodic=periodic)
            return cls(map(home.put, cores), copy=False)

    @property
    def cores(self) -> list[Array]:
        return list(self._cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        return ranks_of(self._cores)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(int(core.shape[2]) for core in self._cores)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(int(core.shape[1]) for core in self._cores)

    @property
    def H(self) -> "TensorTrainMatrix":
        with Place.common(self._cores).scope():
            return TensorTrainMatrix(conj(permute(core, 0, 2, 1, 3)) for core in self._cores)

    @property
    def T(self) -> "TensorTrainMatrix":
        with Place.common(self._cores).scope():
            return TensorTrainMatrix(permute(core, 0, 2, 1, 3) for core in self._cores)

    def round(self, tol: float, max_rank: int | None = None) -> "TensorTrainMatrix":
        """An operator of lower ranks, within `tol` of this one in relative Frobenius norm."""
        return self._with_entries(self._entries().round(tol, max_rank))

    def __add__(self, other: Any) -> "TensorTrainMatrix":
        if not isinstance(other, Linear):
            return NotImplemented
        joint_sizes(self, other, is_product=False)
        return self._with_entries(
            self._entries() + as_train(sized(other, self.input_shape))._entries()
        )

    def __mul__(self, scalar: complex) -> "TensorTrainMatrix":
        if (number := as_number(scalar)) is None:
            return NotImplemented
        return self._with_entries(self._entries() * number)

    def _after(self, first: Linear) -> "TensorTrainMatrix":
        joint_sizes(self, first, is_product=True)
        others = as_train(sized(first, self.input_shape))._cores
        place, cores = Place.common([*self._cores, *others]), []
        with place.scope():
            for a, b in zip(map(place.put, self._cores), map(place.put, others)):
                shape = a.shape[0] * b.shape[0], a.shape[1], b.shape[2], a.shape[3] * b.shape[3]
                place.require(2 * math.prod(shape), "A core of the product", "Round first")
                cores.append(reshape(contract("pnkq,akmb->panmqb", a, b), *shape))
        return TensorTrainMatrix(cores, copy=False)

    def _entries(self) -> TensorTrain:
        """With the rows and columns of each mode as one index."""
        with Place.common(self._cores).scope():
            flat = [reshape(core, core.shape[0], -1, core.shape[3]) for core in self._cores]
        return TensorTrain(flat, copy=False)

    def _with_entries(self, train: TensorTrain) -> "TensorTrainMatrix":
        pairs = zip(train.cores, self._cores)
        with Place.common(train.cores).scope():
            cores = [reshape(new, new.shape[0], *old.shape[1:3], -1) for new, old in pairs]
        return TensorTrainMatrix(cores, copy=False)

    def _arrays(self) -> list[Array]:
        return self._cores

    def _operator(self, place: Place) -> Operator:
        cores = [place.put(core) for core in self._cores]
        log_norms(cores, (f"Core {k} of the operator" for k in range(len(cores))))
        return operator_of(cores)

    def __repr__(self) -> str:
        return f"TensorTrainMatrix({self.input_shape} -> {self.output_shape}, ranks={self.ranks})"


def as_train(linear: Linear) -> TensorTrainMatrix:
    if isinstance(linear, TensorTrainMatrix):
        return linear
    home = Place.common(arrays_in(linear))
    with home.worker.scope():
        return TensorTrainMatrix(map(home.put, cores_of(linear, home.worker)))
