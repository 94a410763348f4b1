"""Fits to samples, judged on entries that they have not seen."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.interpolate import BSpline

import ttgpu
from bench.surrogates import SURROGATES
from tests.oracles import dense, design, error, matrix, normal, random_cores, random_terms
from ttgpu import ConvergenceWarning, Samples, Status, TensorTrain


def planted(rng, shape, rank=2, dtype=float):
    return [(core / 2 + 0.7).astype(dtype) for core in random_cores(rng, shape, rank, dtype)]


def sampled(rng, F, count):
    at = rng.integers(F.shape, size=(count, F.ndim))
    return F[tuple(at.T)], at, F.shape


def test_completion_finds_the_entries_and_the_ranks(backend, rng, dtype):
    F = dense(planted(rng, (7, 6, 8, 5), dtype=dtype)).astype(dtype)
    values, at, shape = sampled(rng, F, 900)
    result = ttgpu.solve([[None] * 4], Samples(backend.put(values), at, shape), seed=0)
    assert result.converged and result.x.ranks == (1, 2, 2, 2, 1)
    assert backend.full(result.x).dtype == dtype
    assert error(backend.full(result.x), F) < (1e-3 if np.finfo(dtype).bits == 32 else 1e-7)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("form", ["entries", "points"])
def test_several_terms(backend, rng, kind, form):
    rows = (9, 8, 7, 9) if form == "entries" else (500,) * 4
    terms, X = random_terms(rng, rows, (5,) * 4, 2, kind), dense(planted(rng, (5,) * 4, 2, kind))
    terms = [
        [a / 4 + 0.3 * (i == 0) * np.sign(a.real) + (i == 0) * np.eye(len(a), 1) for a in term]
        for i, term in enumerate(terms)
    ]
    if form == "entries":
        values, *where = sampled(rng, (matrix(terms) @ X.ravel()).reshape(rows), 600)
    else:
        values, where = design(terms) @ X.ravel(), []
    x0 = TensorTrain.from_dense(X + 0.2 * normal(rng, X.shape), max_rank=2)
    samples = Samples(backend.put(values), *where)
    result = ttgpu.solve(backend.terms(terms), samples, x0=x0, rtol=1e-5, seed=0)
    assert result.method == "als" and error(backend.full(result.x), X) < 1e-4


def test_a_train_matrix_and_a_sparse_factor(rng):
    X, smooth = (
        dense(planted(rng, (6, 6, 6, 6))),
        scipy.sparse.csr_array(np.eye(9, 6) + np.eye(9, 6, -3)),
    )
    operator = ttgpu.KroneckerSum([[smooth, None, None, np.eye(6)]])
    cores = [a[None, :, :, None] for a in (smooth.toarray(), *[np.eye(6)] * 3)]
    samples = Samples(*sampled(rng, np.einsum("ia,abcd->ibcd", smooth.toarray(), X), 900))
    for posed in (operator, ttgpu.TensorTrainMatrix(cores)):
        assert error(ttgpu.solve(posed, samples, seed=0).x.full(), X) < 1e-6


def test_a_surrogate_model_knows_its_error():
    model = SURROGATES["OTL circuit"]
    (points, values), (unseen, truth) = model.sampled(0), model.sampled(1)
    result = ttgpu.solve(model.terms(points), Samples(values), seed=0)
    miss = error(ttgpu.evaluate(model.terms(unseen), result.x), truth)
    assert result.converged and miss < 1e-4 and miss / 2 < result.error_estimate < 2 * miss
    residual = np.linalg.norm(ttgpu.evaluate(model.terms(points), result.x) - values)
    assert result.residual_norm == pytest.approx(residual, rel=1e-6)


@pytest.mark.parametrize(("size", "unit"), [(1e100, 1e-30), (1e-100, 1e30)])
def test_units_do_not_matter(size, unit):
    model = SURROGATES["OTL circuit"]
    points, values = model.sampled(0)
    terms = [[a * unit * 10.0 ** np.arange(6) for a in model.terms(points)[0]]]
    result = ttgpu.solve(terms, Samples(size * values), weights=np.full(2000, size), seed=0)
    assert (
        result.error_estimate < 1e-4
        and error(ttgpu.evaluate(terms, result.x) / size, values) < 1e-4
    )


def test_cores_of_mean_zero_get_a_spectral_start(rng):
    x = TensorTrain(random_cores(rng, (12,) * 5, 2))
    at = rng.integers(12, size=(5000, 5))
    result = ttgpu.solve([[None] * 5], Samples(x[tuple(at.T)], at, x.shape), seed=0)
    assert (result.x - x).norm() < 1e-6 * x.norm()


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("form", ["entries", "points"])
def test_enough_samples_give_the_exact_minimiser(backend, rng, kind, form):
    shape, rows = (3, 2, 3), (8, 7, 9) if form == "entries" else (120,) * 3
    terms, at = random_terms(rng, rows, shape, 2, kind), rng.integers(rows, size=(120, 3))
    A = matrix(terms)[np.ravel_multi_index(at.T, rows)] if form == "entries" else design(terms)
    values, weights = A @ normal(rng, 18, kind) + 0.1 * normal(rng, 120), rng.random(120)
    weights[:9], penalty = 0, [[None, np.array([[1.0, -1]]), None]]
    P = matrix([[np.eye(3), penalty[0][1], np.eye(3)]])
    stacked = np.vstack([np.sqrt(weights)[:, None] * A, P, 0.5 * np.eye(18)])
    rhs = np.pad(np.sqrt(weights) * values, (0, 27))
    samples = Samples(backend.put(values), *([at, rows] if form == "entries" else []))
    options = {"weights": weights, "penalties": [penalty], "damp": 0.5, "seed": 0}
    result = ttgpu.solve(backend.terms(terms), samples, x0=np.ones(shape), **options)
    exact = np.linalg.lstsq(stacked, rhs)[0]
    assert error(backend.full(result.x).ravel(), exact) < 1e-7
    assert result.residual_norm == pytest.approx(np.linalg.norm(stacked @ exact - rhs))
    assert 1e-3 < result.error_estimate < 0.3


def test_repeated_indices_are_averaged(rng):
    at, values = np.tile(np.argwhere(np.ones((3, 4))), (2, 1)), normal(rng, 24)
    seen = []
    samples = Samples(values, at, (3, 4))
    x = ttgpu.solve([[None, None]], samples, callback=lambda p: seen.append(p.x.shape)).x
    assert error(x.full(), values.reshape(2, 3, 4).mean(axis=0)) < 1e-8 and seen[0] == (3, 4)


def test_enough_samples_give_the_least_norm_where_the_model_has_a_kernel(rng):
    terms = [[np.hstack([b, b[:, :1]]) for b in normal(rng, (3, 400, 3))]]
    values = normal(rng, 400)
    result = ttgpu.solve(terms, Samples(values), seed=0)
    assert error(result.x.full().ravel(), np.linalg.lstsq(design(terms), values)[0]) < 1e-8
    assert "X is the one of least norm" in result.message


def test_only_the_coefficients_that_are_used_need_samples(rng):
    V, W = (np.vander(points, 7, increasing=True) for points in rng.uniform(-1, 1, (2, 40)))
    terms = [[V * (np.arange(7) == i), W * (np.arange(7) < 7 - i)] for i in range(7)]
    values = normal(rng, 40)
    best = np.linalg.lstsq(design(terms), values)[0]
    assert error(ttgpu.solve(terms, Samples(values), seed=0).x.full().ravel(), best) < 1e-7


@pytest.mark.parametrize("count", [10, 143, 144])
@pytest.mark.parametrize("regularised", ["penalties", "damp"])
def test_few_samples_give_the_minimiser_where_it_is_unique(device, rng, count, regularised):
    points, D = rng.random((2, count)), 0.1 * np.diff(np.eye(12), 2, axis=0)
    terms = [[BSpline.design_matrix(9 * x, np.arange(-3.0, 13), 3).toarray() for x in points]]
    values, A = np.sin(6 * points[0]) * points[1] + 0.2 * normal(rng, count), design(terms)
    options, added = {"damp": 0.1}, 0.01 * np.eye(144)
    if regularised == "penalties":
        options = {"penalties": [[[D, None]], [[None, D]]]}
        added = matrix([[D.T @ D, np.eye(12)], [np.eye(12), D.T @ D]])
    result = ttgpu.solve(terms, Samples(values), seed=0, device=device, **options)
    assert (
        error(np.asarray(result.x).ravel(), np.linalg.solve(A.T @ A + added, A.T @ values)) < 1e-7
    )


def test_far_more_coefficients_than_samples_in_a_dense_basis(device, rng):
    terms, values = [list(normal(rng, (4, 30, 7)))], normal(rng, 30)
    A, result = design(terms), ttgpu.solve(terms, Samples(values), damp=3, seed=0, device=device)
    best = A.T @ np.linalg.solve(A @ A.T + 9 * np.eye(30), values)
    assert error(np.asarray(result.x).ravel(), best) < 1e-5


def test_a_damped_completion_is_swept_unless_the_exact_minimiser_is_asked_for(rng):
    X = dense(planted(rng, (8, 8, 8), 1))
    values, at, shape = sampled(rng, X, 300)
    swept = ttgpu.solve([[None] * 3], Samples(values, at, shape), damp=1e-3, seed=0)
    assert "fit of low rank" in swept.message and error(swept.x.full(), X) < 0.01

    counts = np.zeros(shape)
    np.add.at(counts, tuple(at.T), 1)
    exact = ttgpu.solve([[None] * 3], Samples(values, at, shape), damp=0.5, method="direct")
    assert error(exact.x.full(), X * counts / (counts + 0.25)) < 1e-8
    with pytest.raises(ValueError, match="do not determine"):
        ttgpu.solve([[None] * 3], Samples(values, at, shape), method="direct")


def test_penalties_that_leave_x_open_leave_few_samples_to_the_sweeps(rng):
    terms, D = [list(normal(rng, (3, 20, 5)))], np.diff(np.eye(5), axis=0)
    samples, penalties = Samples(normal(rng, 20)), [[[D, None, None]]] * 2
    result = ttgpu.solve(terms, samples, penalties=penalties, callback=lambda p: p.method == "als")
    assert result.method == "als" and "fit of low rank" in result.message


@pytest.mark.parametrize("max_rank", [None, 1, 2])
@pytest.mark.parametrize("stiffness", [1e4, 1e8, 1e12, 1e20])
def test_a_stiff_penalty_in_single_precision_gives_a_finite_result(max_rank, stiffness):
    rng = np.random.default_rng(2)
    terms = [[(46 * rng.standard_normal(s)).astype("f4") for s in [(2, 3), (1, 2), (1, 2), (1, 3)]]]
    at = rng.integers((2, 1, 1, 1), size=(18, 4))
    samples = Samples((1 + at[:, 0]).astype("f4"), at, (2, 1, 1, 1))
    penalty = [[None, np.float32([[stiffness, -stiffness]]), None, None]]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = ttgpu.solve(terms, samples, penalties=[penalty], max_rank=max_rank, seed=0)
    assert np.isfinite(result.x.full()).all() and np.isfinite(result.residual_norm)


@pytest.mark.parametrize("form", ["entries", "points"])
def test_sweeps_honour_weights_penalties_and_damp(backend, rng, form):
    """Without noise to speak of, the sweeps' own ridge is small beside these."""
    shape, differences = (6, 5, 7), 0.3 * np.diff(np.eye(5), axis=0)
    X = dense(planted(rng, shape, 1))
    values, at, _ = sampled(rng, X, 200)
    rows = [[np.eye(n)[index] for n, index in zip(shape, at.T)]]
    terms, where = ([[None] * 3], [at, shape]) if form == "entries" else (backend.terms(rows), [])
    weights = np.where(np.arange(200) < 20, 0, 1 + rng.random(200))
    values[:20] = 1e3
    options = {"weights": weights, "penalties": [[[None, differences, None]]], "damp": 0.1}
    result = ttgpu.solve(terms, Samples(backend.put(values), *where), seed=0, **options)

    def objective(x):
        misfit = weights @ (x[tuple(at.T)] - values) ** 2
        return misfit + 0.09 * np.sum(np.diff(x, axis=1) ** 2) + 0.01 * np.sum(x**2)

    found = objective(backend.full(result.x))
    assert result.residual_norm**2 == pytest.approx(found) and found < 0.99 * objective(X)


def test_the_limits_and_the_callback(rng):
    samples, terms = Samples(*sampled(rng, dense(planted(rng, (8,) * 4, 3)), 2000)), [[None] * 4]
    assert max(ttgpu.solve(terms, samples, max_rank=2, seed=0).x.ranks) == 2
    for count in (0, 1, 9):
        with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
            assert ttgpu.solve(terms, samples, maxiter=count, seed=0).iterations == count
    stopped = ttgpu.solve(terms, samples, callback=lambda p: max(p.x.ranks) > 2, progress=True)
    assert stopped.status is Status.STOPPED

    def interrupt(progress):
        if progress.iteration == 12:
            raise KeyboardInterrupt

    with pytest.raises(ttgpu.Interrupted) as stop:
        ttgpu.solve(terms, samples, callback=interrupt, seed=0)
    assert stop.value.result.error_estimate < 0.2


def test_one_seed_gives_one_result_which_can_be_saved(rng, tmp_path):
    samples = pickle.loads(pickle.dumps(Samples(*sampled(rng, dense(planted(rng, (6,) * 4)), 700))))
    first, second = (ttgpu.solve([[None] * 4], samples, seed=3) for _ in range(2))
    ttgpu.save(tmp_path / "fit.npz", first)
    loaded = ttgpu.load(tmp_path / "fit.npz")
    assert np.array_equal(loaded.x.full(), second.x.full()) and repr(loaded) == repr(second)
    assert "700 samples" in str(ttgpu.explain([[None] * 4], samples))


def test_a_masked_array_of_gaps_under_max_rank(rng):
    F = dense(planted(rng, (12,) * 3))
    masked = np.ma.masked_invalid(np.where(rng.random(F.shape) < 0.3, F, np.nan))
    assert error(ttgpu.solve([[None] * 3], masked, max_rank=3, seed=0).x.full(), F) < 1e-6


def test_nothing_of_the_size_of_the_tensor_is_made(rng):
    x = TensorTrain([1 + 0.1 * normal(rng, (1, 4, 1)) for _ in range(40)])
    at = rng.integers(4, size=(3000, 40))
    samples = Samples(x[tuple(at.T)], at, x.shape)
    tracemalloc.start()
    result = ttgpu.solve([[None] * 40], samples, rtol=1e-4, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.x - x).norm() < 1e-3 * x.norm() and peak < 4e7


@pytest.mark.parametrize("value", [0, 5])
def test_a_constant(rng, value):
    samples = Samples(*sampled(rng, np.full((6, 6, 6, 6), value), 300))
    assert np.allclose(ttgpu.solve([[None] * 4], samples, seed=0).x.full(), value, atol=1e-6)


def test_noise_is_no_better_than_its_mean(rng):
    samples = Samples(*sampled(rng, 3 + normal(rng, (9,) * 5), 2000))
    with pytest.warns(ConvergenceWarning, match="no better than their mean"):
        result = ttgpu.solve([[None] * 5], samples, seed=0)
    assert not result.converged and 0.25 < result.error_estimate < 0.4


@pytest.mark.parametrize("count", [1, 2, 30])
def test_too_few_samples(rng, count):
    samples = Samples(*sampled(rng, dense(planted(rng, (9,) * 5)), count))
    with pytest.warns(ConvergenceWarning, match="Too few samples"):
        assert np.isfinite(ttgpu.solve([[None] * 5], samples, seed=0).x.norm())


def test_a_slice_without_samples(rng):
    values, at, shape = sampled(rng, dense(planted(rng, (6,) * 4)), 900)
    kept = at[:, 2] != 4
    with pytest.warns(ConvergenceWarning, match="Slice 4 of mode 2 has no sample"):
        x = ttgpu.solve([[None] * 4], Samples(values[kept], at[kept], shape), seed=0).x
    assert not x.full()[:, :, 4].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan, 3],), "Sample 1 is nan"),
        (([[[1, 2]]],), "must be a vector"),
        (([],), "must be a vector"),
        (([1, 2], [[0, 0], [1, 3]], (2, 3)), "Sample 1 has the index 3 in mode 1"),
        (([1, 2], [[-1, 0], [1, 1]], (2, 3)), "Sample 0 has the index -1 in mode 0"),
        (([1, 2], [[0, 0], [0.5, 1]], (2, 3)), "Sample 1 has the index 0.5"),
        (([1, 2], [[0, 0], [np.nan, 1]], (2, 3)), "Sample 1 has the index nan"),
        (([1, 2, 3], [[0, 0], [1, 1]], (2, 3)), "sample 2 has no index"),
        (([1, 2], [[0], [1]], (2, 3)), "a column for each of the 2 modes"),
        (([1, 2], [[0, 0], [1, 1]]), "both indices and shape"),
        (([1, 2], [[0, 0], [1, 1]], (2, 0)), "shape must hold"),
    ],
)
def test_bad_samples_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Samples(*arguments)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ([[np.ones((2, 2)), np.ones((3, 2))]], {}, "sample 2 has no row"),
        ([[np.ones((3, 2)), np.full((3, 2), np.nan)]], {}, r"terms\[0\]\[1\] holds NaN"),
        ([[np.ones((3, 2))] * 2], {"weights": [1, -1, 1]}, "Sample 1 has the weight -1"),
        ([[np.ones((3, 2))] * 2], {"weights": [1, 1]}, "there are 3 samples"),
        ([[np.ones((3, 2))] * 2], {"method": "lsqr"}, "takes method='auto'"),
        ([[np.ones((3, 2))] * 2], {"sketch": "srht"}, "cannot be sketched"),
    ],
)
def test_bad_arguments(terms, options, message):
    with pytest.raises(ValueError, match=message):
        ttgpu.solve(terms, Samples([1, 2, 3]), **options)


@pytest.mark.parametrize("kind", [float, complex])
def test_evaluation_at_points(backend, rng, kind):
    terms, cores = random_terms(rng, (30,) * 3, (2, 3, 4), 2, kind), random_cores(rng, (2, 3, 4), 2)
    given, x = backend.terms(terms), backend.train(cores)
    first, second = (ttgpu.TensorTrainMatrix(a[None, :, :, None] for a in term) for term in given)
    for operator in (given, first + second):
        values = TensorTrain.rank_one([ttgpu.evaluate(operator, x)])
        assert error(backend.full(values), design(terms) @ dense(cores).ravel()) < 1e-13


def test_evaluation_needs_little_memory(rng):
    B = scipy.sparse.random_array((200_000, 20), density=0.1, rng=rng, format="csr")
    cores = random_cores(rng, (20,) * 3, 12)
    tracemalloc.start()
    values = ttgpu.evaluate([[B] * 3], TensorTrain(cores))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    last = design([[B[-50:].toarray()] * 3]) @ dense(cores).ravel()
    assert error(values[-50:], last) < 1e-12 and peak < 3e7
