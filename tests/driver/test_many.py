"""Right-hand sides that pass through a factorisation or an iteration together."""

import numpy as np
import pytest
import scipy.sparse as sp

import ttgpu
from bench.gauntlet.race import band
from tests.oracles import error, least_squares, matrix, normal, random_terms
from ttgpu._backend.sparse.combinations import Combinations
from ttgpu._inverses import shifted
from ttgpu._inverses.inverse import Inverse

CASES = {  # the rows, the columns, the terms and the damping
    "dense LU": ((9, 8), (9, 8), 3, 0),
    "sparse LU": ((9, 8), (9, 8), 3, 0),
    "Schur": ((9, 8), (9, 8), 2, 0),
    "dense QR": ((9, 8), (7, 6), 3, 0),
    "damped": ((9, 8), (7, 8), 1, 0.5),
    "each column": ((9, 8), (9, 8), 2, 0),
}


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("title", CASES)
def test_each_answer_is_its_own(only, backend, rng, title, kind):
    only(title)
    rows, columns, count, damp = CASES[title]
    terms = random_terms(rng, rows, columns, count, kind)
    Fs = [scale * normal(rng, rows, kind) for scale in (1, 1e-30, 0, 1e30)]
    results = ttgpu.solve_many(backend.terms(terms), map(backend.put, Fs), damp=damp)
    assert not backend.full(results.pop(2).x).any()
    for F, result in zip(Fs[:2] + Fs[3:], results, strict=True):
        assert error(backend.full(result.x), least_squares(terms, F, damp)) < 1e-10


def test_one_call_solves_them_all(only, rng, monkeypatch):
    only("dense LU")
    counts, solutions = [], Inverse.solutions
    monkeypatch.setattr(Inverse, "solutions", lambda s, e: counts.append(len(e)) or solutions(s, e))
    ttgpu.solve_many(random_terms(rng, (9, 8), (9, 8), 3), normal(rng, (5, 9, 8)))
    assert counts == [5]


def near_identity(rng, kind, is_hermitian):
    def factor(n):
        a = normal(rng, (n, n), kind) / (8 * n) ** 0.5
        return (a + a.conj().T) / 2 if is_hermitian else a

    return [[np.eye(9), np.diag(np.linspace(2, 3, 8))], *([factor(9), factor(8)] for _ in range(3))]


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("recurrence", ["cg", "bicgstab"])
@pytest.mark.parametrize("preconditioner", ["the diagonal", "a separable inverse"])
def test_krylov_methods_take_right_hand_sides_of_any_size(
    only, backend, rng, preconditioner, recurrence, kind
):
    only(preconditioner)
    terms = near_identity(rng, kind, recurrence == "cg")
    Xs = [scale * normal(rng, (9, 8), kind) for scale in (1, 1e-30, 1e30, 1)]
    Xs.append(np.outer(normal(rng, 9), normal(rng, 8)).astype(kind))
    Fs = [(matrix(terms) @ X.ravel()).reshape(9, 8) for X in Xs]
    results = ttgpu.solve_many(backend.terms(terms), map(backend.put, Fs))
    for X, result in zip(Xs, results, strict=True):
        assert (result.converged, result.method) == (True, recurrence)
        assert error(backend.full(result.x), X) < min(1e-7, 5 * result.error_estimate)
    assert max(results[-1].x.ranks) <= 3  # Of 8. The rest of the error is near rtol.


def test_a_batch_that_falls_short_is_finished_one_by_one(only, rng):
    only("LSQR on dense")
    terms, Fs = random_terms(rng, (11, 10), (9, 8), 3), normal(rng, (4, 11, 10))
    terms = [[a * np.geomspace(1, 1e-5, 9), b] for a, b in terms]
    for F, result in zip(Fs, ttgpu.solve_many(terms, Fs), strict=True):
        assert result.converged and error(result.x.full(), least_squares(terms, F)) < 1e-5


@pytest.mark.parametrize("coupling", [0, 1, 1j])
def test_each_shift_is_factorised_once_even_if_none_can_be_kept(
    only, device, rng, monkeypatch, coupling
):
    only("each column")
    monkeypatch.setattr(shifted, "_CACHE_SHARE", 0)
    calls, solver = [], Combinations.solver
    monkeypatch.setattr(Combinations, "solver", lambda s, w: calls.append(w) or solver(s, w))
    times = np.diag([1.0, 2, 3]) + coupling * np.eye(3, k=1)
    terms, Fs = (
        [[band(500, -1, 2, -0.5), np.eye(3)], [sp.eye(500), times]],
        normal(rng, (5, 500, 3)),
    )
    for F, result in zip(Fs, ttgpu.solve_many(terms, Fs, device=device), strict=True):
        X = np.asarray(result.x)
        assert error(terms[0][0] @ X + X @ times.T, F) < 1e-12
    assert len(calls) == 3


@pytest.mark.parametrize("scales", [(1, 1e-9, 1e9), (1, 0, 1e300)])
def test_small_systems_agree_with_single_solves(rng, scales):
    terms = random_terms(rng, (6, 5), (6, 5), 3)
    Fs = [scale * normal(rng, (6, 5)) for scale in scales]
    for F, result in zip(Fs, ttgpu.solve_many(terms, Fs), strict=True):
        expected = least_squares(terms, F / (abs(F).max() or 1)) * abs(F).max()
        assert np.allclose(result.x.full(), expected, rtol=1e-9, atol=0)
        assert result.converged and result.relative_residual < 1e-13


def test_no_right_hand_side_gives_no_result():
    assert ttgpu.solve_many([[np.eye(2)]], []) == []


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_one_start_for_all_or_one_for_each(backend, rng, method):
    terms = random_terms(rng, (9, 8), (3, 2), 3)
    Fs = list(rng.standard_normal((2, 9, 8)))
    Xs = [least_squares(terms, F) for F in Fs]

    def are_started(x0):
        results = ttgpu.solve_many(backend.terms(terms), map(backend.put, Fs), x0=x0, method=method)
        assert all(error(backend.full(r.x), X) < 1e-6 for r, X in zip(results, Xs))
        return [not result.iterations for result in results]

    first, second = map(backend.put, Xs)
    assert are_started([first, second]) == are_started(np.array(Xs)) == [True, True]
    assert are_started(first) == are_started(Xs[0].tolist()) == [True, False]
    assert are_started([None, ttgpu.TensorTrain.from_dense(second)]) == [False, True]
    with pytest.raises(ValueError, match="3 starts, but Fs has 2"):
        are_started([first] * 3)
