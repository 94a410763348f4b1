"""Where arrays live: their library, device and precision."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import array_api_compat
import numpy as np

from . import memory
from .api import public, warn
from .arrays import Array, Matrix, is_out_of_core, is_sparse, namespace, to_host
from .caching import cached_property
from .foreign import jax, pytorch
from .gpu import cuda

_ALWAYS_FITS, _NEVER_FITS = 2**26, 2**50  # bytes; asking the system costs more than it tells
_DENSE_ON_HOST = 2**15  # entries up to which a sparse factor multiplies faster as a dense one
_DENSE_ON_GPU = 2**22
_ON_A_WORKSTATION = 32  # the slowdown of a GPU that does not say
LARGE_SPARSE = 400  # columns, above which a sparse factor is worth a sparse method


@public
class DeviceFallbackWarning(UserWarning):
    """A GPU was asked for, none is usable, and the CPU does the work instead.

    Examples
    --------
    To run one script with and without a GPU, quietly:

    >>> import warnings, ttgpu
    >>> with warnings.catch_warnings(action="ignore", category=ttgpu.DeviceFallbackWarning):
    ...     result = ttgpu.solve([[None]], [1, 2], device="cuda")
    >>> result.device in ("cpu", "cuda:0")
    True
    """


@dataclass(frozen=True)
class Place:
    """An array namespace, one of its devices, and a floating-point type by name."""

    xp: Any
    device: Any
    precision: str

    def __post_init__(self) -> None:
        if jax.is_namespace(self.xp) and not jax.has_double_precision():
            single = "complex64" if "complex" in self.precision else "float32"
            object.__setattr__(self, "precision", single)

    def __hash__(self) -> int:
        return hash((self.name, self.precision))  # CuPy's devices cannot be hashed.

    @classmethod
    def of(cls, array: Matrix) -> "Place":
        if type(array) is np.ndarray:
            return _host_of(array.dtype)
        array = array.data if cuda.owns_sparse(array) else array
        precision = _precision([array])
        if is_sparse(array) or is_out_of_core(array) or hasattr(array, "matvec"):
            return _host(precision)
        return cls(namespace(array), array_api_compat.device(array), precision)

    @classmethod
    def common(cls, arrays: Iterable[Matrix], device: str | None = None) -> "Place":
        """The place for work on `arrays`: on `device`, or else on the one device they name."""
        arrays = list(arrays)
        precision = _precision(arrays)
        places = [cls.of(array) for array in arrays if not isinstance(array, np.ndarray)]
        if device is not None:
            return _requested(device, places)._in(precision)
        foreign = {(place.xp, place.name): place for place in places if not place.is_host}
        if len(foreign) > 1:
            names = " and ".join(name for _, name in foreign)
            raise ValueError(f"The inputs are on {names}. Move them to one, or pass device=.")
        return next(iter(foreign.values()), HOST)._in(precision)

    @property
    def dtype(self) -> Any:
        return getattr(self.xp, self.precision)

    @cached_property
    def eps(self) -> float:
        return float(np.finfo(self.precision).eps)

    @property
    def is_single(self) -> bool:
        return self.precision in ("float32", "complex64")

    @property
    def is_complex(self) -> bool:
        return self.precision.startswith("complex")

    @property
    def is_host(self) -> bool:
        return self.xp is np

    @cached_property
    def is_cuda(self) -> bool:
        """Whether the arrays are CuPy's."""
        return cuda.is_device(self.device)

    @cached_property
    def is_gpu(self) -> bool:
        return self.is_cuda or pytorch.is_gpu(self.device)

    @cached_property
    def double_slowdown(self) -> float:
        """How many multiplications in single precision take as long as one in double."""
        if not self.is_gpu:
            return 2
        return (self.is_cuda and cuda.double_slowdown(self.device.id)) or _ON_A_WORKSTATION

    @cached_property
    def itemsize(self) -> int:
        return np.dtype(self.precision).itemsize

    @cached_property
    def name(self) -> str:
        if jax.is_namespace(self.xp):
            return jax.name_of(self.device)
        return f"cuda:{self.device.id}" if self.is_cuda else str(self.device)

    @property
    def worker(self) -> "Place":
        """Where work on these arrays is done. JAX would compile each new shape, so its arrays are
        lent to CuPy or NumPy."""
        if not jax.is_namespace(self.xp):
            return self
        if self.name.startswith("cuda") and cuda.obstacle(self.device.id) is None:
            return replace(_requested(self.name, []), precision=self.precision)
        return self.host()

    def host(self) -> "Place":
        return _host(self.precision)

    def as_real(self) -> "Place":
        return self._in("float32" if self.is_single else "float64")

    def as_complex(self) -> "Place":
        return self._in("complex64" if self.is_single else "complex128")

    def as_single(self) -> "Place":
        return self._in("complex64" if self.is_complex else "float32")

    def as_double(self) -> "Place":
        return self._in("complex128" if self.is_complex else "float64")

    def _in(self, precision: str) -> "Place":
        return _host(precision) if self.is_host else replace(self, precision=precision)

    def scope(self) -> contextlib.AbstractContextManager[None]:
        """The context in which work on this place must run."""
        if self.is_cuda:
            return cuda.scope(self.device)
        is_torch = not self.is_host and pytorch.is_device(self.device)
        return pytorch.scope(self.device) if is_torch else contextlib.nullcontext()

    def put(self, array: Matrix) -> Matrix:
        """`array` in this place: the same object if it is here already."""
        if type(array) is np.ndarray and self.is_host:
            return np.asarray(array, self.precision)
        if is_sparse(array):
            return self._put_sparse(array)
        source = Place.of(array)
        if (source.xp, source.name) != (self.xp, self.name) or is_out_of_core(array):
            if _name_of(array.dtype) == "bfloat16":  # NumPy has no such type.
                array = source.put(array)
            array = np.asarray(to_host(array), dtype=self.precision)
            return array if self.is_host else self.upload(array)
        with self.scope():
            return array if array.dtype == self.dtype else self.xp.astype(array, self.dtype)

    def upload(self, array: np.ndarray) -> Array:
        """A host array on this device, in its own type."""
        if self.is_host:
            return array
        with self.scope():
            return self.xp.asarray(np.ascontiguousarray(array), device=self.device, copy=True)

    def _put_sparse(self, matrix: Matrix) -> Matrix:
        on_gpu = _DENSE_ON_HOST if matrix.shape[1] > LARGE_SPARSE else _DENSE_ON_GPU
        dense_limit = _DENSE_ON_HOST if self.is_host else on_gpu if self.is_cuda else math.inf
        entries = math.prod(matrix.shape)
        is_here = cuda.owns_sparse(matrix) and Place.of(matrix).name == self.name
        matrix = matrix if is_here else to_host(matrix)
        with self.scope():
            if matrix.dtype != self.precision:  # first, since repeated entries are then summed
                matrix = matrix.astype(self.precision)
            if entries <= dense_limit:
                self.require(entries, "A dense copy of a sparse factor", "Use NumPy or CuPy arrays")
                return self.put(matrix.toarray())
            if matrix.format not in ("csr", "csc") or not matrix.has_canonical_format:
                matrix = matrix.tocsr(copy=True)
                matrix.sum_duplicates()
            return (
                matrix
                if self.is_host or is_here
                else cuda.sparse_module().csr_matrix(matrix.tocsr())
            )

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, dtype=self.dtype, device=self.device)

    def ones(self, *shape: int) -> Array:
        return self.xp.ones(shape, dtype=self.dtype, device=self.device)

    def eye(self, rows: int, columns: int | None = None, offset: int = 0) -> Array:
        columns = rows if columns is None else columns
        return self.xp.eye(rows, columns, k=offset, dtype=self.dtype, device=self.device)

    def require(self, entries: int, what: str, remedy: str) -> None:
        """Refuse at once an allocation that would not fit."""
        needed = entries * self.itemsize
        if not self.has_room(needed):
            raise memory.refusal(what, needed, self.name, self.free_bytes(), remedy)

    def has_room(self, needed: float) -> bool:
        """For so many bytes."""
        return needed <= _ALWAYS_FITS or (needed < _NEVER_FITS and needed <= self.free_bytes())

    def free_bytes(self) -> int:
        if self.is_gpu:
            return (cuda if self.is_cuda else pytorch).free_bytes(self.device)
        return memory.free_bytes()


@functools.cache
def _host(precision: str) -> Place:
    return Place(np, "cpu", precision)


@functools.cache
def _host_of(dtype: np.dtype) -> Place:
    return _host(_narrowest(frozenset([dtype.name])))


HOST = _host("float64")


def precision_named(dtype: Any) -> str:
    """Of any library's type, or of its name."""
    name = np.dtype(dtype).name if isinstance(dtype, str | type) else _name_of(dtype)
    if name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(f"dtype must be float32, float64, complex64 or complex128, not {name}.")
    return name


def _precision(arrays: list[Matrix]) -> str:
    # By name: the dtypes of different libraries do not compare.
    return _narrowest(frozenset(_name_of(array.dtype) for array in arrays))


@functools.lru_cache(typed=True)
def _name_of(dtype: Any) -> str:
    return dtype.name if isinstance(dtype, np.dtype) else str(dtype).rpartition(".")[2]


@functools.cache
def _narrowest(names: frozenset[str]) -> str:
    """The narrowest of the four types that holds all those named. Integers follow the rest."""
    floating = {name for name in names if "float" in name or "complex" in name}
    single = bool(floating) and floating <= {"bfloat16", "float16", "float32", "complex64"}
    if any("complex" in name for name in floating):
        return "complex64" if single else "complex128"
    return "float32" if single else "float64"


def is_gpu_required() -> bool:
    return os.environ.get("TTGPU_REQUIRE_GPU", "") not in ("", "0")


def _requested(device: str, inputs: list[Place]) -> Place:
    match = re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", device) if isinstance(device, str) else None
    if match is None:
        raise ValueError(f"device must be None, 'cpu', 'auto', 'cuda' or 'cuda:N', not {device!r}.")
    if device == "cpu":
        return HOST
    index = int(match[1] or next((place.device.id for place in inputs if place.is_cuda), 0))
    for place in inputs:
        if pytorch.is_gpu(place.device):
            return replace(place, device=pytorch.gpu(index)) if match[1] else place
    obstacle = (cuda.absence if device == "auto" else cuda.obstacle)(index)
    if obstacle is None:
        return Place.of(cuda.empty_array(index))
    if device != "auto":
        if is_gpu_required():
            raise RuntimeError(f"TTGPU_REQUIRE_GPU is set, but {obstacle}.")
        warn(f"device={device!r} is running on the CPU: {obstacle}.", DeviceFallbackWarning)
    return HOST
