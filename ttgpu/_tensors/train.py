"""The public tensor train."""

import math
import numbers
import operator
from collections.abc import Iterable
from typing import Any

from .._backend.arrays import Array, as_array, as_scalar, copied, densified, is_out_of_core, reshape
from .._backend.checks import check_choice, check_count, check_number
from .._backend.place import Place
from .._backend.random import Gaussians, Seed
from .._backend.scaling import exp2, log2, log_norm, shifted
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
from .rounding import rounded
from .sums import as_stack, norm_of_sum, stacked
from .truncation import Accuracy, decomposed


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
        _check_chain(arrays)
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
        place = Place.of(array)
        with place.scope():
            array, exponent = tamed(place.put(array), "a")
            return cls(rescaled(decomposed(array, accuracy), exponent))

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

    def norm(self) -> float:
        """The Frobenius norm, accurate also for the difference of two close trains."""
        place, (cores,) = _together(self)
        with place.scope():
            cores, exponent = balanced(cores)
            return exp2(log2(float(norm_of_sum([as_stack(cores)]))) + exponent)

    def dot(self, other: "TensorTrain") -> float | complex:
        """The sum of conj(self) * other over all entries."""
        place, pair = _together(self, other)
        with place.scope():
            (first, a), (second, b) = map(tamed_cores, pair)
            *_, last = interfaces(first, second)
            return shifted(_scalar(last.matrix[0, 0], place), last.exponent + a + b)

    def round(
        self, tol: float, max_rank: int | None = None, method: str = "qr", seed: Seed = None
    ) -> "TensorTrain":
        """A train of lower ranks within `tol` of this one. See `round_sum`."""
        return round_sum([self], tol, max_rank, method, seed)

    def __getitem__(self, index: int | tuple[int, ...]) -> float | complex:
        indices = [as_scalar(i) for i in (index if isinstance(index, tuple) else (index,))]
        if len(indices) != len(self._cores) or not all(hasattr(i, "__index__") for i in indices):
            raise IndexError(f"A train of shape {self.shape} takes one integer for each mode.")
        slices = []
        for mode, (i, core) in enumerate(zip(map(operator.index, indices), self._cores)):
            if not -core.shape[1] <= i < core.shape[1]:
                raise IndexError(f"Index {i} is outside mode {mode}, of size {core.shape[1]}.")
            slices.append(core[:, i, :][:, None, :])
        place = Place.common(slices)
        with place.scope():
            cores, exponent = balanced([place.put(core) for core in slices])
            matrix = cores[0][:, 0, :]
            for core in cores[1:]:
                matrix = matrix @ core[:, 0, :]
            return shifted(_scalar(matrix[0, 0], place), exponent)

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
        is_number = isinstance(scalar := as_scalar(scalar), numbers.Complex)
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
    place, summands = _together(*trains)
    with place.scope():
        pairs = [balanced(cores, f"train {number}") for number, cores in enumerate(summands)]
        # A zero train has no magnitude, so it must not set the common scale.
        pairs = [pair for pair in pairs if log_norm(pair[0][0]) > -math.inf] or pairs
        top = max(exponent for _, exponent in pairs)
        aligned = [[shifted(cores[0], exponent - top), *cores[1:]] for cores, exponent in pairs]
        guess = max(max(ranks_of(cores)) for cores in aligned)
        cores, _ = rounded(stacked(aligned), accuracy, method, Gaussians(place, seed), guess)
        return TensorTrain(rescaled(cores, top), copy=len(cores) == 1)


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


def _check_chain(cores: Cores) -> None:
    if not cores:
        raise ValueError("A train needs at least one core.")
    rank = 1
    for k, core in enumerate(cores):
        if core.ndim != 3 or 0 in core.shape:
            raise ValueError(
                f"cores[{k}] has shape {tuple(core.shape)}, but a core is a non-empty array "
                "shaped (rank, size, next rank)."
            )
        if core.shape[0] != rank:
            reason = f"cores[{k - 1}] ends with rank {rank}" if k else "a train starts with rank 1"
            raise ValueError(f"cores[{k}] starts with rank {core.shape[0]}, but {reason}.")
        rank = core.shape[2]
    if rank != 1:
        raise ValueError(f"The last core ends with rank {rank}, but a train ends with rank 1.")


def _together(*trains: TensorTrain) -> tuple[Place, list[Cores]]:
    """The cores of trains of one shape, in memory in a common place."""
    if not trains:
        raise ValueError("trains is empty. Give at least one train.")
    for train in trains:
        if not isinstance(train, TensorTrain):
            raise TypeError(f"Expected a TensorTrain, not {type(train).__name__}.")
        if train.shape != trains[0].shape:
            raise ValueError(f"The trains have shapes {trains[0].shape} and {train.shape}.")
    place = Place.common(core for train in trains for core in train._cores)
    return place, [[place.put(core) for core in train._cores] for train in trains]


def _columns(array: Array) -> int:
    return array.shape[1] if array.ndim == 2 else 1


def _scalar(value: Array, place: Place) -> float | complex:
    return complex(value) if place == place.as_complex() else float(value)


def _entrywise(a: Array, b: Array) -> Array:
    shape = (a.shape[0] * b.shape[0], a.shape[1], a.shape[2] * b.shape[2])
    Place.of(a).require(shape[0] * shape[1] * shape[2], "A core of the product", "Round first")
    return reshape(a[:, None, :, :, None] * b[None, :, :, None, :], *shape)
