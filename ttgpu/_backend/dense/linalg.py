"""Decompositions on any backend."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import (
    Array,
    adjoint,
    epsilon,
    finfo,
    matmul,
    namespace,
    or_one,
    squared_norm,
    to_host,
)
from ..foreign import pytorch
from ..gpu import cuda
from ..gpu.by_products import cholesky_qr, lower_inverse, stack_qr, suits_cholesky_qr
from ..gpu.cuda_products import can_divide
from ..place import Place
from ..random import fixed_noise
from ..scaling import norm
from . import lapack

_FAILURES = (np.linalg.LinAlgError, RuntimeError)  # of any cause, after which the host has a try
_SMALL_ENTRIES = 2**12  # of a matrix on which BLAS starts no threads
_DEFECT = 1000  # times eps: by how much a decomposition may miss its matrix
_LARGEST_BATCHED = 256  # rows, as CuPy's own `solve` has it
_POWER_STEPS = 3
_EQUILIBRATION_STEPS = 10  # Each halves the logarithm of the spread.


def _is_large_and_tall_on_host(matrix: Array) -> bool:
    rows, columns = matrix.shape
    return isinstance(matrix, np.ndarray) and rows >= 2 * columns and rows * columns**2 > 2**18


def qr(matrix: Array) -> tuple[Array, Array]:
    """For a stack, the second factor need not be triangular."""
    if matrix.ndim > 2:
        return _qr_of_stack(matrix)
    if _is_large_and_tall_on_host(matrix):
        return lapack.tall_qr(matrix)
    if isinstance(matrix, np.ndarray) and 0 < matrix.size <= _SMALL_ENTRIES:
        return lapack.small_qr(matrix)
    if (found := _by_cholesky(matrix, passes=2)) is not None:
        rough, lower, upper = found
        with cuda.unchecked(matrix):
            return rough @ adjoint(lower_inverse(lower)), upper
    with cuda.unchecked(matrix):
        basis, upper = namespace(matrix).linalg.qr(matrix)
    return basis, upper


def _qr_of_stack(matrices: Array) -> tuple[Array, Array]:
    """CuPy would take them one by one."""
    xp, may_wait = namespace(matrices), not cuda.is_unchecked(matrices)
    count, rows, columns = matrices.shape
    if rows <= columns:
        return xp.broadcast_to(Place.of(matrices).eye(rows), (count, rows, rows)), matrices
    with cuda.unchecked(matrices):
        if can_divide(matrices):
            basis, rest, is_sound = stack_qr(matrices)
            if not may_wait:
                return basis, xp.where(is_sound, rest, math.nan)
            if is_sound:
                return basis, rest
        basis, upper = xp.linalg.qr(matrices)
    return basis, upper


def triangle(matrix: Array) -> Array:
    """The R of a QR decomposition."""
    if _is_large_and_tall_on_host(matrix):
        return lapack.tall_triangle(matrix)
    if isinstance(matrix, np.ndarray):
        return np.linalg.qr(matrix, mode="r")
    if (found := _by_cholesky(matrix, passes=1)) is not None:
        return found[2]
    return cuda.triangle(matrix) if cuda.owns(matrix) else namespace(matrix).linalg.qr(matrix)[1]


def _by_cholesky(matrix: Array, passes: int) -> tuple[Array, Array, Array] | None:
    if isinstance(matrix, np.ndarray) or not suits_cholesky_qr(matrix, passes):
        return None
    try:
        with cuda.unchecked(matrix):
            return cholesky_qr(matrix)
    except _singular():
        return None


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. Only a small square ever reaches the SVD routine, which is slow on a GPU."""
    rows, columns = matrix.shape[-2:]
    # CuPy takes a stack in one call only if its matrices are tiny.
    is_long = max(rows, columns) >= 4 * min(rows, columns) and rows * columns > 2**12
    if rows != columns and (is_long or (matrix.ndim > 2 and cuda.owns(matrix))):
        if rows < columns:
            left, values, right = svd(matrix.mT)
            return right.mT, values, left.mT
        basis, upper = qr(matrix)
        left, values, right = svd(upper)
        return matmul(basis, left), values, right
    try:
        left, values, right = namespace(matrix).linalg.svd(matrix, full_matrices=False)
    except _FAILURES:
        left, values, right = _on_host(lapack.careful_svd, matrix)
    (values,) = _vouched([values], matrix, lambda: matmul(left * values[..., None, :], right))
    return left, values, right


def _on_host(decompose: Callable[[np.ndarray], Iterable[np.ndarray]], matrix: Array) -> list[Array]:
    """After the device has failed. Where its status is not read, the cause may be the NaN of an
    earlier failure. Then zeros are decomposed, for which `_vouched` does not vouch."""
    given = to_host(matrix)
    given = np.nan_to_num(given, posinf=0, neginf=0) if cuda.is_unchecked(matrix) else given
    parts = zip(*map(decompose, given.reshape(-1, *given.shape[-2:])))
    stacks = (np.reshape(own, (*given.shape[:-2], *own[0].shape)) for own in parts)
    return list(map(Place.of(matrix).upload, stacks))


def _vouched(parts: list[Array], matrix: Array, product: Callable[[], Array]) -> list[Array]:
    """Where cuSOLVER's status is not read, these parts of a failed decomposition become NaN."""
    if not cuda.is_unchecked(matrix):
        return parts
    allowed = (_DEFECT * epsilon(matrix)) ** 2 * squared_norm(matrix)
    is_sound = squared_norm(matrix - product()) <= allowed
    return [namespace(matrix).where(is_sound, part, math.nan) for part in parts]


def hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) * 0.5


def eigh(hermitian: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors of a Hermitian matrix."""
    xp = namespace(hermitian)
    try:
        values, vectors = xp.linalg.eigh(hermitian)
    except _FAILURES:
        values, vectors = _on_host(lapack.careful_eigh, hermitian)
    values, vectors = _vouched(
        [values, vectors], hermitian, lambda: (vectors * values[..., None, :]) @ adjoint(vectors)
    )
    return (
        (values[..., ::-1], vectors[..., ::-1])
        if xp is np
        else (xp.flip(values, axis=-1), xp.flip(vectors, axis=-1))
    )


def count(mask: Array) -> int:
    """How many entries are true: one read from the device."""
    return int(namespace(mask).count_nonzero(mask))


def trace(matrices: Array) -> Array:
    xp = namespace(matrices)
    return xp.sum(xp.linalg.diagonal(matrices), axis=-1)


def log_modulus(matrix: Array) -> float:
    """Of its determinant. A vector is a diagonal matrix."""
    xp = namespace(matrix)
    return float(xp.sum(xp.log(abs(matrix))) if matrix.ndim == 1 else xp.linalg.slogdet(matrix)[1])


def eigenvalue_range(matrix: Array) -> tuple[float, float]:
    """The least and the largest eigenvalue of a Hermitian matrix."""
    values = to_host(namespace(matrix).linalg.eigvalsh(matrix))
    return float(values[0]), float(values[-1])


def sorted_qr(matrix: Array) -> tuple[Array, Array]:
    """QR with the large rows first, which keeps the small rows accurate."""
    xp = namespace(matrix)
    order = xp.argsort(-xp.max(xp.abs(matrix), axis=1))
    basis, upper = qr(xp.take(matrix, order, axis=0))
    return xp.take(basis, xp.argsort(order), axis=0), upper


def right_inverse(matrix: Array) -> Array:
    """The pseudo-inverse of a matrix with independent rows."""
    basis, upper = sorted_qr(adjoint(matrix))
    return basis @ adjoint(namespace(matrix).linalg.inv(upper))


def _singular() -> tuple[type[Exception], ...]:
    return np.linalg.LinAlgError, *pytorch.linalg_errors()


def inverse_of_lower(lower: Array) -> Array | None:
    return (lapack.triangular_inverse if isinstance(lower, np.ndarray) else lower_inverse)(lower)


def inverse_of(matrices: Array) -> Array:
    """Of a matrix or a stack. CuPy gives any stack to a routine that is meant for small ones."""
    xp, size = namespace(matrices), matrices.shape[-1]
    if matrices.ndim == 2 or not cuda.owns(matrices) or size <= _LARGEST_BATCHED:
        return xp.linalg.inv(matrices)
    each = [xp.linalg.inv(own) for own in xp.reshape(matrices, (-1, size, size))]
    return xp.reshape(xp.stack(each), matrices.shape)


def inverse_or_none(matrix: Array, *, is_lower: bool = False) -> Array | None:
    try:
        with np.errstate(over="ignore"):  # NumPy inverts in double precision, and casts back.
            inverse = (inverse_of_lower if is_lower else inverse_of)(matrix)
    except _singular():
        return None
    return inverse if inverse is not None and norm(inverse, strict=False) < math.inf else None


def row_solver(matrix: Array) -> Callable[[Array], Array] | None:
    """From rows to rows @ matrix⁻¹, or None if it is singular. The matrix may be overwritten.

    The array API has no LU that can be kept, so other libraries than NumPy keep the inverse.
    """
    if isinstance(matrix, np.ndarray):
        return lapack.row_solver(matrix)
    inverse = inverse_or_none(matrix)
    return None if inverse is None else lambda rows: rows @ inverse


def solution(matrix: Array, rhs: Array, *, is_hermitian: bool) -> Array:
    """Of one regular system. The array API lacks the triangular solve of Cholesky's method."""
    is_tried = is_hermitian and isinstance(matrix, np.ndarray)
    if is_tried and (found := lapack.definite_solution(matrix, rhs)) is not None:
        return found
    return namespace(matrix).linalg.solve(matrix, rhs)


def solutions_or_none(matrices: Array, rhs: Array) -> Array | None:
    """Of a stack of systems. None if one is singular."""
    try:
        found = namespace(matrices).linalg.solve(matrices, rhs)
    except _singular():
        return None
    return found if norm(found, strict=False) < math.inf else None


def cholesky(matrix: Array) -> Array | None:
    """The lower triangle, or None if the matrix is not definite."""
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2:
        return lapack.cholesky(matrix)
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except _singular():
        return None


class UnitCholesky(NamedTuple):
    """Of a Gram matrix whose diagonal has been scaled to one."""

    lengths: Array  # of the columns
    lower: Array
    inverse: Array
    condition: float  # of the scaled matrix


def unit_cholesky(gram: Array) -> UnitCholesky | None:
    """None unless the matrix is definite."""
    xp = namespace(gram)
    lengths = or_one(xp.sqrt(abs(xp.linalg.diagonal(gram))))
    gram = gram / (lengths * lengths[:, None])
    with cuda.unchecked(gram):  # A failure shows in the condition number.
        lower = cholesky(gram)
        inverse = None if lower is None else inverse_of_lower(lower)
    if inverse is None:
        return None
    pair = (gram, inverse) if xp is np else to_host(xp.stack([gram, inverse]))
    condition = _squared_condition(*pair)
    return UnitCholesky(lengths, lower, inverse, condition) if condition < math.inf else None


def _squared_condition(gram: np.ndarray, inverse_root: np.ndarray) -> float:
    """By a few steps of the power method at each end of the spectrum. Infinite if the root is
    not that of the matrix."""
    noise = large = small = fixed_noise(Place.of(gram), len(gram), 2)
    back = inverse_root.conj().T

    def size(block: np.ndarray) -> float:
        return np.vdot(block, block).real ** 0.5

    with np.errstate(all="ignore"):
        for _ in range(_POWER_STEPS):
            large, small = (
                gram @ (large / size(large)),
                back @ (inverse_root @ (small / size(small))),
            )
        missed = noise - inverse_root @ (gram @ (back @ noise))
        is_root = size(missed) < epsilon(gram) ** 0.4 * size(noise)
        return float(size(large) * size(small)) if is_root else math.inf


def inverse_root(matrices: Array) -> Array | None:
    """C⁻¹ for each C Cᴴ of a stack, or None unless all are definite."""
    if matrices.shape[0] > 1:
        lower = cholesky(matrices)
        return None if lower is None else inverse_or_none(lower)
    lower = cholesky(matrices[0, ...])
    inverse = None if lower is None else inverse_or_none(lower, is_lower=True)
    return None if inverse is None else inverse[None, ...]


def equilibration(squared_norms: Array) -> tuple[Array, Array]:
    """Scales for the rows and columns of a matrix, given its squared entries, that bring them
    near unit norm (Ruiz, 2001). They are powers of two, and equal if the matrix is symmetric."""
    xp, most = (
        namespace(squared_norms),
        float(finfo(squared_norms).max) ** 0.6,
    )  # Subnormals would overflow.
    rows, columns = xp.ones_like(squared_norms[:, 0]), xp.ones_like(squared_norms[0, :])
    for _ in range(_EQUILIBRATION_STEPS):
        sums = rows * (squared_norms @ columns), columns * (rows @ squared_norms)
        if isinstance(squared_norms, np.ndarray) and all(s.max() < 4 * s.min() for s in sums):
            break  # Elsewhere this read would cost more than the steps that it saves.
        rows, columns = (
            xp.clip(scale / xp.sqrt(or_one(total)), max=most)
            for scale, total in zip((rows, columns), sums)
        )
    return 2.0 ** xp.round(xp.log2(rows) / 2), 2.0 ** xp.round(xp.log2(columns) / 2)


def orthonormal_rest(basis: Array, block: Array) -> Array:
    """Orthonormal columns for the part of `block` that is outside the basis and above roundoff.
    The first pass may leave some of the basis in its weak directions, so there are two."""
    block = block / or_one(namespace(block).linalg.vector_norm(block, axis=0))
    for floor in (100 * epsilon(block), 0.5):
        if block.shape[1]:
            rest, upper = qr(block - basis @ adjoint(adjoint(block) @ basis))
            left, values, _ = svd(upper)
            block = rest @ left[:, : count(values > floor)]
    return block
