"""Products and quotients of matrices on a GPU, where CuPy's own would copy, or go wrong.

CuPy copies each stack that is transposed or sliced, and builds three tables of pointers to repeat
a matrix. cuBLAS needs neither: it takes a layout and a stride for each operand.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .cuda_kernels import is_trusted, test_input

_DATA_TYPES = {"f": 0, "d": 1, "F": 4, "D": 5}  # CUDA's numbers for NumPy's types
_LETTERS = dict(zip("fdFD", "sdcz"))
_LARGEST_INT = 2**31 - 1
# cuSPARSE has returned zeros for a very large dense operand, so that goes in blocks.
_SPARSE_OPERAND_ENTRIES, _SPARSE_OPERAND_COLUMNS = 2**27, 2**15


def sparse_times_dense(matrix: Any, dense: Any) -> Any:
    import cupy

    width = min(max(_SPARSE_OPERAND_ENTRIES // max(matrix.shape), 1), _SPARSE_OPERAND_COLUMNS)
    if dense.ndim == 1 or dense.shape[1] <= width:
        return matrix @ dense
    product = cupy.empty(
        (matrix.shape[0], dense.shape[1]), np.result_type(matrix.dtype, dense.dtype), "F"
    )
    for start in range(0, dense.shape[1], width):
        product[:, start : start + width] = matrix @ dense[:, start : start + width]
    return product


def can_stride(a: Any, b: Any) -> bool:
    """Whether `strided_product` serves these operands."""
    return (
        a.dtype == b.dtype
        and 2 <= min(a.ndim, b.ndim) <= max(a.ndim, b.ndim) <= 4
        and 0 < min(a.size, b.size) <= max(a.size, b.size) <= _LARGEST_INT
        and is_trusted("strided products", a, _compare)
    )


def strided_product(a: Any, b: Any, out: Any = None) -> Any:
    """a @ b for matrices or stacks of them, in one call. The rows of `out` are contiguous."""
    import cupy
    from cupy.cuda import cublas, device

    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    if b.shape[-2] != inner:
        raise ValueError(f"Cannot multiply the shapes {a.shape} and {b.shape}.")
    if stack[1:]:  # cuBLAS steps along one axis, so a repeated stack is copied.
        a, b = (
            cupy.broadcast_to(m, (*stack, *m.shape[-2:])).reshape(-1, *m.shape[-2:]) for m in (a, b)
        )
        return strided_product(a, b).reshape(*stack, rows, columns)
    out = cupy.empty((*stack, rows, columns), a.dtype) if out is None else out
    a, b = (m if _layout(m) else cupy.ascontiguousarray(m) for m in (a, b))
    kind, scalars = _DATA_TYPES[a.dtype.char], np.array([1, 0], a.dtype)
    (a_turn, *a_at), (b_turn, *b_at), (_, *out_at) = (
        (turn, m.data.ptr, kind, *steps) for m in (a, b, out) for turn, *steps in [_layout(m)]
    )
    # cuBLAS reads by columns, so it sees the transposes, and computes outᵀ = bᵀ aᵀ.
    cublas.gemmStridedBatchedEx(
        device.get_cublas_handle(),
        *(b_turn, a_turn, columns, rows, inner),
        *(scalars.ctypes.data, *b_at, *a_at),
        *(scalars.ctypes.data + a.itemsize, *out_at),
        *(stack[0] if stack else 1, kind, cublas.CUBLAS_GEMM_DEFAULT),
    )
    return out


def cholesky_division(stack: Any, grams: Any) -> Callable[[], None]:
    """What turns each matrix A of `stack` into A C⁻ᴴ, where C Cᴴ is then in `grams`. Both are
    contiguous, and overwritten. No status is read. CuPy's own routines take ten launches for it."""
    import cupy
    from cupy.cuda import cublas, cusolver, device

    (count, rows, columns), one = stack.shape, np.ones(1, stack.dtype)
    letter, upper = _LETTERS[stack.dtype.char], cublas.CUBLAS_FILL_MODE_UPPER
    tables = cupy.asarray([m.data.ptr + m[0].nbytes * np.arange(count) for m in (grams, stack)])
    statuses = cupy.empty(count, np.int32)

    def divide() -> None:
        # The libraries read by columns, so they see the transposes.
        factors, sides = ((table.data.ptr, columns) for table in tables)
        getattr(cusolver, f"{letter}potrfBatched")(
            device.get_cusolver_handle(), upper, columns, *factors, statuses.data.ptr, count
        )
        getattr(cublas, f"{letter}trsmBatched")(
            device.get_cublas_handle(),
            *(cublas.CUBLAS_SIDE_LEFT, upper, cublas.CUBLAS_OP_C, cublas.CUBLAS_DIAG_NON_UNIT),
            *(columns, rows, one.ctypes.data, *factors, *sides, count),
        )

    return divide


def can_divide(like: Any) -> bool:
    return is_trusted("triangular solves", like, _compare_division)


def _compare_division(like: Any) -> tuple[Any, np.ndarray]:
    stack = test_input(like, 3, 20, 4)
    grams = stack.conj().mT @ stack
    expected = stack.get() @ np.linalg.inv(np.linalg.cholesky(grams.get())).conj().mT
    cholesky_division(stack, grams)()
    return stack, expected


def _layout(m: Any) -> tuple[int, ...]:
    """Whether the matrices are stored transposed, the step between their lines, and that between
    the matrices. Empty if cuBLAS cannot read them."""
    *between, down, across = (stride // m.itemsize for stride in m.strides)
    rows, columns = m.shape[-2:]
    step = between[0] if between and m.shape[0] > 1 else 0
    for turn, (lines, length, line_step, entry_step) in enumerate(
        [(rows, columns, down, across), (columns, rows, across, down)]
    ):
        line_step = length if lines == 1 else line_step
        if step >= 0 and length <= line_step <= _LARGEST_INT and (entry_step == 1 or length == 1):
            return turn, line_step, step
    return ()


def _compare(like: Any) -> tuple[Any, np.ndarray]:
    a, b, out = test_input(like, 7, 5), test_input(like, 3, 7, 6), test_input(like, 3, 4, 8)
    expected = out.get()
    expected[:, :, 1:6] = a.get()[:, 1:].T @ b.get()[:, :, :5]
    strided_product(a[:, 1:].T, b[:, :, :5], out[:, :, 1:6])
    expected = expected @ expected.transpose(0, 2, 1)
    return strided_product(out, out.transpose(0, 2, 1)), expected
