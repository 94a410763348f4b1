"""MATLAB files, versions 5 to 7.3. Cells become arrays of objects, and structs dicts."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .._backend.arrays import to_host
from .._driver.result import Result
from .._tensors.tucker import Tucker, train_of
from .access import FileError, reading, writing

_SMALL, _MOST_AXES = 2**22, 32  # of an X that is also written out in full


def read_mat(path: Path) -> dict[str, Any]:
    with reading(path, "a MATLAB file") as file:
        if file.read(20).startswith((b"# Created by Octave", b"Octave-1-", b"\x89HDF")):
            raise FileError(
                f"{path} is in plain HDF5 or in Octave's own format. Save it with save('-v7', ...)."
            )
        file.seek(0)
        if scipy.io.matlab.matfile_version(file)[0] < 2:
            variables = scipy.io.loadmat(file, spmatrix=False)
            return {name: _plain(v) for name, v in variables.items() if not name.startswith("__")}
        import h5py

        with h5py.File(file) as root:
            return {name: _from_hdf5(root[name]) for name in root if not name.startswith("#")}


def with_fields(variables: dict[str, Any]) -> dict[str, Any]:
    """Also the fields of structs, under names such as p.terms."""
    found = {}
    for name, value in variables.items():
        found[name] = value
        if isinstance(value, dict):
            found |= {f"{name}.{field}": inner for field, inner in with_fields(value).items()}
    return found


def _plain(value: Any) -> Any:
    """An array of structs becomes None, as does an object that keeps its fields to itself."""
    if not isinstance(value, np.ndarray) or not value.dtype.names:
        return value
    if value.size != 1 or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return None
    return {name: _plain(value[name].flat[0]) for name in value.dtype.names}


def _from_hdf5(node: Any) -> Any:
    """HDF5 stores MATLAB's axes in reverse."""
    if "MATLAB_sparse" in node.attrs:
        starts = node["jc"][()].astype(np.int64)
        shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
        if "data" not in node:
            return scipy.sparse.csc_array(shape)
        rows = node["ir"][()].astype(np.int64)
        matrix = scipy.sparse.csc_array((_numbers(node["data"][()]), rows, starts), shape=shape)
        matrix.check_format()
        return matrix
    if not hasattr(node, "dtype"):
        return {name: _from_hdf5(node[name]) for name in node}
    if "MATLAB_object_decode" in node.attrs:
        return None
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    values = np.asarray(node[()]).T
    match node.attrs.get("MATLAB_class"):
        case b"cell":
            return cell_of([_from_hdf5(node.file[ref]) for ref in values.flat]).reshape(
                values.shape
            )
        case b"char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values])
    return None if values.dtype == object else _numbers(values)


def _numbers(values: np.ndarray) -> np.ndarray:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def cell_of(items: list[Any]) -> np.ndarray:
    cell = np.empty(len(items), object)
    for k, item in enumerate(items):
        cell[k] = item
    return cell


def write_mat(path: Path, result: Result) -> None:
    x = result.x
    if isinstance(x, Tucker):
        arrays = {"core": to_host(x.core), "factors": cell_of([*map(to_host, x.factors)])}
    else:
        arrays = {"cores": cell_of([*map(to_host, x.cores)])}
    if math.prod(x.shape) <= _SMALL and len(x.shape) <= _MOST_AXES:
        arrays["X"] = to_host(x.full())
    if len(x.shape) == 2:
        first, second = map(to_host, train_of(x) if isinstance(x, Tucker) else x.cores)
        arrays |= {"left": first[0], "right": second[..., 0]}
    facts = {
        "ranks": np.array(x.ranks, float),
        "converged": result.converged,
        "iterations": float(result.iterations),
        "residual_norm": result.residual_norm,
        "normal_residual_norm": result.normal_residual_norm,
        "error_estimate": np.nan if result.error_estimate is None else result.error_estimate,
    }
    with writing(path) as file:
        scipy.io.savemat(file, arrays | facts)
