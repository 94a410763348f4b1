"""The public tensor train."""

import contextlib
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._backend import pytorch
from .._backend.arrays import (
    Array,
    as_array,
    as_scalar,
    copied,
    densified,
    is_out_of_core,
    real,
    reshape,
    to_host,
)
from .._backend.checks import check_choice, check_count, check_number
from .._backend.place import Place
from .._backend.public import public
from .._backend.random import Gaussians, Seed
from .._backend.scaling import exp2, log2, log_norm, shifted
from .._backend.warning import warn
from .cores import (
    Cores,
    added,
    balanced,
    contracted,
    interfaces,
    ranks_of,
    rescaled,
    shape_of,
    tamed,
    tamed_cores,
)
from .forms import as_cores
from .indexing import checked_axes, checked_index, gathered, sliced, without_modes
from .rounding import rounded
from .semidefinite import psd_factor
from .sums import as_stack, norm_of_sum, stacked
from .truncation import Accuracy, decomposed


@public
class TensorTrain:
    """A tensor whose entry (i₁, …, i_d) is the matrix product G₁[:, i₁, :] ⋯ G_d[:, i_d, :].

    Parameters
    ----------
    cores
        The arrays G_k, shaped (r_{k-1}, n_k, r_k) with r₀ = r_d = 1.
    copy
        With False, the train may share memory with `cores`.
    """

    __array_ufunc__ = None  # Makes `numpy_scalar * train` reach __rmul__.

    def __init__(self, cores: Iterable[Any], *, copy: bool = True) -> None:
        arrays = [as_array(core, f"cores[{k}]") for k, core in enumerate(cores)]
        check_chain(arrays, "size")
        self._cores = adopted(arrays, copy)

    @classmethod
    def rank_one(cls, vectors: Iterable[Any]) -> "TensorTrain":
        """The outer product of `vectors`. Single rows and columns, also sparse, are vectors."""
        cores = []
        for k, vector in enumerate(vectors):
            array = as_array(vector, f"vectors[{k}]")
            if array.ndim != 1 and not (array.ndim == 2 and 1 in array.shape):
                raise ValueError(f"vectors[{k}] must be a vector, but has shape {array.shape}.")
            cores.append(reshape(densified(array), 1, array.shape[0] * _columns(array), 1))
        return cls(cores)

    @classmethod
    def from_dense(cls, a: Any, tol: float = 0.0, max_rank: int | None = None) -> "TensorTrain":
        """The TT-SVD of a dense array, within `tol` of it in relative Frobenius norm."""
        accuracy = checked_accuracy(tol, max_rank)
        array = densified(as_array(a, "a"))
        if array.ndim == 0 or 0 in array.shape:
            raise ValueError(
                f"a needs at least one mode and one entry, but has shape {array.shape}."
            )
        home = Place.of(array)
        if pytorch.has_graph(array) and accuracy == Accuracy(0.0):
            return cls(as_cores(array))
        with _truncating([array], home) as place:
            array, exponent = tamed(place.put(array), "a")
            return cls(map(home.put, rescaled(decomposed(array, accuracy), exponent)))

    @property
    def cores(self) -> list[Array]:
        return list(self._cores)

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self._cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        return ranks_of(self._cores)

    @property
    def dtype(self) -> Any:
        return self._cores[0].dtype

    def to(self, device: str) -> "TensorTrain":
        """A copy on `device`. `to("cpu")` has NumPy cores."""
        return TensorTrain(map(Place.common(self._cores, device).put, self._cores))

    def full(self) -> Array:
        """The dense array. Raises MemoryError at once if it would not fit."""
        place, (cores,) = _together(self)
        with place.scope():
            cores, exponent = balanced(cores)
            dense = shifted(contracted(cores), exponent)
            return copied(dense) if len(cores) == 1 else dense

    def norm(self) -> Any:
        """The Frobenius norm, accurate also for the difference of two close trains."""
        place, (cores,) = _together(self, lend=True)
        with place.scope(), pytorch.no_graph():
            cores, exponent = balanced(cores)
            norm = exp2(log2(float(norm_of_sum([as_stack(cores)]))) + exponent)
        if not any(map(pytorch.has_graph, self._cores)):
            return norm
        square = real(self.dot(self))  # It has a gradient also where a QR has none.
        return norm + (square - square.detach()) / (2 * norm or math.inf)

    def dot(self, other: "TensorTrain") -> Any:
        """The sum of conj(self) * other over all entries."""
        place, pair = _together(self, other, lend=True)
        with place.scope():
            (first, a), (second, b) = map(tamed_cores, pair)
            *_, last = interfaces(first, second)
            return shifted(_scalar(last.matrix[0, 0], place), last.exponent + a + b)

    def round(
        self, tol: float, max_rank: int | None = None, method: str = "qr", seed: Seed = None
    ) -> "TensorTrain":
        """A train of lower ranks within `tol` of this one. See `round_sum`."""
        return round_sum([self], tol, max_rank, method, seed)

    def psd_factor(self) -> Array:
        """Z with X ≈ Z Zᴴ, for a Hermitian positive semidefinite X of two modes.

        Its columns are orthogonal, the largest first. The small skew and negative parts that a
        solve leaves are dropped. Raises ValueError if either has over 0.1% of the norm.
        """
        if len(self.shape) != 2 or self.shape[0] != self.shape[1]:
            raise ValueError(
                f"psd_factor needs two modes of one size, but X has shape {self.shape}."
            )
        home, (cores,) = _together(self)
        with _truncating(cores, home) as place:
            factor, exponent = psd_factor(list(map(place.put, cores)))
            return home.put(shifted(factor * math.sqrt(2) ** (exponent % 2), exponent // 2))

    def sum(self, axis: int | tuple[int, ...] | None = None, out: None = None) -> Any:
        """The sum along these modes, as a train; or of all entries. `out` is there for np.sum."""
        if out is not None:
            raise TypeError("A train cannot write its sum to out.")
        modes = checked_axes(axis, len(self._cores))
        place, (cores,) = _together(self)
        with place.scope():
            for mode in modes:
                cores[mode] = place.xp.sum(cores[mode], axis=1, keepdims=True)
            return _without(cores, modes)

    def __getitem__(self, index: Any) -> Any:
        """Integers give an entry, and slices a train. Index arrays give an array, as in NumPy."""
        items = checked_index(index, self.shape)
        place = Place.common(self._cores)
        with place.scope():
            on_hand = [c if is_out_of_core(c) else place.put(c) for c in self._cores]
            cores = [place.put(core) for core in sliced(on_hand, items)]
            if not any(isinstance(item, np.ndarray) for item in items):
                return _without(cores, {k for k, i in enumerate(items) if isinstance(i, int)})
            cores, exponent = balanced(cores)
            return shifted(gathered(cores, items), exponent)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return as_numpy(self, dtype, copy)

    def __radd__(self, zero: int) -> "TensorTrain":
        """Python's `sum` starts from 0."""
        return self if isinstance(zero, int) and zero == 0 else NotImplemented

    def __add__(self, other: "TensorTrain") -> "TensorTrain":
        if not isinstance(other, TensorTrain):
            return NotImplemented
        place, (first, second) = _together(self, other)
        with place.scope():
            return TensorTrain(added(first, second), copy=False)

    def __sub__(self, other: "TensorTrain") -> "TensorTrain":
        return self + -other if isinstance(other, TensorTrain) else NotImplemented

    def __neg__(self) -> "TensorTrain":
        return self * -1

    def __mul__(self, other: "complex | TensorTrain") -> "TensorTrain":
        """The product with a scalar, or the entrywise product with a train."""
        if isinstance(other, TensorTrain):
            place, pair = _together(self, other)
            with place.scope():
                return TensorTrain(map(_entrywise, *pair), copy=False)
        if pytorch.has_graph(other) and getattr(other, "shape", None) == ():
            place = Place.common([*self._cores, other])
            return TensorTrain([place.put(self._cores[0]) * other, *self._cores[1:]])
        if not isinstance(other := as_scalar(other), numbers.Complex):
            return NotImplemented
        place, (cores,) = _together(self)
        with place.scope():
            if isinstance(other, numbers.Real):
                return TensorTrain([cores[0] * float(other), *cores[1:]])
            first = place.as_complex().put(cores[0])
            return TensorTrain([first * complex(other), *cores[1:]])

    __rmul__ = __mul__

    def __truediv__(self, scalar: complex) -> "TensorTrain":
        scalar = scalar if pytorch.has_graph(scalar) else as_scalar(scalar)
        is_number = isinstance(scalar, numbers.Complex) or pytorch.has_graph(scalar)
        return self * (1 / scalar) if is_number else NotImplemented

    def __repr__(self) -> str:
        place = Place.of(self._cores[0])
        return (
            f"TensorTrain(shape={self.shape}, ranks={self.ranks}, {place.precision}, {place.name})"
        )


def round_sum(
    trains: Iterable[TensorTrain],
    tol: float,
    max_rank: int | None = None,
    method: str = "randomized",
    seed: Seed = None,
) -> TensorTrain:
    """The sum of `trains`, rounded without ever being assembled.

    Parameters
    ----------
    trains
        Trains of one shape and any ranks.
    tol
        The error allowed, in Frobenius norm, relative to the norm of the sum.
    max_rank
        A cap on the ranks. Where it binds, the error exceeds `tol`.
    method
        "qr" is deterministic and meets `tol` always. "randomized" meets it with high
        probability, and is faster the more the rank shrinks.
    seed
        Fixes the random sketches.
    """
    accuracy = checked_accuracy(tol, max_rank)
    check_choice("method", method, ("qr", "randomized"))
    if isinstance(trains, TensorTrain):
        raise TypeError("trains must be a list of trains. For one, call its round method.")
    home, summands = _together(*trains)
    with _truncating([core for cores in summands for core in cores], home) as place:
        summands = [list(map(place.put, cores)) for cores in summands]
        pairs = [balanced(cores, f"train {number}") for number, cores in enumerate(summands)]
        # A zero train has no magnitude, so it must not set the common scale.
        pairs = [pair for pair in pairs if log_norm(pair[0][0]) > -math.inf] or pairs
        top = max(exponent for _, exponent in pairs)
        aligned = [[shifted(cores[0], exponent - top), *cores[1:]] for cores, exponent in pairs]
        guess = max(max(ranks_of(cores)) for cores in aligned)
        cores, _ = rounded(stacked(aligned), accuracy, method, Gaussians(place, seed), guess)
        return TensorTrain(map(home.put, rescaled(cores, top)), copy=len(cores) == 1)


@contextlib.contextmanager
def _truncating(arrays: list[Array], home: Place) -> Iterator[Place]:
    if any(map(pytorch.has_graph, arrays)):
        warn("Truncation has no gradient, so its result is outside PyTorch's graph.", UserWarning)
    with home.worker.scope(), pytorch.no_graph():
        yield home.worker


def as_numpy(tensor: Any, dtype: Any, copy: bool | None) -> np.ndarray:
    if copy is False:
        raise ValueError("The dense array of a compressed tensor is always a copy.")
    return np.asarray(to_host(tensor.full()), dtype)


def checked_accuracy(tol: float, max_rank: int | None) -> Accuracy:
    check_number("tol", tol)
    check_count("max_rank", max_rank, 1, optional=True)
    return Accuracy(float(tol), None if max_rank is None else int(max_rank))


def adopted(arrays: list[Array], copy: bool) -> list[Array]:
    """`arrays` in one floating-point type on one device. Those out of core stay there."""
    place = Place.common(arrays)
    kept = []
    with place.scope():
        for array in arrays:
            moved = array if is_out_of_core(array) else place.put(densified(array))
            shares_memory = moved is array or getattr(moved, "base", None) is not None
            kept.append(copied(moved) if copy and shares_memory else moved)
    return kept


def check_chain(cores: Cores, *axes: str) -> None:
    if not cores:
        raise ValueError("A train needs at least one core.")
    rank = 1
    for k, core in enumerate(cores):
        if core.ndim != len(axes) + 2 or 0 in core.shape:
            raise ValueError(
                f"cores[{k}] has shape {tuple(core.shape)}, but a core is a non-empty array "
                f"shaped (rank, {', '.join(axes)}, next rank)."
            )
        if core.shape[0] != rank:
            reason = f"cores[{k - 1}] ends with rank {rank}" if k else "a train starts with rank 1"
            raise ValueError(f"cores[{k}] starts with rank {core.shape[0]}, but {reason}.")
        rank = core.shape[-1]
    if rank != 1:
        raise ValueError(f"The last core ends with rank {rank}, but a train ends with rank 1.")


def _together(*trains: TensorTrain, lend: bool = False) -> tuple[Place, list[Cores]]:
    """The cores of trains of one shape, in memory in a common place."""
    if not trains:
        raise ValueError("trains is empty. Give at least one train.")
    for train in trains:
        if not isinstance(train, TensorTrain):
            raise TypeError(f"Expected a TensorTrain, not {type(train).__name__}.")
        if train.shape != trains[0].shape:
            raise ValueError(f"The trains have shapes {trains[0].shape} and {train.shape}.")
    place = Place.common(core for train in trains for core in train._cores)
    place = place.worker if lend else place
    return place, [[place.put(core) for core in train._cores] for train in trains]


def _columns(array: Array) -> int:
    return array.shape[1] if array.ndim == 2 else 1


def _without(cores: Cores, modes: set[int]) -> Any:
    """The train without these modes of size one, or its one entry if no mode is left."""
    cores, exponent = balanced(cores)
    rest = without_modes(cores, modes)
    if len(modes) < len(cores):
        return TensorTrain(rescaled(rest, exponent))
    return shifted(_scalar(rest[0][0, 0, 0], Place.of(rest[0])), exponent)


def _scalar(value: Array, place: Place) -> Any:
    """A Python number, unless that would leave PyTorch's graph."""
    if pytorch.has_graph(value):
        return value
    return complex(value) if place == place.as_complex() else float(value)


def _entrywise(a: Array, b: Array) -> Array:
    shape = (a.shape[0] * b.shape[0], a.shape[1], a.shape[2] * b.shape[2])
    Place.of(a).require(shape[0] * shape[1] * shape[2], "A core of the product", "Round first")
    return reshape(a[:, None, :, :, None] * b[None, :, :, None, :], *shape)
