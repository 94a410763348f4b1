import numpy as np
import pytest
import scipy.sparse

import ttgpu
from tests.backends import needs
from tests.oracles import error, normal, random_terms
from ttgpu import TensorTrain

da, distributed = needs("dask.array"), needs("dask.distributed")


@pytest.fixture
def problem(rng):
    rows = (5000, 3000, 4)
    return random_terms(rng, rows, (3, 4, 3)), [normal(rng, n) for n in rows]


def assert_same(result, terms, vectors):
    expected = ttgpu.solve(terms, TensorTrain.rank_one(vectors))
    assert result.converged
    assert error(result.x.full(), expected.x.full()) < 1e-7
    assert result.residual_norm == pytest.approx(expected.residual_norm, rel=1e-12)


def test_a_two_worker_cluster_gives_the_in_memory_results(problem, rng):
    terms, vectors = problem
    lazy = [
        [da.from_array(a, chunks=(700 + 100 * i, 2)) for a in term] for i, term in enumerate(terms)
    ]
    F = TensorTrain.rank_one(da.from_array(v, chunks=999) for v in vectors)
    samples, labels = rng.random((90, 20)), np.repeat(["a", "b", "c"], 30)
    samples[:, :3] += 3 * np.repeat(np.eye(3), 30, axis=0)
    model = ttgpu.TensorLSClassifier().fit(samples, labels)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster),
    ):
        result = ttgpu.solve(lazy, F)
        predicted = model.predict(da.from_array(samples, chunks=(25, 7))).compute()
    assert_same(result, terms, vectors)
    assert np.array_equal(predicted, model.predict(samples))


@pytest.mark.parametrize("with_dask", [False, True])
def test_memory_maps_beside_other_kinds(problem, tmp_path, with_dask):
    terms, vectors = problem

    def mapped(array, name):
        np.save(tmp_path / name, array)
        return np.load(tmp_path / f"{name}.npy", mmap_mode="r")

    given = [[mapped(a, f"{i}{j}") for j, a in enumerate(term)] for i, term in enumerate(terms)]
    given[0][0] = scipy.sparse.coo_array(terms[0][0])
    if with_dask:
        given[0][1] = da.from_array(terms[0][1], chunks=1000)
    F = TensorTrain.rank_one([mapped(vectors[0], "f"), *vectors[1:]])
    assert_same(ttgpu.solve(given, F), terms, vectors)
    assert_same(ttgpu.solve_many(given, [F, F])[1], terms, vectors)


def test_nan_in_a_lazy_factor_is_named(problem):
    terms, vectors = problem
    terms[1][1][2500, 0] = np.nan
    terms[1][1] = da.from_array(terms[1][1], chunks=1000)
    with pytest.raises(ValueError, match=r"terms\[1\]\[1\] holds NaN"):
        ttgpu.solve(terms, TensorTrain.rank_one(vectors))
