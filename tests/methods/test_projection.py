"""Large sparse modes against dense oracles. The limits are lowered, so that 60 rows are large."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import ttgpu
from bench import problems, real
from bench.gauntlet import race
from bench.gauntlet.race import band
from tests.oracles import error, least_squares, normal, residual_norms
from ttgpu import ConvergenceWarning, Status, TensorTrain, gallery
from ttgpu._backend import place
from ttgpu._cli.main import main
from ttgpu._operators import modes


@pytest.fixture
def small_is_large(monkeypatch, only):
    only("projection")
    monkeypatch.setattr(place, "_DENSE_ON_HOST", 2000)
    monkeypatch.setattr(place, "_DENSE_ON_GPU", 2000)
    monkeypatch.setattr(modes, "LARGE_SPARSE", 45)


def by_sparse_lu(terms, F):
    x = scipy.sparse.linalg.spsolve(race.matrix(terms).tocsc(), F.full().ravel())
    return x.reshape(F.shape)


def bilinear():
    terms, F = gallery.heat_gramian(8)
    edge = sp.diags_array(0.3 * (np.arange(64) < 8), format="csr")
    return [*terms, [-edge, edge]], F


def galerkin():
    terms, F = gallery.parametric_diffusion(8, 3, 1)
    rng, K = np.random.default_rng(0), [term[0] for term in terms]
    G = [sp.random_array((50, 50), density=0.02, rng=rng) / 8 for _ in K]
    terms = [[sum(K), sp.eye_array(50)], *([k, g + g.T] for k, g in zip(K, G))]
    return terms, TensorTrain([F.cores[0], np.eye(50, 1)[None]])


def complex_shifts():
    A, b = problems.grid_operator(8, (9, 0)), np.ones((64, 1))
    return problems.sylvester(A + 40j * sp.eye_array(64), A * (1 - 0.5j), b, b * 1j)


PROBLEMS = {
    "lyapunov": lambda: gallery.heat_gramian(8),
    "bilinear": bilinear,
    "galerkin": galerkin,
    "parametric": lambda: gallery.parametric_diffusion(8, 3, 4),
    "convection": lambda: problems.convective_sylvester(8, 12),
    "complex": complex_shifts,
    "one mode": lambda: ([[problems.grid_operator(8)]], TensorTrain.rank_one([np.ones(64)])),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_solution_and_its_norms_are_true(small_is_large, device, name):
    terms, F = PROBLEMS[name]()
    result = ttgpu.solve(terms, F, rtol=1e-7, device=device, seed=0)
    x, matrix = result.x.to("cpu").full(), race.matrix(terms)
    assert (result.converged, result.method) == (True, "projection-square")
    assert error(x, by_sparse_lu(terms, F)) < min(1e-6, 10 * result.error_estimate)
    r = F.full().ravel() - matrix @ x.ravel()
    assert result.residual_norm == pytest.approx(np.linalg.norm(r), rel=1e-4, abs=1e-13)
    normal_norm = np.linalg.norm(matrix.conj().T @ r)
    assert result.normal_residual_norm == pytest.approx(normal_norm, rel=1e-4, abs=1e-10)


def strips(wind, shift):
    terms, F = gallery.parametric_diffusion(10, 2, 6)
    rest = wind * band(100, -1, 1, 0) + shift * sp.eye_array(100)
    return [*terms, [rest, sp.eye_array(6), sp.eye_array(6)]], F


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize(("wind", "shift"), [(0, 0.5), (0.5, 0), (0, 0.5j)])
def test_three_matrices_that_couple_the_columns_of_a_mode(
    small_is_large, device, wind, shift, is_first
):
    terms, F = strips(wind, shift)
    order = [0, 1, 2] if is_first else [1, 0, 2]
    terms = [[term[j] for j in order] for term in terms]
    F = TensorTrain([F.cores[j] for j in order])
    result = ttgpu.solve(terms, F, device=device, seed=0)
    assert error(result.x.to("cpu").full(), by_sparse_lu(terms, F)) < 1e-6


def test_poisson_matches_its_eigenvector_expansion(small_is_large, device):
    terms, F = problems.poisson(50, 3)
    values, vectors = np.linalg.eigh(terms[0][0].toarray())
    f, spectrum = vectors.sum(axis=0), values[:, None, None] + values[:, None] + values
    inner = np.einsum("a,b,c", f, f, f) / spectrum
    expected = np.einsum("abc,ia,jb,kc", inner, *[vectors] * 3, optimize=True)
    assert error(ttgpu.solve(terms, F, device=device, seed=0).x.to("cpu").full(), expected) < 1e-7


@pytest.mark.parametrize("shape", ["damped", "tall", "wide"])
def test_least_squares_gets_the_minimiser_of_least_norm(small_is_large, device, rng, shape):
    n = 48
    eye, slope = sp.eye_array(n, format="csr"), sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    factors = {
        "damped": [eye + slope.T @ slope, eye],
        "tall": [sp.vstack([eye, 5 * slope]), sp.eye_array(2 * n - 1, n)],
        "wide": [sp.hstack([eye, 5 * slope.T]), sp.eye_array(n, 2 * n - 1)],
    }[shape]
    terms, damp = (
        [[a, normal(rng, (3, 3)) + 4 * np.eye(3)] for a in factors],
        2.0 * (shape == "damped"),
    )
    F = TensorTrain.rank_one([normal(rng, factors[0].shape[0]), normal(rng, 3)])
    result = ttgpu.solve(terms, F, damp=damp, device=device, seed=0)
    x = result.x.to("cpu").full()
    assert (result.converged, result.method) == (True, "projection")
    assert error(x, least_squares(terms, F.full(), damp)) < 1e-6
    truth = residual_norms(terms, F.full(), x, damp)[0]
    assert result.residual_norm == pytest.approx(truth, abs=1e-12)


def test_single_precision_stays_single(small_is_large, device):
    terms, F = gallery.heat_gramian(8)
    singles = [[a.astype("f4") for a in term] for term in terms]
    result = ttgpu.solve(singles, F.full().astype("f4"), device=device, seed=0)
    assert (result.x.dtype, result.method) == (np.float32, "projection-square")
    assert error(result.x.to("cpu").full(), by_sparse_lu(terms, F)) < 1e-3


def test_a_dense_f_of_full_rank_beside_a_small_mode(only, rng):
    only("projection")
    A, shifts, F = problems.grid_operator(46), np.arange(100.0), normal(rng, (46**2, 100))
    result = ttgpu.solve([[A, np.eye(100)], [sp.eye_array(46**2), np.diag(shifts)]], F, seed=0)
    assert result.method == "projection-square"
    assert error(A @ result.x.full() + result.x.full() * shifts, F) < 1e-8


def test_ctrl_c_keeps_the_work_and_a_start_resumes_it():
    terms, F = gallery.heat_gramian(30)
    whole = ttgpu.solve(terms, F, seed=0)

    def interrupt(progress):
        if progress.iteration == whole.iterations - 2:
            raise KeyboardInterrupt

    with pytest.raises(ttgpu.Interrupted) as caught:
        ttgpu.solve(terms, F, seed=0, callback=interrupt)
    resumed = ttgpu.solve(terms, F, x0=caught.value.result.x, seed=0)
    assert resumed.history[0].relative_residual < 0.01 * whole.history[0].relative_residual
    assert problems.relative_error(resumed.x, whole.x) < 1e-6
    assert ttgpu.solve(terms, F, x0=whole.x).iterations == 0


def test_a_rank_cap_is_kept_and_reported(only, device):
    only("projection")
    with pytest.warns(ConvergenceWarning, match="max_rank=4"):
        result = ttgpu.solve(*gallery.heat_gramian(25), max_rank=4, device=device, seed=0)
    assert (result.status, max(result.x.ranks)) == (Status.RANK_LIMIT, 4)
    assert result.method.startswith("projection-square")
    assert result.relative_residual < 0.1


def test_a_singular_system_stops_soon_with_the_reason(only, rng):
    only("projection")
    A = problems.grid_operator(46)
    A, b = A - sp.diags_array(A.sum(axis=1)), rng.random((46**2, 1))
    with pytest.warns(ConvergenceWarning, match="singular.*damp"):
        result = ttgpu.solve(*problems.sylvester(A, A, b, b), seed=0)
    assert result.iterations < 100


@pytest.mark.parametrize("seed", range(3))
def test_a_penalty_that_hides_the_interior_is_solved_or_warned_of(recwarn, rng, seed):
    A, b = problems.grid_operator(22), rng.random((484, 1))
    boundary = 1e12 * (np.arange(484) < 22)
    terms, F = problems.sylvester(A + sp.diags_array(boundary), A, 1 + boundary[:, None], b)
    values, vectors = np.linalg.eigh(A.toarray())
    columns = [
        scipy.sparse.linalg.spsolve((terms[0][0] + value * terms[1][0]).tocsc(), f)
        for value, f in zip(values, (F.full() @ vectors).T)
    ]
    x = ttgpu.solve(terms, F, rtol=1e-6, seed=seed).x.full()
    assert error(x, np.transpose(columns) @ vectors.T) < 0.01 or recwarn.pop(ConvergenceWarning)


def test_memory_follows_the_factors_and_the_answer():
    terms, F = gallery.heat_gramian(120)
    tracemalloc.start()
    result = ttgpu.solve(terms, F, rtol=1e-6, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 20 * sum(core.nbytes for core in result.x.cores)  # One dense factor is 1.7 GB.


def test_a_factorisation_that_runs_out_of_memory_says_so(monkeypatch, only):
    only("projection")

    def exhausted(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(scipy.sparse.linalg, "splu", exhausted)
    with pytest.raises(MemoryError, match="sparse LU of a matrix with 10,000 rows"):
        ttgpu.solve(*gallery.heat_gramian(100))


def test_the_command_solves_the_rail_from_a_mat_file(tmp_path):
    ((A, E), _), F = real.rail_lyapunov(1357)
    terms, rhs, B = np.empty((2, 2), object), np.empty(2, object), F.cores[0][0]
    terms[0, 0], terms[0, 1], terms[1, 0], terms[1, 1], rhs[0], rhs[1] = A, E, E, A, B, B.T
    scipy.io.savemat(tmp_path / "rail.mat", {"terms": terms, "rhs": rhs})
    assert main(["solve", str(tmp_path / "rail.mat"), "-o", str(tmp_path / "x.npz")]) == 0
    X = ttgpu.load(tmp_path / "x.npz").x.full()
    assert error(A @ X @ E + E @ X @ A, B @ B.T) < 1e-8


def test_a_large_sparse_penalty_under_dense_factors_is_not_projected(only, rng):
    only("projection of the normal equations")
    A, D = rng.standard_normal((450, 420)), band(420, 0, -1, 1)
    posed = [[A, None]], rng.standard_normal((450, 2))
    assert "needs a large sparse mode" in str(ttgpu.explain(*posed, penalties=[[[D, None]]]))
