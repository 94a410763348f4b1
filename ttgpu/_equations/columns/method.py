"""The direct method by columns."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import Array, own_rows, reshape, stack
from ..._backend.caching import cached
from ..._backend.forecast import Cost, Forecast, bounded, seconds
from ..._backend.scaling import norm
from ..._backend.sparse.superlu import lu_cost
from ..._certify.certificate import Certificate
from ..._certify.criteria import wanted_error
from ..._certify.estimators import bounded_by
from ..._certify.evidence import Evidence
from ..._inverses.pencil import form_seconds
from ..._inverses.shifted import shifted_mode
from ..._methods.protocol import Goal, Status, Step, Steps, alone, dense_solution, stalled
from ..._operators.modes import Mode
from ..._problem.problem import Problem
from ..._tensors.forms import as_row
from ..._transforms.preconditioner import Preconditioner
from ..._transforms.prepared import Prepared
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
            least_cost(problem), refined=functools.partial(self._cost_from_shapes, problem, goal)
        )

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        """Independent columns that a start has solved are left alone."""
        if (form := column_form(problem.prepared)) is None:
            return None
        is_helpful = (
            start.x is not None and not form.couplings and start.residual < problem.rhs.norm
        )
        if is_helpful:
            return (yield from _refined(problem, goal, form, _corrected(goal, form, start)))
        return (yield from alone(self, problem, goal))

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        prepared = problems[0].prepared
        if (form := column_form(prepared)) is None:
            return []
        rhs = stack([form.columns_of(each.rhs.row) for each in problems])
        found = _solved(prepared, goal, form, rhs, np.arange(rhs.shape[1]))
        return [_refined(problem, goal, form, own) for problem, own in zip(problems, found)]

    def _cost_from_shapes(self, problem: Problem, goal: Goal) -> Forecast:
        prepared, place = problem.prepared, problem.place.host()
        if (own := own_mode(prepared)) is None:
            return "two modes are neither triangular nor pencils"
        sizes = dict(enumerate(problem.operator.columns))
        forms = {j: n for j, n in sizes.items() if j != own and not any(shapes(prepared)[j])}
        if not forms or column_form in prepared.cache:
            return self._cost_from_form(problem, goal)
        # The form takes work, so each of its eigenvalues is taken for a shift of its own.
        are_hermitian = [prepared.operator.modes[j].is_hermitian for j in forms]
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

        def refined() -> Cost:
            return with_lu(shifted_mode(prepared, own)[1].cost(is_complex=not is_real))

        return replace(with_lu(_least_lu(prepared.operator.modes[own])), refined=refined)

    def _cost_from_form(self, problem: Problem, goal: Goal) -> Forecast:
        form: ColumnForm | None = column_form(problem.prepared)
        if form is None:
            return "the pencil of a mode is singular"
        shifted = shifted_mode(problem.prepared, form.mode)[1]
        shifts = {shift.key: shift for shift in shifted.shifts(np.unique(form.weights, axis=0))}
        lu = shifted.cost(is_complex=any(np.iscomplexobj(shift.unit) for shift in shifts.values()))
        new = sum(not shifted.has_cached(shift) for shift in shifts.values())
        return _cost(problem, goal, lu, new, len(form.weights), probed=bool(form.couplings))


class _Found(NamedTuple):
    x: Array
    seconds: float


def _solved(
    prepared: Prepared, goal: Goal, form: ColumnForm, rhs: np.ndarray, chosen: np.ndarray
) -> list[_Found]:
    """For each of a batch, or for none if a shift is singular."""
    (distinct, shifted), place = shifted_mode(prepared, form.mode), prepared.operator.place
    growths, earlier, keep = known_growths(prepared), shifted.seconds, goal.is_repeated
    if form.couplings:
        matrices = distinct.host_matrices
        solved = back_to_front(form, shifted, matrices, rhs, keep=keep, probe=not growths)
    else:
        solved = side_by_side(form, shifted, rhs, chosen, keep=keep)
    growth = max([solved.growth, *growths])
    if not growth * place.eps < _SINGULAR or norm(solved.columns, strict=False) == math.inf:
        return []
    growths[:], each = [growth], (shifted.seconds - earlier) / len(rhs)
    return [_Found(form.tensor_of(own[0], place), each) for own in own_rows(solved.columns)]


def _corrected(goal: Goal, form: ColumnForm, last: Certificate) -> _Found | None:
    problem, residual = last.problem, form.columns_of(last.r.row)
    chosen = _unsolved(residual, form.columns_of(problem.rhs.row), goal.tolerance(problem))
    if not (found := _solved(problem.prepared, goal, form, residual[None], chosen)):
        return None
    ((change, spent),) = found
    return _Found(change + reshape(as_row(last.tensor), *change.shape), spent)


def _refined(problem: Problem, goal: Goal, form: ColumnForm, found: _Found | None) -> Steps:
    variables, before, step = Preconditioner(problem.operator), math.inf, None
    allowed = goal.tolerance(problem) * problem.rhs.norm
    while found is not None:
        (growth,) = known_growths(problem.prepared)
        estimator = functools.cache(functools.partial(bounded_by, problem, 1 / growth))
        solution = functools.partial(dense_solution, problem, goal, variables, found.x)
        evidence = Evidence(estimator, is_regular=True)
        yield (step := Step("direct", solution, found.seconds, evidence=evidence))
        last = Certificate(problem, found.x, evidence)
        is_solved = last.residual <= allowed and last.error <= wanted_error(goal.rtol)
        if is_solved or goal.cap_binds(problem):
            return step.attempt(Status.CONVERGED)
        if last.residual > before / 2:  # A Schur form loses what is small beside the rest.
            return step.attempt(Status.CONVERGED if last.error < _SINGULAR else Status.STALLED)
        before, found = last.residual, _corrected(goal, form, last)
    return stalled(step)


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


def _least_lu(mode: Mode) -> Cost:
    """Its triangles hold at least the entries of the fullest factor."""
    entries = max(kind.nonzeros for kind in mode.kinds)
    return lu_cost(mode.place, mode.rows, entries / 2, 0)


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


@cached
def known_growths(prepared: Prepared) -> list[float]:
    """What a solve has learnt of the norm of the inverse, for the next. Columns that one method has
    solved are not factorised by the other, which would so miss a singular one."""
    return []
