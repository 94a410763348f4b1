import pytest

import ttgpu
from ttgpu import LSQR, TensorTrain

from . import peers
from .problems import distance_from_sum, planted, relative_error, sum_with_tail

TOL = 1e-4
ROUNDERS = {
    "ttgpu": lambda trains: ttgpu.round_sum(trains, TOL, seed=0).cores,
    "torchTT": lambda trains: peers.torchtt_round([train.cores for train in trains], TOL),
    "teneva": lambda trains: peers.teneva_round([train.cores for train in trains], TOL),
    "quimb": lambda trains: peers.quimb_round([train.cores for train in trains], max_rank=20),
}


@pytest.mark.parametrize("contender", ROUNDERS)
def test_a_sum_of_16_trains(timed, note, contender):
    trains, rounds = (
        sum_with_tail(10, 100, 1e-6, "flat"),
        {"ttgpu": 10, "quimb": 2}.get(contender, 1),
    )
    rounded = TensorTrain(
        timed("Rounding 16 trains", contender, lambda: ROUNDERS[contender](trains), rounds)
    )
    note(error=(error := distance_from_sum(rounded, trains)), rank=max(rounded.ranks))
    assert error <= TOL


@pytest.mark.parametrize("rounding", ["randomized", "qr"])
def test_lsqr_under_a_rank_cap(timed, check, rounding):
    terms, F, x = planted(8, 4, 1000, 16, 5)
    options = {
        "method": LSQR("tt", rounding=rounding),
        "rtol": 0,
        "maxiter": 15,
        "max_rank": 20,
        "seed": 0,
    }
    result = timed("TT-LSQR, rank cap 20", rounding, lambda: ttgpu.solve(terms, F, **options), 1)
    check(0.05, error=relative_error(result.x, x))
