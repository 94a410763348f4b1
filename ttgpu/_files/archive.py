"""`save` and `load`. docs/files.md describes the format."""

import json
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._backend.arrays import to_host
from .._driver.result import Progress, Result, later_fields
from .._methods.protocol import Status
from .._operators.train_matrix import TensorTrainMatrix
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .access import FileError, reading, writing
from .npz import MAX_BYTES, read_npz

Saved: TypeAlias = TensorTrain | TensorTrainMatrix | Tucker | Result

_VERSION = 4
# Spelled out, so that a new attribute cannot change the format unnoticed.
_RESULT_FIELDS = (
    "message",
    "residual_norm",
    "normal_residual_norm",
    "relative_residual",
    "relative_normal_residual",
    "method",
    "device",
    "error_estimate",  # since version 2
    "placement",  # since version 3
    "misfit_norm",  # since version 4, like the next
    "penalty_norms",
)
_PROGRESS_FIELDS = ("iteration", "method", "relative_residual", "relative_normal_residual", "rank")


def save(path: str | os.PathLike[str], obj: Saved) -> None:
    """Write a train, a train matrix, a Tucker tensor or a result to `path`, as an .npz archive.

    The file appears whole or not at all: a crash leaves what was there before.

    Parameters
    ----------
    path
        The file, which is replaced if it exists.
    obj
        What to write. It may be on any device.

    Examples
    --------
    >>> import ttgpu
    >>> ttgpu.save("x.npz", ttgpu.TensorTrain.rank_one([[1, 2], [3, 4]]))
    >>> ttgpu.load("x.npz").shape
    (2, 2)
    """
    tensor = obj.x if isinstance(obj, Result) else obj
    if isinstance(tensor, TensorTrain | TensorTrainMatrix):
        kind = "train" if isinstance(tensor, TensorTrain) else "matrix"  # since version 3
        arrays = {f"core_{k}": core for k, core in enumerate(tensor.cores)}
    elif isinstance(tensor, Tucker):
        factors = {f"factor_{k}": factor for k, factor in enumerate(tensor.factors)}
        kind, arrays = "tucker", {"core": tensor.core, **factors}
    else:
        raise TypeError(
            f"obj must be a TensorTrain, a TensorTrainMatrix, a Tucker or a Result, not "
            f"{type(obj).__name__}."
        )
    modes = len(arrays) - ("core" in arrays)
    header: dict[str, Any] = {"version": _VERSION, "tensor": kind, "modes": modes}
    if isinstance(obj, Result):
        header["result"] = {name: getattr(obj, name) for name in _RESULT_FIELDS} | {
            "status": obj.status.value,
            "history": [[getattr(p, name) for name in _PROGRESS_FIELDS] for p in obj.history],
        }
    members = {name: to_host(array) for name, array in arrays.items()}
    with writing(Path(path)) as file:
        np.savez(file, ttgpu=np.bytes_(json.dumps(header)), **members)


def load(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Any:
    """Read what `save` wrote, as NumPy arrays.

    Raises ValueError for a damaged file, one from a newer version, or one whose headers claim
    more than `max_bytes` (16 GiB by default).

    Parameters
    ----------
    path
        The file.
    max_bytes
        The most memory that its arrays may take.

    Examples
    --------
    >>> import ttgpu
    >>> ttgpu.save("result.npz", ttgpu.solve([[None]], [1, 2]))
    >>> ttgpu.load("result.npz").converged
    True
    """
    path = Path(path)
    with reading(path, "a file from ttgpu.save") as file:
        arrays = read_npz(file, path, max_bytes)
        if "ttgpu" not in arrays:
            raise FileError(f"{path} is an .npz archive, but ttgpu.save did not write it.")
        header = json.loads(arrays["ttgpu"].item())
        if header["version"] not in range(1, _VERSION + 1):
            raise FileError(
                f"{path} has format version {header['version']}, but this ttgpu reads up to "
                f"version {_VERSION}. Upgrade ttgpu."
            )
        modes = range(header["modes"])
        tensor: TensorTrain | Tucker
        if header["tensor"] == "matrix":
            return TensorTrainMatrix((arrays[f"core_{k}"] for k in modes), copy=False)
        if header["tensor"] == "tucker":
            tensor = Tucker(arrays["core"], (arrays[f"factor_{k}"] for k in modes), copy=False)
        else:
            tensor = TensorTrain((arrays[f"core_{k}"] for k in modes), copy=False)
        if "result" not in header:
            return tensor
        stored = later_fields() | header["result"]
        if stored["penalty_norms"] is not None:
            stored["penalty_norms"] = tuple(stored["penalty_norms"])
        return Result(
            x=tensor,
            status=Status(stored["status"]),
            history=tuple(
                Progress(**dict(zip(_PROGRESS_FIELDS, row))) for row in stored["history"]
            ),
            **{name: stored[name] for name in _RESULT_FIELDS},
        )
