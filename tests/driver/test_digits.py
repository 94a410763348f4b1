"""With no rtol, an answer keeps its digits: beside an offset, under a tiny damping, in single
precision, and whichever method runs."""

import numpy as np
import pytest
import scipy.sparse
from scipy.interpolate import BSpline

import ttgpu
from tests.oracles import error, least_squares, matrix, normal, random_terms, wide

pytestmark = pytest.mark.filterwarnings("error")


def solved(backend, terms, F, **options):
    result = ttgpu.solve(backend.terms(terms), backend.put(F), seed=0, **options)
    assert result.converged
    return wide(backend.full(result.x))


def test_a_pattern_on_air_pressure_survives_single_precision(backend):
    x = np.linspace(0, 1, 80)
    B = BSpline.design_matrix(12 * x, np.arange(-3.0, 16), 3).toarray().astype(np.float32)
    F = (101325 + 20 * np.sin(7 * x[:, None]) * np.cos(6 * x)).astype(np.float32)
    best, found = least_squares([[B, B]], F), solved(backend, [[B, B]], F)
    assert error(B @ (found - 101325) @ B.T, B @ (best - 101325) @ B.T) < 0.02


@pytest.mark.parametrize("offset", [1e3, 1e9])
@pytest.mark.parametrize(
    "method", ["CG on the normal", "LSQR on dense", "Cholesky of L^H L", "dense QR", "AMEn"]
)
def test_an_intercept_leaves_the_slopes_alone(only, backend, rng, method, offset):
    only(method)
    A, B, C, D = normal(rng, (4, 40, 6))
    A[:, 0], B[:, 0], C[:, 0] = 1, 1, 0
    F = normal(rng, (40, 40))
    best, found = least_squares([[A, B], [C, D]], F), solved(backend, [[A, B], [C, D]], F + offset)
    assert error(found.ravel()[1:], best.ravel()[1:]) < 1e-6 + 1e-13 * offset


@pytest.mark.parametrize("damp", [1e-12, 1e-6])
@pytest.mark.parametrize("size", [5, 24])
def test_a_tiny_damping_leaves_a_repeated_predictor_its_least_norm(backend, rng, size, damp):
    A, B, C, D = normal(rng, (4, 2 * size, size))
    A[:, -1], C[:, -1] = A[:, 0], C[:, 0]
    terms, F = [[A, B], [C, D]], normal(rng, (2 * size, 2 * size))
    assert error(solved(backend, terms, F, damp=damp), least_squares(terms, F)) < 1e-5


@pytest.mark.parametrize("damp", [0, 1e-9])
@pytest.mark.parametrize("seed", [1, 13, 31, 37])
def test_terms_that_cancel_are_seen_behind_a_slow_iteration(seed, damp):
    rng, n = np.random.default_rng(seed), 24
    (A, B), (C, D) = normal(rng, (2, 2, n + 1, n))
    C[:, -1], D[:, -1] = -A[:, -1], B[:, -1]
    U, V = (np.linalg.qr(normal(rng, (n, n)))[0] for _ in range(2))
    L = matrix(terms := [[A @ U, B @ V], [C @ U, D @ V]])
    F = L @ normal(rng, n * n) + 1e-6 * normal(rng, len(L))
    found = ttgpu.solve(terms, F.reshape(n + 1, n + 1), damp=damp).x.full()
    assert error(found.ravel(), np.linalg.lstsq(L, F, rcond=1e-12)[0]) < 5e-3


def test_a_weighted_trend_in_the_year_keeps_its_curvature_in_single_precision(backend, rng):
    year = np.arange(1980, 2024)
    V, B = np.vander(year, 3, increasing=True).astype("f"), normal(rng, (20, 3), "f")
    F = (np.outer((year - 2000) ** 2 / 50, B[:, 0]) + 0.1 * normal(rng, (44, 20))).astype("f")
    W = (0.5 + rng.random(F.shape)).astype("f")
    L, f = np.sqrt(W).reshape(-1, 1) * matrix([[V, B]]), (np.sqrt(W) * F).ravel()
    units = np.linalg.norm(L, axis=0)
    best = np.linalg.lstsq(L / units, f)[0] / units
    found = solved(backend, [[V, B]], F, weights=backend.put(W))
    assert np.linalg.norm(f - L @ found.ravel()) < 1.05 * np.linalg.norm(f - L @ best)


def test_a_result_is_not_changed_by_what_later_becomes_of_f(rng):
    terms, F = random_terms(rng, (700, 700), (20, 20)), normal(rng, (700, 700))
    result, given = ttgpu.solve(terms, F, rtol=1e-3), F.copy()
    F[...] = 7
    X = result.x.full()
    r = given - sum(a @ X @ b.T for a, b in terms)
    gradient = sum(a.T @ r @ b for a, b in terms)
    assert result.residual_norm == pytest.approx(np.linalg.norm(r))
    assert result.normal_residual_norm == pytest.approx(np.linalg.norm(gradient), rel=1e-3)


def test_a_repeated_column_is_seen_at_every_size(rng):
    for size in range(2, 70):
        for _ in range(3):
            A, y = normal(rng, (2 * size, size)), normal(rng, (2 * size,))
            A[:, -1] = 0.3 * A[:, 0]
            found = ttgpu.solve(
                [[scipy.sparse.csr_array(A)]], y, weights=(W := 1 + rng.random(y.shape))
            ).x.full()
            assert error(found, np.linalg.lstsq(A * W[:, None] ** 0.5, y * W**0.5)[0]) < 1e-6
