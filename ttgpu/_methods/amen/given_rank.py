"""The best train of a given rank: which descent comes next, and when they end."""

from ..._backend.scaling import headroom, log2
from ..._certify.certificate import Certificate
from ..._certify.evidence import Evidence
from ..._tensors.cores import ranks_of
from ..._tensors.truncation import Accuracy
from ..protocol import Attempt, Goal, Status, Steps
from .descent import Descent
from .system import System

_FIRST_RANK = 32  # A higher cap is approached by doubling, since X may need far less.


def given_rank_steps(system: System, goal: Goal, start: Certificate, *, is_reduced: bool) -> Steps:
    """Unless the problem `is_reduced`, a true residual is too long to form, so they end if its
    square has cancelled."""
    cap = goal.max_rank or 0
    ranks = ranks_of(start.tensor) if isinstance(start.tensor, list) else ()
    guess = min(2 * system.least_rank, _FIRST_RANK) if system.least_rank > 1 else _FIRST_RANK
    accuracy = Accuracy(0.0, rank := min(cap, max(guess, 2 * max(ranks, default=0))))
    if start.tensor is None:
        y, size = system.cold_start(accuracy, goal.gaussians)
        # Beside an F that is not reduced, the fit may be too small for its squares.
        if not size or not (is_reduced or log2(size) > -headroom(y[0])):
            return None
    else:
        y = system.warm_start(start.tensor, accuracy)
    descent = Descent(system, goal, y, rank)
    while True:
        yield descent.step()
        if descent.is_held_by_rank and descent.rank == cap and descent.residual is None:
            if not is_reduced:
                return descent.attempt(Status.STALLED)
            descent.residual = descent.last.residual
        if descent.is_stationary:
            return descent.attempt(Status.RANK_LIMIT, is_stationary=True)
        if descent.is_held_by_rank and descent.rank < cap:
            descent = descent.renewed(min(2 * descent.rank, cap))
        elif descent.has_idle_rank:
            descent = descent.renewed(descent.rank)
        elif descent.has_arrived:
            y = descent.without_spare_rank()
            is_at_minimum = is_reduced and descent.is_idle and max(ranks_of(y)) == cap
            if is_at_minimum and descent.last.residual > descent.tolerance:
                return descent.attempt(Status.RANK_LIMIT, is_stationary=True)
            status = Status.STALLED if descent.is_idle else Status.CONVERGED
            return Attempt(system.variables.to_x(y), Evidence(), status)
