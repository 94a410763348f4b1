"""Everything that is specific to CuPy. No other module imports it."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_THREADS_PER_BLOCK = 256
_MAX_BLOCKS = 4096  # The kernels stride over the grid, so more blocks add nothing.
_INSTALL = (
    "install ttgpu's cuda13 extra, or cuda12 if nvidia-smi shows an older CUDA or the GPU is older "
    "than Turing, as a V100 is"
)


def owns(array: object) -> bool:
    """Whether this is a dense CuPy array. Never imports CuPy."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def owns_sparse(matrix: object) -> bool:
    module = sys.modules.get("cupyx.scipy.sparse")
    return module is not None and module.issparse(matrix)


def is_device(device: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(device, cupy.cuda.Device)


def sparse_module() -> Any:
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse


@functools.cache
def obstacle(index: int = 0) -> str | None:
    """Why GPU `index` cannot be used, with the remedy, or None if it can."""
    try:
        import cupy
    except ImportError as error:
        return f"CuPy cannot be imported ({error}); {_INSTALL}"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        return f"CUDA does not start ({error}); install or update the NVIDIA driver"
    if index >= count:
        return f"there is no GPU {index} among the {count} visible; check CUDA_VISIBLE_DEVICES"
    try:
        # CuPy loads NVRTC, cuBLAS, cuSOLVER and cuFFT at first use, which must not be mid-solve.
        with cupy.cuda.Device(index):
            probe = cupy.eye(2)
            cupy.fft.rfft(cupy.linalg.qr(probe @ probe)[1])
    except Exception as error:
        return f"a CUDA library does not work ({error}); {_INSTALL}"
    return None


def empty_array(index: int) -> Any:
    """An array on GPU `index`, from which its namespace and device follow."""
    import cupy

    with cupy.cuda.Device(index):
        return cupy.empty(0)


def describe() -> list[str]:
    """The name and memory of each visible GPU, in order."""
    import cupy

    runtime = cupy.cuda.runtime
    cards = map(runtime.getDeviceProperties, range(runtime.getDeviceCount()))
    return [f"{card['name'].decode()}, {card['totalGlobalMem'] / 2**30:.0f} GiB" for card in cards]


@contextlib.contextmanager
def scope(device: Any) -> Iterator[None]:
    """Make `device` current, and make cuSOLVER failures and memory exhaustion speak."""
    import cupy
    import cupyx

    try:
        with device, cupyx.errstate(linalg="raise"):
            yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise MemoryError(
            f"GPU {device.id} ran out of memory ({error}). Lower max_rank, raise rtol or "
            "round_tol, use float32, or solve fewer right-hand sides at once."
        ) from error


def free_bytes(device: Any) -> int:
    import cupy

    with device:
        return int(device.mem_info[0] + cupy.get_default_memory_pool().free_bytes())


def to_host(array: Any) -> Any:
    """A dense or sparse CuPy array as its NumPy or SciPy counterpart."""
    return array.get()


def triangle(matrix: Any) -> Any:
    """The R of a QR decomposition, without Q. The copy frees the work array that R is cut from."""
    import cupy

    return cupy.linalg.qr(matrix, mode="r").copy()


def inner(a: Any, b: Any) -> Any:
    """The sum of conj(a) * b in one reduction, with no temporary whatever the strides."""
    return _inner_kernel()(a, b)


@functools.cache
def _inner_kernel() -> Any:
    import cupy

    preamble = """
    template <typename T> __device__ T conjugate(T x) { return x; }
    template <typename T> __device__ complex<T> conjugate(complex<T> x) { return conj(x); }
    """
    return cupy.ReductionKernel(
        "T x, T y", "T z", "conjugate(x) * y", "a + b", "z = a", "0", "inner", preamble=preamble
    )


def kernel_source() -> str:
    here = Path(__file__).parent
    # A wheel holds the kernels beside this file, and a checkout at its top level.
    folder = here / "kernels" if (here / "kernels").is_dir() else here.parents[1] / "kernels"
    return (folder / "srht.cu").read_text(encoding="utf-8")


@functools.cache
def _module() -> Any:
    import cupy

    return cupy.RawModule(code=kernel_source(), options=("--std=c++17",))


def launch(name: str, output: Any, *arguments: Any) -> None:
    """Fill `output` with the kernel `name`, in the precision of `output`."""
    import cupy

    # Raw kernels ignore strides and check no types.
    packed = [cupy.ascontiguousarray(a) if owns(a) else np.int64(a) for a in arguments]
    kernel = _module().get_function(f"{name}_{str(output.dtype).rpartition('.')[2]}")
    blocks = min(-(-output.size // _THREADS_PER_BLOCK), _MAX_BLOCKS)
    kernel((blocks,), (_THREADS_PER_BLOCK,), (output, *packed))
