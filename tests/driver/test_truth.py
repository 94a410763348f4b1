"""Ill-conditioned, badly scaled and singular problems: right, or else said to be in doubt."""

import functools
import re

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse.linalg

import ttgpu
from bench import real, sweep
from bench.corpora import data_file
from bench.differential import dense
from bench.problems import correlated_terms, random_train, relative_error
from tests.oracles import error, least_squares, matrix, normal, random_terms
from ttgpu import ConvergenceWarning, KroneckerSum
from ttgpu._certify import certificate


def laplacian(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def graded(rng, n, condition):
    u, v = (np.linalg.qr(normal(rng, (n, n)))[0] for _ in range(2))
    return u * np.geomspace(1, 1 / condition, n) @ v


@pytest.fixture
def surface(rng):
    """A bicubic in pixel coordinates, whose columns differ in size by 10⁸."""
    V, unit = np.vander(np.arange(512.0), 4, increasing=True), 512.0 ** -np.arange(4)
    X = normal(rng, (4, 4)) * np.outer(unit, unit)
    return V, V @ X @ V.T + 1e-3 * normal(rng, (512, 512))


@pytest.mark.parametrize("count", [56, pytest.param(336, marks=pytest.mark.long)])
def test_the_default_is_never_silently_wrong_and_knows_its_error(count):
    outcomes = [sweep.outcome(sweep.case(seed)) for seed in range(count)]
    assert not [o.case.label for o in outcomes if o.is_silently_wrong or o.trails_the_oracle]
    assert np.mean([o.knows_its_error for o in outcomes]) > 0.95
    assert np.mean([o.has_warned for o in outcomes]) < 0.1


@pytest.mark.long
@pytest.mark.parametrize(("method", "count"), [("amen", 84), ("lsqr", 42)])
def test_no_other_method_is_silently_wrong(method, count):
    outcomes = [sweep.outcome(sweep.case(seed), method, maxiter=200) for seed in range(count)]
    assert not [o.case.label for o in outcomes if o.is_silently_wrong]
    assert sum(not o.has_warned for o in outcomes) > count / 4


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "amen"])
def test_cancelling_terms_are_noticed_without_an_exact_inverse(monkeypatch, only, method):
    monkeypatch.setattr(certificate, "FACTORISATIONS", ())
    only("CG", "LSQR", "AMEn")
    cases = [sweep.case(seed) for seed in range(1, 210, 2) if seed % 7 >= 5]
    assert not [c.label for c in cases if sweep.outcome(c, method).is_silently_wrong]


def test_ill_conditioned_problems_on_every_backend(backend):
    outcomes = [sweep.outcome(sweep.case(seed), put=backend.put) for seed in range(400, 421)]
    assert not [o.case.label for o in outcomes if o.is_silently_wrong or o.trails_the_oracle]


@pytest.mark.parametrize("name", ["building", "cdplayer", "iss"])
def test_slicot_gramians_give_the_published_hankel_singular_values(name):
    terms, F = real.slicot(name)
    data = scipy.io.loadmat(data_file(f"real/slicot_{name}.mat"))
    (A, eye), C = terms[0], data["C"].astype(float)
    X, Y = ttgpu.solve(terms, F), ttgpu.solve([[A.T, eye], [eye, A.T]], -C.T @ C)
    assert X.converged and Y.converged
    assert error(X.x.full(), scipy.linalg.solve_continuous_lyapunov(A.toarray(), F.full())) < 1e-6
    values = np.sort(abs(np.linalg.eigvals(X.x.full() @ Y.x.full())))[::-1] ** 0.5
    assert values[:6] == pytest.approx(data["hsv"].ravel()[:6], rel=1e-5)


def test_sugar_has_one_answer_in_both_its_forms():
    tall, square = (ttgpu.solve(*real.sugar(form)) for form in ("tall", "normal"))
    assert tall.converged and square.converged
    assert error(tall.x.full(), square.x.full()) < 1e-6


def test_the_satellite_meets_its_normal_equations():
    terms, F = real.satellite()
    X = ttgpu.solve(terms, F, damp=0.03).x.full()
    residual = F - sum(a @ X @ b.T for a, b in terms)
    assert error(sum(a.T @ residual @ b for a, b in terms), 0.03**2 * X) < 1e-5


@pytest.mark.parametrize("method", ["auto", "amen"])
@pytest.mark.parametrize("count", [1, 3])
def test_the_units_of_a_column_change_neither_the_fit_nor_the_verdict(rng, method, count):
    terms, F = random_terms(rng, (60, 50), (4, 3), count, np.float32), normal(rng, (60, 50), "f4")
    units = np.float32([1, 1, 1, 1e3]), np.float32([1e-4, 1, 1e3])
    result = ttgpu.solve([[a * units[0], b * units[1]] for a, b in terms], F, method=method, seed=0)
    assert result.converged
    assert error(result.x.full() * np.outer(*units), least_squares(terms, F)) < 1e-3


@pytest.mark.parametrize("method", ["auto", "amen"])
def test_a_surface_in_pixel_coordinates_gets_the_best_fit(surface, method):
    V, F = surface
    Q = np.linalg.qr(V)[0]
    X = ttgpu.solve([[V, V]], F, method=method, seed=0).x.full()
    assert error(V @ X @ V.T, Q @ (Q.T @ F @ Q) @ Q.T) < 1e-7


def test_a_message_quotes_the_norms_that_it_names(surface):
    V, F = surface
    with pytest.warns(ConvergenceWarning):
        result = ttgpu.solve([[V, V]], F, method="lsqr", maxiter=2)
    r = F - V @ result.x.full() @ V.T
    said = map(float, re.findall(r"residual of ([\d.e+-]*\d)", result.message))
    truth = [np.linalg.norm(a) / np.linalg.norm(b) for a, b in [(r, F), (V.T @ r @ V, V.T @ F @ V)]]
    assert list(said) == pytest.approx(truth, rel=0.06)


def test_the_papers_rule_stops_early_on_an_ill_conditioned_problem_and_a_warning_says_so(surface):
    V, F = surface
    with pytest.warns(ConvergenceWarning, match="far from the minimiser.*method='auto'"):
        result = ttgpu.solve([[V, V]], F, method="lsqr")
    assert result.converged
    assert f"{result.error_estimate:.1g}" in repr(result)


@pytest.mark.parametrize("penalty", [1e10, 1e30])
@pytest.mark.parametrize("load", [0, 1])
@pytest.mark.parametrize("titles", [[""], ["Schur", "dense LU"]], ids=["planned", "Schur first"])
def test_boundary_values_set_by_a_penalty(only, penalty, load, titles):
    only(*titles)
    L, F = laplacian(20) * 19**2, np.ones((20, 20))
    L[0, 0] = L[-1, -1] = penalty
    F[0] += load * penalty
    terms = [[L, np.eye(20)], [np.eye(20), L]]
    X = np.linalg.solve(matrix(terms), F.ravel()).reshape(20, 20)
    assert error(ttgpu.solve(terms, F).x.full(), X) < 1e-6


@pytest.mark.parametrize("penalty", [1e16, 1e30])
def test_a_penalty_in_three_modes_is_not_taken_for_a_kernel(penalty):
    L = laplacian(18) * 17**2
    L[0, 0] = L[-1, -1] = penalty
    terms = [[L if i == j else np.eye(18) for j in range(3)] for i in range(3)]
    F = np.ones((18, 18, 18)) * L.diagonal()[:, None, None]
    A = functools.reduce(scipy.sparse.kronsum, [scipy.sparse.csr_array(L)] * 3)
    X = scipy.sparse.linalg.spsolve((A / A.diagonal()[:, None]).tocsc(), F.ravel() / A.diagonal())
    assert error(ttgpu.solve(terms, F).x.full().ravel(), X) < 1e-4


def test_a_singular_sylvester_equation_gets_the_least_norm_solution_and_says_so(rng):
    n = 12
    Q, eye = np.linalg.qr(normal(rng, (n, n)))[0], np.eye(n)
    A, B = Q * np.arange(1.0, n + 1) @ Q.T, -np.diag(np.r_[1, np.arange(2, n + 1) + 0.5])
    terms, F = [[A, eye], [eye, B]], normal(rng, (n, n))
    result = ttgpu.solve(terms, F)
    assert result.converged
    assert re.search("singular.*least norm.*damp", result.message)
    assert error(result.x.full(), least_squares(terms, F)) < 1e-10


def test_an_ill_posed_problem_names_damp_even_where_it_converges(rng):
    blur = graded(rng, 30, 1e4)
    result = ttgpu.solve([[blur, blur]], normal(rng, (30, 30)), rtol=1e-2)
    assert re.search("ill-conditioned.*damp", result.message)
    assert ttgpu.solve([[blur, blur]], normal(rng, (30, 30)), damp=0.1).message.endswith("1e-08.")


@pytest.mark.parametrize("condition", [25, 1000])
@pytest.mark.parametrize(
    ("d", "count", "n", "m"),
    [(4, 1, 20, 6), (4, 3, 40, 10), (5, 2, 6, 6), (6, 3, 8, 8), (10, 1, 8, 8), (10, 3, 30, 8)],
)
def test_a_planted_train_is_found_at_its_rank_though_each_mode_is_ill_conditioned(
    rng, d, count, n, m, condition
):
    mixes, x = [graded(rng, m, condition) for _ in range(d)], random_train([m] * d, 3, rng)
    terms = [
        [(a + 3 * np.eye(n, m) * (n == m)) @ mix for a, mix in zip(term, mixes)]
        for term in correlated_terms(d, count, n, m, rng)
    ]
    result = ttgpu.solve(terms, KroneckerSum(terms) @ x, seed=0)
    assert result.converged
    assert relative_error(result.x, x) < min(1e-5, 100 * result.error_estimate)
    assert max(result.x.ranks) == 3


def test_amen_keeps_its_progress_while_the_rank_grows():
    n, true = 200, []
    A, eye, b = laplacian(n) * (n + 1) ** 2, np.eye(n), np.ones(n) / n**0.5

    def watch(progress):
        X = progress.x.full()
        true.append(np.linalg.norm(A @ X + X @ A - np.outer(b, b)))

    F = ttgpu.TensorTrain.rank_one([b, b])
    result = ttgpu.solve([[A, eye], [eye, A]], F, method="amen", seed=0, callback=watch)
    assert (result.converged, result.method) == (True, "amen-square")
    assert max(true[k] / min(true[:k]) for k in range(1, len(true))) < 100


@pytest.mark.parametrize("method", ["auto", "amen"])
def test_full_rank_is_fine_where_it_fits(rng, method):
    L, eye, F = laplacian(150), np.eye(150), normal(rng, (150, 150))
    result = ttgpu.solve([[L, eye], [eye, L]], F, method=method, seed=0)
    assert error(result.x.full(), scipy.linalg.solve_sylvester(L, L, F)) < 1e-6


def test_a_hopeless_iteration_ends_early(only, rng):
    only("CG", "LSQR")
    terms = [[graded(rng, 45, 1e6) for _ in range(2)] for _ in range(3)]
    with pytest.warns(ConvergenceWarning, match="Stalled.*damp"):
        result = ttgpu.solve(terms, normal(rng, (45, 45)), seed=0)
    assert result.iterations < 3000
    assert result.relative_residual < 1


def test_the_estimate_counts_the_roundoff_of_blocks_that_cancel_in_a_train():
    """Powers up to 30⁵ in a difference of terms, under weights and two penalties."""
    question = dense.tall(np.random.default_rng([501688, 1]))[2]
    result = ttgpu.solve(question.terms, question.rhs[0], **question.options)
    assert 1e-7 < question.references[0].about(result.x).error < 10 * result.error_estimate


@pytest.mark.parametrize("seed", [55, 279, 307])
def test_the_estimate_covers_what_single_precision_takes_for_a_kernel(seed):
    outcome = sweep.outcome(sweep.case(seed))
    assert outcome.result.error_estimate > outcome.error / 10
