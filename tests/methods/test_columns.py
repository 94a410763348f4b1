"""One mode beside simple ones: by columns, and by a reduced basis."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg

import ttgpu
from bench.corpora import data_file
from bench.gauntlet import shifted
from bench.gauntlet.race import apply, band, eye, laplacian, matrix
from tests.oracles import eps, error, normal
from ttgpu import KroneckerSum, TensorTrain
from ttgpu._backend.sparse.combinations import Combinations
from ttgpu._driver import compact
from ttgpu._inverses import shifted as store

N = 21
WIND = sp.kronsum(band(N, -1.4, 2, -0.6), band(N, -1, 2, -1), format="csr")
ONE, TRAPEZOID = eye(N * N), np.array([[0, 0], [0.5, 0.5]])
MASS = sp.diags_array(1.0 * (np.arange(N * N) % 3 > 0), format="csr")


def diagonal(*values):
    return sp.diags_array(np.array(values), format="csr")


PROBLEMS = {  # the terms, and how many factorisations they need
    "many loads": (lambda r: [[WIND, np.eye(5)]], 1),
    "loads first": (lambda r: [[diagonal(1.0, -2, 3), WIND]], 1),
    "one mode": (lambda r: [[WIND], [ONE]], 1),
    "conjugate points": (lambda r: [[WIND, np.eye(4)], [MASS, diagonal(1j, -1j, 2, 1j)]], 2),
    "two parameters": (
        lambda r: [
            [np.eye(2), WIND, np.eye(3)],
            [diagonal(1.0, 2), MASS, np.eye(3)],
            [np.eye(2), WIND.T, diagonal(0.0, 1, 3)],
        ],
        6,
    ),
    "Radau stages": (lambda r: [[MASS, np.eye(2)], [WIND, shifted.RADAU]], 1),
    "singular table": (lambda r: [[ONE, np.eye(2)], [WIND, TRAPEZOID]], 2),
    "singular mass": (
        lambda r: [[ONE, np.ones((2, 2))], [WIND, normal(r, (2, 2)) + 3 * np.eye(2)]],
        2,
    ),
    "time steps": (lambda r: [[WIND, eye(9)], [ONE, band(9, -1, 1, 0)]], 1),
    "three-level steps": (
        lambda r: [
            [WIND, band(7, 1, 1, 0)],
            [ONE, band(7, -1, 1, 0) @ band(7, -1, 1, 0)],
            [MASS, eye(7)],
        ],
        1,
    ),
    "Hermitian": (lambda r: [[WIND, np.eye(4)], [ONE, band(4, -1, 2, -1)]], 4),
    "complex Sylvester": (
        lambda r: [[(1 + 0.3j) * WIND, None], [None, normal(r, (4, 4), complex)]],
        4,
    ),
    "stages and steps": (
        lambda r: [[WIND, shifted.RADAU, eye(4)], [ONE, np.eye(2), band(4, -1, 1, 0)]],
        1,
    ),
}


@pytest.fixture
def factorisations(monkeypatch):
    calls, solver = [], Combinations.solver
    monkeypatch.setattr(Combinations, "solver", lambda *a: calls.append(a[1]) or solver(*a))
    return calls


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_shift_is_factorised_once(only, factorisations, device, rng, name):
    only("each column")
    build, count = PROBLEMS[name]
    operator = KroneckerSum(build(rng))
    F = normal(rng, operator.output_shape)
    result = ttgpu.solve(operator.terms, F, device=device)
    expected = scipy.sparse.linalg.spsolve(matrix(operator.terms).tocsc(), F.ravel())
    x = np.asarray(result.x).ravel()
    assert (result.converged, result.iterations, x.dtype) == (True, 1, expected.dtype)
    assert error(x, expected) < min(1e-11, 100 * result.error_estimate)
    assert len(factorisations) == count


def test_small_dense_modes_on_every_backend(only, backend, dtype, rng):
    only("each column")
    A, B, C, D = (normal(rng, (n, n), dtype) + 6 * np.eye(n, dtype=dtype) for n in (7, 7, 7, 3))
    terms, F = [[A, np.eye(3, dtype=dtype)], [B, D], [C, D]], normal(rng, (7, 3), dtype)
    x = backend.full(ttgpu.solve(backend.terms(terms), backend.put(F)).x)
    assert x.dtype == dtype
    assert error(apply(terms, x), F) < 100 * eps(dtype)


@pytest.mark.parametrize("row", [(shifted.stokes_stages, 16), (shifted.oscillator_sweep, 200, 30)])
def test_a_saddle_point_and_a_banded_oscillator(only, row):
    only("each column")
    race = row[0](*row[1:])
    assert race.miss(race.ours(), None) < 1e-3


def test_a_time_loop_factorises_once(factorisations, rng):
    operator = KroneckerSum([[eye(3600) + 1e-2 * laplacian(60), None], [None, 0.1 * shifted.RADAU]])
    results = [ttgpu.solve(operator, normal(rng, (3600, 2))) for _ in range(8)]
    results += ttgpu.solve_many(operator, normal(rng, (2, 3600, 2)))
    assert len(factorisations) <= 1
    assert {result.method for result in results[4:]} == {"direct"}


def test_factorisations_are_kept_only_within_the_budget(only, factorisations, monkeypatch, rng):
    only("each column")
    terms, F = [[WIND, eye(6)], [ONE, diagonal(*np.arange(6.0))]], normal(rng, (N * N, 6))
    for share, count in ((0.25, 6), (0.0, 12)):
        monkeypatch.setattr(store, "_CACHE_SHARE", share)
        operator = ttgpu.KroneckerSum(terms)
        factorisations.clear()
        for rhs in (F, 2 * F):
            ttgpu.solve(operator, rhs)
        assert len(factorisations) == count


def test_a_singular_point_gets_least_squares(recwarn, rng):
    line = band(450, -1, 2, -1) - sp.diags_array(1.0 * np.isin(np.arange(450), [0, 449]))
    F = normal(rng, (450, 2))
    X = ttgpu.solve([[line, None], [None, diagonal(0.0, 1)]], F).x.full()
    assert error(line @ X + X * [0, 1], F - [F[:, 0].mean(), 0]) < 1e-6


def sweep(points, dtype=complex, loads=1):
    w, b = np.linspace(1, 14, points), np.eye(N * N)[:, [100, 301][:loads]]
    terms = [[laplacian(N), eye(points)], [ONE, diagonal(*(0.1j * w - w**2))]]
    amounts = np.vander(w / 14, loads).T
    F = TensorTrain([b[None].astype(dtype), amounts[..., None].astype(dtype)])
    return [[a.astype(dtype) for a in term] for term in terms], F


@pytest.mark.parametrize(
    ("kind", "loads"), [("complex128", 1), ("complex128", 2), ("complex64", 1)]
)
def test_a_reduced_basis_solves_every_point_from_few(only, factorisations, device, kind, loads):
    only("reduced basis")
    terms, F = sweep(150, kind, loads)
    rtol = 1e-7 if kind == "complex128" else 1e-3
    result = ttgpu.solve(terms, F, rtol=rtol, device=device)
    residuals = np.linalg.norm(apply(terms, np.asarray(result.x)) - F.full(), axis=0)
    assert result.converged and len(factorisations) < 12
    assert np.all(residuals < rtol * np.linalg.norm(F.full(), axis=0))


def test_a_real_sweep_in_two_parameters_stays_real(only):
    only("reduced basis")
    terms, F = ttgpu.gallery.parametric_diffusion(n=N, parameters=2, values=7)
    x = ttgpu.solve(
        [[t[1], t[0], t[2]] for t in terms], TensorTrain([F.cores[k] for k in (1, 0, 2)])
    ).x
    assert x.dtype == np.float64
    assert error(apply(terms, x.full().transpose(1, 0, 2)), F.full()) < 1e-8


def test_the_points_that_a_start_has_solved_are_not_factorised(only, factorisations):
    only("each column")
    terms, F = sweep(20)
    X = ttgpu.solve(terms, F).x.full()
    start = X * (np.arange(20) >= 3)
    factorisations.clear()
    assert error(ttgpu.solve(terms, F, x0=start).x.full(), X) < 1e-8
    assert len(factorisations) == 3


@pytest.mark.parametrize("penalty", [1e8, 1e12, 1e30])
def test_a_penalty_on_the_boundary_does_not_hide_the_interior(rng, penalty):
    boundary, w = penalty * (np.arange(1600) < 40), np.linspace(1, 25, 100)
    A, shifts = laplacian(40) + sp.diags_array(boundary), 0.05j * w - w**2
    b = boundary + 1e3 * rng.random(1600)
    F = TensorTrain.rank_one([b, np.ones(100)])
    X = ttgpu.solve([[A, None], [None, diagonal(*shifts)]], F, rtol=1e-6).x.full()
    expected = [scipy.sparse.linalg.spsolve(A + s * eye(1600), b + 0j) for s in shifts[::9]]
    assert error(X[:, ::9].T, np.array(expected)) < 3e-3


def test_a_dear_truncation_is_not_tried(only, monkeypatch):
    only("each column")
    monkeypatch.setattr(compact, "decomposed", lambda *_: pytest.fail("It took an SVD."))
    race = shifted.oscillator_sweep(1000, 400)
    assert race.miss(race.ours(), None) <= 1


def test_the_slicot_circuit():
    data, w = scipy.io.loadmat(data_file("real/slicot_mna5.mat")), np.logspace(-2, 2, 25)
    terms = [[data["E"], diagonal(*1j * w)], [-data["A"], eye(25)]]
    b = data["B"].toarray()[:, [0]]
    X = ttgpu.solve(terms, TensorTrain.rank_one([b, np.ones(25)]), rtol=1e-6, seed=0).x.full()
    for k in (0, 12, 24):
        expected = scipy.sparse.linalg.spsolve(1j * w[k] * data["E"] - data["A"], b[:, 0] + 0j)
        assert error(X[:, k], expected) < 1e-4


def test_a_failure_of_superlu_gives_its_own_reason(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("COLAMD failed")

    monkeypatch.setattr(scipy.sparse.linalg, "splu", broken)
    with pytest.raises(RuntimeError, match="failed in SuperLU: COLAMD failed"):
        ttgpu.solve([[laplacian(150)]], np.ones(150**2), method="direct")
