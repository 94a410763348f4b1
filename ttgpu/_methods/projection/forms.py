"""The square equations that a problem can be posed as, for Galerkin's condition."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..._backend.caching import kept
from ..._operators.normal import Normal
from ..._problem.problem import Problem
from ..._tensors.cores import Cores
from ..._tensors.forms import Tensor
from ..._tensors.rounding import round_by_qr
from ..._tensors.truncation import Accuracy
from ..._transforms.prepared import Prepared
from ..._transforms.variables import Variables
from ..._transforms.whitening import whitened
from ..protocol import Goal


@dataclass(frozen=True)
class Form:
    variables: Variables
    prepared: Prepared  # of the square operator, so that its factorisations are kept
    rhs: Cores
    start: Cores | None
    to_x: Callable[[Cores], Cores]
    is_squared: bool = True  # Then the operator has the squares of L's singular values.
    is_normal: bool = False  # Then its residual is Lᴴr, and otherwise r.
    has_least_norm: bool = False


def the_system(problem: Problem, goal: Goal, start: Tensor | None) -> Form:
    """L X = F."""
    variables = Variables(problem.operator)
    rhs, cores = problem.rhs.cores, _start(start, variables)
    return Form(variables, problem.prepared, rhs, cores, variables.to_x, is_squared=False)


def normal_equations(problem: Problem, goal: Goal, start: Tensor | None) -> Form:
    """LᴴL X = LᴴF."""
    variables = whitened(problem.prepared)
    rhs = round_by_qr([variables.operator.H.apply_train(problem.rhs.cores)], Accuracy(0.0))
    return Form(
        variables,
        _normal(problem.prepared),
        rhs,
        _start(start, variables),
        variables.to_x,
        is_normal=True,
    )


def least_norm_equations(problem: Problem, goal: Goal, start: Tensor | None) -> Form:
    """L Lᴴ Z = F with X = LᴴZ, for a wide L."""
    variables, accuracy = Variables(problem.operator), Accuracy(goal.rtol / 1000, goal.max_rank)
    adjoint = variables.operator.H

    def to_x(z: Cores) -> Cores:
        return round_by_qr([adjoint.apply_train(z)], accuracy)

    return Form(
        variables,
        _of_least_norm(problem.prepared),
        problem.rhs.cores,
        None,
        to_x,
        has_least_norm=True,
    )


@kept
def _normal(prepared: Prepared) -> Prepared:
    return replace(prepared, operator=Normal(whitened(prepared).operator).operator, memo={})


@kept
def _of_least_norm(prepared: Prepared) -> Prepared:
    return replace(prepared, operator=Normal(prepared.operator.H).operator, memo={})


def _start(x: Tensor | None, variables: Variables) -> Cores | None:
    """A dense iterate would fill the bases."""
    return variables.to_y(x) if isinstance(x, list) else None
