import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.problems import random_train, relative_error, sum_with_tail
from tests.oracles import dense, error, random_cores
from ttgpu import TensorTrain, round_sum
from ttgpu._tensors import rounding

methods = pytest.mark.parametrize("method", ["qr", "randomized"])


@methods
@given(
    shape=st.lists(st.integers(1, 14), min_size=1, max_size=4),
    ranks=st.lists(st.integers(1, 4), min_size=1, max_size=20),
    decay=st.sampled_from([1.0, 0.5, 0.1]),
    tol=st.sampled_from([0.3, 1e-2, 1e-4, 1e-7, 1e-11]),
    dtype=st.sampled_from([np.float64, np.complex128]),
    seed=st.integers(0, 2**31),
)
def test_the_error_is_within_the_tolerance(method, shape, ranks, decay, tol, dtype, seed):
    rng = np.random.default_rng(seed)
    cores = [random_cores(rng, shape, rank, dtype) for rank in ranks]
    trains = [decay**k * TensorTrain(c) for k, c in enumerate(cores)]
    expected = sum(decay**k * dense(c) for k, c in enumerate(cores))
    assert error(round_sum(trains, tol, method=method, seed=seed).full(), expected) <= tol


@methods
def test_a_dominant_train_is_recovered_at_its_rank(backend, dtype, rng, method):
    cores = [random_cores(rng, (12,) * 4, 3, dtype) for _ in range(10)]
    trains = [backend.train(c) * (1e-5 if k else 1) for k, c in enumerate(cores)]
    rounded = round_sum(trains, 1e-3, method=method, seed=0)
    assert rounded.ranks == (1, 3, 3, 3, 1)
    assert error(backend.full(rounded), dense(cores[0])) < 1e-3
    assert backend.full(rounded).dtype == dtype


@pytest.mark.parametrize(("seed", "tol"), [(0, 1e-3), (1, 1e-7)])
def test_the_sketch_grows_to_the_tolerance_with_fifty_modes(seed, tol):
    rng = np.random.default_rng(seed)
    trains = [random_train([3] * 50, 1, rng) * 0.87**k for k in range(150)]
    rounded = round_sum(trains, tol, seed=seed)
    assert relative_error(rounded, round_sum(trains, 0, method="qr")) <= tol
    assert max(rounded.ranks) < 150


@pytest.mark.parametrize("decay", [0.7, 0.05])
def test_under_a_cap_the_sketch_is_nearly_as_good_as_qr(rng, decay):
    trains = [random_train([10] * 4, 1, rng) * decay**k for k in range(60)]
    expected = sum(dense(train.cores) for train in trains)
    exact, sketched = (round_sum(trains, 0, 8, method, seed=0) for method in ("qr", "randomized"))
    assert max(exact.ranks) == max(sketched.ranks) == 8
    assert error(sketched.full(), expected) < 1.5 * error(exact.full(), expected)


@methods
@pytest.mark.parametrize("tol", [1e-2, 1e-12])
def test_zero_rounds_to_zero(rng, method, tol):
    trains = [TensorTrain(random_cores(rng, (30, 30, 30), 4)) for _ in range(5)]
    zero = round_sum([0 * train for train in trains], tol, method=method, seed=0)
    assert zero.ranks == (1, 1, 1, 1)
    assert not zero.full().any()
    cancelled = round_sum([*trains, *(-train for train in trains)], tol, method=method, seed=0)
    assert cancelled.norm() < 1e-12 * trains[0].norm()


def test_one_seed_gives_one_result(rng):
    trains = [random_train([20] * 4, 4, rng) for _ in range(24)]
    a, b, c = (round_sum(trains, 0, 5, seed=seed).full() for seed in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.allclose(a, c)


def test_a_rank_that_would_not_fit_is_refused_at_once():
    train = TensorTrain.rank_one([np.ones(1000)] * 6)
    with pytest.raises(MemoryError, match=r"rank 5000 needs .* GB.*max_rank"):
        round_sum([train] * 5000, 0, method="qr")


@pytest.mark.parametrize(
    ("tail", "ways"), [(0.1, ["sketched"]), (3, ["sketched", "factors_by_grams"])]
)
def test_a_tail_near_the_tolerance_costs_one_sketch_and_no_qr(monkeypatch, backend, tail, ways):
    taken = []

    def watched(name):
        function = getattr(rounding, name)
        return lambda *a, **k: taken.append(name) or function(*a, **k)

    for name in ("sketched", "factors_by_grams", "round_by_qr"):
        monkeypatch.setattr(rounding, name, watched(name))
    trains = sum_with_tail(4, 20, tail * 1e-4, "flat", count=14, rank=10)
    rounded = round_sum([backend.train(t.cores) for t in trains], 1e-4, seed=0)
    assert error(backend.full(rounded), sum(t.full() for t in trains)) <= 1e-4
    assert list(dict.fromkeys(taken)) == ways


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
@pytest.mark.parametrize("kind", ["independent", "dependent", "cancelling"])
@pytest.mark.parametrize("numbers", ["float64", "complex128"])
def test_where_no_sketch_pays_the_ranks_are_those_of_qr(rng, tol, kind, numbers):
    a, b, c = (TensorTrain(random_cores(rng, [13] * 4, 24, numbers)) for _ in range(3))
    trains = {
        "independent": [a, b, c * (tol / 10)],
        "dependent": [a, b, a * 2],
        "cancelling": [a * 1e4, b, a * -1e4],
    }[kind]
    quick, direct = (round_sum(trains, tol, method=m, seed=0) for m in ("randomized", "qr"))
    assert quick.ranks == direct.ranks
    assert error(quick.full(), sum(t.full() for t in trains)) <= tol
