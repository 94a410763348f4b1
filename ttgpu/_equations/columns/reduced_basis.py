"""A greedy reduced basis for sweeps, whose columns are independent points.

Each step factorises at the worst point, adds a few Krylov vectors from that factorisation, solves
every open point in the basis, and retires those that are done. If that goes too slowly, the driver
hands the open points to the direct method by columns.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from ..._backend.arrays import total
from ..._backend.dense.contract import fold, mode_product, unfold
from ..._backend.dense.linalg import orthonormal_rest, qr
from ..._backend.forecast import Cost, Forecast, seconds
from ..._backend.place import Place
from ..._backend.random import fixed_noise
from ..._backend.scaling import norm
from ..._certify.certificate import Certificate
from ..._certify.estimators import bounded_by
from ..._certify.evidence import Evidence
from ..._inverses.shifted import Shifted, shifted_mode
from ..._methods.protocol import Goal, Status, Step, Steps, stalled
from ..._problem.problem import Problem, Solution
from ..._tensors.cores import Cores, contracted
from ..._tensors.forms import put_tensor
from ..._tensors.truncation import Accuracy, decomposed
from .form import ColumnForm, column_count, column_form, own_mode, shapes
from .method import SOLVED, known_growths, least_cost, why_not

_POWERS = 6  # blocks of Krylov vectors from each factorisation
_STEPS, _COLUMNS = 4, 15  # optimistic guesses
_BATCH_ENTRIES = 2**21


class ReducedBasis:
    title, limit = "reduced basis", 100

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if reason := why_not(problem, goal):
            return reason
        if problem.rhs.is_dense or goal.cap_binds(problem):
            return "it needs F of low rank, and no max_rank that binds"
        return replace(
            least_cost(problem), step=0.0, refined=functools.partial(self._cost, problem, goal)
        )

    def _cost(self, problem: Problem, goal: Goal) -> Forecast:
        prepared, own = problem.prepared, own_mode(problem.prepared)
        if own is None or not all(
            all(shape) for j, shape in enumerate(shapes(prepared)) if j != own
        ):
            return "it needs all modes but one to be diagonal"
        loads = math.prod(problem.rhs.tensor[own].shape[::2])
        shifted, points = shifted_mode(prepared, own)[1], column_count(prepared, own)
        lu, rows = shifted.cost(is_complex=problem.place.is_complex), problem.operator.rows[own]
        step = (
            lu.setup
            + _POWERS * loads * lu.step
            + _dense_seconds(shifted, rows, points, _COLUMNS * loads, _POWERS * loads)
        )
        return Cost(0.0, step, _STEPS, least_cost(problem).bytes + lu.bytes)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        form = column_form(problem.prepared)
        assert form is not None
        distinct, shifted = shifted_mode(problem.prepared, form.mode)
        loads, amounts = _loads(problem.rhs.tensor, form)
        basis = _Basis(distinct.host_matrices, loads)
        weights, sizes = shifted.place.put(form.weights), np.linalg.norm(amounts, axis=1)
        aim, probed, step = SOLVED * goal.tolerance(problem), 0.0, None
        reached, coordinates = 1.0 * (sizes > 0), np.zeros((len(sizes), 0), loads.dtype)
        while True:
            (open_,) = np.nonzero(reached > aim)
            before, known = shifted.seconds, basis.size
            worst = open_[np.argmax(reached[open_])] if known else open_[len(open_) // 2]
            probed = max(probed, _enrich(basis, shifted, weights, worst, open_, loads))
            if basis.size == known:  # That point is singular, or held by roundoff.
                return stalled(step)
            coordinates = np.pad(coordinates, ((0, 0), (0, basis.size - known)))
            for points in np.array_split(open_, 1 + len(open_) * basis.size**2 // _BATCH_ENTRIES):
                found, residuals = basis.solved(weights[points], amounts[points])
                is_better = residuals < reached[points] * sizes[points]
                coordinates[points[is_better]] = found[is_better]
                reached[points[is_better]] = (residuals / sizes[points])[is_better]
            solution = functools.cache(
                functools.partial(_train, problem, form, basis.columns, coordinates.copy())
            )
            growth = np.max(np.linalg.norm(coordinates, axis=1) / np.where(sizes > 0, sizes, 1))
            work = _dense_seconds(shifted, len(loads), len(open_), basis.size, basis.size - known)
            growths = known_growths(problem.prepared)
            growths[:] = [max(growth, probed, *growths)]
            estimator = functools.partial(bounded_by, problem, 1 / (growths[0] or 1))
            step = Step(
                "reduced-basis",
                solution,
                work + shifted.seconds - before,
                # The norm falls only with the last resonance, so the mean point counts.
                float(np.exp(np.log(np.maximum(reached / aim, 1)).mean())),
                residual=norm(reached * sizes),
                rank=basis.size,
                evidence=Evidence(functools.cache(estimator), is_regular=True),
            )
            yield step
            if reached.max() <= aim:
                return step.attempt(Status.CONVERGED)


class _Basis:
    """Orthonormal columns V, the matrices VᴴAₚV, and the R of [loads, A₁V, A₂V, …]."""

    def __init__(self, matrices: list, loads: np.ndarray) -> None:
        self.matrices, self._count = matrices, loads.shape[1]
        self.columns, self._span = loads[:, :0], loads
        self._images = np.zeros((len(matrices), self._count, 0), loads.dtype)  # in `_span`
        self._overlaps = np.zeros((0, self._count), loads.dtype)  # Vᴴ span

    @property
    def size(self) -> int:
        return self.columns.shape[1]

    def extend(self, new: np.ndarray) -> None:
        images = np.hstack([matrix @ new for matrix in self.matrices])
        more = orthonormal_rest(self._span, images)
        beside = self.columns.conj().T @ more
        self.columns, self._span = np.hstack([self.columns, new]), np.hstack([self._span, more])
        self._overlaps = np.vstack([np.hstack([self._overlaps, beside]), new.conj().T @ self._span])
        inside = np.stack(np.hsplit((images.conj().T @ self._span).conj().T, len(self.matrices)))
        padded = np.pad(self._images, ((0, 0), (0, more.shape[1]), (0, 0)))
        self._images = np.concatenate([padded, inside], axis=2)

    def solved(self, weights: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Galerkin's solution at each point, and the norm of its residual."""
        systems = np.tensordot(weights, self._overlaps @ self._images, 1)
        floors = np.finfo(weights.dtype).eps * abs(weights).max(axis=1) * abs(self._images).max()
        systems += floors[:, None, None] * np.eye(
            self.size, dtype=floors.dtype
        )  # against a breakdown
        rhs = amounts @ self._overlaps[:, : self._count].T
        with np.errstate(all="ignore"):
            found = np.linalg.solve(systems, rhs[..., None])[..., 0]
            residuals = np.einsum("kp,pkr->kr", weights, found @ self._images.mT)
            residuals[:, : self._count] -= amounts
            return found, np.linalg.norm(residuals, axis=1)


def _enrich(
    basis: _Basis,
    shifted: Shifted,
    weights: np.ndarray,
    point: int,
    open_: np.ndarray,
    loads: np.ndarray,
) -> float:
    """With the solution at a point, and its derivatives towards the other open points. Returns how
    a random column grows there, since the loads may lack the weakest directions."""
    (shift,) = shifted.shifts(weights[[point]])
    if (solve := shifted.factorised(shift, keep=False)) is None:
        return 0.0
    own, others = (w * shifted.sizes for w in (weights[point], weights[open_]))
    apart = others - np.outer(others @ own.conj(), own) / np.vdot(own, own)
    towards = np.linalg.svd(apart, full_matrices=False)[2][0] / np.where(
        shifted.sizes > 0, shifted.sizes, 1
    )
    krylov, block = loads[:, :0], loads
    for _ in range(_POWERS):
        block = np.nan_to_num(shifted.solved(solve, shift, block), posinf=0, neginf=0).astype(
            loads.dtype
        )
        if not (block := orthonormal_rest(krylov, block)).shape[1]:
            break
        krylov = np.hstack([krylov, block])
        block = total(w * (a @ block) for w, a in zip(towards.astype(loads.dtype), basis.matrices))
    if krylov.shape[1] and (new := orthonormal_rest(basis.columns, krylov)).shape[1]:
        basis.extend(new)
    noise = fixed_noise(shifted.place.as_real(), len(loads), 1)
    return norm(np.nan_to_num(shifted.solved(solve, shift, noise)), strict=False) / norm(noise)


def _loads(rhs: Cores, form: ColumnForm) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that span F, and the amount of each at each point."""
    cores = put_tensor(rhs, Place.of(rhs[0]).host())
    loads, upper = qr(unfold(cores[form.mode]))
    cores[form.mode] = fold(upper, cores[form.mode].shape[0])
    return loads, np.moveaxis(contracted(cores), form.mode, -1).reshape(len(form.weights), -1)


def _train(
    problem: Problem, form: ColumnForm, columns: np.ndarray, coordinates: np.ndarray
) -> Solution:
    others = [size for j, size in enumerate(form.shape) if j != form.mode]
    cores = decomposed(np.moveaxis(coordinates.reshape(*others, -1), -1, form.mode), Accuracy(0.0))
    cores[form.mode] = mode_product(columns, cores[form.mode])
    return put_tensor(cores, problem.place)


def _dense_seconds(shifted: Shifted, rows: int, points: int, size: int, new: int) -> float:
    count = len(shifted.sizes)
    tall = 12 * count**2 * rows * size * new
    return seconds(
        shifted.place, 2000, tall + points * size**3, 20 * count * (rows + points * size) * size
    )
