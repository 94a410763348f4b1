import pytest

import ttgpu
from ttgpu import LSQR, TensorTrain

from . import peers
from .problems import dominated_sum, planted, relative_error

TOL = 1e-4
ROUNDERS = {
    "ttgpu": lambda trains: ttgpu.round_sum(trains, TOL, seed=0).cores,
    "torchTT": lambda trains: peers.torchtt_round([train.cores for train in trains], TOL),
    "teneva": lambda trains: peers.teneva_round([train.cores for train in trains], TOL),
    "quimb": lambda trains: peers.quimb_round([train.cores for train in trains], max_rank=20),
}


@pytest.mark.parametrize("contender", ROUNDERS)
def test_a_sum_of_16_trains(timed, note, contender):
    trains, rounds = dominated_sum(), {"ttgpu": 10, "quimb": 2}.get(contender, 1)
    rounded = TensorTrain(
        timed("Rounding 16 trains", contender, lambda: ROUNDERS[contender](trains), rounds)
    )
    # The summands are orthogonal to nine digits, so inner products give the error cheaply.
    first, *others = trains
    difference = rounded - first
    square = difference.norm() ** 2 + sum(t.norm() ** 2 - 2 * difference.dot(t) for t in others)
    note(error=square**0.5, rank=max(rounded.ranks))
    assert square**0.5 <= TOL


@pytest.mark.parametrize("rounding", ["randomized", "qr"])
def test_lsqr_under_a_rank_cap(timed, note, rounding):
    terms, F, x = planted(8, 4, 1000, 16, 5)
    options = {
        "method": LSQR("tt", rounding=rounding),
        "rtol": 0,
        "maxiter": 15,
        "max_rank": 20,
        "seed": 0,
    }
    result = timed("TT-LSQR, rank cap 20", rounding, lambda: ttgpu.solve(terms, F, **options), 1)
    note(error=relative_error(result.x, x))
