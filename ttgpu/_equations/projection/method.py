"""Galerkin projection of the large sparse modes: of a square system, or of least squares."""

from dataclasses import dataclass, replace

from ..._backend.forecast import Cost, Forecast, bounded, seconds
from ..._backend.sparse.superlu import lu_cost
from ..._certify.certificate import Certificate
from ..._methods.protocol import IF_SINGULAR, MOST_SWEEPS, Goal, Steps
from ..._operators.operator import Operator
from ..._problem.problem import Problem
from ..._tensors.cores import full_ranks, ranks_of
from .forms import least_norm_equations, normal_equations, the_system
from .steps import SmallSolver, dense_seconds, projection_steps

# Optimistic guesses.
_STEPS_A_DIGIT, _FACTORISATIONS, _FILL = 1.5, 4, 2
_COLUMNS, _COLUMNS_A_RANK = 30, 3
_NOT_SPARSE = "it needs a large sparse mode"


@dataclass(frozen=True, eq=False)
class Projection:
    on_system: bool
    solver: SmallSolver
    limit = MOST_SWEEPS

    @property
    def title(self) -> str:
        return "projection" if self.on_system else "projection of the normal equations"

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        operator, place = problem.operator, problem.place
        is_known = not (operator.is_opaque if self.on_system else operator.is_matrix_free)
        if not operator.has_large_mode or not is_known:
            return _NOT_SPARSE
        if operator.is_weighted:
            return "it needs weights of rank one"
        if self.on_system and not problem.prepared.is_square:
            return "it is for a square system"
        if not self.on_system and goal.takes_as_regular(problem):
            return IF_SINGULAR
        if goal.has_kernel and not operator.is_wide:
            return "it cannot keep X off a kernel"
        rhs = problem.rhs
        rank = max(full_ranks(operator.rows) if rhs.is_dense else ranks_of(rhs.tensor))
        columns, steps = _COLUMNS + _COLUMNS_A_RANK * rank, _STEPS_A_DIGIT * goal.digits(problem)
        entries = self._entries(operator.H if operator.is_wide else operator)
        rows = sum(mode.rows for mode in operator.all_modes if mode.is_large)
        lu = lu_cost(place, rows, _FILL * entries / operator.terms, 0)
        decomposing = seconds(place, 0, 20 * bounded(operator.equations) * rank) * rhs.is_dense
        cost = Cost(
            _FACTORISATIONS * lu.setup + decomposing,
            dense_seconds(operator, columns) + lu.step * columns / steps,
            steps,
            lu.bytes + (4 * entries + 4 * rows * columns) * place.itemsize,
        )
        # A sparse penalty under dense data makes a dense mode. To join them takes work.
        return replace(
            cost, refined=lambda: cost if any(m.is_large for m in operator.modes) else _NOT_SPARSE
        )

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        squared = least_norm_equations if problem.operator.is_wide else normal_equations
        form = (the_system if self.on_system else squared)(problem, goal, start.tensor)
        return projection_steps(problem, goal, form, self.solver)

    def _entries(self, operator: Operator) -> float:
        """Of the large factors of the equation that is projected."""
        large = (mode for mode in operator.all_modes if mode.is_large)
        return sum(mode.entries if self.on_system else mode.gram_entries for mode in large)
