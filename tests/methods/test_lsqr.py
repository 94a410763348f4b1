import numpy as np
import pytest
import scipy.sparse.linalg

import ttgpu
from tests.oracles import dense, eps, error, matrix, normal, random_cores, random_terms
from ttgpu import LSQR, TensorTrain

VARIANTS = {
    "dense": LSQR("dense"),
    "tt-qr": LSQR("tt", 0, "qr"),
    "tt-randomized": LSQR("tt", 0, "randomized"),
    "tucker": LSQR("tucker", 0),
    "matrix": LSQR("matrix", 0),
}
variants = pytest.mark.parametrize("method", VARIANTS.values(), ids=VARIANTS)


def assert_steps_are_scipys(backend, terms, cores, method, tolerance, x0=None):
    iterates = []
    result = ttgpu.solve(
        backend.terms(terms),
        backend.train(cores),
        method=method,
        x0=x0,
        rtol=0,
        maxiter=4,
        seed=0,
        callback=lambda progress: iterates.append(backend.full(progress.x)),
    )
    assert result.iterations == len(iterates) == 4
    a, f, start = matrix(terms), dense(cores).ravel(), None if x0 is None else x0.ravel()
    for steps, (x, progress) in enumerate(zip(iterates, result.history), 1):
        expected, _, _, residual, *_ = scipy.sparse.linalg.lsqr(a, f, 0, 0, 0, 0, steps, x0=start)
        assert error(x.ravel(), expected) < tolerance
        assert x.dtype == cores[0].dtype
        assert progress.relative_residual == pytest.approx(
            residual / np.linalg.norm(f), rel=tolerance
        )


@variants
def test_untruncated_iterates_are_scipys_step_by_step(backend, dtype, rng, method):
    terms, cores = (
        random_terms(rng, (9, 4, 8), (3, 3, 2), 2, dtype),
        random_cores(rng, (9, 4, 8), 2, dtype),
    )
    assert_steps_are_scipys(backend, terms, cores, method, 2000 * eps(dtype))


@variants
@pytest.mark.parametrize("rows", [(3, 3, 2), (9, 9, 9)])
def test_iterates_from_a_start_are_scipys(backend, rng, method, rows):
    terms, cores = random_terms(rng, rows, (3, 3, 2), 3), random_cores(rng, rows, 2)
    assert_steps_are_scipys(backend, terms, cores, method, 1e-11, normal(rng, (3, 3, 2)) / 1000)


def test_the_format_follows_the_size_and_the_cap(rng):
    def method(d, **options):
        terms, F = random_terms(rng, [5] * d, [4] * d), TensorTrain.rank_one([np.ones(5)] * d)
        return ttgpu.solve(terms, F, method="lsqr", rtol=0, maxiter=1, **options).method

    assert (method(3), method(3, max_rank=2), method(20)) == ("lsqr-dense", "lsqr-tt", "lsqr-tt")


@pytest.mark.parametrize("format", ["tt", "tucker", "matrix"])
@pytest.mark.parametrize(
    ("round_tol", "max_rank", "status", "advice"),
    [(1e-2, None, "stalled", "round_tol"), (None, 2, "rank_limit", "max_rank")],
)
def test_a_stall_stops_the_solve_and_names_the_setting(format, round_tol, max_rank, status, advice):
    terms, F = ttgpu.gallery.convection_diffusion(6)
    with pytest.warns(ttgpu.ConvergenceWarning, match=advice):
        result = ttgpu.solve(terms, F, method=LSQR(format, round_tol), max_rank=max_rank, seed=0)
    assert result.status.value == status
    assert result.iterations < 300


def test_slow_but_real_progress_on_trains_is_no_stall():
    terms, F = ttgpu.gallery.convection_diffusion(n=24, d=2)
    result = ttgpu.solve(terms, F, method=LSQR("tt"), rtol=1e-6, seed=0)
    assert result.converged
    assert result.iterations > 150


@pytest.mark.parametrize("rows", [(6, 6), (30, 30), (12, 11, 10)])
def test_running_far_past_convergence_leaves_a_singular_problem_bounded(rng, rows):
    for _ in range(5):
        terms = [[normal(rng, (n, 2)) @ normal(rng, (2, 5)) for n in rows] for _ in range(3)]
        F, x0 = normal(rng, rows), None
        least = np.linalg.pinv(matrix(terms), 1e-11) @ F.ravel()
        for _ in range(2):  # and again from the answer, where the gradient is only roundoff
            x0 = ttgpu.solve(terms, F, method="lsqr", rtol=0, maxiter=2000, x0=x0).x
            assert error(x0.full().ravel(), least) < 1e-8


def test_the_gram_shortcut_costs_no_accuracy_on_an_ill_conditioned_problem(rng):
    mix = (
        np.linalg.qr(normal(rng, (3, 3)))[0]
        * [1, 1e-1, 1e-3]
        @ np.linalg.qr(normal(rng, (3, 3)))[0]
    )
    terms, x = (
        [[a @ mix for a in term] for term in random_terms(rng, (30, 30), (3, 3), 4)],
        normal(rng, (3, 3)),
    )
    result = ttgpu.solve(
        terms, (matrix(terms) @ x.ravel()).reshape(30, 30), method="lsqr", rtol=0, maxiter=500
    )
    assert error(result.x.full(), x) < 1e-8  # The normal equations would leave 1e-4.
