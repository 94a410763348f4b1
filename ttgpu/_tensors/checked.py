"""A tensor in any of the forms that users have, as cores or as a dense array."""

import math
from typing import Any

from .._backend.arrays import as_array, densified, is_sparse, reshape
from .._backend.place import Place
from .forms import Tensor
from .train import TensorTrain
from .tucker import Tucker, train_of


def checked_tensor(value: Any, name: str, shape: tuple[int, ...], side: str) -> Tensor:
    """Of the given shape, which is that of the factors' `side`."""
    tensor = as_tensor(value, name, len(shape))
    if is_flat(tensor, shape):
        return reshape(densified(tensor), *shape)
    if tuple(tensor.shape) != shape:
        hint = ""
        if not isinstance(tensor, TensorTrain) and tensor.ndim < len(shape):
            hint = (
                f" A flat {name} needs {math.prod(shape):,} entries, to be reshaped in NumPy's "
                "order. For an outer product of vectors, use TensorTrain.rank_one."
            )
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but the factors have {shape} {side}.{hint}"
        )
    if isinstance(tensor, TensorTrain):
        return tensor.cores
    if is_sparse(tensor):
        Place.of(tensor).require(math.prod(shape), f"A dense copy of {name}", "Pass it as a train")
    return densified(tensor)


def as_tensor(value: Any, name: str, modes: int) -> Any:
    """A train, or an array that may be sparse or flat."""
    if isinstance(value, Tucker):
        with Place.of(value.core).scope():
            return TensorTrain(train_of(value, f"The core of {name}"), copy=False)
    if isinstance(value, list | tuple) and _are_cores(value, modes):
        try:
            return TensorTrain(value, copy=False)
        except ValueError as error:
            raise ValueError(f"{name} is a list of cores, but no TensorTrain: {error}") from error
    return value if isinstance(value, TensorTrain) else as_array(value, name)


def is_flat(tensor: Any, shape: tuple[int, ...]) -> bool:
    """Whether an array is the vector, or the column, of all the entries of that shape."""
    own, size = tuple(getattr(tensor, "shape", ())), math.prod(shape)
    return own != shape and own in ((size,), (size, 1)) and not isinstance(tensor, TensorTrain)


def _are_cores(items: Any, modes: int) -> bool:
    """Arrays of three axes and one shape may also be the slices of a dense tensor of four."""
    shapes = [tuple(getattr(item, "shape", ())) for item in items]
    is_dense = modes == 4 and len(set(shapes)) == 1
    is_rank_one = len(shapes) == modes and all(shape[::2] == (1, 1) for shape in shapes)
    return set(map(len, shapes)) == {3} and (not is_dense or (is_rank_one and shapes[0][1] > 1))
