"""Least squares whose normal operator has structure, against the assembled problem."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import ttgpu
from tests.oracles import error, normal
from ttgpu._backend.place import HOST
from ttgpu._operators.linear import operator_in
from ttgpu._operators.normal import Normal


def matrix_of(terms, shape):
    filled = (
        [
            np.eye(m) if a is None else scipy.sparse.csr_array(a).toarray()
            for a, m in zip(term, shape)
        ]
        for term in terms
    )
    return sum(functools.reduce(np.kron, term) for term in filled)


def minimiser(terms, F, shape, weights=None, penalties=(), damp=0.0):
    roots = np.sqrt(np.broadcast_to(1.0 if weights is None else weights, F.shape)).ravel()
    rows = [roots[:, None] * matrix_of(terms, shape), *(matrix_of(p, shape) for p in penalties)]
    whole = np.vstack([*rows, damp * np.eye(np.prod(shape))])
    rhs = np.pad(roots * F.ravel(), (0, len(whole) - F.size))
    return np.linalg.lstsq(whole, rhs)[0].reshape(shape)


def hats(rows, columns):
    """Linear splines, which overlap only their neighbours."""
    return np.maximum(1 - abs(np.linspace(0, columns - 1, rows)[:, None] - np.arange(columns)), 0)


def posed(kind, rng, dtype):
    """The terms, the shape of X, the shape of F, and the options."""

    def dense(*shape):
        return normal(rng, shape, dtype)

    D = np.diff(np.eye(40), 2, axis=0)
    match kind:
        case "batch last":
            return [[dense(5, 3), dense(4, 3), None] for _ in range(2)], (3, 3, 7), (5, 4, 7), {}
        case "batch between":
            terms = [[dense(5, 3), c * np.eye(6), dense(4, 2)] for c in (2, -3)]
            return terms, (3, 6, 2), (5, 6, 4), {"damp": 0.3}
        case "shared band":
            return [[None, None]], (9, 40), (9, 40), {"penalties": [[[None, D * dense(38, 1)]]]}
        case "shared weights":
            weights = {"weights": rng.random((6, 5, 1)) + 0.1}
            return [[dense(6, 3), dense(5, 2), None]], (3, 2, 4), (6, 5, 4), weights
        case "bands of their own":
            options = {"penalties": [[[D, None]]], "weights": rng.random((40, 5))}
            return [[None, None]], (40, 5), (40, 5), options
        case "regressions of their own":
            terms = [[np.diag(dense(8)), dense(9, 3)] for _ in range(2)]
            return terms, (8, 3), (8, 9), {"weights": rng.random((8, 9))}
        case _:
            options = {"penalties": [[[D, None]]], "weights": rng.random((90, 15))}
            return [[hats(90, 40) * dense(90, 1), hats(15, 6)]], (40, 6), (90, 15), options


KINDS = [
    "batch last",
    "batch between",
    "shared band",
    "shared weights",
    "bands of their own",
    "regressions of their own",
    "splines",
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_slices_and_bands_give_the_minimiser(backend, rng, only, kind, dtype):
    terms, shape, rows, options = posed(kind, rng, dtype)
    F = normal(rng, rows, dtype)
    only("Cholesky")
    result = ttgpu.solve(terms, backend.put(F), **options)
    assert error(backend.full(result.x), minimiser(terms, F, shape, **options)) < 1e-10
    assert result.error_estimate < 1e-8


@pytest.mark.parametrize("title", ["dense QR", "dense SVD", "sparse LU", "diagonalisation"])
def test_every_factorisation_takes_a_batch_too_large_to_assemble(device, rng, only, title):
    A, F = normal(rng, (7, 4)), normal(rng, (7, 30_000))
    only(title)
    x = np.asarray(ttgpu.solve([[A, None]], F, damp=0.5, device=device).x)
    assert error(x, np.linalg.solve(A.T @ A + 0.25 * np.eye(4), A.T @ F)) < 1e-12


def test_a_batch_with_a_kernel_has_the_least_norm(rng):
    terms = [[normal(rng, (5, 2))[:, [0, 1, 1]], normal(rng, (4, 3)), None] for _ in range(2)]
    F = normal(rng, (5, 4, 3000))
    result = ttgpu.solve(terms, F)
    expected = np.linalg.pinv(matrix_of([t[:2] for t in terms], (3, 3))) @ F.reshape(20, -1)
    assert error(result.x.full().reshape(9, -1), expected) < 1e-10
    assert "not unique" in result.message


@pytest.mark.parametrize("dtype", [float, complex])
def test_many_spectra_share_one_band(rng, dtype):
    D = 30 * scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(499, 501))
    D = (
        scipy.sparse.diags_array(normal(rng, (499,), dtype))
        @ D
        @ scipy.sparse.diags_array(normal(rng, (501,), dtype))
    ).tocsr()
    F = normal(rng, (600, 501), dtype)
    x = ttgpu.solve([[None, None]], F, penalties=[[[None, D]]]).x.full()
    assert error(x.T, np.linalg.solve(np.eye(501) + (D.conj().T @ D).toarray(), F.T)) < 1e-9


@pytest.mark.parametrize("title", ["Cholesky of L L^H", "short side"])
@pytest.mark.parametrize("damp", [0, 0.1])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_wide_problem_is_solved_on_its_short_side(backend, rng, only, title, damp, dtype):
    terms = [[normal(rng, (4, 7), dtype), normal(rng, (5, 8), dtype)] for _ in range(3)]
    F = normal(rng, (4, 5), dtype)
    only(title)
    result = ttgpu.solve(backend.terms(terms), backend.put(F), damp=damp, rtol=1e-10)
    assert error(backend.full(result.x), minimiser(terms, F, (7, 8), damp=damp)) < 1e-8


@pytest.mark.parametrize("condition", [1e3, 1e5, 1e7, 1e10])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_normal_equations_cost_no_accuracy(rng, condition, is_weighted):
    def graded():
        left, right = (np.linalg.qr(normal(rng, (n, 8)))[0] for n in (30, 8))
        return left * np.geomspace(1, condition**-0.5, 8) @ right.T

    terms, X = [[graded(), graded(), None]], normal(rng, (8, 8, 5))
    F = (matrix_of(terms, X.shape) @ X.ravel()).reshape(30, 30, 5)
    weights = rng.random(F.shape) + 0.5 if is_weighted else None
    assert error(ttgpu.solve(terms, F, weights=weights).x.full(), X) < 3e-16 * condition + 1e-13


def test_the_normal_operator_drops_and_merges_terms(rng):
    B = normal(rng, (9, 4))
    apart = [[np.eye(3)[:, [k]], normal(rng, (5, 4)), normal(rng, (6, 4))] for k in range(3)]
    alike = [[c * B, normal(rng, (5, 3))] for c in (1, -2.5, 7)]
    for terms, count in ((apart, 3), (alike, 1)):
        L = ttgpu.KroneckerSum(terms)
        gram, matrix = Normal(operator_in(L, HOST)).operator, matrix_of(terms, L.input_shape)
        assert gram.terms == count
        assert error(gram.transposed_matrix().T, matrix.T @ matrix) < 1e-14


def peak_of(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_masked_fit_needs_a_few_copies_of_f(rng):
    A, B, F = normal(rng, (2000, 10)), normal(rng, (100, 10)), normal(rng, (2000, 100))
    seen = rng.random(F.shape) < 0.8
    result, peak = peak_of(lambda: ttgpu.solve([[A, B]], np.ma.array(F, mask=~seen)))
    assert peak < 12 * F.nbytes
    assert abs(A.T @ (seen * (F - A @ result.x.full() @ B.T)) @ B).max() < 1e-8


def test_a_penalty_for_each_of_twenty_modes(rng):
    d, D = 20, 0.3 * np.diff(np.eye(8), axis=0)
    F = ttgpu.TensorTrain.rank_one(1 + 0.1 * normal(rng, (d, 8)))

    def along(A):
        return [[A if i == j else None for j in range(d)] for i in range(d)]

    penalties = [[term] for term in along(D)]
    result, peak = peak_of(lambda: ttgpu.solve([[None] * d], F, penalties=penalties, seed=0))
    assert peak < 2e8
    image = ttgpu.KroneckerSum([[None] * d, *along(D.T @ D)]) @ result.x
    assert (image - F).norm() < 1e-7 * F.norm()


@pytest.mark.parametrize(("points", "size"), [(3000, 6), (20_000, 40)])
def test_samples_are_held_out_as_a_second_solve_would(rng, monkeypatch, points, size):
    bases = [
        np.maximum(2.5 - abs(rng.uniform(0, size, (points, 1)) - np.arange(size)), 0)
        for _ in range(2)
    ]
    y = normal(rng, (points,)) + bases[0].sum(axis=1)
    result = ttgpu.solve([bases], ttgpu.Samples(y), damp=1, seed=0)
    design = scipy.sparse.csr_array(np.einsum("pa,pb->pab", *bases).reshape(points, -1))
    expected = np.linalg.solve((design.T @ design).toarray() + np.eye(size**2), design.T @ y)
    assert error(result.x.full().ravel(), expected) < 1e-9
    monkeypatch.setattr("ttgpu._driver.fit_exactly._left_out", lambda *_: None)
    second = ttgpu.solve([bases], ttgpu.Samples(y), damp=1, seed=0)
    assert result.error_estimate == pytest.approx(second.error_estimate, rel=1e-3)


def test_a_stopped_solve_estimates_its_error_when_that_is_read(rng):
    terms = [[normal(rng, (9, 6)), normal(rng, (9, 6))] for _ in range(2)]
    F = normal(rng, (9, 9))
    result = ttgpu.solve(terms, F, method="lsqr", callback=lambda step: step.iteration > 3)
    true = error(result.x.full(), minimiser(terms, F, (6, 6)))
    assert true / 3 < result.error_estimate < 3 * true
