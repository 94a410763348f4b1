"""Square systems of a few hundred unknowns."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import ttgpu
from tests.oracles import eps, error, least_squares, matrix, normal, random_terms, residual_norms
from ttgpu import KroneckerSum, Status


def sylvester(rng, n, m, dtype):
    A, B = (normal(rng, (k, k), dtype) + 3 * k**0.5 * np.eye(k, dtype=dtype) for k in (n, m))
    return [[A, np.eye(m, dtype=dtype)], [np.eye(n, dtype=dtype), B]]


SYSTEMS = {
    "Sylvester": lambda rng, dtype: sylvester(rng, 30, 24, dtype),
    "three terms": lambda rng, dtype: random_terms(rng, (7, 6), (7, 6), 3, dtype),
    "three modes": lambda rng, dtype: random_terms(rng, (4, 5, 4), (4, 5, 4), 2, dtype),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_answer_and_its_norms_are_true(rng, dtype, name):
    terms = SYSTEMS[name](rng, dtype)
    F = normal(rng, [len(a) for a in terms[0]], dtype)
    result = ttgpu.solve(terms, F, rtol=1e4 * eps(dtype))
    X = result.x.full()
    assert (result.status, result.method, X.dtype) == (Status.CONVERGED, "direct", F.dtype)
    found = error(X, np.linalg.solve(matrix(terms), F.ravel()).reshape(F.shape))
    assert found < 100 * result.error_estimate < 1e5 * eps(dtype)
    residual, _ = residual_norms(terms, F, X)
    assert abs(result.residual_norm - residual) < 100 * eps(dtype) * np.linalg.norm(F)


def test_sparse_factors_and_identities_are_taken(rng):
    A, F = sp.diags_array([-1.0, 4, -2], offsets=[-1, 0, 1], shape=(20, 20)), normal(rng, (20, 20))
    X = ttgpu.solve([[A, None], [None, A], [None, None]], F).x.full()
    assert error(A @ X + X @ A.T + X, F) < 1e-14


@pytest.mark.parametrize("n", [5, 24])
@pytest.mark.parametrize("is_consistent", [False, True])
def test_a_singular_system_still_gets_the_least_norm(rng, n, is_consistent):
    A, F = normal(rng, (n, n)), normal(rng, (n, n))
    A, F = A + A.T, F if not is_consistent else (A + A.T) @ F - F @ (A + A.T)
    terms = [[A, np.eye(n)], [np.eye(n), -A]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ttgpu.ConvergenceWarning)
        result = ttgpu.solve(terms, F, seed=0)
    assert error(result.x.full(), least_squares(terms, F)) < 1e-7
    assert "not unique" in result.message


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1e160, 1e300])
def test_extreme_scales_are_solved(rng, scale):
    terms, F = sylvester(rng, 6, 5, float), normal(rng, (6, 5))
    result = ttgpu.solve([[scale * a, b] for a, b in terms], scale * F)
    assert error(result.x.full(), least_squares(terms, F)) < 1e-12
    assert result.relative_residual < 1e-13


def test_a_kept_operator_is_factorised_once(rng, monkeypatch):
    operator, Fs = KroneckerSum(terms := sylvester(rng, 30, 24, float)), normal(rng, (2, 30, 24))
    ttgpu.solve(operator, Fs[0])
    monkeypatch.setattr(scipy.linalg, "get_lapack_funcs", None)
    X = ttgpu.solve(operator, Fs[1]).x.full()
    assert error(terms[0][0] @ X + X @ terms[1][1].T, Fs[1]) < 1e-14


def test_ctrl_c_in_the_callback_keeps_the_answer(rng):
    def interrupt(progress):
        assert progress.x.shape == (8, 6)
        raise KeyboardInterrupt

    terms, F = sylvester(rng, 8, 6, float), normal(rng, (8, 6))
    with pytest.raises(ttgpu.Interrupted) as caught:
        ttgpu.solve(terms, F, callback=interrupt)
    assert caught.value.result.status is Status.INTERRUPTED
    assert error(caught.value.result.x.full(), least_squares(terms, F)) < 1e-12
