"""A kernel, a tiny damping or bad scaling: X is right, or else said to be in doubt."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline

import ttgpu
from bench.differential import judge, large
from bench.gauntlet.race import apply, band, eye, laplacian
from tests.oracles import error, least_squares, matrix, normal, random_terms
from ttgpu import ConvergenceWarning, TensorTrain


def total_degree(points, degree):
    V = np.vander(points, degree + 1, increasing=True)
    is_used = np.add.outer(range(degree + 1), range(degree + 1)) <= degree
    return [[V * (np.arange(degree + 1) == i), V * is_used[i]] for i in range(degree + 1)], is_used


def splines(count, size):
    knots = np.arange(-3.0, size + 1)
    return BSpline.design_matrix(np.linspace(0, 1 - 1e-12, count) * (size - 3), knots, 3)


def with_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        return ttgpu.solve(*arguments, seed=0, **options), len(caught)


LONG_RUNS = [
    ("small", [*range(180), *range(700_580, 700_600)]),
    ("tall", [*range(100), *range(1060, 1090), *range(200_310, 200_340)]),
    ("medium", [13]),  # a kernel that only a long search finds
    ("regression", [*range(200, 350), *range(900, 1050)]),
    ("tune", range(35, 45)),
    ("factorize", range(100)),
    ("bounds", range(8, 60)),
]
SHORT_RUNS = [
    ("small", [*range(900_505, 900_515), 701_423, 800_234]),  # single precision; hidden kernels
    ("tall", [*range(901_320, 901_330), 950_219]),  # the last has light rows in a train F
    ("regression", range(15)),
    ("tune", [166, 10_328]),
    ("factorize", range(100, 110)),
    ("bounds", range(60, 66)),
]


@pytest.mark.parametrize(
    ("family", "seeds"),
    [*SHORT_RUNS, *(pytest.param(*run, marks=pytest.mark.long) for run in LONG_RUNS)],
)
def test_random_combinations_of_features_agree_with_a_dense_solve(family, seeds):
    outcomes = [outcome for seed in seeds for outcome in judge.outcomes(family, seed)]
    assert not [outcome for outcome in outcomes if set(outcome.faults) - {judge.NEEDLESS}]
    assert np.mean([judge.NEEDLESS in outcome.faults for outcome in outcomes]) < 0.06 + 1 / len(
        outcomes
    )


@pytest.mark.parametrize("damp", [0, 1e-9])
@pytest.mark.parametrize("as_train", [False, True])
def test_unused_coefficients_of_a_total_degree_are_zero(backend, dtype, damp, as_train):
    points = np.linspace(-1, 1, 300)
    terms, is_used = total_degree(points, 2)
    F = np.exp(points[:, None] + points) if as_train else np.exp(np.outer(points, points) + points)
    given = (
        backend.train([np.exp(points).astype(dtype)[None, :, None]] * 2)
        if as_train
        else backend.put(F.astype(dtype))
    )
    result = ttgpu.solve(
        backend.terms([[a.astype(dtype) for a in t] for t in terms]), given, damp=damp
    )
    X = backend.full(result.x)
    assert error(X, least_squares(terms, F)) < 1e3 * np.finfo(dtype).eps
    assert not X[~is_used].any() and ("least norm" in result.message) == (not damp)
    assert result.residual_norm == pytest.approx(np.linalg.norm(F - apply(terms, X)), rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "direct", "lsqr"])
def test_columns_that_cancel_between_terms_are_not_taken_for_small_units(rng, method):
    A, B, F = normal(rng, (200, 4)), normal(rng, (150, 3)), normal(rng, (200, 150))
    terms = [[A, B], [A * [0, 0, 1, 1], -B * [0, 1, 1]]]
    assert error(ttgpu.solve(terms, F, method=method).x.full(), least_squares(terms, F)) < 1e-6


def test_unused_coefficients_beside_columns_in_very_different_units(rng):
    (terms, is_used), F = total_degree(np.arange(120.0), 4), normal(rng, (120, 120))
    used = matrix(terms)[:, is_used.ravel()]
    units = np.linalg.norm(used, axis=0)
    best = np.linalg.lstsq(used / units, F.ravel())[0] / units
    assert ttgpu.solve(terms, F).x.full()[is_used] == pytest.approx(best, rel=1e-6)


def test_a_triangular_truncation_too_large_to_assemble(only, rng):
    only("LSQR")
    Q, E = normal(rng, (15, 70, 15)), normal(rng, (60, 15))
    terms = [[Q[m] * (np.arange(15) >= m), E * (np.arange(15) == m)] for m in range(15)]
    F = normal(rng, (70, 60))
    assert error(ttgpu.solve(terms, F).x.full(), least_squares(terms, F)) < 1e-6


def test_dummy_variables_beside_an_intercept(backend, rng, dtype):
    A, B = (np.c_[np.ones(90), rng.integers(k, size=(90, 1)) == np.arange(k)] for k in (4, 3))
    F = normal(rng, (90, 90), dtype)
    result = ttgpu.solve(backend.terms([[A.astype(dtype), B.astype(dtype)]]), backend.put(F))
    assert error(backend.full(result.x), least_squares([[A, B]], F)) < 1e3 * np.finfo(dtype).eps


def test_single_precision_warns_of_a_kernel_that_double_precision_does_not_confirm(rng):
    A, F = normal(rng, (30, 4), "f4"), normal(rng, (30, 5), "f4")
    A[:, -1] = A[:, 0] + A[:, 1]  # rounded
    with pytest.warns(ConvergenceWarning, match="may be far from the one of least norm"):
        ttgpu.solve([[A, None]], F)


@pytest.mark.parametrize("size", [8, 24])
@pytest.mark.parametrize("titles", [[""], ["LSQR"]], ids=["planned", "LSQR"])
def test_a_repeated_column_under_a_penalty_that_leaves_a_kernel(only, device, rng, size, titles):
    only(*titles)
    terms = [[normal(rng, (size + 4, size)), normal(rng, (size - 1, size - 1))] for _ in range(2)]
    for A, _ in terms:
        A[:, -1] = A[:, 0]
    D, F = 16 * np.diff(np.eye(size - 1), axis=0), normal(rng, (size + 4, size - 1))
    result = ttgpu.solve(terms, F, penalties=[[[None, D]]], seed=0, device=device)
    stacked = np.vstack([matrix(terms), np.kron(np.eye(size), D)])
    best = np.linalg.lstsq(stacked, np.pad(F.ravel(), (0, len(stacked) - F.size)))[0]
    assert error(np.asarray(result.x).ravel(), best) < 1e-5 and "X is the one" in result.message


@pytest.mark.parametrize(("count", "size"), [(60, 14), (56, 14)], ids=["plain", "points at knots"])
@pytest.mark.parametrize("gap", ["hole", "band"])
def test_a_spline_over_a_gap_in_the_data(device, rng, count, size, gap):
    t, B = np.linspace(0, 1, count), splines(count, size)
    F = np.outer(np.sin(5 * t), np.cos(4 * t)) + 0.05 * normal(rng, (count, count))
    is_gap = np.hypot(t[:, None] - 0.5, (t - 0.5) * (gap == "hole")) < 0.37
    K = matrix([[B, B]])[~is_gap.ravel()]
    best = np.linalg.lstsq(K, F[~is_gap])[0]
    x = np.asarray(ttgpu.solve([[B, B]], np.ma.array(F, mask=is_gap), device=device).x).ravel()
    assert (
        abs(K).max(axis=0).min() < 1e-30 and error(K @ x, K @ best) < 1e-7 and error(x, best) < 1e-3
    )


@pytest.mark.parametrize("gap", ["masked slice", "zero row", "zero weight"])
@pytest.mark.parametrize("titles", [[""], ["CG", "LSQR"]], ids=["planned", "iterative"])
def test_a_square_system_that_lacks_equations_gets_the_least_norm(only, rng, gap, titles):
    only(*titles)
    terms, F = random_terms(rng, (20, 20), (20, 20), 3), normal(rng, (20, 20))
    terms = [[A + 14 * np.eye(20) * (not i) for A in term] for i, term in enumerate(terms)]
    terms, weights = (
        [[2.0 ** rng.integers(-1, 2, (20, 1)) * A, B] for A, B in terms],
        np.ones((20, 20)),
    )
    weights[(3, 4) if gap == "zero weight" else 3] = 0
    best = np.linalg.lstsq(matrix(terms) * weights.reshape(-1, 1), (weights * F).ravel())[0]
    if gap == "zero row":
        result = ttgpu.solve([[A * weights[:, :1], B] for A, B in terms], F, seed=0)
    elif gap == "masked slice":
        result = ttgpu.solve(terms, np.ma.array(F, mask=weights == 0), seed=0)
    else:
        result = ttgpu.solve(terms, F, weights=weights, seed=0)
    assert error(result.x.full().ravel(), best) < 1e-5


def test_a_masked_slice_of_a_large_sparse_system_is_not_taken_for_regular(only):
    only("ADI", "projection")
    A, b = band(600, -1, 4, -1), np.ones(600)
    weights = TensorTrain.rank_one([1.0 * (np.arange(600) != 7), b])
    with pytest.warns(ConvergenceWarning, match="singular"):
        ttgpu.solve([[A, None], [None, A]], TensorTrain.rank_one([b, b]), weights=weights, seed=0)


@pytest.mark.parametrize("title", ["ADI", "projection"])
@pytest.mark.parametrize(
    "pair",
    [[[1, 0], [0, -1]], [[0, 1], [-1, 0]], [[0, 0], [0, -1]]],
    ids=["real", "imaginary", "zero"],
)
@pytest.mark.parametrize("cancels", [False, True])
def test_eigenvalues_that_cancel_in_a_large_lyapunov_equation(only, rng, title, pair, cancels):
    """F does not excite them, so there is a solution, but not the one of least norm."""
    only(title)
    pair = 0.7 * np.array(pair) - 1.5 * np.eye(2) * (not cancels)
    blocks = [[-laplacian(22) / 23**2, np.ones((484, 2))], [None, pair]]
    A, b = scipy.sparse.block_array(blocks, format="csr"), np.r_[normal(rng, 484), 0, 0]
    result, warned = with_warnings(
        [[A, eye(486)], [eye(486), A]], TensorTrain.rank_one([b, b]), maxiter=25
    )
    assert bool(warned) == cancels == ("singular" in result.message)


def test_eigenvalues_that_cancel_far_from_where_a_search_would_start(only, rng):
    only("AMEn")
    values, S = -np.linspace(1, 9, 150), np.eye(150) + normal(rng, (150, 150)) / 30
    values[-1] = -values[120]
    A = S * values @ np.linalg.inv(S)
    terms, x = [[A, None], [None, A]], np.outer(*normal(rng, (2, 150)))
    result, warned = with_warnings(terms, apply(terms, x), maxiter=3)
    assert warned and "minimiser is not unique" in result.message


@pytest.mark.parametrize("family", [large.parametric, large.sweep, large.tall_sparse])
def test_large_sparse_problems_with_a_kernel(only, family):
    only("projection", "reduced basis", "column")
    terms, reference = family(np.random.default_rng(11), is_singular=True)
    result, warned = with_warnings(terms, TensorTrain(reference.rhs), maxiter=15)
    assert warned or reference.about(result.x).error < 1e-4


def test_a_singular_point_that_the_reduced_basis_has_met_is_not_forgotten(only):
    only("reduced basis", "column")
    (question,) = large.large(np.random.default_rng([500017, 3]))
    _, warned = with_warnings(question.terms, question.rhs[0])
    assert "singular sweep" in question.label and warned


def test_the_roundoff_of_a_long_sum_does_not_hide_a_kernel_from_the_sparse_normal_equations(only):
    """Dummies beside an intercept, in 7055 weighted rows."""
    only("sparse LU", "dense SVD")
    question = judge.FAMILIES["tall"](np.random.default_rng([600689, 1]))[1]
    result = ttgpu.solve(question.terms, question.rhs[0], **question.options)
    assert question.references[0].about(result.x).error < 1e-8


@pytest.mark.parametrize("seed", [29, 1, 2, 3])
@pytest.mark.parametrize("damp", [1e-4, 1e-6, 1e-8, 1e-10])
def test_the_estimate_covers_what_a_large_residual_makes_of_a_tiny_damping(device, seed, damp):
    rng = np.random.default_rng(seed)
    A, B, C, D = rng.standard_normal((4, 8, 4))
    A[:, -1], C[:, -1] = A[:, 0], C[:, 0]
    terms, F = [[A, B], [C, D]], rng.standard_normal((8, 8))
    result, warned = with_warnings(terms, F, damp=damp, device=device)
    found = error(np.asarray(result.x), least_squares(terms, F))
    assert (warned or found < 0.01) and min(found, 1) < 10 * result.error_estimate + 1e-7
    assert not (warned and damp > 1e-5)


def test_a_large_x_is_certified_by_the_users_own_factors(rng):
    A = np.vander(np.linspace(1, 2, 2000), 12)
    F = normal(rng, (2000, 3))
    result, _ = with_warnings([[A, None]], F, rtol=1e-4)
    true = np.linalg.norm(F - A.astype(np.longdouble) @ result.x.full())
    assert abs(result.x.full()).max() > 1e6 and result.residual_norm == pytest.approx(
        true, rel=1e-6
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_small_badly_scaled_system_is_right_in_every_entry(seed):
    rng = np.random.default_rng(seed)
    A = scipy.linalg.block_diag(-5e7, -8e5, [[-3e4, 2e6], [-2e6, -3e4]])
    A[0, 1:] = 1e4 * rng.standard_normal(3)
    B, E = np.array([[-1, 200.0], [0, -1]]), np.array([[0, 3e-6], [0, 0]])
    C = rng.standard_normal((2, 4, 2)) * np.array([1e10, 1e4, 1e4, 1e4])[:, None]
    C[1] *= 1e-12
    units, four = np.eye(4).reshape(4, 2, 2), np.eye(4)
    terms = [
        [u, a, b]
        for u, a, b in zip(units, [A, -four, four, -four], [np.eye(2), B.T, np.eye(2), E.T])
    ]
    best = np.linalg.solve(matrix(terms), C.ravel())
    assert ttgpu.solve(terms, C).x.full().ravel() == pytest.approx(best, rel=1e-6, abs=0)


@pytest.mark.parametrize("size", [3, 9])
def test_a_small_sylvester_equation_keeps_its_tiny_entries(rng, size):
    A = band(size, 1e-5, 1, 2e-5).toarray() + np.diag(rng.random(size))
    terms, F = [[A, np.eye(size)], [np.eye(size), A.T]], np.eye(1, size**2).reshape(size, size)
    best = np.linalg.solve(matrix(terms), F.ravel())
    assert ttgpu.solve(terms, F).x.full().ravel() == pytest.approx(best, rel=1e-6, abs=0)


@pytest.mark.parametrize("kind", ["update", "operator", "Tucker F", "weights"])
def test_single_precision_input_is_not_rounded_again_in_a_double_problem(device, rng, kind):
    A, (U, V) = normal(rng, (8, 8), "f4") + 4 * np.eye(8, dtype="f4"), normal(rng, (2, 8, 2), "f4")
    whole, F, options = A.astype(float) + U.astype(float) @ V.T, normal(rng, (8, 8)), {}
    terms, given, roots = [[whole, None]], F, np.ones((8, 8))
    if kind in ("update", "operator"):
        terms = [[ttgpu.LowRankUpdate(scipy.sparse.csr_array(A), U, V), None]]
        terms = ttgpu.KroneckerSum(terms) if kind == "operator" else terms
    elif kind == "Tucker F":
        given, F = ttgpu.Tucker(A[:2, :2], [U, V]), U.astype(float) @ A[:2, :2] @ V.T
    else:
        options = {"weights": TensorTrain([abs(U)[None], abs(V).T[..., None]]), "damp": 1}
        roots = np.sqrt(abs(U).astype(float) @ abs(V).T)
    stacked = np.vstack(
        [roots.reshape(-1, 1) * np.kron(whole, np.eye(8)), np.eye(64) * bool(options)]
    )
    best = np.linalg.lstsq(stacked, np.pad((roots * F).ravel(), (0, 64)))[0]
    assert (
        error(np.asarray(ttgpu.solve(terms, given, device=device, **options).x).ravel(), best)
        < 1e-12
    )


def test_an_update_in_single_precision_takes_part_in_the_algebra(rng):
    A, (U, V) = normal(rng, (5, 5), "f4"), normal(rng, (2, 5, 1), "f4")
    operator, whole = (
        ttgpu.KroneckerSum([[ttgpu.LowRankUpdate(A, U, V), A], [None, A]]),
        A + U @ V.T,
    )
    M = matrix([[whole, A], [np.eye(5), A]])
    assert isinstance(operator.terms[0][0], np.ndarray) and operator.dtype == np.float32
    assert error((2 * operator.T @ operator - operator.H).full(), 2 * M.T @ M - M.T) < 1e-5


@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize("zero_term", [0, 1])
def test_a_zero_factor_leaves_the_identities_of_other_terms_alone(only, rng, mode, zero_term):
    A, F = band(6, -1, 3, -1), normal(rng, (6, 6))
    terms = [[eye(6), A], [eye(6), 2 * A]]
    terms[zero_term][0] = 0 * eye(6)
    terms = [term[::-1] if mode else term for term in terms]
    expected = np.linalg.solve(sum(scipy.sparse.kron(*t) for t in terms).toarray(), F.ravel())
    every = np.argwhere(np.ones((6, 6)))
    fitted = ttgpu.solve(terms, ttgpu.Samples(F.ravel(), every, (6, 6)), method="direct")
    assert error(fitted.x.full().ravel(), expected) < 1e-10
    only("sparse LU")
    assert error(ttgpu.solve(terms, F).x.full().ravel(), expected) < 1e-10
