"""Low-rank ADI, updates of low rank, and the factor of a Gramian."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import ttgpu
from bench.gauntlet import gramians
from bench.gauntlet.race import apply, band, eye, laplacian, outer
from tests.oracles import error, normal
from ttgpu import LowRankUpdate, Status, TensorTrain
from ttgpu._inverses.shifted import Shifted

N = 420
STIFF, DRIFT = band(N, -1, 2.02, -1), band(N, -0.45, 0, 0.45)
MASS = band(N, 1, 4, 1) / 6
SPRINGS = sp.block_array(
    [[None, eye(N // 2)], [-band(N // 2, -1, 2.5, -1), -0.3 * eye(N // 2)]], format="csr"
)
SPIN = STIFF + sp.diags_array(1j * np.linspace(-1, 3, N))

EQUATIONS = {  # the terms, and whether F is B Bᴴ
    "oscillator": ([[SPRINGS, None], [None, SPRINGS]], True),
    "antistable, with a mass": ([[STIFF + DRIFT, MASS], [MASS, STIFF + DRIFT]], True),
    "unsymmetric F": ([[SPRINGS, None], [None, SPRINGS]], False),
    "complex Lyapunov": ([[SPIN, None], [None, SPIN.conj()]], True),
    "turned Lyapunov": ([[1j * SPIN, None], [1j * eye(N), SPIN.conj()]], True),
    "Sylvester": ([[STIFF + 3 * DRIFT, None], [None, -SPRINGS]], False),
    "real beside complex eigenvalues": ([[STIFF, None], [None, -SPRINGS]], False),
    "complex Sylvester": ([[SPIN, MASS], [None, STIFF + DRIFT]], False),
    "Stein": ([[None, None], [-DRIFT - 0.2 * eye(N), DRIFT + 0.2 * eye(N)]], True),
    "unsymmetric Stein": ([[None, None], [-DRIFT, 0.9 * MASS]], False),
}


def loads(rng, is_symmetric, dtype=float):
    B = normal(rng, (N, 2), dtype)
    C = B.conj() * np.array([1, -0.5], dtype) if is_symmetric else normal(rng, (N, 2), dtype)
    return TensorTrain(outer(B, C))


@pytest.mark.parametrize("name", EQUATIONS)
def test_it_solves_equations_that_are_not_definite(only, device, rng, name):
    only("ADI")
    terms, is_symmetric = EQUATIONS[name]
    dtype = np.result_type(*(a.dtype for term in terms for a in term if a is not None))
    F = loads(rng, is_symmetric, dtype)
    result = ttgpu.solve(terms, F, rtol=1e-7, device=device)
    X = np.asarray(result.x)
    assert (result.converged, X.dtype) == (True, dtype)
    assert error(apply(terms, X), F.full()) == pytest.approx(result.relative_residual, rel=1e-3)
    assert result.relative_residual < 1e-7 and result.x.ranks[1] < 170


def test_its_error_estimate_and_single_precision(only, rng):
    only("ADI")
    A, F = SPRINGS.astype("f4"), loads(rng, True, "f4")
    result = ttgpu.solve([[A, None], [None, A]], F)
    expected = scipy.linalg.solve_continuous_lyapunov(SPRINGS.toarray(), F.full().astype(float))
    assert result.x.dtype == np.float32
    assert (
        result.error_estimate / 100 < error(result.x.full(), expected) < 3 * result.error_estimate
    )


def test_a_long_lyapunov_equation_is_seen_to_be_hermitian(only):
    only("ADI")
    A, ones = band(250_000, -1, 3, -1), np.ones(250_000)
    x = ttgpu.solve([[A, None], [None, A]], TensorTrain.rank_one([ones, ones]), rtol=1e-4).x
    left, right = x.cores[0][0], x.cores[1][..., 0].T
    assert error(left * (right[0] / left[0]), right) < 1e-14


def test_a_singular_shift_is_moved(only, monkeypatch, rng):
    only("ADI")
    calls, factorised = [], Shifted.factorised

    def singular_once(*arguments, **options):
        calls.append(None)
        return None if len(calls) == 2 else factorised(*arguments, **options)

    monkeypatch.setattr(Shifted, "factorised", singular_once)
    assert ttgpu.solve(EQUATIONS["oscillator"][0], loads(rng, True)).converged


def test_spectra_that_are_not_apart_go_to_another_method(rng):
    A = STIFF - 1.2345 * eye(N) + 0.01 * DRIFT
    terms, F = [[A, None], [None, A]], loads(rng, True)
    assert error(apply(terms, ttgpu.solve(terms, F, seed=0).x.full()), F.full()) < 1e-8


def test_a_rank_cap_is_kept(only, rng):
    only("ADI")
    with pytest.warns(ttgpu.ConvergenceWarning, match="max_rank=9"):
        result = ttgpu.solve(EQUATIONS["oscillator"][0], loads(rng, True), max_rank=9)
    assert (result.status, result.x.ranks[1]) == (Status.RANK_LIMIT, 9)


def test_the_power_grid_converges_and_is_said_to_be_singular():
    race = gramians.power_grid()
    with pytest.warns(ttgpu.ConvergenceWarning, match="Converged.*not unique"):
        results = race.ours(seed=0)
    assert race.miss(results, None) <= 1 and results[0].x.dtype == np.float64


def updated(rng, dtype=float, A=STIFF + DRIFT):
    U, V = normal(rng, (2, N, 2), dtype) / 30
    return LowRankUpdate(A, U, U + V / 3), A + U @ (U + V / 3).conj().T


@pytest.mark.parametrize("kind", ["float64", "complex128"])
@pytest.mark.parametrize("title", ["ADI", "projection", "each column", "diagonal", "Schur"])
def test_an_update_of_low_rank_is_its_dense_sum_for_every_method(only, device, rng, kind, title):
    only(title)
    (A, dense), F = updated(rng, kind), loads(rng, True, kind)
    other = normal(rng, (3, 3)) + 4 * np.eye(3)
    if title in ("ADI", "projection"):
        terms, explicit = ([[a, None], [None, a.conj()]] for a in (A, dense))
    else:
        terms, explicit = ([[a, None], [None, other]] for a in (A, dense))
        F = TensorTrain.from_dense(F.full()[:, :3])
    result = ttgpu.solve(terms, F, device=device, seed=0)
    assert result.converged
    assert error(apply(explicit, np.asarray(result.x)), F.full()) < 1e-8


def test_an_update_may_be_damped_and_may_mend_a_singular_matrix(rng):
    neumann = band(N, -1, 2, -1) - sp.diags_array(1.0 * np.isin(np.arange(N), [0, N - 1]))
    mean, F = np.full(N, N**-0.5), normal(rng, (N, 2))
    A, dense = LowRankUpdate(neumann, mean, mean), neumann + np.outer(mean, mean)
    assert error(ttgpu.solve([[A, None]], F).x.full(), np.linalg.solve(dense, F)) < 1e-8
    expected = np.linalg.solve(dense.T @ dense + np.eye(N), dense.T @ F)
    assert error(ttgpu.solve([[A, None]], F, damp=1).x.full(), expected) < 1e-6


def test_a_large_update_is_never_formed():
    A, b = -laplacian(300), np.ones((300**2, 1)) / 300
    closed = LowRankUpdate(A, -5 * b, b)
    x = ttgpu.solve([[closed, None]], np.hstack([b, 2 * b])).x.full()
    assert error(A @ x - 5 * b @ (b.T @ x), np.hstack([b, 2 * b])) < 1e-8


def test_the_algebra_of_an_update(rng):
    (A, dense), x = updated(rng, complex), normal(rng, (N, 3))
    twice = LowRankUpdate(A, x[:, 0], x[:, 1])
    pairs = [(A.H, dense.conj().T), (A.T, dense.T), (np.float64(2) * -A, -2 * dense)]
    pairs += [(twice, dense + np.outer(x[:, 0], x[:, 1])), (pickle.loads(pickle.dumps(A)), dense)]
    for ours, theirs in pairs:
        assert error(ours @ x, theirs @ x) < 1e-14
    operator = ttgpu.KroneckerSum([[A, LowRankUpdate(np.eye(3), [1, 2, 3], [1, 0, 0])]])
    assert (
        error(operator.H @ x, dense.conj().T @ x @ (np.eye(3) + np.outer([1, 2, 3], [1, 0, 0])))
        < 1e-14
    )


@pytest.mark.parametrize(
    ("U", "V", "message"),
    [
        (np.ones((3, 2)), np.ones((2, 3)), r"V \(2, 3\)"),
        (np.ones(3), np.ones((3, 2)), "n x k and m x k"),
        (np.full(3, np.nan), np.ones(3), "U holds NaN"),
    ],
)
def test_a_bad_update_is_refused(U, V, message):
    with pytest.raises(ValueError, match=message):
        LowRankUpdate(sp.eye_array(3), U, V)


def test_the_factor_of_a_semidefinite_train(backend, dtype, rng):
    Z, mix = normal(rng, (30, 4), dtype), normal(rng, (4, 4), dtype) + 4 * np.eye(4, dtype=dtype)
    x = backend.train(outer(8 * Z @ mix, Z.conj() @ np.linalg.inv(mix).T))
    found = backend.get(x.psd_factor())
    assert (found.shape, found.dtype) == ((30, 4), dtype)
    assert error(found @ found.conj().T, 8 * Z @ Z.conj().T) < 100 * np.finfo(dtype).eps
    assert TensorTrain.rank_one(np.zeros((2, 5))).psd_factor().shape == (5, 0)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.diag([1.0, -0.1]), "not positive semidefinite: its negative part has 0.1 "),
        (-np.eye(2), "wrong sign"),
        (np.triu(np.ones((2, 2))), "not Hermitian"),
        (np.ones((2, 3)), r"shape \(2, 3\)"),
        (np.ones((2, 2, 2)), "two modes"),
    ],
)
def test_what_is_clearly_not_semidefinite_is_refused(X, message):
    with pytest.raises(ValueError, match=message):
        TensorTrain.from_dense(X).psd_factor()
