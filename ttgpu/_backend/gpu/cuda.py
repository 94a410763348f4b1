"""CuPy's devices and arrays. Only the modules named cuda* import CuPy."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

from ..threads import SharedSetting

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


_PASSED: set[tuple[object, int]] = set()


def _until_it_works(check: Callable[[int], str | None]) -> Callable[..., str | None]:
    """Only success is remembered. A GPU that was full, or a driver that was down, may come back."""

    @functools.wraps(check)
    def checked(index: int = 0) -> str | None:
        if (check, index) not in _PASSED and (reason := check(index)):
            return reason
        _PASSED.add((check, index))
        return None

    return checked


@_until_it_works
def absence(index: int) -> str | None:
    """As `obstacle`, as far as that can be told without compiling anything."""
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
        with cupy.cuda.Device(index) as device:
            if int(device.compute_capability) < min(cupy.cuda.nvrtc.getSupportedArchs()):
                return f"GPU {index} is too old for this CUDA; {_INSTALL}"
            cupy.cuda.device.get_cublas_handle(), cupy.cuda.device.get_cusolver_handle()
    except Exception as error:
        return f"a CUDA library does not work ({error}); {_INSTALL}"
    return None


@_until_it_works
def obstacle(index: int) -> str | None:
    """Why GPU `index` cannot be used, with the remedy, or None if it can."""
    if reason := absence(index):
        return reason
    import cupy

    try:
        # CuPy loads NVRTC, cuBLAS, cuSOLVER and cuFFT at first use, which must not be mid-solve.
        with cupy.cuda.Device(index):
            probe = cupy.eye(2)
            cupy.fft.rfft(cupy.linalg.qr(probe @ probe)[1])
    except Exception as error:
        return f"a CUDA library does not work ({error}); {_INSTALL}"
    return None


@functools.cache
def double_slowdown(index: int) -> int:
    """The rate of GPU `index` in single precision over that in double, or zero if it is unknown."""
    import cupy

    return cupy.cuda.Device(index).attributes.get("SingleToDoublePrecisionPerfRatio", 0)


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


def _without_tf32() -> Callable[[], None]:
    """With CUPY_TF32=1, a product in single precision would keep three digits."""
    from cupy._core import _routines_linalg as products

    before = {kind: products.get_compute_type(kind) for kind in "fF"}

    def set_to(types: dict[str, int]) -> None:
        for kind, compute_type in types.items():
            products.set_compute_type(kind, compute_type)

    set_to(dict.fromkeys(before, products.COMPUTE_TYPE_DEFAULT))
    return functools.partial(set_to, before)


_FULL_PRECISION = SharedSetting(_without_tf32)


@contextlib.contextmanager
def scope(device: Any) -> Iterator[None]:
    """Make `device` current, switch TF32 off, and make cuSOLVER failures and memory exhaustion
    speak."""
    import cupy
    import cupyx

    try:
        with device, cupyx.errstate(linalg="raise"), _FULL_PRECISION:
            yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise MemoryError(
            f"GPU {device.id} ran out of memory ({error}). Lower max_rank, raise rtol or "
            "round_tol, use float32, or solve fewer right-hand sides at once."
        ) from error


def unchecked(like: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which cuSOLVER's status is not read, since each reading waits for the device.

    It is for decompositions that cannot fail, such as QR, or whose result is checked anyway.
    """
    if not owns(like):
        return contextlib.nullcontext()
    import cupyx

    return cupyx.errstate(linalg="ignore")


def is_unchecked(like: Any) -> bool:
    return owns(like) and sys.modules["cupyx"].geterr()["linalg"] == "ignore"


def free_bytes(device: Any) -> int:
    import cupy

    with device:
        pool = cupy.get_default_memory_pool()
        free, limit = device.mem_info[0] + pool.free_bytes(), pool.get_limit()
        return int(max(min(free, limit - pool.used_bytes()), 0) if limit else free)


def to_host(array: Any) -> Any:
    """A dense or sparse CuPy array as its NumPy or SciPy counterpart."""
    return array.get()


def triangle(matrix: Any) -> Any:
    """The R of a QR decomposition, without Q. The copy frees the work array that R is cut from."""
    import cupy

    with unchecked(matrix):
        return cupy.linalg.qr(matrix, mode="r").copy()
