"""Least squares within bounds, against SciPy's solver on the assembled problem."""

import numpy as np
import pytest
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

import ttgpu
from bench.gauntlet.fits import blur
from tests.inverses.test_structure import KINDS, matrix_of, posed
from tests.oracles import error, normal, random_terms
from ttgpu import ConvergenceWarning, Penalty, Samples, Status
from ttgpu._methods.bounded.free_part import FreePart


def best(terms, F, shape, bounds, weights=1.0, penalties=(), damp=0.0):
    roots = np.sqrt(np.broadcast_to(weights, F.shape)).ravel()
    rows = [roots[:, None] * matrix_of(terms, shape), *(matrix_of(p, shape) for p in penalties)]
    whole = np.vstack([*rows, damp * np.eye(np.prod(shape))])
    rhs = np.pad(roots * F.ravel(), (0, len(whole) - F.size))
    box = [np.broadcast_to(b, shape).ravel() for b in bounds]
    found = scipy.optimize.lsq_linear(whole, rhs, box, "bvls", tol=1e-14, max_iter=10**4)
    return found.x.reshape(shape), np.linalg.norm(whole @ found.x - rhs)


@pytest.mark.parametrize("kind", KINDS)
def test_each_structure(backend, rng, kind):
    terms, shape, rows, options = posed(kind, rng, float)
    F, bounds = normal(rng, rows), (-0.02, 0.1 * rng.random(shape[-1]))
    result = ttgpu.solve(terms, backend.put(F), bounds=bounds, **options)
    (X, residual), x = best(terms, F, shape, bounds, **options), backend.full(result.x)
    assert result.converged and error(x, X) < 1e-6 and result.error_estimate < 1e-5
    assert np.all((x >= bounds[0]) & (x <= bounds[1]))
    assert result.residual_norm == pytest.approx(residual) and result.normal_residual_norm < 1e-6


@pytest.mark.parametrize("way", ["_by_stack", "_by_blocks", None])
def test_each_way_to_solve_for_the_free_entries(backend, rng, monkeypatch, way):
    monkeypatch.setattr("ttgpu._methods.bounded.free_part._SMALL", 0)
    monkeypatch.setattr(
        FreePart,
        "_direct_ways",
        lambda self, _: [(0.0, getattr(self, way))] if way else [],
    )
    terms, F = random_terms(rng, (9, 8), (6, 5)), normal(rng, (9, 8))
    x = backend.full(ttgpu.solve(terms, backend.put(F), bounds=(0, None), damp=0.1).x)
    assert error(x, best(terms, F, (6, 5), (0, np.inf), damp=0.1)[0]) < 1e-6


@pytest.mark.parametrize("damp", [0, 1e-6, 1e-2])
def test_an_ill_posed_problem_reaches_the_least_objective(rng, damp):
    A = np.exp(-np.geomspace(1e-2, 10, 20)[:, None] / np.geomspace(1e-2, 10, 16))
    F = A @ (rng.random((16, 16)) < 0.03) @ A.T + 1e-2 * normal(rng, (20, 20))
    result = ttgpu.solve([[A, A]], F, bounds=(0, None), damp=damp)
    assert result.residual_norm == pytest.approx(
        best([[A, A]], F, (16, 16), (0, np.inf), damp=damp)[1], rel=1e-8
    )


@pytest.mark.parametrize("scale", [0, 1e-100, 1, 1e100])
def test_bounds_that_exclude_zero_at_any_scale(rng, scale):
    terms, F, size = random_terms(rng, (6, 5), (3, 3)), normal(rng, (6, 5)), scale or 1
    x = ttgpu.solve(terms, scale * F, bounds=(0.1 * size, None)).x.full()
    assert error(x / size, best(terms, F * bool(scale), (3, 3), (0.1, np.inf))[0]) < 1e-7


def test_single_precision_stays_within_bounds_that_it_cannot_hold(rng):
    A, F = blur(20, 1).astype("f"), normal(rng, (20, 20), "f")
    x = ttgpu.solve([[A, A]], F, bounds=(-0.1, 0.1), damp=0.1).x.full()
    assert x.dtype == "f" and abs(x.astype(float)).max() <= 0.1
    assert error(x, best([[A, A]], F, (20, 20), (-0.1, 0.1), damp=0.1)[0]) < 1e-2


def test_samples_targets_and_factors_known_by_products(rng):
    F, T = normal(rng, (2, 5, 4))
    samples, prior = Samples(F.ravel(), np.argwhere(F), F.shape), Penalty([[None, None]], T)
    for rhs in (F, samples):
        x = ttgpu.solve([[None, None]], rhs, penalties=[prior], bounds=(None, 0)).x.full()
        assert error(x, np.minimum(F + T, 0) / 2) < 1e-7
    flip = LinearOperator((3000, 3000), lambda v: v[::-1], lambda v: v[::-1], dtype=float)
    y = normal(rng, (3000,))
    assert error(ttgpu.solve([[flip]], y, bounds=(0, None)).x.full(), np.maximum(y[::-1], 0)) < 1e-7


@pytest.mark.parametrize(("dtype", "heavy"), [("d", 1e3), ("d", 1e6), ("d", 1e9), ("f", 1e4)])
@pytest.mark.parametrize("size", [5, 70])
def test_the_weight_of_a_row_that_holds_a_sum_changes_nothing(backend, rng, dtype, heavy, size):
    E = rng.random((100, size)).astype(dtype)
    Y = (E @ rng.dirichlet(np.full(size, 0.4), 3).T + 0.02 * normal(rng, (100, 3))).astype(dtype)

    def stacked(weight):
        return [np.vstack([own, np.full(own.shape[1], weight, dtype)]) for own in (E, Y)]

    A, F = stacked(heavy)
    result = ttgpu.solve([[A, None]], backend.put(F), bounds=(0, None))
    A, F = (own.astype(float) for own in stacked(1e3))
    expected = np.transpose([scipy.optimize.nnls(A, f)[0] for f in F.T])
    assert result.converged and error(backend.full(result.x), expected) < 1e-4


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("size", [8, 80])
def test_each_slice_is_solved_to_its_own_accuracy(device, rng, size, is_weighted):
    E = 3 + rng.random((100, size))
    Y = E @ rng.dirichlet(np.full(size, 0.3), 20).T + 0.005 * normal(rng, (100, 20))
    Y, W = Y * np.geomspace(1e-6, 1e6, 20), 1 + is_weighted * rng.random(Y.shape)
    X = np.asarray(ttgpu.solve([[E, None]], Y, weights=W, bounds=(0, None), device=device).x)
    for x, y, roots in zip(X.T, Y.T, np.sqrt(W.T)):
        assert error(x, scipy.optimize.nnls(roots[:, None] * E, roots * y)[0]) < 1e-5


def test_many_ill_posed_spectra_take_a_few_steps(rng):
    echoes = 10.0 * np.arange(1, 33)[:, None]
    A = np.exp(-echoes / np.geomspace(10, 2000, 40))
    Y = np.exp(-echoes / rng.uniform(20, 100, 200)) + 0.003 * normal(rng, (32, 200))
    result = ttgpu.solve([[A, None]], Y, bounds=(0, None))
    least = np.linalg.norm([scipy.optimize.nnls(A, y)[1] for y in Y.T])
    assert result.iterations < 10 and result.residual_norm == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("size", [12, 100])
def test_an_offset_in_data_and_bounds_costs_no_digits(rng, size):
    A, y = blur(size, 1), normal(rng, (size,))
    A /= A.sum(axis=1, keepdims=True)
    x = ttgpu.solve([[A]], y + 1e7, bounds=(1e7 - 1, 1e7 + 1)).x.full()
    assert error(x - 1e7, best([[A]], y, (size,), (-1, 1))[0]) < 1e-4


def test_limits_starts_and_callbacks(rng):
    terms, F = random_terms(rng, (9, 8), (6, 5)), normal(rng, (9, 8))
    done = ttgpu.solve(terms, F, bounds=(0, None))
    assert ttgpu.solve(terms, F, bounds=(0, None), x0=done.x).iterations <= 1
    with pytest.warns(ConvergenceWarning, match="Ran out"):
        assert ttgpu.solve(terms, F, bounds=(0, None), maxiter=1).status is Status.MAXITER
    stopped = ttgpu.solve(
        terms, F, bounds=(0, None), callback=lambda step: step.x.full().min() == 0
    )
    assert (stopped.status, stopped.iterations) == (Status.STOPPED, 1)
    assert "active set" in str(ttgpu.explain(terms, F, bounds=(0, None)))
    assert ttgpu.solve(terms, F, bounds=(None, None)).method == "direct"


@pytest.mark.parametrize(
    ("F", "options", "message"),
    [
        (1, {"bounds": 0}, "bounds must be a pair"),
        (1, {"bounds": ([0, 0, 2], 1)}, r"bounds are crossed.*X\[0, 2\]"),
        (1, {"bounds": (np.zeros(2), None)}, r"bounds\[0\] has shape"),
        (1, {"bounds": (0, np.nan)}, r"bounds\[1\] must be real"),
        (1j, {"bounds": (0, None)}, "bounds need a real X"),
        (1, {"bounds": (0, None), "method": "lsqr"}, "bounds have a method of their own"),
    ],
)
def test_bad_input(F, options, message):
    with pytest.raises(ValueError, match=message):
        ttgpu.solve([[None, None]], np.full((2, 3), F), **options)
