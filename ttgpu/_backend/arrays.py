"""What kind of array is this, and the elementary operations that differ by kind."""

import functools
import itertools
import math
import operator
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from . import memory
from .foreign import jax, pytorch
from .gpu import cuda, cuda_kernels, cuda_products

Array: TypeAlias = Any  # A dense array of any array API library.
Matrix: TypeAlias = Any  # A two-dimensional Array, or a SciPy or CuPy sparse matrix.

_ALWAYS_FIT = 2**23  # entries
_NAMESPACES: dict[type, Any] = {np.ndarray: np}  # NumPy 2 follows the standard unwrapped.


def namespace(array: Array) -> Any:
    try:
        return _NAMESPACES[type(array)]
    except KeyError:
        found = array_api_compat.array_namespace(array)
        _NAMESPACES[type(array)] = np if array_api_compat.is_numpy_namespace(found) else found
        return _NAMESPACES[type(array)]


def is_sparse(matrix: object) -> bool:
    if isinstance(matrix, np.ndarray):
        return False
    module = sys.modules.get("scipy.sparse")
    return (module is not None and module.issparse(matrix)) or cuda.owns_sparse(matrix)


def is_out_of_core(array: object) -> bool:
    """Whether this is a Dask array or a memory map, which must not be loaded whole."""
    if isinstance(array, np.memmap):
        return array.filename is not None  # Arithmetic on a map keeps its class but not its file.
    return array_api_compat.is_dask_array(array)


def entries_of(array: Matrix) -> Array:
    return array.data if is_sparse(array) else array


def is_complex(array: Matrix) -> bool:
    if isinstance(array.dtype, np.dtype):
        return array.dtype.kind == "c"
    return namespace(entries_of(array)).isdtype(array.dtype, "complex floating")


def as_array(value: Any, name: str) -> Matrix:
    """`value` as a numeric array or sparse matrix of its own library, without copying."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Only F may: they are missing data.")
    if jax.is_traced(value):
        raise TypeError(
            f"{name} is being traced by JAX, but ranks depend on values. Call ttgpu outside jit, "
            "grad and vmap. Gradients are given to PyTorch."
        )
    if is_sparse(value) or is_out_of_core(value):
        return value
    if array_api_compat.is_array_api_obj(value) and not array_api_compat.is_numpy_array(value):
        check_room(value, name)
        return value.to_dense().resolve_conj() if pytorch.owns(value) else value
    try:
        array = _of_table(value) if _is_table(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but it holds {array.dtype}.")
    check_room(array, name)
    return array


def check_room(value: Any, name: str) -> None:
    """A broadcast array takes no memory until it is used."""
    if pytorch.owns(value) and value.layout == sys.modules["torch"].strided:
        steps = value.stride()
    else:
        steps = getattr(value, "strides", None) or ()
    if 0 not in steps or (size := math.prod(value.shape)) < _ALWAYS_FIT:
        return
    needed = size * max(value.dtype.itemsize, 4)
    if needed > (free := memory.free_bytes()):
        what = f"{name} is broadcast to the shape {tuple(value.shape)}, and in full it"
        remedy = "Pass a tensor as a TensorTrain.rank_one, and a factor as a LinearOperator"
        raise memory.refusal(what, needed, "cpu", free, remedy)


def _is_table(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _of_table(table: Any) -> np.ndarray:
    """Boolean and nullable columns would make an array of objects. A missing value becomes NaN."""
    dtypes = table.dtypes if table.ndim == 2 else [table.dtype]
    plain = [getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in dtypes]
    if not plain or not all(isinstance(t, np.dtype) and t.kind in "biufc" for t in plain):
        return np.asarray(table)
    if table.isna().to_numpy().any():
        return table.to_numpy(np.result_type(*plain, np.float32), na_value=np.nan)
    return table.to_numpy(np.result_type(*plain))


def to_host(array: Matrix) -> Any:
    """`array` as a NumPy array or a SciPy sparse matrix."""
    if cuda.owns(array) or cuda.owns_sparse(array):
        return cuda.to_host(array)
    if is_sparse(array):
        return array
    if isinstance(array, np.ndarray | np.generic) or is_out_of_core(array) or jax.owns(array):
        return np.asarray(array)
    if pytorch.owns(array):
        return array.numpy(force=True)
    return np.from_dlpack(array, device="cpu")


def read(scalars: Sequence[Array]) -> list[float]:
    """Real scalars of one device, for one wait."""
    if len(scalars) < 2 or any(isinstance(scalar, np.generic) for scalar in scalars):
        return [float(to_host(s) if pytorch.is_learnt(s) else s) for s in scalars]
    return to_host(namespace(scalars[0]).stack(list(scalars))).tolist()


def read_arrays(arrays: list[Array]) -> list[np.ndarray]:
    """Arrays of one device, for one wait. They arrive in the widest of their types."""
    flat = [reshape(array, -1) for array in arrays]
    joined = to_host(concat(flat)) if flat else np.empty(0)
    pieces = spans(own.shape[0] for own in flat)
    return [joined[own].reshape(array.shape) for own, array in zip(pieces, arrays)]


def as_scalar(value: Any) -> Any:
    """An array without axes, as CuPy's reductions return, as a Python number. Others unchanged."""
    if isinstance(value, np.generic) or getattr(value, "shape", None) != ():
        return value
    return to_host(as_array(value, "A scalar")).item()


def matmul(a: Matrix, b: Array, out: Array | None = None) -> Array:
    """a @ b, for a sparse `a`, for stacks, or into a slice, where a GPU needs more care."""
    if type(a) is np.ndarray:
        return np.matmul(a, b, out=out)
    if cuda.owns(a) and cuda_products.can_stride(a, b) and (out is None or out.ndim < 4):
        return cuda_products.strided_product(a, b, out)
    product = cuda_products.sparse_times_dense(a, b) if cuda.owns_sparse(a) else a @ b
    if out is not None:
        out[...] = product
    return product if out is None else out


def sparse_product(a: Matrix, b: Matrix) -> Matrix:
    """On the host: from about 10⁹ products cuSPARSE fails, and later returns zeros."""
    if not cuda.owns_sparse(a):
        return a @ b
    return cuda.sparse_module().csr_matrix((to_host(a) @ to_host(b)).tocsr())


def copied(array: Matrix) -> Matrix:
    if is_out_of_core(array):
        return array
    if pytorch.owns(array):
        return array.clone()  # This keeps its graph.
    return array.copy() if is_sparse(array) else namespace(array).asarray(array, copy=True)


def densified(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def sparse_module(matrix: Matrix) -> Any:
    if cuda.owns_sparse(matrix):
        return cuda.sparse_module()
    import scipy.sparse

    return scipy.sparse


def compressed_rows(matrix: Matrix) -> Matrix:
    """A matrix on the host as CSR. From a dense one, SciPy takes several times as long."""
    if is_sparse(matrix):
        return sparse_module(matrix).csr_array(matrix)
    places = np.flatnonzero(matrix != 0)
    starts = np.searchsorted(places, np.arange(0, matrix.size + 1, matrix.shape[1]))
    columns = places - np.repeat(np.arange(0, matrix.size, matrix.shape[1]), np.diff(starts))
    return sparse_module(matrix).csr_array((matrix.take(places), columns, starts), matrix.shape)


def sparse_diagonal(entries: np.ndarray) -> Matrix:
    """As CSR, in a tenth of the time of `diags_array`."""
    places = np.arange(len(entries) + 1, dtype=np.int32 if len(entries) < 2**31 else np.int64)
    return sparse_module(entries).csr_array((entries, places[:-1], places), (len(entries),) * 2)


def conj(array: Matrix) -> Matrix:
    if not is_complex(array):
        return array
    return array.conj() if is_sparse(array) else namespace(array).conj(array)


def real(array: Array) -> Array:
    return namespace(array).real(array) if is_complex(array) else array


def adjoint(matrix: Matrix) -> Matrix:
    """The conjugate transpose of a matrix, or of each matrix of a stack."""
    if type(matrix) is not np.ndarray and hasattr(matrix, "matvec"):
        return matrix.H
    return conj(matrix.T if is_sparse(matrix) else matrix.mT)


def reshape(array: Array, *shape: int) -> Array:
    if type(array) is np.ndarray:  # The method skips a dispatch that shows in AMEn's profile.
        return array.reshape(shape)
    return namespace(array).reshape(array, shape)


def contiguous(array: Array) -> Array:
    return reshape(reshape(array, -1), *array.shape)


def permute(array: Array, *axes: int) -> Array:
    if type(array) is np.ndarray:
        return array.transpose(axes)
    return namespace(array).permute_dims(array, axes)


def permute_last(array: Array, *axes: int) -> Array:
    """Of so many last axes, counted from the first of them."""
    first = array.ndim - len(axes)
    return (
        permute(array, *range(first), *(first + k for k in axes))
        if first
        else permute(array, *axes)
    )


def concat(arrays: list[Array], axis: int = 0) -> Array:
    return arrays[0] if len(arrays) == 1 else namespace(arrays[0]).concat(arrays, axis=axis)


def subtracted_from(minuend: Array, array: Array) -> Array:
    """minuend − array, in the memory of `array`. Fresh memory costs as much as the pass."""
    if type(array) is np.ndarray:
        return np.subtract(minuend, array, out=array)
    array *= -1
    array += minuend
    return array


def total(parts: Iterable[Any]) -> Any:
    """Of one or more arrays or sparse matrices. Python's `sum` would first add a zero."""
    return functools.reduce(operator.add, parts)


def blocks(count: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def spans(sizes: Iterable[int]) -> list[slice]:
    """Of pieces of these sizes, laid end to end."""
    return list(
        itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0)))
    )


def own_rows(batch: Array) -> list[Array]:
    """Each as a batch of one, which does not keep the others alive."""
    count = batch.shape[0]
    return [batch] if count == 1 else [copied(batch[k : k + 1, ...]) for k in range(count)]


def stack(arrays: list[Array]) -> Array:
    if isinstance(arrays[0], np.generic):  # NumPy's own takes a microsecond for each.
        return np.array(arrays)
    return arrays[0][None, ...] if len(arrays) == 1 else namespace(arrays[0]).stack(arrays)


def inner(a: Array, b: Array) -> Array:
    """The sum of conj(a) * b over all entries, left on the device."""
    if type(a) is np.ndarray:
        return np.vdot(a, b)
    is_alike = a.shape == b.shape and a.dtype == b.dtype
    if is_alike and cuda_kernels.is_trusted("inner products", a, _compare_inner):
        return cuda_kernels.inner(a, b)
    return namespace(a).vecdot(reshape(a, -1), reshape(b, -1))


def row_inner(a: Array, b: Array) -> Array:
    """Re⟨a, b⟩ of two vectors, or a column with that of each row of two matrices."""
    return real(inner(a, b) if a.ndim == 1 else matmul(conj(a)[:, None, :], b[:, :, None])[..., 0])


def _compare_inner(like: Array) -> tuple[Array, Array]:
    a = cuda_kernels.test_input(like, 9, 50, 80)[1:, ::-1, 3:]
    b = permute(copied(permute(a, 2, 0, 1)), 1, 2, 0) + 1
    return cuda_kernels.inner(a, b), np.vdot(to_host(a), to_host(b))


def squared_norm(array: Array) -> Array:
    return real(inner(array, array))


def squares(array: Array) -> Array:
    """The squared moduli."""
    return abs(array) ** 2 if is_complex(array) else array * array


def quotient(numerator: Array | float, denominator: Array, floor: Array | None = None) -> Array:
    """The quotient, or zero where |denominator| is zero or within `floor`. Reads nothing."""
    if (
        cuda.owns(denominator)
        and getattr(numerator, "dtype", denominator.dtype) == denominator.dtype
    ):
        kernel = cuda_kernels.quotient(denominator.dtype)
        return kernel(numerator, denominator, 0.0 if floor is None else floor)
    xp = namespace(denominator)
    is_zero = denominator == 0 if floor is None else abs(denominator) <= floor
    if is_complex(denominator) or (hasattr(numerator, "dtype") and is_complex(numerator)):
        # CuPy's complex division by infinity gives NaN.
        return xp.where(is_zero, 0.0, numerator / xp.where(is_zero, 1.0, denominator))
    return numerator / xp.where(is_zero, math.inf, denominator)


def or_one(values: Array) -> Array:
    """Real values with ones in place of those that are not positive, so that they can divide."""
    if cuda.owns(values):
        return cuda_kernels.or_one()(values)
    return namespace(values).where(values > 0, values, 1.0)


def finfo(array: Matrix) -> Any:
    if type(array) is np.ndarray:
        return np.finfo(array.dtype)
    return namespace(entries_of(array)).finfo(array.dtype)


def epsilon(array: Matrix) -> float:
    return float(finfo(array).eps)


def is_hermitian(matrix: Any, roundoff: float = 16) -> bool:
    """For a dense or sparse matrix on the host, with its diagonal scaled to one so that large
    entries hide no others. `roundoff` is in units of eps."""
    roots = np.sqrt(abs(matrix.diagonal()))[:, None]
    roots = roots if roots.all() else np.ones_like(roots)
    probes = np.cos(np.arange(2.0 * len(roots)) ** 2).reshape(-1, 2).astype(roots.dtype)
    return acts_as_hermitian(probes, matrix @ (probes / roots) / roots, roundoff)


def acts_as_hermitian(probes: np.ndarray, images: np.ndarray, roundoff: float) -> bool:
    """Whether ⟨u, Av⟩ = ⟨Au, v⟩, for real columns u and v and their images under each A."""
    skews = (probes[:, 0] * images[..., 1] - probes[:, 1] * images[..., 0].conj()).sum(axis=-1)
    sizes = np.linalg.norm(images, axis=(-2, -1))
    return bool(np.all(abs(skews) <= roundoff * np.finfo(images.dtype).eps * sizes))
