import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import ttgpu
from tests.oracles import error, least_squares, matrix, normal, random_terms, residual_norms
from ttgpu import LSQR

kinds = pytest.mark.parametrize("kind", ["qr", "auto"])


def test_qr_takes_the_steps_of_lsqr_with_the_best_conditioned_triangles(rng):
    terms, F = [[normal(rng, (7, 3)) for _ in range(2)] for _ in range(3)], normal(rng, (7, 7))
    triangles = [np.linalg.qr(min(mode, key=np.linalg.cond))[1] for mode in zip(*terms)]
    inverse = np.linalg.inv(np.kron(*triangles))
    y = scipy.sparse.linalg.lsqr(matrix(terms) @ inverse, F.ravel(), iter_lim=3)[0]
    result = ttgpu.solve(terms, F, method=LSQR(preconditioner="qr"), rtol=0, maxiter=3)
    assert error(result.x.full().ravel(), inverse @ y) < 1e-11


@kinds
def test_badly_scaled_columns_take_far_fewer_steps(backend, rng, kind):
    scales = np.logspace(0, -2, 5)
    terms = [[a * scales for a in term] for term in random_terms(rng, (20, 20), (5, 5), 2, complex)]
    F = normal(rng, (20, 20))
    plain, fast = (
        ttgpu.solve(backend.terms(terms), F, method=LSQR(preconditioner=p)) for p in (None, kind)
    )
    assert 3 * fast.iterations < plain.iterations
    assert error(backend.full(fast.x), least_squares(terms, F)) < 1e-5


@kinds
def test_singular_and_wide_factors_are_safe(rng, kind):
    terms, F = random_terms(rng, (9, 2, 8), (3, 4, 2)), normal(rng, (9, 2, 8))
    for term in terms:
        term[0][:, 2] = term[0][:, 0]
    result = ttgpu.solve(terms, F, method=LSQR(preconditioner=kind))
    assert result.converged
    assert result.residual_norm == pytest.approx(
        residual_norms(terms, F, least_squares(terms, F))[0]
    )


@kinds
def test_a_mode_too_large_to_densify_is_left_alone(rng, kind):
    big = scipy.sparse.diags_array(1 + rng.random(3000))
    small, x = normal(rng, (4, 2)), normal(rng, (3000, 2))
    result = ttgpu.solve(
        [[big, small], [big, small]], 2 * big @ x @ small.T, method=LSQR(preconditioner=kind)
    )
    assert error(result.x.full(), x) < 1e-6
