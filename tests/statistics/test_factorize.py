"""`factorize`, against the dense normal matrix."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import ttgpu
from tests.backends import BACKENDS
from tests.inverses.test_structure import KINDS, hats, matrix_of, posed
from tests.oracles import error, normal, random_terms
from ttgpu import Penalty
from ttgpu._statistics import factorization


def grams(terms, shape, rows, weights=1.0, penalties=(), damp=0.0):
    """LᴴW, LᴴWL and N."""
    L = matrix_of(terms, shape)
    back = L.conj().T * np.broadcast_to(weights, rows).ravel()
    others = (matrix_of(penalty, shape) for penalty in penalties)
    return (
        back,
        back @ L,
        back @ L + sum(P.conj().T @ P for P in others) + damp**2 * np.eye(L.shape[1]),
    )


def with_sizes(terms, shape):
    return [[np.eye(m) if a is None else a for a, m in zip(term, shape)] for term in terms]


def check(backend, rng, terms, shape, rows, options, dtype, tolerance=1e-9):
    back, G, N = grams(terms, shape, rows, **options)
    covariance, F = np.linalg.inv(N), normal(rng, rows, dtype)
    f = ttgpu.factorize(
        backend.terms([[a.astype(dtype) for a in term] for term in with_sizes(terms, shape)]),
        **options,
    )
    assert (
        error(backend.get(f.solve(backend.put(F))), (covariance @ back @ F.ravel()).reshape(shape))
        < tolerance
    )
    assert f.logdet() == pytest.approx(np.linalg.slogdet(N)[1], rel=tolerance)
    assert f.edf() == pytest.approx(np.trace(covariance @ G).real, rel=tolerance)
    assert error(backend.get(f.variance()), covariance.diagonal().real.reshape(shape)) < tolerance
    for B in ([[hats(5, m) for m in shape]], random_terms(rng, [5] * len(shape), shape, 2, dtype)):
        whole = matrix_of(B, shape)
        expected = np.vecdot(whole, whole @ covariance).real.reshape([5] * len(shape))
        assert error(backend.get(f.variance(B)), expected) < tolerance
        assert (
            error(backend.get(f.variance(B, scattered=True)), expected[(range(5),) * len(shape)])
            < tolerance
        )
    return f


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_structure(backend, rng, kind, dtype):
    check(backend, rng, *posed(kind, rng, dtype), dtype)


@pytest.mark.parametrize("way", factorization.OF_NORMAL_OPERATOR, ids=lambda way: way.title)
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_factorisation(backend, rng, monkeypatch, way, dtype):
    monkeypatch.setattr(factorization, "OF_NORMAL_OPERATOR", [way])
    terms, shape, rows = random_terms(rng, (3, 4), (4, 5), 1, dtype), (4, 5), (3, 4)
    if "band" in way.title:
        terms, shape, rows = [[hats(90, 70) * normal(rng, (90, 70), dtype), None]], (70, 2), (90, 2)
    assert way.title in repr(check(backend, rng, terms, shape, rows, {"damp": 0.3}, dtype))


@pytest.mark.parametrize("shape", [(150, 9), (401, 2)])
def test_larger_modes_that_are_diagonalised_or_banded(rng, shape):
    D, E = (np.diff(np.eye(m), axis=0) for m in shape)
    for weights in (1.0, rng.random(shape)):
        options = {
            "penalties": [[[scipy.sparse.csr_array(D), None]], [[None, E]]],
            "weights": weights,
        }
        check(BACKENDS["numpy"](), rng, [[None, None]], shape, shape, options, float)


def test_a_square_system_and_one_that_is_ill_conditioned(rng):
    left, right = (np.linalg.qr(normal(rng, (9, 9)))[0] for _ in range(2))
    A, X = left * np.geomspace(1, 1e-5, 9) @ right, normal(rng, (9, 9))
    f = ttgpu.factorize([[A, A]])
    assert error(f.solve(A @ X @ A.T), X) < 1e-5
    assert (f.edf(), f.logdet()) == pytest.approx((81, 36 * np.linalg.slogdet(A)[1]))


def stiff(size, weight):
    """A smoother with fourth differences, and the R of a QR of its stacked matrix."""
    P = weight**0.5 * np.diff(np.eye(size), 4, axis=0)
    return [[[scipy.sparse.csr_array(P)]]], np.linalg.qr(np.vstack([P, np.eye(size)]), mode="r")


@pytest.mark.parametrize("weight", np.logspace(8, 12, 9))
def test_statistics_keep_their_digits_under_a_stiff_penalty(device, weight):
    penalties, R = stiff(400, weight)
    f = ttgpu.factorize([[None]], penalties=penalties, device=device)
    expected = np.sum(np.linalg.inv(R) ** 2, axis=1)
    assert np.array(f.variance().tolist()) == pytest.approx(expected, rel=2e-5)
    assert f.edf() == pytest.approx(expected.sum(), rel=2e-5)
    assert f.logdet() == pytest.approx(2 * np.linalg.slogdet(R)[1], abs=2e-5)


def test_statistics_warn_if_no_safer_factorisation_is_at_hand(monkeypatch):
    monkeypatch.setattr(factorization, "seconds_for_safety", lambda _: 0.0)
    monkeypatch.setattr(factorization, "SAFE", 1e-9)
    with pytest.warns(ttgpu.ConvergenceWarning, match="Roundoff may move the variances"):
        ttgpu.factorize([[None]], penalties=stiff(400, 1e8)[0]).variance()


def test_targets_replace_the_penalties_own(backend, rng):
    A, (F, T, U), V = normal(rng, (4, 4)), normal(rng, (3, 4, 3)), rng.random((4, 3))
    f = ttgpu.factorize(
        [[backend.put(A), None]], penalties=[Penalty([[None, None]], T, V), [[None, np.eye(3)]]]
    )
    N = np.kron(A.T @ A, np.eye(3)) + np.diag(V.ravel() + 1)
    for targets, pull in ((None, V * T), ([None, U], V * T + U), ([U, None], V * U)):
        expected = np.linalg.solve(N, (A.T @ F + pull).ravel())
        assert error(backend.get(f.solve(F, targets)).ravel(), expected) < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_samples_have_the_inverse_as_their_covariance(backend, rng, dtype):
    terms, weights = random_terms(rng, (4, 3), (2, 2), 2, dtype), rng.random((4, 3))
    f = ttgpu.factorize(backend.terms(terms), 0.5, weights)
    draws = backend.get(f.sample(40_000, seed=1)).reshape(-1, 4)
    expected = np.linalg.inv(grams(terms, (2, 2), (4, 3), weights, damp=0.5)[2])
    assert error(draws.T @ draws.conj() / len(draws), expected) < 0.03
    assert np.array_equal(*(backend.get(f.sample(2, seed=5)) for _ in range(2)))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_any_scale(scale):
    f = ttgpu.factorize([[scale * np.diag([1, 2]), np.eye(2)]], damp=scale)
    assert np.allclose(f.variance()[:, 0] * scale**2, [0.5, 0.2])
    assert f.logdet() == pytest.approx(8 * np.log(scale) + 2 * np.log(10))


def test_it_holds_copies_and_pickles(rng):
    A, F, W = rng.random((5, 3)), rng.random((5, 5)), rng.random((5, 5))
    f = ttgpu.factorize([[A, A]], weights=W)
    expected = f.solve(F)
    A[:] = W[:] = 1
    assert np.allclose(pickle.loads(pickle.dumps(f)).solve(F), expected)


def test_what_does_not_fit_is_refused_with_its_size(rng):
    with pytest.raises(MemoryError, match=r"No factorisation fits.*needs at least .* GB"):
        ttgpu.factorize(random_terms(rng, (130,) * 3, (100,) * 3, 3), damp=1)


def test_bad_input():
    with pytest.raises(ValueError, match="N is singular"):
        ttgpu.factorize([[np.ones((3, 2))]])
    with pytest.raises(ValueError, match="Mode 1 of terms holds only None"):
        ttgpu.factorize([[np.eye(2), None]])
    f = ttgpu.factorize([[np.eye(2)]], weights=[1, 0], penalties=[[[None]]])
    assert np.allclose(f.solve(np.ma.masked_invalid([2, np.nan])), [1, 0])
    for call, message in [
        (lambda: f.solve(np.ones(3)), "F has shape"),
        (lambda: f.solve([np.nan, 1]), "F holds NaN"),
        (lambda: f.solve(np.ones(2), []), "targets must be a list"),
        (lambda: f.solve(np.ones(2), [np.ones(3)]), r"targets\[0\] has shape"),
        (lambda: f.variance([[np.eye(3)]]), "terms must act on X"),
        (lambda: f.variance(scattered=True), "a row for each point"),
        (lambda: f.sample(0), "count must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("damp", [1e-4, 1e-3, 3])
def test_single_precision_is_as_accurate_as_an_svd(backend, rng, damp):
    grids = np.linspace(0, 5, 30), np.linspace(0, 3, 25)
    A, B = (np.exp(-((x[:, None] - x) ** 2)).astype("f") for x in grids)
    F = np.float32(A @ normal(rng, (30, 25)) @ B.T + damp * normal(rng, (30, 25)))
    (U, a, V), (P, b, Q) = (np.linalg.svd(own.astype(float)) for own in (A, B))
    squares = np.outer(a, b) ** 2 + damp**2
    f = ttgpu.factorize(backend.terms([[A, B]]), damp=damp)
    X = backend.get(f.solve(backend.put(F)))
    assert X.dtype == "f" and error(X, V.T @ (np.outer(a, b) / squares * (U.T @ F @ P)) @ Q) < 1e-4
    assert f.logdet() == pytest.approx(np.log(squares).sum(), rel=1e-4)


@pytest.mark.parametrize("is_real", ["F", "target", "neither"])
def test_a_real_operator_takes_a_complex_right_hand_side(backend, rng, is_real):
    terms, W = random_terms(rng, (6, 5), (3, 2)), rng.random((6, 5))
    F = normal(rng, (6, 5), float if is_real == "F" else complex)
    target = normal(rng, (3, 2), float if is_real == "target" else complex)
    f = ttgpu.factorize(backend.terms(terms), weights=W, penalties=[[[None, None]]])
    back, _, N = grams(terms, (3, 2), (6, 5), W, damp=1)
    expected = np.linalg.solve(N, back @ F.ravel() + target.ravel())
    assert (
        error(backend.get(f.solve(backend.put(F), [backend.put(target)])).ravel(), expected) < 1e-10
    )
