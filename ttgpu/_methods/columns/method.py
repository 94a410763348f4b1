"""The sure method by columns."""

import functools
import math
from dataclasses import replace

import numpy as np

from ..._backend.arrays import reshape
from ..._backend.forecast import Cost, Forecast, bounded, seconds
from ..._backend.scaling import norm
from ..._certify.certificate import Certificate
from ..._certify.estimators import bounded_by
from ..._inverses.pencil import form_seconds
from ..._inverses.schur import structures
from ..._inverses.shifted import shifted_mode
from ..._problem.problem import Problem
from ..._tensors.forms import as_row
from ..._transforms.prepared import Prepared, kept
from ..._transforms.variables import Variables
from ..compact import claim_compactly, dense_solution
from ..protocol import Goal, Status, Step, Steps
from .form import ColumnForm, column_count, column_form, own_mode, shapes
from .substitution import back_to_front, side_by_side

SOLVED = 0.7  # of rtol: the residual of a column, beside its own right-hand side
_CALLS, _CALLS_A_SHIFT, _PASSES = 2000, 50, 25
_SINGULAR = 0.01  # the error of a solve, from which a shift counts as singular


class Columns:
    title, limit = "sparse LU for each column", None

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if reason := why_not(problem, goal):
            return reason
        return replace(
            least_cost(problem), closer=functools.partial(self._cost_from_shapes, problem, goal)
        )

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        """Independent columns that a start has solved are left alone."""
        prepared, operator, place = problem.prepared, problem.operator, problem.place
        if (form := column_form(prepared)) is None:
            return Status.STALLED
        distinct, shifted = shifted_mode(prepared, form.mode)
        rhs, growths, variables = (
            form.columns_of(problem.rhs.row),
            _growths(prepared),
            Variables(operator),
        )
        is_helpful = (
            start.x is not None and not form.couplings and start.residual < problem.rhs.norm
        )
        last, before, earlier = start if is_helpful else None, math.inf, shifted.seconds
        while True:
            residual = rhs if last is None else form.columns_of(last.r.row)
            if form.couplings:
                matrices = distinct.host_matrices
                solved = back_to_front(
                    form, shifted, matrices, residual, keep=goal.is_repeated, probe=not growths
                )
            else:
                chosen = (
                    np.arange(len(rhs)) if last is None else _unsolved(residual, rhs, goal.rtol)
                )
                solved = side_by_side(form, shifted, residual, chosen, keep=goal.is_repeated)
            growth = max([solved.growth, *growths])
            if not growth * place.eps < _SINGULAR or norm(solved.columns, strict=False) == math.inf:
                return Status.STALLED
            growths[:] = [growth]
            x = form.tensor_of(solved.columns, place)
            x = x if last is None else x + reshape(as_row(last.tensor), *x.shape)
            estimator = functools.cache(functools.partial(bounded_by, problem, 1 / growth))
            solution = functools.partial(dense_solution, problem, goal, variables, x)
            yield Step("direct", solution, estimator=estimator, is_regular=True)
            spent = shifted.seconds - earlier
            verdict = yield from claim_compactly(problem, goal, variables, x, spent)
            last = verdict.claimed
            if verdict.is_done or goal.cap_binds(problem):
                return Status.CONVERGED
            if last.residual > before / 2:  # A Schur form loses what is small beside the rest.
                return Status.CONVERGED if last.error < _SINGULAR else Status.STALLED
            before = last.residual

    def _cost_from_shapes(self, problem: Problem, goal: Goal) -> Forecast:
        prepared, place = problem.prepared, problem.place.host()
        if (own := own_mode(prepared)) is None:
            return "two modes are neither triangular nor pencils"
        sizes = dict(enumerate(problem.operator.columns))
        forms = {j: n for j, n in sizes.items() if j != own and not any(shapes(prepared)[j])}
        if not forms or column_form in prepared.memo:
            return self._cost_from_form(problem, goal)
        # The form takes work, so each of its eigenvalues is taken for a shift of its own.
        are_hermitian = [structures(prepared)[j].is_hermitian for j in forms]
        setup = sum(map(functools.partial(form_seconds, place), forms.values(), are_hermitian))
        products = problem.operator.unknowns * sum(forms.values())
        is_real, needed = all(are_hermitian), 100 * sum(n * n for n in forms.values())
        rotating = seconds(
            place if is_real else place.as_complex(), 0, (3 if is_real else 30) * products
        )

        def with_lu(lu: Cost) -> Cost:
            counts = math.prod(forms.values()), column_count(prepared, own)
            cost = _cost(problem, goal, lu, *counts, probed=not is_real)
            return Cost(
                cost.setup + setup / goal.solves, cost.step + rotating, 1, cost.bytes + needed
            )

        def closer() -> Cost:
            return with_lu(shifted_mode(prepared, own)[1].cost(is_complex=not is_real))

        return replace(with_lu(Cost(0.0)), closer=closer)

    def _cost_from_form(self, problem: Problem, goal: Goal) -> Forecast:
        form: ColumnForm | None = column_form(problem.prepared)
        if form is None:
            return "the pencil of a mode is singular"
        shifted = shifted_mode(problem.prepared, form.mode)[1]
        shifts = {shift.key: shift for shift in shifted.shifts(np.unique(form.weights, axis=0))}
        lu = shifted.cost(is_complex=any(np.iscomplexobj(shift.unit) for shift in shifts.values()))
        new = sum(not shifted.is_kept(shift) for shift in shifts.values())
        return _cost(problem, goal, lu, new, len(form.weights), probed=bool(form.couplings))


def _unsolved(residual: np.ndarray, rhs: np.ndarray, rtol: float) -> np.ndarray:
    """The numbers of those columns, or of the worst if there are none."""
    excesses = np.linalg.norm(residual, axis=1) - SOLVED * rtol * np.linalg.norm(rhs, axis=1)
    return np.flatnonzero(excesses >= min(excesses.max(), 0))


def why_not(problem: Problem, goal: Goal) -> str:
    operator = problem.operator
    if not problem.prepared.is_square or goal.has_kernel:
        return "it is for a regular square system"
    if not operator.is_sum or operator.is_opaque:
        return "it needs terms whose entries are known"
    return ""


def least_cost(problem: Problem) -> Cost:
    """From the shape alone."""
    size, place = bounded(problem.operator.unknowns), problem.place.host()
    return Cost(
        seconds(place, _CALLS), seconds(place, entries=_PASSES * size), 1, 8 * size * place.itemsize
    )


def _cost(
    problem: Problem, goal: Goal, lu: Cost, shifts: int, columns: int, *, probed: bool
) -> Cost:
    size, place = bounded(problem.operator.unknowns), problem.place.host()
    each = seconds(place, _CALLS_A_SHIFT)
    solves = columns * (1.5 * lu.step + each if probed else lu.step)
    setup = shifts * (lu.setup + lu.step + each) / goal.solves
    return Cost(
        setup,
        solves + seconds(place, 300, entries=_PASSES * size),
        1,
        8 * size * place.itemsize + 4 * lu.bytes,
    )


@kept
def _growths(prepared: Prepared) -> list[float]:
    """What a solve has learnt of the norm of the inverse, for the next."""
    return []
