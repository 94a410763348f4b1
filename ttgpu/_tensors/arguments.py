"""What the public tensors and operators do with their arguments."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend.api import warn
from .._backend.arrays import Array, as_scalar, copied, densified, is_out_of_core, to_host
from .._backend.checks import check_count, check_number
from .._backend.foreign import pytorch
from .._backend.place import Place
from .cores import Cores
from .truncation import Accuracy


@contextlib.contextmanager
def truncating(arrays: list[Array], home: Place) -> Iterator[Place]:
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


def as_number(value: Any) -> Any:
    """A Python number, or a scalar in PyTorch's graph as it is. None for anything else."""
    if pytorch.has_graph(value):
        return value if value.shape == () else None
    if not isinstance(value := as_scalar(value), numbers.Complex):
        return None
    return float(value) if isinstance(value, numbers.Real) else complex(value)
