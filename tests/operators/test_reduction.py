import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import ttgpu
from bench.corpora import data_file, paper_queries, paper_terms
from tests.oracles import (
    dense,
    error,
    least_squares,
    normal,
    random_cores,
    random_terms,
    residual_norms,
)
from ttgpu import LSQR, KroneckerSum, TensorTrain
from ttgpu._transforms import bases


@pytest.mark.parametrize("gap", [0, 1e-10, 1e-5, 1])
@pytest.mark.parametrize("form", ["train", "dense"])
def test_norms_stay_true_with_duplicate_and_nearly_duplicate_columns(backend, rng, gap, form):
    terms = random_terms(rng, (20, 15, 12), (3, 2, 2), 2, complex)
    terms[1][0][:, 0] = terms[0][0][:, 1] + gap * terms[1][0][:, 0]
    terms[1][1] = terms[0][1] + gap * terms[1][1]
    for term in terms:
        term[0][5:9] = 0
    cores = random_cores(rng, (20, 15, 12), 5, complex)
    F = backend.train(cores) if form == "train" else backend.put(dense(cores))
    result = ttgpu.solve(backend.terms(terms), F, method="lsqr", rtol=0, maxiter=2)
    truth = residual_norms(terms, dense(cores), backend.full(result.x))
    assert (result.residual_norm, result.normal_residual_norm) == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("size", [1e-6, 1e-11])
def test_a_tiny_part_outside_the_range_is_not_lost_to_cancellation(rng, size):
    terms = random_terms(rng, (30, 30, 30), (3, 3, 3))
    F = KroneckerSum(terms) @ TensorTrain(random_cores(rng, (3, 3, 3), 3))
    noise = TensorTrain(random_cores(rng, (30, 30, 30), 1))
    F = F + noise * (size * F.norm() / noise.norm())
    result = ttgpu.solve(terms, F, rtol=0, maxiter=100)
    assert result.residual_norm == pytest.approx(
        residual_norms(terms, F.full(), result.x.full())[0], rel=1e-3
    )
    assert result.relative_residual == pytest.approx(size, rel=0.01)


@pytest.mark.parametrize("gap", [1e-9, 1])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_very_tall_factors_go_through_in_blocks(rng, kind, gap):
    n = 400_000
    terms = [
        [normal(rng, (n, 12)) * (rng.random((n, 1)) < 0.2) for _ in range(2)] for _ in range(2)
    ]
    terms[1][0][:, 0] = terms[0][0][:, 0] + gap * terms[1][0][:, 0]
    u, v = normal(rng, (12,)), normal(rng, (12,))
    F = KroneckerSum(terms, copy=False) @ TensorTrain.rank_one([u, v])
    given = (
        terms if kind == "dense" else [list(map(scipy.sparse.csr_array, term)) for term in terms]
    )
    tracemalloc.start()
    result = ttgpu.solve(given, F)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error(result.x.full(), np.outer(u, v)) < 1e-6
    assert peak < 0.6 * 4 * terms[0][0].nbytes


def test_sparse_factors_with_empty_rows_match_the_oracle(rng):
    terms = [[scipy.sparse.random(9000, 4, 0.01, rng=rng), normal(rng, (3, 2))] for _ in range(2)]
    F = normal(rng, (9000, 3))
    assert error(ttgpu.solve(terms, F, rtol=1e-11).x.full(), least_squares(terms, F)) < 1e-8


@pytest.mark.parametrize(("format", "tolerance"), [("dense", 1e-7), ("tt", 1e-3)])
def test_the_cranfield_query_gives_the_authors_solution(format, tolerance):
    F = TensorTrain.rank_one([paper_queries("Cranfield", 36, 0)[0]] * 3)
    method = LSQR(format, round_tol=1e-4)
    result = ttgpu.solve(paper_terms("Cranfield", 36), F, method=method, rtol=0, maxiter=10, seed=0)
    assert error(result.x.full(), np.load(data_file("cranfield_reference_x.npy"))) < tolerance
    assert result.residual_norm == pytest.approx(0.9999946209710, abs=1e-9)


def test_a_reduction_that_has_gone_wrong_is_noticed(backend, rng, monkeypatch):
    def with_a_block_of_zeros(a):
        gram = backend.get(a.mT @ a).copy()
        gram[:3, 3:] = gram[3:, :3] = 0
        return backend.put(gram)

    terms, F = random_terms(rng, (30, 20), (3, 3)), normal(rng, (30, 20))
    monkeypatch.setattr(bases, "dense_gram", with_a_block_of_zeros)
    x = backend.full(ttgpu.solve_many(backend.terms(terms), [F, F])[0].x)
    assert error(x, least_squares(terms, F)) < 1e-10

    qr = bases.qr
    monkeypatch.setattr(bases, "qr", lambda matrix: qr(2 * matrix))
    with pytest.raises(RuntimeError, match="came out wrong"):
        ttgpu.solve_many(backend.terms(terms), [F, F])
