"""The square equations that a problem can be posed as, for Galerkin's condition."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..._backend.caching import cached
from ..._methods.protocol import Goal
from ..._operators.normal import Normal
from ..._problem.problem import Problem
from ..._tensors.cores import Cores
from ..._tensors.forms import Tensor
from ..._tensors.rounding import round_by_qr
from ..._tensors.truncation import Accuracy
from ..._transforms.preconditioner import Preconditioner
from ..._transforms.prepared import Prepared
from ..._transforms.whitening import whitened


@dataclass(frozen=True)
class GalerkinForm:
    preconditioner: Preconditioner
    prepared: Prepared  # of the square operator, so that its factorisations are cached
    rhs: Cores
    start: Cores | None
    to_x: Callable[[Cores], Cores]
    is_squared: bool = True  # Then the operator has the squares of L's singular values.
    is_normal: bool = False  # Then its residual is Lᴴr, and otherwise r.
    has_least_norm: bool = False


def the_system(problem: Problem, goal: Goal, start: Tensor | None) -> GalerkinForm:
    """L X = F."""
    preconditioner = Preconditioner(problem.operator)
    rhs, cores = problem.rhs.cores, _start(start, preconditioner)
    return GalerkinForm(
        preconditioner, problem.prepared, rhs, cores, preconditioner.to_x, is_squared=False
    )


def normal_equations(problem: Problem, goal: Goal, start: Tensor | None) -> GalerkinForm:
    """LᴴL X = LᴴF."""
    preconditioner = whitened(problem.prepared)
    rhs = round_by_qr([preconditioner.operator.H.apply_train(problem.rhs.cores)], Accuracy(0.0))
    return GalerkinForm(
        preconditioner,
        _normal(problem.prepared),
        rhs,
        _start(start, preconditioner),
        preconditioner.to_x,
        is_normal=True,
    )


def least_norm_equations(problem: Problem, goal: Goal, start: Tensor | None) -> GalerkinForm:
    """L Lᴴ Z = F with X = LᴴZ, for a wide L."""
    preconditioner = Preconditioner(problem.operator)
    accuracy = Accuracy(goal.rtol / 1000, goal.max_rank)
    adjoint = preconditioner.operator.H

    def to_x(z: Cores) -> Cores:
        return round_by_qr([adjoint.apply_train(z)], accuracy)

    return GalerkinForm(
        preconditioner,
        _of_least_norm(problem.prepared),
        problem.rhs.cores,
        None,
        to_x,
        has_least_norm=True,
    )


@cached
def _normal(prepared: Prepared) -> Prepared:
    return replace(prepared, operator=Normal(whitened(prepared).operator).operator, cache={})


@cached
def _of_least_norm(prepared: Prepared) -> Prepared:
    return replace(prepared, operator=Normal(prepared.operator.H).operator, cache={})


def _start(x: Tensor | None, preconditioner: Preconditioner) -> Cores | None:
    """A dense iterate would fill the bases."""
    return preconditioner.to_y(x) if isinstance(x, list) else None
