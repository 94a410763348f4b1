"""SciPy's sparse solvers, on the host."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..forecast import Cost, seconds
from ..place import HOST, Place
from .fill import forecast_fill
from .pinned import Pinned

_LOBPCG_STEPS, _LSQR_STEPS = 60, 1000
_LEAST_PIVOT = 1e-3  # of its column. Refinement regains what so small a pivot loses.
_SPARE_ROOM = 2  # SuperLU grows its arrays by copying, and a forecast of the fill may be low.
BY_COLUMNS = 2.5  # times the fill, where pivoting rules out a symmetric ordering
_PANEL = 4  # columns. SuperLU's default takes a quarter longer on meshes.

Solve = Callable[[np.ndarray], np.ndarray]  # of columns


class SparseLU(Pinned[Any]):
    """SciPy frees SuperLU's memory only in the thread that has allocated it."""

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self.value.solve(columns)


def factorised(matrix: Any, *, is_definite: bool = False) -> SparseLU | None:
    """SuperLU's factorisation, or None if the matrix is singular."""
    import scipy.sparse.linalg

    matrix, options = matrix.tocsc(), {}
    if is_definite or has_pivots_on_diagonal(matrix):
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.0 if is_definite else _LEAST_PIVOT,
            "options": {"SymmetricMode": True},
        }
    try:
        return SparseLU(
            lambda: scipy.sparse.linalg.splu(matrix, relax=1, panel_size=_PANEL, **options)
        )
    except (MemoryError, RuntimeError, SystemError) as error:
        if re.search("singular|failed to factorize", str(error)):  # The second: by its pattern.
            return None
        what = f"The sparse LU of a matrix with {matrix.shape[0]:,} rows and {matrix.nnz:,} entries"
        if isinstance(error, RuntimeError) and not re.search(
            "alloc|memory|thread", str(error), re.I
        ):
            raise RuntimeError(f"{what} failed in SuperLU: {error}") from error
        raise MemoryError(
            f"{what} ran out of memory. Use float32, a coarser grid, or method='lsqr', which needs "
            "no LU."
        ) from error


def is_definite(hermitian: Any) -> bool:
    """Whether all the pivots on its diagonal are positive, and stand above roundoff."""
    if (lu := factorised(hermitian, is_definite=True)) is None:
        return False
    pivots = lu.value.U.diagonal().real[lu.value.perm_c]
    return bool(np.all(pivots > np.finfo(pivots.dtype).eps ** 0.5 * hermitian.diagonal().real))


def log_determinant(definite: Any) -> float:
    lu = factorised(definite, is_definite=True)
    return -np.inf if lu is None else float(np.log(abs(lu.value.U.diagonal())).sum())


def has_pivots_on_diagonal(matrix: Any) -> bool:
    """Then a symmetric ordering halves the fill. Otherwise, as for a saddle point, pivoting would
    undo it, at a hundred times the cost of an ordering by columns."""
    diagonal = abs(matrix.diagonal())
    if not diagonal.all():
        return False
    largest = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1])
    return np.count_nonzero(diagonal < 10 * _LEAST_PIVOT * largest) <= len(diagonal) ** 0.5


def lu_cost(place: Place, rows: float, entries: float, multiplications: float) -> Cost:
    """Of a factorisation whose triangles each have so many entries. Its step is one solve."""
    host, passes = place.host(), 400 * rows + 130 * entries
    setup = seconds(host, 50, 5 * multiplications, (0.7 if host.is_complex else 1) * passes)
    held = 2 * entries * (host.itemsize + 4) * _SPARE_ROOM
    return Cost(setup, seconds(host, 10, entries=40 * rows + 5 * entries), bytes=held)


def least_eigenvector(factors: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of H = Σᵢₖ weights[i, k] factors[i]ᴴ factors[k]: some eigenvalues, and the first's vector.

    The values are the two least and a typical one. H is factorised only if it is ill-conditioned,
    and that costs less than LSQR.
    """
    import scipy.sparse.linalg

    size, dtype = factors[0].shape[1], np.result_type(factors[0].dtype, weights)
    root = _root_of(weights)
    stacked = scipy.sparse.vstack([sum(c * a for c, a in zip(row, factors)) for row in root], "csr")
    typical, transposed = np.vdot(stacked.data, stacked.data).real / size, stacked.conj().T

    def apply(block: np.ndarray) -> np.ndarray:
        return transposed @ (stacked @ block)

    block = np.random.default_rng(0).standard_normal((size, 2)).astype(dtype)
    with warnings.catch_warnings(action="ignore"):  # It warns where it has not converged.
        values, block = scipy.sparse.linalg.lobpcg(
            apply, block, largest=False, tol=0.003 * typical, maxiter=_LOBPCG_STEPS
        )
    if values.min() < 0.03 * typical:
        normal = transposed @ stacked + scipy.sparse.eye_array(size) * (1e-15 * typical)
        lu, place = lu_cost(HOST, size, *forecast_fill(normal)), Place.of(stacked)
        if lu.setup > _LSQR_STEPS * seconds(
            place, 30, entries=3 * stacked.nnz
        ) or not place.has_room(lu.bytes):
            products = scipy.sparse.linalg.aslinearoperator(stacked)
            return least_eigenvector_by_products([products], np.ones((1, 1)))
        if solver := factorised(normal, is_definite=True):
            for _ in range(4):
                block = np.linalg.qr(solver.solve(block))[0]
    _, values, rotation = np.linalg.svd(stacked @ block, full_matrices=False)
    return np.sort([*values**2, typical]), block @ rotation[-1].conj()


def least_eigenvector_by_products(
    factors: Any, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for LinearOperators. What LSQR leaves of a random vector, when it fits that
    vector's image, lies in the weakest directions."""
    import scipy.sparse.linalg

    (rows, size), dtype = factors[0].shape, np.result_type(factors[0].dtype, weights)
    root = _root_of(weights)
    stacked = scipy.sparse.linalg.LinearOperator(
        (len(root) * rows, size),
        lambda x: (root @ np.stack([a.matvec(x.ravel()) for a in factors])).ravel(),
        lambda y: sum(a.rmatvec(v) for a, v in zip(factors, root.conj().T @ y.reshape(-1, rows))),
        dtype=dtype,
    )
    vector = np.random.default_rng(0).standard_normal(size).astype(dtype)
    image = stacked @ vector
    typical = np.vdot(image, image).real / size
    fitted = scipy.sparse.linalg.lsqr(stacked, image, 0, 0, 1e-10, 0, _LSQR_STEPS)[0]
    weak = vector - fitted if np.any(vector != fitted) else vector
    weak = weak / np.linalg.norm(weak)
    return np.sort([np.linalg.norm(stacked @ weak) ** 2, typical]), weak


def _root_of(weights: np.ndarray) -> np.ndarray:
    squared_norms, mixtures = np.linalg.eigh(weights)
    return (
        (mixtures * np.sqrt(abs(squared_norms)))
        .conj()
        .T[squared_norms >= 1e-15 * squared_norms[-1]]
    )
