"""Solves in single precision that are refined in double."""

import numpy as np
import pytest

import ttgpu
from bench.gauntlet.race import apply
from bench.precision import in_double, mixed_wherever_it_applies
from bench.problems import conditioned, near_identity
from tests.oracles import error, least_squares, normal, random_terms
from ttgpu._methods import mixed

WRAPPED = {  # with the rows of each mode, for 7 x 6 unknowns
    "dense LU": (7, 6),
    "with the diagonal": (7, 6),
    "with a separable inverse": (7, 6),
    "Cholesky of L^H L": (15, 13),
    "CG on the normal": (15, 13),
}


@pytest.fixture
def passes(monkeypatch):
    """Forces mixed precision, and lists the type in which each pass works."""
    seen, steps = [], mixed._Pass.steps

    def noted(self, *arguments):
        seen.append(self.single.place.precision)
        return steps(self, *arguments)

    monkeypatch.setattr(mixed._Pass, "steps", noted)
    with mixed_wherever_it_applies():
        yield seen


def problem(rng, rows, dtype=float):
    terms = random_terms(rng, rows, (7, 6), 3, dtype)
    if rows == (7, 6):
        terms[0] = [factor + 9 * np.eye(len(factor)) for factor in terms[0]]
    return terms, normal(rng, rows, dtype)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("title", WRAPPED)
def test_each_method_reaches_double_precision(backend, rng, only, passes, title, dtype):
    only(title)
    terms, F = problem(rng, WRAPPED[title], dtype)
    result = ttgpu.solve(backend.terms(terms), backend.put(F), rtol=1e-12, seed=0)
    x = backend.full(result.x)
    assert result.converged and x.dtype == dtype
    assert (miss := error(x, least_squares(terms, F))) < 1e-10
    assert miss < 10 * result.error_estimate + 1e-14
    assert len(passes) >= 2 and set(passes) == {"float32" if dtype is float else "complex64"}


@pytest.mark.parametrize(("of_terms", "of_f"), [(1e50, 1), (1e-50, 1), (1, 1e100), (1e-50, 1e-100)])
@pytest.mark.parametrize("title", ["with the diagonal", "Cholesky of L^H L"])
def test_no_scale_overflows_or_is_flushed(rng, only, passes, title, of_terms, of_f):
    only(title)
    terms, F = problem(rng, WRAPPED[title])
    result = ttgpu.solve(of_terms * np.array(terms, object), of_f * F, rtol=1e-12)
    assert result.converged and passes
    assert error(result.x.full() * of_terms**2 / of_f, least_squares(terms, F)) < 1e-10


def test_weights_a_penalty_and_damping(rng, only, passes):
    only("CG on the normal")
    (terms, F), W, P = problem(rng, (15, 13)), rng.random((15, 13)), normal(rng, (5, 7))
    result = ttgpu.solve(terms, F, weights=W, penalties=[[[P, None]]], damp=0.5, rtol=1e-12)
    A, roots = sum(np.kron(*term) for term in terms), np.sqrt(W).reshape(-1, 1)
    stacked = np.vstack([roots * A, np.kron(P, np.eye(6)), 0.5 * np.eye(42)])
    expected = np.linalg.lstsq(stacked, np.pad(roots[:, 0] * F.ravel(), (0, 72)))[0]
    assert passes and error(result.x.full().ravel(), expected) < 1e-10


@pytest.mark.parametrize("condition", [1, 1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("rows", [8, 12])
@pytest.mark.filterwarnings("ignore::ttgpu.ConvergenceWarning")
def test_the_ill_conditioned_are_as_accurate_as_in_double(passes, rows, condition):
    terms, X = conditioned(rows, 8, 3, condition)
    result = ttgpu.solve(terms, apply(terms, X), seed=0)
    with in_double():
        plain = ttgpu.solve(terms, apply(terms, X), seed=0)
    assert result.converged >= plain.converged
    assert error(result.x.full(), X) < 30 * error(plain.x.full(), X) + 1e-7


def test_a_pass_that_does_not_contract_gives_way_to_double(rng, only, passes):
    only("dense LU")
    left, right = np.linalg.qr(normal(rng, (2, 30, 30)))[0]
    A, x = left * np.geomspace(1, 1e-10, 30) @ right, normal(rng, (30,))
    result = ttgpu.solve([[A]], A @ x, rtol=1e-13)
    assert 0 < len(passes) < 4 and error(result.x.full(), x) < 1e-4


def test_a_kernel_is_left_alone(rng, passes):
    terms, F = problem(rng, (15, 13))
    for term in terms:
        term[0][:, 0] = term[0][:, 1]
    assert error(ttgpu.solve(terms, F).x.full(), least_squares(terms, F)) < 1e-6


def test_a_named_method_and_single_precision_are_left_alone(rng, passes):
    terms, F = problem(rng, (15, 13))
    assert ttgpu.solve(terms, F, method="lsqr").converged
    assert ttgpu.solve([[a.astype("f") for a in term] for term in terms], F.astype("f")).converged
    assert not passes


@pytest.mark.parametrize(("n", "is_mixed"), [(8, False), (400, True)])
def test_the_plan_chooses_it_by_cost_and_says_so(n, is_mixed):
    terms, F = near_identity(4, n, 2)
    assert ("in mixed precision" in str(ttgpu.explain(terms, F))) == is_mixed
