"""The first way for a dense X, and the structure that it finds."""

import numpy as np
import pytest
import scipy.sparse

import ttgpu
from tests.inverses.test_structure import peak_of
from tests.oracles import eps, error, least_squares, normal, random_terms


@pytest.mark.parametrize("damp", [0, 2.0])
def test_cg_finds_the_minimiser_and_knows_its_error(only, backend, rng, dtype, damp):
    only("CG on the normal")
    terms, F = random_terms(rng, (30, 25, 9), (5, 4, 3), 3, dtype), normal(rng, (30, 25, 9), dtype)
    result = ttgpu.solve(backend.terms(terms), backend.put(F), damp=damp)
    assert (result.converged, result.method) == (True, "cg-normal")
    apart = error(backend.full(result.x), least_squares(terms, F, damp))
    assert apart < min(10 * result.error_estimate, 30 * eps(dtype) ** 0.5)


def test_the_units_of_the_columns_cost_cg_no_steps(only, rng):
    only("CG on the normal")
    terms, F = random_terms(rng, (60, 50), (8, 7), 3), normal(rng, (60, 50))
    units = np.geomspace(1, 1e5, 8)
    plain, scaled = ttgpu.solve(terms, F), ttgpu.solve([[a * units, b] for a, b in terms], F)
    assert scaled.converged and scaled.iterations <= plain.iterations + 4
    assert error(scaled.x.full() * units[:, None], plain.x.full()) < 1e-5


def test_one_term_is_solved_mode_by_mode(only, backend, rng, dtype):
    only("Cholesky of each mode")
    terms, F = random_terms(rng, (30, 25, 9), (5, 4, 3), 1, dtype), normal(rng, (30, 25, 9), dtype)
    result = ttgpu.solve(backend.terms(terms), backend.put(F))
    assert error(backend.full(result.x), least_squares(terms, F)) < 1e3 * eps(dtype)


def test_a_stiff_penalty_is_factorised_within_its_band(only, device, rng):
    only("QR within the band")
    D, F = 1e6 * np.diff(np.eye(300), 3, axis=0), normal(rng, (4, 300))
    penalty = [[None, scipy.sparse.csr_array(D)]]
    result = ttgpu.solve([[None, None]], F, penalties=[penalty], device=device)
    best = np.linalg.lstsq(np.vstack([D, np.eye(300)]), np.vstack([np.zeros((297, 4)), F.T]))[0]
    assert result.converged and error(result.x.to("cpu").full(), best.T) < 1e-6


def test_a_wide_ridge_holds_no_matrix_of_features_by_features(rng):
    A, Y = normal(rng, (50, 4000)), normal(rng, (50, 20))
    ttgpu.solve([[A[:5, :9], None]], Y[:5, :3], damp=10)  # for the imports
    X, peak = peak_of(lambda: ttgpu.solve([[A, None]], Y, damp=10).x.full())
    assert error(X, A.T @ np.linalg.solve(A @ A.T + 100 * np.eye(50), Y)) < 1e-10
    assert peak < 8 * 4000**2 / 5


def test_a_wide_ridge_is_right_on_every_backend(backend, rng, dtype):
    terms, F = random_terms(rng, (6, 9), (400, 4), 1, dtype), normal(rng, (6, 9), dtype)
    result = ttgpu.solve(backend.terms(terms), backend.put(F), damp=3)
    L = np.kron(*terms[0]).astype(complex)
    best = L.conj().T @ np.linalg.solve(L @ L.conj().T + 9 * np.eye(54), F.ravel())
    assert error(backend.full(result.x).ravel(), best) < 1e4 * eps(dtype)


def test_each_target_may_have_its_own_ridge(device, rng):
    A, Y, alphas = normal(rng, (100, 30)), normal(rng, (100, 200)), 10 ** rng.uniform(-2, 6, 200)
    result = ttgpu.solve([[A, None]], Y, penalties=[[[None, np.diag(alphas**0.5)]]], device=device)
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    best = Vt.T @ (s[:, None] / (s[:, None] ** 2 + alphas) * (U.T @ Y))
    assert result.method == "direct" and error(result.x.to("cpu").full(), best) < 1e-10


@pytest.mark.parametrize("leak", [0, 1e-9, 1e-2])
def test_terms_are_taken_apart_only_if_they_are_orthogonal(only, backend, rng, leak):
    only("Cholesky of L^H L")
    E = np.linalg.qr(normal(rng, (20, 6)))[0] + leak * normal(rng, (20, 6))
    terms = [[normal(rng, (15, 4)), E * (np.arange(6) == k)] for k in range(6)]
    F = normal(rng, (15, 20))
    result = ttgpu.solve(backend.terms(terms), backend.put(F))
    assert error(backend.full(result.x), least_squares(terms, F)) < 1e-12


def test_large_orthogonal_columns_do_not_hide_small_ones_that_overlap(only, rng):
    only("Cholesky of L^H L")
    Q, units = np.linalg.qr(normal(rng, (20, 3)))[0], np.array([1, 2.0**-60])
    terms, F = [[normal(rng, (15, 3)), Q[:, [k, 2]]] for k in range(2)], normal(rng, (15, 20))
    result = ttgpu.solve([[a, b * units] for a, b in terms], F)
    assert error(result.x.full() * units, least_squares(terms, F)) < 1e-8


def test_orthogonal_terms_need_no_normal_matrix_of_all_the_unknowns(rng):
    E, F = np.linalg.qr(normal(rng, (80, 60)))[0], normal(rng, (70, 80))
    terms = [[normal(rng, (70, 40)), E * (np.arange(60) == k)] for k in range(60)]
    X, peak = peak_of(lambda: ttgpu.solve(terms, F, method="direct").x.full())
    best = [np.linalg.lstsq(a, f)[0] for (a, _), f in zip(terms, (F @ E).T)]
    assert error(X.T, best) < 1e-10 and peak < 8 * 2400**2
