"""The public tensor train."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend.api import public, warn
from .._backend.arrays import (
    Array,
    as_array,
    conj,
    copied,
    densified,
    is_out_of_core,
    real,
    reshape,
)
from .._backend.checks import check_choice
from .._backend.foreign import pytorch
from .._backend.place import Place, precision_named
from .._backend.random import Gaussians, Seed
from .._backend.scaling import exp2, headroom, log2, log_norm, shifted
from .arguments import adopted, as_number, as_numpy, check_chain, checked_accuracy, truncating
from .cores import (
    Cores,
    added,
    balanced,
    contracted,
    entrywise,
    interfaces,
    part_of,
    ranks_of,
    rescaled,
    shape_of,
    tamed,
    tamed_cores,
    unit_sized,
    zero_cores,
)
from .forms import as_cores
from .indexing import checked_axes, checked_index, gathered, sliced, without_modes
from .reshaping import checked_shape, reshaped, splits_a_mode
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

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> x = ttgpu.TensorTrain([np.ones((1, 4, 2)), np.ones((2, 5, 2)), np.ones((2, 6, 1))])
    >>> x.shape, float(x[0, 1, 2]), x.round(1e-12).ranks
    ((4, 5, 6), 4.0, (1, 1, 1, 1))
    """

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
        with truncating([array], home) as place:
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

    @property
    def ndim(self) -> int:
        return len(self._cores)

    @property
    def size(self) -> int:
        """The number of entries of the dense array."""
        return math.prod(self.shape)

    @property
    def real(self) -> "TensorTrain":
        """For a complex train, at twice its ranks."""
        place, (cores,) = _together(self)
        with place.scope():
            return TensorTrain(part_of(cores, imaginary=False) if place.is_complex else cores)

    @property
    def imag(self) -> "TensorTrain":
        """For a complex train, at twice its ranks."""
        place, (cores,) = _together(self)
        with place.scope():
            if not place.is_complex:
                return TensorTrain(zero_cores(self.shape, place))
            return TensorTrain(part_of(cores, imaginary=True))

    def conj(self) -> "TensorTrain":
        place, (cores,) = _together(self)
        with place.scope():
            return TensorTrain(map(conj, cores))

    def astype(self, dtype: Any) -> "TensorTrain":
        """A copy in float32, float64, complex64 or complex128."""
        home, (cores,) = _together(self)
        place = replace(home, precision=precision_named(dtype))
        if home.is_complex and not place.is_complex:
            warn(
                "Casting a complex train to a real type discards its imaginary part.",
                np.exceptions.ComplexWarning,
            )
            return self.real.astype(dtype)
        with place.scope():
            if any(headroom(place.ones(1)) < abs(log_norm(core)) < math.inf for core in cores):
                units, exponents = zip(*map(unit_sized, cores))
                cores = rescaled(list(units), sum(exponents))
            return TensorTrain(map(place.put, cores))

    def reshape(self, *shape: Any) -> "TensorTrain":
        """The same entries in NumPy's order, with modes merged and split. One size may be -1.

        A split finds the least rank that holds X to roundoff. In PyTorch's graph it keeps the full
        rank instead, so that it stays differentiable.
        """
        home, (cores,) = _together(self)
        sizes = checked_shape(shape, self.size)
        is_cut = splits_a_mode(self.shape, sizes) and not any(map(pytorch.has_graph, cores))
        with home.worker.scope():
            cores, exponent = balanced(list(map(home.worker.put, cores)))
            cores = rescaled(reshaped(cores, sizes, 0.0 if is_cut else None), exponent)
            return TensorTrain(map(home.put, cores))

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
        with truncating(cores, home) as place:
            factor, exponent = psd_factor(list(map(place.put, cores)))
            return home.put(shifted(factor * math.sqrt(2) ** (exponent % 2), exponent // 2))

    def sum(self, axis: int | tuple[int, ...] | None = None, out: None = None) -> Any:
        """The sum along these modes, as a train; or of all entries. `out` is there for np.sum."""
        if out is not None:
            raise TypeError("A train cannot write its sum or its mean to out.")
        modes = checked_axes(axis, len(self._cores))
        place, (cores,) = _together(self)
        with place.scope():
            for mode in modes:
                cores[mode] = place.xp.sum(cores[mode], axis=1, keepdims=True)
            return _without(cores, modes)

    def mean(
        self, axis: int | tuple[int, ...] | None = None, dtype: Any = None, out: None = None
    ) -> Any:
        """The mean along these modes, as a train; or of all entries. `out` is there for np.mean."""
        place, (cores,) = _together(self if dtype is None else self.astype(dtype))
        with place.scope():
            for mode in checked_axes(axis, self.ndim):  # Their product may pass the range.
                cores[mode] = cores[mode] / self.shape[mode]
        return TensorTrain(cores, copy=False).sum(axis, out)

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

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """NumPy comes here for `numpy_scalar * train` and `array == train`, too."""
        if method == "__call__" and not options and len(inputs) == 2 and inputs[1] is self:
            if ufunc is np.multiply and as_number(inputs[0]) is not None:
                return self * inputs[0]
            if ufunc in (np.equal, np.not_equal):
                return (inputs[0] is self) == (ufunc is np.equal)
        raise TypeError(
            f"np.{ufunc.__name__} needs an array, but this is a TensorTrain. Call .full() on it "
            "first, as in result.x.full()."
        )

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
                return TensorTrain(map(entrywise, *pair), copy=False)
        if (number := as_number(other)) is None:
            return NotImplemented
        place = Place.common([*self._cores, *[number] * pytorch.has_graph(number)])
        place = place.as_complex() if isinstance(number, complex) else place
        with place.scope():
            return TensorTrain(
                [place.put(self._cores[0]) * number, *map(place.put, self._cores[1:])]
            )

    __rmul__ = __mul__

    def __truediv__(self, scalar: complex) -> "TensorTrain":
        return NotImplemented if (number := as_number(scalar)) is None else self * (1 / number)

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

    Examples
    --------
    >>> import ttgpu
    >>> x = ttgpu.TensorTrain.rank_one([[1, 2], [3, 4], [5, 6]])
    >>> ttgpu.round_sum([x] * 100, 1e-10, seed=0).ranks
    (1, 1, 1, 1)
    """
    accuracy = checked_accuracy(tol, max_rank)
    check_choice("method", method, ("qr", "randomized"))
    if isinstance(trains, TensorTrain):
        raise TypeError("trains must be a list of trains. For one, call its round method.")
    home, summands = _together(*trains)
    with truncating([core for cores in summands for core in cores], home) as place:
        summands = [list(map(place.put, cores)) for cores in summands]
        pairs = [balanced(cores, f"train {number}") for number, cores in enumerate(summands)]
        # A zero train has no magnitude, so it must not set the common scale.
        pairs = [pair for pair in pairs if log_norm(pair[0][0]) > -math.inf] or pairs
        top = max(exponent for _, exponent in pairs)
        aligned = [[shifted(cores[0], exponent - top), *cores[1:]] for cores, exponent in pairs]
        guess = max(max(ranks_of(cores)) for cores in aligned)
        cores, _ = rounded(stacked(aligned), accuracy, method, Gaussians(place, seed), guess)
        return TensorTrain(map(home.put, rescaled(cores, top)), copy=len(cores) == 1)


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
