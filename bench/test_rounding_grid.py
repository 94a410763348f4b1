"""Sums whose small summands come ever nearer to the tolerance."""

import functools

import pytest

import ttgpu
from ttgpu import TensorTrain

from . import peers
from .problems import distance_from_sum, sum_with_tail

TOL = 1e-4
SIZES = {4: 100, 10: 100, 50: 20}  # modes, and their size
ROUNDERS = {
    "ttgpu": lambda trains: ttgpu.round_sum(trains, TOL, seed=0),
    "QR": lambda trains: ttgpu.round_sum(trains, TOL, method="qr"),
    "torchTT": lambda trains: TensorTrain(peers.torchtt_round([t.cores for t in trains], TOL)),
}
summands = functools.lru_cache(maxsize=1)(sum_with_tail)


@pytest.mark.parametrize("contender", ROUNDERS)
@pytest.mark.parametrize("tail", [0.001, 0.03, 0.1, 0.3, 1])
@pytest.mark.parametrize("spectrum", ["flat", "geometric"])
@pytest.mark.parametrize("d", SIZES)
def test_grid(timed, note, d, spectrum, tail, contender):
    trains, is_quick = summands(d, SIZES[d], tail * TOL, spectrum), spectrum != "flat" or tail < 0.3
    rounds = 3 if contender == "ttgpu" and is_quick else 1
    workload = f"Grid: d={d}, {spectrum}, tail {tail}"
    rounded = timed(workload, contender, lambda: ROUNDERS[contender](trains), rounds)
    error = distance_from_sum(rounded, trains)
    note(**{"error over tolerance": error / TOL}, rank=max(rounded.ranks))
    assert error <= TOL
