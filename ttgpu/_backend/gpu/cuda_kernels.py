"""The project's own kernels: their source, their launch, and their check at first use."""

import contextvars
import functools
import math
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..api import warn
from . import cuda

_SOURCES = ("common.cuh", "srht.cu", "vectors.cu")
_THREADS_PER_BLOCK = 256
_MAX_BLOCKS = 4096  # The kernels stride over the grid, so more blocks add nothing.
_SUMMED_BY_THREAD = 64  # entries, before a second block is worth the launch that adds up the blocks

verdicts: dict[tuple[str, int, Any], bool] = {}  # by name, device and type
_being_checked = contextvars.ContextVar[frozenset[object]]("being_checked", default=frozenset())


def is_trusted(name: str, like: Any, compare: Callable[[Any], tuple[Any, Any]]) -> bool:
    """Whether a fast path serves this array. Checked once for each device and type.

    `compare(like)` gives the results of the fast and of the portable path on a test input.
    """
    if not cuda.owns(like):
        return False
    key = name, like.device.id, like.dtype
    if key not in verdicts and key not in _being_checked.get():
        mark = _being_checked.set(
            _being_checked.get() | {key}
        )  # The check takes the portable path.
        try:
            cause = _fault_of(compare, like)
        finally:
            _being_checked.reset(mark)
        verdicts[key] = cause is None
        if cause is not None:
            warn(f"The GPU's {name} {cause}. Using the slower portable code.", RuntimeWarning)
    return verdicts.get(key, False)


def _fault_of(compare: Callable[[Any], tuple[Any, Any]], like: Any) -> str | None:
    try:
        found, expected = (r.get() if cuda.owns(r) else r for r in compare(like))
    except MemoryError:  # That says nothing of the kernel, so it is checked again next time.
        raise
    except Exception as failure:  # NVRTC, the driver and CuPy each raise types of their own.
        if "out of memory" in str(failure).lower():
            raise MemoryError(f"GPU {like.device.id} ran out of memory ({failure}).") from failure
        return f"could not be built or launched ({failure})"
    slack = 100 * np.finfo(like.dtype).eps * np.linalg.norm(expected)
    return (
        None if np.linalg.norm(found - expected) <= slack else "gave a wrong result on a test input"
    )


def test_input(like: Any, *shape: int) -> Any:
    """Random entries, in the type of `like` and on the current device."""
    import cupy

    parts = np.random.default_rng(shape).standard_normal((*shape, 2))
    return cupy.asarray(parts @ [1, 1j if like.dtype.kind == "c" else 0], dtype=like.dtype)


def source() -> str:
    here = Path(__file__).parent
    # A wheel holds the kernels beside this file, and a checkout at its top level.
    folder = here / "kernels" if (here / "kernels").is_dir() else here.parents[2] / "kernels"
    return "\n".join((folder / name).read_text(encoding="utf-8") for name in _SOURCES)


@functools.cache
def _module() -> Any:
    import cupy

    return cupy.RawModule(code=source(), options=("--std=c++17",))


@functools.cache
def _parameters(name: str, dtype: np.dtype) -> list[str | None]:
    """The type code of each array that a kernel takes, by its source, and None for each count."""
    real = np.finfo(dtype).dtype
    types = {"Value": dtype, "Real": real, "Complex<Real>": np.result_type(real, np.complex64)}
    types["Index"] = np.dtype(np.int64)
    (signature,) = re.findall(rf"void {name}_##dtype\((.*?)\)", source(), re.DOTALL)
    declared = re.findall(r"([\w<>]+)(\*?) \w+(?:,|$)", signature)
    return [types[kind].char if is_array else None for kind, is_array in declared]


def launch(name: str, output: Any, *arguments: Any) -> None:
    """Fill `output` with the kernel `name`, in the precision of `output`."""
    import cupy

    def packed(array: Any, wanted: str | None) -> Any:
        """Raw kernels ignore strides. A type that widens without loss is widened."""
        if wanted is None or not cuda.owns(array):
            return array
        is_safe = array.dtype == wanted or np.can_cast(array.dtype, wanted)
        return cupy.ascontiguousarray(array, wanted if is_safe else None)

    arrays = map(packed, arguments, [*_parameters(name, output.dtype)[1:], None])
    _run(name, -(-output.size // _THREADS_PER_BLOCK), output, *arrays)


def _run(name: str, blocks: int, output: Any, *arguments: Any) -> None:
    """CuPy checks no argument of a raw kernel, which would read and write out of bounds."""
    wanted = _parameters(name, output.dtype)
    given = [a.dtype.char if cuda.owns(a) else None for a in (output, *arguments)]
    if given != wanted:
        raise TypeError(f"The kernel {name} takes {wanted}, not {given}.")
    if not output.flags.c_contiguous or any(
        a.device != output.device for a in arguments if cuda.owns(a)
    ):
        raise ValueError(f"The kernel {name} needs a contiguous output, on its inputs' GPU.")
    kernel = _module().get_function(f"{name}_{output.dtype.name}")
    typed = [a if cuda.owns(a) else np.int64(operator.index(a)) for a in arguments]
    kernel((min(max(blocks, 1), _MAX_BLOCKS),), (_THREADS_PER_BLOCK,), (output, *typed))


def inner(a: Any, b: Any) -> Any:
    """The sum of conj(a) * b, with no temporary whatever the strides."""
    import cupy

    axes = _merged_axes(a, b)
    if len(axes) > 3:
        return sum(map(inner, a, b))
    shape, a_steps, b_steps = zip(*[(1, 0, 0)] * (3 - len(axes)), *axes)
    blocks = min(max(math.ceil(a.size / (_THREADS_PER_BLOCK * _SUMMED_BY_THREAD)), 1), _MAX_BLOCKS)
    sums = cupy.empty(blocks, a.dtype)
    _run("inner", blocks, sums, a, b, a.size, *shape[1:], *a_steps, *b_steps)
    return sums[0] if blocks == 1 else sums.sum()


def _merged_axes(a: Any, b: Any) -> list[tuple[int, int, int]]:
    """(size, step in a, step in b) in the memory order of a. Contiguous axes are merged."""
    steps = ([stride // array.itemsize for stride in array.strides] for array in (a, b))
    merged: list[tuple[int, int, int]] = []
    for size, p, q in sorted(zip(a.shape, *steps), key=lambda axis: -abs(axis[1])):
        if merged and merged[-1][1:] == (size * p, size * q):
            merged[-1] = (merged[-1][0] * size, p, q)
        elif size != 1:
            merged.append((size, p, q))
    return merged


@functools.cache
def quotient(dtype: Any) -> Any:
    """A function of n, d and floor: n / d where |d| > floor, and zero elsewhere."""
    import cupy

    body = "q = n / d; if (abs(d) <= floor) q = 0"
    return cupy.ElementwiseKernel(
        f"{dtype} n, {dtype} d, {np.finfo(dtype).dtype} floor", f"{dtype} q", body, "quotient"
    )


@functools.cache
def or_one() -> Any:
    import cupy

    return cupy.ElementwiseKernel("T x", "T y", "y = x > 0 ? x : 1", "or_one")
