"""Fits of a given rank in many modes: beside torchTT, and at ten times the size."""

import time
import tracemalloc
import types

import numpy as np
import pytest

import ttgpu

from . import peers
from .gauntlet import trains

OF_TERMS = (trains.planted, trains.collinear, trains.long_query, trains.density, trains.newsgroups)
RACES = {f"{row[0].__name__}{row[1:]}": row for row in trains.RACES if row[0] in OF_TERMS}
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3)  # of torchTT
PATIENCE = 30  # seconds, after which no tighter tolerance is tried
LARGEST_OPERATOR = 2**26  # entries in a core of the normal operator, which torchTT holds densely


@pytest.mark.parametrize("name", RACES)
def test_ttgpu(timed, check, name):
    family, *sizes = RACES[name]
    race = family(*sizes)
    results = timed(f"Trains: {name}", "ttgpu", lambda: race.ours(seed=0), 3)
    check(1, miss=race.miss(results, race.obvious()))


@pytest.mark.parametrize("name", RACES)
def test_torchtt(timed, note, name):
    """At the loosest tolerance at which its X, cut to the rank, fits as well as plain sweeps do.
    If there is none, the time is that of its best fit, and so understates what it needs."""
    family, *sizes = RACES[name]
    race = family(*sizes)
    (terms, F, options), want, tried = race.call, race.obvious(), []
    if len(terms) ** 4 * terms[0][0].shape[1] ** 2 > LARGEST_OPERATOR:
        pytest.skip("its normal operator does not fit")

    def solved(tol):
        rank = options["max_rank"]
        cores = peers.torchtt_fit(terms, F.cores, options["damp"], tol, rmax=rank + 4)
        return ttgpu.TensorTrain(cores).round(0.0, rank)

    for tol in TOLERANCES:
        start, x = time.perf_counter(), solved(tol)
        tried.append((max(race.miss([types.SimpleNamespace(x=x)], want), 1), -tol))
        if tried[-1][0] == 1 or time.perf_counter() - start > PATIENCE:
            break
    miss, tol = min(tried)
    timed(f"Trains: {name}", "torchTT", lambda: solved(-tol), 1)
    note(miss=miss, tolerance=-tol)


def dense_sine(records):
    X = np.sin(np.arange(2**16) / 2000).reshape([2] * 16)
    Y = X + 0.3 * np.random.default_rng(0).standard_normal((records, *X.shape))
    return [[np.ones((records, 1))] + [None] * 16], Y, {"max_rank": 2}


GROWTH = {
    "modes": lambda times: trains.collinear(6 * times, 3, 400, 8, 6).call,
    "rows": lambda times: trains.long_query(8, 6, 2000 * times, 10, 8).call,
    "entries of a dense F": lambda times: dense_sine(20 * times),
}


@pytest.mark.parametrize(("contender", "times"), [("base", 1), ("ten times", 10)])
@pytest.mark.parametrize("size", GROWTH)
def test_growth(timed, note, size, contender, times):
    terms, F, options = GROWTH[size](times)
    result = timed(
        f"Growth: {size}", contender, lambda: ttgpu.solve(terms, F, seed=0, **options), 3
    )
    tracemalloc.start()
    ttgpu.solve(terms, F, seed=0, **options)
    note(sweeps=result.iterations, MB=tracemalloc.get_traced_memory()[1] / 1e6)
    tracemalloc.stop()
    assert result.converged
