import warnings

import numpy as np
import pytest
import scipy.sparse

import ttgpu
from tests.oracles import (
    dense,
    eps,
    error,
    least_squares,
    matrix,
    normal,
    random_cores,
    random_terms,
    residual_norms,
    sampled_dct,
)
from ttgpu import SRHT, KroneckerSum, TensorTrain
from ttgpu._backend.dense.cosine import SampledCosine
from ttgpu._backend.place import HOST, Place
from ttgpu._transforms.sketch import draw


@pytest.mark.parametrize(("rows", "length"), [(1, 1), (16, 16), (15, 15), (97, 100), (13, 13)])
def test_the_sketch_is_scipys_dct_with_signs_and_sampling(backend, dtype, rng, rows, length):
    block, signs = normal(rng, (rows, 11), dtype), rng.choice([-1.0, 1.0], rows)
    sampled = rng.permutation(length)[: rows // 2 + 1]
    placed = backend.put(block)
    sketch = backend.get(SampledCosine(signs, sampled, length, Place.of(placed)) @ placed)
    assert sketch.dtype == dtype
    assert error(sketch, sampled_dct(block, signs, sampled, length)) < 20 * eps(dtype)


def test_a_large_sparse_matrix_is_sketched_in_column_blocks(rng):
    block, signs = scipy.sparse.random(9001, 21, 0.01, rng=rng), rng.choice([-1.0, 1.0], 9001)
    sampled = np.arange(0, 9216, 9)
    sketch = SampledCosine(signs, sampled, 9216, HOST) @ block
    assert error(sketch, sampled_dct(block, signs, sampled, 9216)) < 1e-14


def test_norms_are_preserved_also_of_spikes_and_constants(rng):
    vectors = np.column_stack([np.eye(1009)[:, 3], np.ones(1009), normal(rng, 1009)])
    squares = np.array(
        [((draw(1009, 200, rng, HOST) @ vectors) ** 2).sum(axis=0) for _ in range(200)]
    )
    ratios = squares / (vectors**2).sum(axis=0)
    assert ratios.mean(axis=0) == pytest.approx(1, abs=0.03)
    assert 0.6 < ratios.min() < ratios.max() < 1.5


def test_the_sketched_solution_is_near_optimal_over_many_seeds(rng):
    terms = random_terms(rng, (300, 200), (3, 3))
    F = KroneckerSum(terms) @ normal(rng, (3, 3)) + 10 * normal(rng, (300, 200))
    best = residual_norms(terms, F, least_squares(terms, F))[0]
    results = [ttgpu.solve(terms, F, sketch="srht", seed=seed) for seed in range(30)]
    assert all(best < result.residual_norm < 1.05 * best for result in results)
    assert {result.status for result in results} == {ttgpu.Status.SKETCHED}


@pytest.mark.parametrize("method", ["lsqr", "amen"])
def test_one_sketch_serves_the_factors_and_f_so_a_consistent_problem_is_solved(
    backend, dtype, rng, method
):
    terms, cores = (
        random_terms(rng, (90, 80, 6), (3, 2, 2), 2, dtype),
        random_cores(rng, (3, 2, 2), 2, dtype),
    )
    op = KroneckerSum(backend.terms(terms))
    result = ttgpu.solve(op, op @ backend.train(cores), sketch="srht", method=method, seed=0)
    assert result.method.startswith("sketched")
    assert error(backend.full(result.x), dense(cores)) < 30 * eps(dtype) ** 0.5


@pytest.mark.parametrize("shape", [((400,), (12,)), ((70, 60), (3, 3))])
def test_refinement_improves_and_the_norms_are_the_original_problems(rng, shape):
    terms, F = random_terms(rng, *shape), TensorTrain(random_cores(rng, shape[0], 1))
    plain, refined = (
        ttgpu.solve(terms, F, method="lsqr", sketch=SRHT(refine=k), damp=0.5, seed=3)
        for k in (0, 2)
    )
    assert refined.iterations == plain.iterations + 2
    assert refined.residual_norm < plain.residual_norm
    for result in (plain, refined):
        truth = residual_norms(terms, F.full(), result.x.full(), 0.5)
        assert (result.residual_norm, result.normal_residual_norm) == pytest.approx(truth, rel=1e-8)
        assert not result.converged


def test_a_sketch_smaller_than_the_unknowns_is_refused():
    with pytest.raises(ValueError, match="Raise size"):
        ttgpu.solve([[np.ones((9, 3))]], np.ones(9), sketch=SRHT(size=2))


def tall_problem(rng, dtype, rows=(900, 700), columns=(40, 30)):
    terms, x = random_terms(rng, rows, columns, 3, dtype), random_cores(rng, columns, 1, dtype)
    signal = KroneckerSum(terms) @ TensorTrain(x)
    noise = TensorTrain(random_cores(rng, rows, 1, dtype))
    return terms, signal + noise * (0.5 * signal.norm() / noise.norm())


@pytest.fixture
def passes_alone(monkeypatch):
    monkeypatch.setattr("ttgpu._driver.original.reduction_seconds", lambda _: 1e9)
    monkeypatch.setattr("ttgpu._driver.original.Original.reduced", None)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("damp", [0, 50])
def test_thin_passes_give_the_true_norms_and_refine_to_the_best_fit(
    backend, rng, request, dtype, damp
):
    terms, F = tall_problem(rng, dtype)
    given, options = (
        (backend.terms(terms), backend.train(F.cores)),
        {"max_rank": 2, "damp": damp, "seed": 0},
    )
    best = ttgpu.solve(*given, rtol=0, maxiter=8, **options).residual_norm
    request.getfixturevalue("passes_alone")
    with warnings.catch_warnings(action="ignore"):
        results = [ttgpu.solve(*given, sketch=SRHT(refine=k), **options) for k in (0, 2, 8)]
    assert results[1].method.endswith("sketch-preconditioned")
    excess = [result.residual_norm / best - 1 for result in results]
    assert excess[1] < excess[0] / 10 and excess[2] < excess[0] / 300
    for result in results:
        x, L = backend.full(result.x), KroneckerSum(terms)
        r = F.full() - L @ x
        assert result.residual_norm == pytest.approx(
            np.hypot(np.linalg.norm(r), damp * np.linalg.norm(x))
        )
        assert result.normal_residual_norm == pytest.approx(np.linalg.norm(L.H @ r - damp**2 * x))


@pytest.mark.parametrize("scale", [1, 1e100])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_thin_passes_solve_one_tall_matrix(rng, passes_alone, kind, scale):
    A, y = normal(rng, (5000, 40)) * np.geomspace(1, 1e-4, 40), normal(rng, (5000,))
    result = ttgpu.solve([[kind(scale * A)]], y, sketch=SRHT(400, refine=40), seed=0)
    assert result.converged and result.iterations < 25
    assert error(scale * result.x.full(), np.linalg.lstsq(A, y)[0]) < 1e-5


@pytest.mark.parametrize("d", [1, 3, 5])
@pytest.mark.parametrize("options", [{}, {"max_rank": 6}, {"method": "amen"}])
def test_a_sketch_is_nearer_to_the_minimiser_than_zero_is(device, rng, d, options):
    terms = [[normal(rng, (2000, 3)) for _ in range(d)] for _ in range(2)]
    F = [normal(rng, 2000) for _ in range(d)]
    grams = [[a.T @ b for a, b in zip(s, t)] for s in terms for t in terms]
    image = sum(matrix([[(a.T @ f)[:, None] for a, f in zip(term, F)]]) for term in terms)
    best = np.linalg.solve(matrix(grams), image).reshape([3] * d)
    with warnings.catch_warnings(action="ignore"):
        result = ttgpu.solve(
            terms, TensorTrain.rank_one(F), sketch="srht", device=device, seed=0, **options
        )
    assert result.method.startswith("sketched") and error(np.asarray(result.x), best) < 1


def test_thin_passes_bring_a_sketch_of_noise_near(rng, passes_alone):
    A, y = normal(rng, (20_000, 40)), normal(rng, (20_000,))
    with warnings.catch_warnings(action="ignore"):
        result = ttgpu.solve([[A]], y, sketch=SRHT(300), seed=0)
    assert result.method.endswith("sketch-preconditioned")
    assert error(result.x.full(), np.linalg.lstsq(A, y)[0]) < 0.6
