"""The best train of a given rank: which descent comes next, and what it claims."""

from ..._backend.scaling import headroom, log2
from ..._certify.certificate import Certificate
from ..._tensors.cores import ranks_of
from ..._tensors.truncation import Accuracy
from ..protocol import Claim, Goal, Status, Steps
from .descent import Descent
from .system import System

_FIRST_RANK = 32  # A higher cap is approached by doubling, since X may need far less.


def given_rank_steps(system: System, goal: Goal, start: Certificate, *, may_certify: bool) -> Steps:
    """Unless it `may_certify`, it ends wherever its own evidence would not do: if the residual has
    cancelled, or X does not need the rank."""
    cap = goal.max_rank or 0
    ranks = ranks_of(start.tensor) if isinstance(start.tensor, list) else ()
    guess = min(2 * system.least_rank, _FIRST_RANK) if system.least_rank > 1 else _FIRST_RANK
    accuracy = Accuracy(0.0, rank := min(cap, max([guess, *ranks])))
    if start.tensor is None:
        y, size = system.cold_start(accuracy, goal.gaussians)
        # Beside an F that is not reduced, the fit may be too small for its squares.
        if not size or not (may_certify or log2(size) > -headroom(y[0])):
            return Status.STALLED
    else:
        y = system.warm_start(start.tensor, accuracy)
    descent = Descent(system, goal, y, rank)
    while True:
        yield descent.step()
        if descent.is_held_by_rank and descent.rank == cap and descent.residual is None:
            if not may_certify:
                return Status.STALLED
            descent.residual = (yield descent.claim()).claimed.residual
        if descent.is_stationary:
            yield descent.claim(is_stationary=True)
            return Status.RANK_LIMIT
        if descent.is_held_by_rank and descent.rank < cap:
            descent = descent.renewed(min(2 * descent.rank, cap))
        elif descent.has_idle_rank:
            descent = descent.renewed(descent.rank)
        elif descent.has_arrived:
            y = descent.without_spare_rank()
            verdict = yield Claim(system.variables.to_x(y))
            if not may_certify:
                return Status.STALLED
            if descent.is_idle or descent.aim.ends(verdict, descent.remaining):
                if max(ranks_of(y)) == cap and not verdict.is_done:
                    yield descent.claim(is_stationary=True)
                return Status.STALLED
