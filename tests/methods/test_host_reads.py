"""What an iteration reads from and sends to the device, counted on a device that tells."""

import collections

import array_api_strict
import numpy as np
import pytest

import ttgpu
from bench.problems import correlated_terms, random_train
from tests.backends import strict
from ttgpu import LSQR

D = 5
BUDGETS = {  # reads an iteration; LSQR rounds four times, and a sketch reads its error estimate
    "dense": (LSQR("dense"), 3),
    "tt-qr": (LSQR("tt", rounding="qr"), 4 * (D - 1) + 3),
    "tt-randomized": (LSQR("tt", rounding="randomized"), 4 * (D - 1) + 3 + 12),
    "tucker": (LSQR("tucker"), 4 * D + 3),
    "amen": ("amen", D),
}


@pytest.fixture
def traffic(monkeypatch):
    counts = collections.Counter()

    def count(owner, name, kind, applies=lambda *_: True):
        original = getattr(owner, name)

        def counted(*arguments, **options):
            counts[kind] += applies(*arguments)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    array = type(array_api_strict.ones(1))
    for name in ("__float__", "__int__", "__bool__", "__complex__", "__index__"):
        count(array, name, "scalars")
    for name in ("__dlpack__", "to_device"):
        count(array, name, "scalars", lambda a, *_: a.ndim == 1)  # such as singular values
        count(array, name, "downloads", lambda a, *_: a.ndim > 1 or a.size > 100)
    count(array_api_strict, "asarray", "uploads", lambda value: isinstance(value, np.ndarray))
    return counts


@pytest.mark.parametrize("terms", [2, 5])
@pytest.mark.parametrize(("method", "budget"), BUDGETS.values(), ids=BUDGETS)
def test_an_iteration_keeps_to_its_budget_whatever_the_number_of_terms(
    traffic, rng, method, budget, terms
):
    backend, seen = strict(), []
    ttgpu.solve(
        backend.terms(correlated_terms(D, terms, 7, 5, rng)),
        backend.train(random_train([7] * D, 2, rng).cores),
        method=method,
        rtol=0,
        maxiter=8,
        max_rank=4,
        seed=0,
        callback=lambda _: seen.append(traffic.copy()),
    )
    steps = [after - before for before, after in zip(seen, seen[1:])]
    assert len(steps) >= 4
    steps = steps[:3] if method == "amen" else steps  # Then it stalls at the cap, and checks.
    assert all(0 < step["scalars"] <= budget for step in steps)
    assert not any(step["downloads"] for step in steps)
    assert seen[0]["uploads"] > 0
    assert sum(step["uploads"] for step in steps) <= 1  # The pool of random numbers may grow.
