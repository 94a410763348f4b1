"""Magnitudes as powers of two, so that no size of input overflows a square."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from .arrays import (
    Array,
    Matrix,
    entries_of,
    finfo,
    is_sparse,
    namespace,
    read,
    squared_norm,
    to_host,
)
from .gpu import cuda

_TAME = 2.0**96  # A sum of squares within this factor of one has lost nothing to its range.
_FLUSHED = 90  # A single-precision array that must grow by more bits may hold subnormal entries.


def log2(value: float) -> float:
    return math.log2(value) if value > 0 else -math.inf


def exp2(exponent: float) -> float:
    """Two to a power, or infinity where a float cannot hold that."""
    return math.inf if exponent >= 1024 else 2.0**exponent


def relative(size: float, reference: float) -> float:
    """The ratio of two magnitudes. Beside zero, only zero is small."""
    return size / reference if reference else math.inf if size else 0.0


def headroom(array: Matrix) -> float:
    """The log2 of magnitude within which squares, and their products, stay in range."""
    return 256 if finfo(array).bits == 64 else 32


def shifted(array: Matrix, exponent: int) -> Matrix:
    """`array` times 2**exponent, exactly, also where that factor itself is out of range."""
    if exponent == 0:
        return array
    if exponent > _FLUSHED and _flushes(array):
        on_host = shifted(to_host(array), exponent)
        return type(array)(on_host) if is_sparse(array) else namespace(array).asarray(on_host)
    if abs(exponent) <= 100:
        return array * 2.0**exponent
    return shifted(shifted(array, exponent // 2), exponent - exponent // 2)


def log_norm(array: Matrix, name: str = "The tensor") -> float:
    """The log2 of the Frobenius norm. Refuses NaN and infinity."""
    return log_norms([array], [name])[0]


def log_norms(arrays: Sequence[Matrix], names: Iterable[str] = ()) -> list[float]:
    """`log_norm` of arrays in one place, for one wait."""
    arrays = list(map(entries_of, arrays))
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        sums = read([_sum_of_squares(array) for array in arrays])
    return list(
        map(_log_norm, arrays, sums, itertools.chain(names, itertools.repeat("The tensor")))
    )


def not_finite(name: str) -> ValueError:
    remedy = "Remove or replace those entries"
    if name == "F" or name.endswith("target"):
        own = name.rpartition(".")[2]
        remedy = f"If those entries are missing data, pass np.ma.masked_invalid({own})"
    return ValueError(f"{name} holds NaN or infinity. {remedy}.")


def _log_norm(array: Matrix, sum_of_squares: float, name: str) -> float:
    if 0 in array.shape:
        return -math.inf
    exponent = log2(sum_of_squares) / 2
    if abs(exponent) < 1.5 * headroom(array):
        return exponent
    if _flushes(array):
        return log_norm(to_host(array), name)
    xp = namespace(array)
    (largest,) = read([xp.max(xp.abs(array))])
    if not math.isfinite(largest):
        raise not_finite(name)
    if largest == 0:
        return -math.inf
    shift = round(math.log2(largest))
    return log2(*read([_sum_of_squares(shifted(array, -shift))])) / 2 + shift


def norm(array: Matrix, *, strict: bool = True) -> float:
    """The Frobenius norm. Unless `strict`, NaN and infinity give infinity in place of an error."""
    is_plain = type(array) is np.ndarray and array.flags.c_contiguous
    if is_plain and 1 / _TAME < (square := float(np.vdot(array, array).real)) < _TAME:
        return math.sqrt(square)
    try:
        return exp2(log_norm(array))
    except ValueError:
        if strict:
            raise
        return math.inf


def _flushes(array: Matrix) -> bool:
    """Whether arithmetic reads this array's subnormal entries as zero, as CuPy's kernels do."""
    return cuda.owns(entries_of(array)) and finfo(array).bits == 32


def _sum_of_squares(array: Matrix) -> Array:
    if not isinstance(array, np.ndarray) or array.flags.c_contiguous:
        return squared_norm(array)
    # In memory order, a transposed array is not copied. A sliced one is, so it goes in parts.
    array = array.transpose(sorted(range(array.ndim), key=lambda axis: -array.strides[axis]))
    parts = [array] if array.flags.c_contiguous else np.array_split(array, 1 + array.size // 2**20)
    return sum(squared_norm(part) for part in parts)


def whole_steps(exponents: Iterable[float]) -> list[int]:
    """Integers whose running sums stay within a half of the running sums of `exponents`."""
    totals = np.rint(np.cumsum([0.0, *exponents]))
    return [int(step) for step in np.diff(totals)]
