"""CG and BiCGStab on dense iterates."""

import numpy as np
import pytest
import scipy.sparse as sp

import ttgpu
from bench.gauntlet.race import band, laplacian
from tests.oracles import eps, error, matrix, normal


def three_terms(rng, dtype, kind):
    def factor(n):
        a = normal(rng, (n, n), dtype) / (3 * n) ** 0.5
        return a if kind == "general" else (a + a.conj().T) / 2

    shape, sign = (5, 6, 4), {"definite": 1, "negative": -1, "general": 1}[kind]
    terms = [[factor(n) for n in shape] for _ in range(2)]
    graded = [np.diag(np.linspace(1.1, 1.8, n)).astype(dtype) for n in shape]
    return [[sign * graded[0], *graded[1:]], *terms], normal(rng, shape, dtype)


@pytest.mark.parametrize("preconditioner", ["the diagonal", "a separable inverse"])
@pytest.mark.parametrize("kind", ["definite", "negative", "general"])
def test_the_recurrence_fits_the_operator(only, backend, dtype, rng, preconditioner, kind):
    only(preconditioner)
    terms, F = three_terms(rng, dtype, kind)
    result = ttgpu.solve(backend.terms(terms), backend.put(F))
    x, expected = backend.full(result.x), np.linalg.solve(matrix(terms), F.ravel())
    assert (result.converged, x.dtype) == (True, dtype)
    assert result.method.endswith("bicgstab" if kind == "general" else "cg")
    assert error(x.ravel(), expected) < min(10 * eps(dtype) ** 0.5, 3 * result.error_estimate)


@pytest.mark.parametrize("kind", ["indefinite", "skew"])
def test_what_cg_cannot_solve_goes_to_bicgstab(only, device, rng, kind):
    only("the diagonal")
    A = band(12, -1, 1.6, -1) if kind == "indefinite" else band(12, -3, 0.3, 3)
    terms, F = [[A, sp.eye(12)], [sp.eye(12), A]], np.eye(12)[:, [3]] * np.eye(12)[5]
    result = ttgpu.solve(terms, F, device=device)
    assert result.method.endswith("bicgstab")
    assert error(np.asarray(result.x).ravel(), np.linalg.solve(matrix(terms), F.ravel())) < 1e-6


def test_a_long_chain_is_applied_as_a_sparse_matrix(only, device, rng):
    only("the diagonal")
    flip, one, d = np.array([[0, 1.0], [1, 0]]), np.eye(2), 11
    terms = [[flip if k in (j, j + 1) else one for k in range(d)] for j in range(d)]
    terms.append([np.diag([12.0, 13]), *[one] * (d - 1)])
    F = normal(rng, (2,) * d)
    x = np.asarray(ttgpu.solve(terms, F, device=device).x)
    assert error(matrix(terms) @ x.ravel(), F.ravel()) < 1e-8


@pytest.mark.parametrize("least", [0, 1e-13, 1e-9])
@pytest.mark.parametrize("is_symmetric", [False, True])
def test_a_weak_direction_that_f_lacks_is_noticed(recwarn, rng, least, is_symmetric):
    def pair(scale):
        """Two matrices with the same unit eigenvector."""
        v = normal(rng, (36, 1))
        away = np.eye(36) - v @ v.T / (v.T @ v)
        noises = (normal(rng, (36, 36)) / 30 for _ in range(2))
        return [
            away @ (a + a.T * is_symmetric) @ away + scale * (np.eye(36) - away) for a in noises
        ]

    (a, b), (c, d) = pair(1), pair(0.5 - least / 2)
    terms = [[np.eye(36), np.eye(36)], [-a, c], [-b, d]]
    X = normal(rng, (36, 36))
    F = (matrix(terms) @ X.ravel()).reshape(36, 36)
    result = ttgpu.solve(terms, F, seed=0)
    # 1e-13 is below the cutoff of lstsq, so it may be taken for a kernel if the message says so.
    is_regular = least and not (least < 1e-12 and "X is the one of least norm" in result.message)
    expected = X.ravel() if is_regular else np.linalg.lstsq(matrix(terms), F.ravel(), 1e-10)[0]
    assert error(result.x.full().ravel(), expected) < 3e-3 or recwarn.pop(ttgpu.ConvergenceWarning)


def test_an_eigenvector_for_f_is_solved_at_once_and_not_doubted(only):
    only("the diagonal")
    A, v = laplacian(150, 1), np.sin(np.pi * np.arange(1, 151) / 151)
    result = ttgpu.solve([[A, None], [None, A]], np.outer(v, v))
    assert (result.iterations, result.x.ranks) == (1, (1, 1, 1))
    assert error(2 * A @ result.x.full(), np.outer(v, v)) < 1e-10


def test_a_good_start_saves_steps(only, rng):
    only("the diagonal")
    terms, F = three_terms(rng, float, "general")
    rough = ttgpu.solve(terms, F, rtol=1e-6)
    warm, cold = (ttgpu.solve(terms, F, x0=x0, rtol=1e-12) for x0 in (rough.x, None))
    assert 0 < warm.iterations < cold.iterations
    assert error(warm.x.full(), cold.x.full()) < 1e-10
