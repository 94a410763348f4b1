"""A cap on the rank as a part of a least squares problem, beside dense algebra on small twins."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import ttgpu
from bench.gauntlet import trains
from bench.problems import planted, random_train, relative_error
from tests.oracles import dense, eps, error, matrix, normal, random_cores, random_terms
from ttgpu import KroneckerSum, Penalty, Status, TensorTrain, TensorTrainMatrix

ROWS, SHAPE = (7, 6, 8, 6), (5, 4, 5, 6)


def gain_of_one_core(A, b, cores):
    """The most by which any one core can lower ‖b − A x‖², as a share of it."""
    cores = [core.astype(A.dtype) for core in cores]
    now, least = np.linalg.norm(b - A @ dense(cores).ravel()) ** 2, np.inf
    for k, core in enumerate(cores):
        units = np.eye(core.size).reshape(-1, *core.shape)
        images = A @ np.stack([dense([*cores[:k], u, *cores[k + 1 :]]).ravel() for u in units], 1)
        least = min(least, np.linalg.norm(b - images @ np.linalg.lstsq(images, b)[0]) ** 2)
    return 1 - least / now


def assert_best_of_rank(result, A, b, rank, get=np.asarray, digits=1e-7):
    cores = [get(core) for core in result.x.cores]
    x, best = dense(cores).ravel(), np.linalg.lstsq(A, b)[0]
    assert result.converged and f"best X of max_rank={rank}" in result.message
    assert max(result.x.ranks) == rank == result.history[-1].rank
    assert gain_of_one_core(A, b, cores) < 1e-4
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ x), rel=digits)
    assert result.history[-1].relative_residual == pytest.approx(result.relative_residual)
    gradient = np.linalg.norm(A.conj().T @ (b - A @ x))
    assert result.normal_residual_norm == pytest.approx(gradient, rel=100 * digits)
    assert 0.2 < result.error_estimate / error(x, best) < 5


def noisy(rng, A, rows, shape, dtype=float):
    signal = A @ dense(random_cores(rng, shape, 2, dtype)).ravel()
    return (signal + 0.3 * signal.std() * normal(rng, len(A), dtype)).reshape(rows).astype(dtype)


@pytest.mark.parametrize("is_dense", [False, True])
def test_it_ends_at_a_minimum_within_the_rank(backend, dtype, rng, is_dense):
    terms = random_terms(rng, ROWS, SHAPE, 3, dtype)
    A = matrix(terms).astype(np.result_type(dtype, float))
    F = noisy(rng, A, ROWS, SHAPE, dtype)
    given = backend.put(F) if is_dense else backend.train(TensorTrain.from_dense(F).cores)
    result = ttgpu.solve(backend.terms(terms), given, max_rank=2, seed=0)
    assert result.method.endswith("amen") and backend.full(result.x).dtype == dtype
    assert_best_of_rank(result, A, F.ravel(), 2, backend.get, 1e3 * eps(dtype) ** 0.9)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("form", ["terms", "train"])
@pytest.mark.parametrize("is_dense", [False, True])
def test_with_weights_damping_and_penalties(backend, rng, kind, form, is_dense):
    terms, D = random_terms(rng, ROWS, SHAPE, 2, kind), 3 * np.diff(np.eye(4), axis=0)
    L, P = matrix(terms), matrix([[np.eye(5), D, np.eye(5), np.eye(6)]])
    F, T = noisy(rng, L, ROWS, SHAPE, kind), random_cores(rng, (5, 3, 5, 6), 1, kind)
    W = [0.5 + rng.random((1, n, 1)) for n in ROWS]
    roots = np.sqrt(dense(W)).ravel()
    A = np.vstack([roots[:, None] * L, P, 2 * np.eye(600)])
    b = np.concatenate([roots * F.ravel(), dense(T).ravel(), np.zeros(600)])
    first, second = (
        TensorTrainMatrix(a[None, :, :, None] for a in term) for term in backend.terms(terms)
    )
    result = ttgpu.solve(
        backend.terms(terms) if form == "terms" else first + second,
        backend.put(F) if is_dense else backend.train(TensorTrain.from_dense(F).cores),
        weights=backend.train(W),
        penalties=[Penalty([[None, backend.put(D), None, None]], backend.train(T))],
        damp=2,
        max_rank=3,
        seed=0,
    )
    assert_best_of_rank(result, A, b, 3, backend.get)
    parts = np.split(b - A @ backend.full(result.x).ravel(), [len(L), len(L) + len(P)])
    assert [result.misfit_norm, *result.penalty_norms] == pytest.approx(
        [np.linalg.norm(part) for part in parts[:2]]
    )


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("damp", [0, 3e4])
def test_the_gradient_of_many_terms_at_a_high_rank(monkeypatch, device, rng, kind, damp):
    monkeypatch.setattr("ttgpu._problem.residual.LARGEST_DENSE", 0)
    terms, F = random_terms(rng, [40] * 7, [4] * 7, 6, kind), random_cores(rng, [40] * 7, 5, kind)
    result = ttgpu.solve(terms, TensorTrain(F), max_rank=18, damp=damp, device=device, seed=0)
    x = result.x.to("cpu").cores

    def image(factors, cores):
        return dense([np.einsum("nm,anb->amb", a.conj(), c) for a, c in zip(factors, cores)])

    grams = ([b.conj().T @ a for a, b in zip(s, t)] for s in terms for t in terms)
    load = sum(image(term, F) for term in terms)
    gradient = np.linalg.norm(load - sum(image(gram, x) for gram in grams) - damp**2 * dense(x))
    assert result.normal_residual_norm == pytest.approx(gradient, rel=1e-7)
    assert result.relative_normal_residual == pytest.approx(gradient / np.linalg.norm(load))


@pytest.mark.parametrize("kind", [float, complex])
def test_terms_in_groups_end_at_a_minimum_too(monkeypatch, backend, rng, kind):
    monkeypatch.setattr("ttgpu._operators.interfaces._CACHED", 40)
    terms = random_terms(rng, ROWS, SHAPE, 3, kind)
    F = noisy(rng, A := matrix(terms), ROWS, SHAPE, kind)
    result = ttgpu.solve(backend.terms(terms), backend.put(F), max_rank=2, seed=0)
    assert_best_of_rank(result, A, F.ravel(), 2, backend.get)


@pytest.mark.parametrize("shape", [(9, 8), (4, 3, 4)])
@pytest.mark.parametrize("method", ["auto", "amen"])
def test_a_truncated_dense_solution_is_improved_on(device, rng, shape, method):
    rows = [n + 3 for n in shape]
    terms = random_terms(rng, rows, shape, 3)
    F = noisy(rng, A := matrix(terms), rows, shape)
    result = ttgpu.solve(terms, F, max_rank=2, method=method, device=device, seed=0)
    assert gain_of_one_core(A, F.ravel(), result.x.to("cpu").cores) < 1e-4 and result.converged


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("others", [(3,), (2, 2)])
def test_a_large_mode_stays_sparse_or_free(device, rng, kind, others):
    n = 420
    bands = [np.eye(n + 5, n, -k) * (1 + rng.random(n)) for k in (0, 5)]
    terms = [[band, *(normal(rng, (m + 1, m)) for m in others)] for band in bands]
    A = np.vstack([matrix(terms), np.eye(n * np.prod(others))])
    F = normal(rng, (n + 5, *(m + 1 for m in others)))
    given = [[kind(first), *rest] for first, *rest in terms]
    result = ttgpu.solve(given, F, damp=1, max_rank=1, device=device, seed=0)
    b = np.pad(F.ravel(), (0, A.shape[1]))
    assert result.converged and gain_of_one_core(A, b, result.x.to("cpu").cores) < 1e-4


def test_a_train_matrix_whose_ranks_are_too_high_to_square(backend, rng):
    """A regression of a tensor on a tensor."""
    Z, B = normal(rng, (150, 6, 6, 4)), dense(random_cores(rng, (6, 6, 4, 5), 2))
    Y = np.tensordot(Z, B, 3) + normal(rng, (150, 5))
    first, *rest = TensorTrain.from_dense(Z.reshape(900, 6, 4)).cores
    cores = [first.reshape(1, 150, 6, -1), *(c[:, None] for c in rest), np.eye(5)[None, ..., None]]
    L, F = TensorTrainMatrix(map(backend.put, cores)), backend.put(Y.reshape(150, 1, 1, 5))
    result = ttgpu.solve(L, F, damp=3, max_rank=2, seed=0)
    A = np.vstack([np.kron(Z.reshape(150, -1), np.eye(5)), 3 * np.eye(720)])
    assert_best_of_rank(result, A, np.pad(Y.ravel(), (0, 720)), 2, backend.get)


def test_a_dense_f_takes_little_more_memory_than_its_own(rng):
    X = np.sin(np.arange(2**19) / 5000).reshape([2] * 19)
    Y = X + 0.3 * normal(rng, (2, *X.shape))
    tracemalloc.start()
    result = ttgpu.solve([[np.ones((2, 1))] + [None] * 19], Y, max_rank=2, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and error(result.x.full()[0], X) < 0.01 and peak < 5 * Y.nbytes


@pytest.mark.parametrize("kind", [float, complex])
def test_a_dense_f_of_an_x_that_could_never_be_dense(device, rng, kind):
    """X is rotated out of a small twin, with zeros in its other coordinates."""
    small = random_terms(rng, (3,) * 5, (3,) * 5, 2, kind)
    bases = [np.linalg.qr(normal(rng, (150, 3), kind))[0] for _ in range(5)]
    terms = [[a @ basis.conj().T for a, basis in zip(term, bases)] for term in small]
    F = normal(rng, (3,) * 5, kind)
    result = ttgpu.solve(terms, F, damp=2, max_rank=2, device=device, seed=0)
    cores = [basis.conj().T @ core for basis, core in zip(bases, result.x.to("cpu").cores)]
    A, b = np.vstack([matrix(small), 2 * np.eye(243)]), np.pad(F.ravel(), (0, 243))
    r = b - A @ dense(cores).ravel()
    assert result.converged and gain_of_one_core(A, b, cores) < 1e-4
    assert result.residual_norm == pytest.approx(np.linalg.norm(r), rel=1e-4)
    assert result.normal_residual_norm == pytest.approx(np.linalg.norm(A.conj().T @ r), rel=1e-2)


@pytest.mark.parametrize(
    "race",
    [
        lambda: trains.planted(8, 3, 40, 6, 3),
        lambda: trains.collinear(5, 3, 40, 6, 3),
        lambda: trains.long_query(14, 3, 200, 4, 3),
        lambda: trains.density(5, 16, 3),
        lambda: trains.quantized_blur(14, 8),
    ],
)
def test_it_fits_as_well_as_plain_sweeps(device, race):
    race = race()
    [result] = race.ours(seed=0, device=device)
    on_host = ttgpu.Result(**vars(result) | {"x": result.x.to("cpu")})
    assert result.converged and race.miss([on_host], race.obvious()) < 1


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize("cap", [3, 7, 100])
def test_a_cap_that_does_not_bind_costs_no_digit(rng, noise, cap):
    terms, F, x = planted(7, 3, 30, 6, 3)
    F = F + random_train(F.shape, 1, rng) * (noise * F.norm())
    result = ttgpu.solve(terms, F, max_rank=cap, seed=0)
    assert result.converged and relative_error(result.x, x) < 1e-7 + noise
    assert noise or result.x.ranks == x.ranks
    assert result.residual_norm == pytest.approx(
        (F - KroneckerSum(terms) @ result.x).norm(), rel=1e-4, abs=1e-13
    )


def test_a_residual_whose_squares_cancel_is_still_true(device, rng):
    terms, F, x = planted(7, 3, 30, 6, 3)
    F = F + KroneckerSum(terms) @ random_train(x.shape, 2, rng) * 1e-6
    result = ttgpu.solve(terms, F, max_rank=3, device=device, seed=0)
    assert result.converged and "best X of max_rank=3" in result.message
    r = F - KroneckerSum(terms) @ result.x.to("cpu")
    assert result.residual_norm == pytest.approx(r.norm(), rel=1e-6)


def test_a_high_cap_is_reached_by_doubling(rng):
    terms = random_terms(rng, (9,) * 4, (7,) * 4, 2)
    result = ttgpu.solve(terms, normal(rng, (9,) * 4), max_rank=40, seed=0)
    assert result.converged and result.x.ranks == (1, 7, 40, 7, 1)
    assert {step.rank for step in result.history} == {32, 40}


def test_spare_rank_finds_a_faint_part_in_many_modes(rng):
    terms, F, x = planted(30, 2, 40, 4, 2)
    faint = random_train(x.shape, 1, rng) * 1e-3
    start, F = x.round(0.0, 2), F + KroneckerSum(terms) @ faint
    result = ttgpu.solve(terms, F, max_rank=3, x0=start, seed=0)
    assert result.converged and relative_error(result.x, x + faint) < 1e-5


def test_a_flat_spectrum_does_not_run_out_of_sweeps():
    terms, F, _ = planted(6, 3, 30, 8, 6)
    result = ttgpu.solve(terms, F, max_rank=3, seed=0)
    residuals = [step.relative_residual for step in result.history]
    assert result.converged and np.all(np.diff(residuals) < 1e-9)


@pytest.mark.parametrize("spread", [1, 1e-7])
@pytest.mark.parametrize(("of_terms", "of_f"), [(1, 1), (1e-40, 1e60)])
def test_the_units_of_the_columns_change_nothing(rng, spread, of_terms, of_f):
    terms = random_terms(rng, ROWS, SHAPE, 2)
    F = noisy(rng, matrix(terms), ROWS, SHAPE)
    changes = [np.linalg.qr(normal(rng, (m, m)))[0] * np.geomspace(1, spread, m) for m in SHAPE]
    changes = [changes[0] @ np.linalg.qr(normal(rng, (5, 5)))[0], *changes[1:]]
    changed = [[of_terms * a @ change for a, change in zip(term, changes)] for term in terms]
    plain, other = (
        ttgpu.solve(*own, max_rank=2, seed=0) for own in [(terms, F), (changed, of_f * F)]
    )
    assert other.converged
    assert other.relative_residual == pytest.approx(plain.relative_residual, rel=1e-4)


def test_a_fit_too_small_for_single_precision_beside_f():
    terms, F, options = trains.long_query(26, 2, 400, 3, 1).call
    single = [[a.astype("f") for a in term] for term in terms], F.astype("float32")
    found, wanted = (ttgpu.solve(*own, seed=0, **options) for own in (single, (terms, F)))
    assert found.converged and relative_error(found.x.astype("float64"), wanted.x) < 0.02


def test_what_waits_until_it_is_read_outlives_the_inputs(rng, tmp_path):
    terms = random_terms(rng, ROWS, SHAPE, 2)
    F = noisy(rng, A := matrix(terms), ROWS, SHAPE)
    b, result = F.ravel().copy(), ttgpu.solve(terms, F, max_rank=2, seed=0)
    assert repr(result).count("not computed until it is read") == 2
    for array in (F, *terms[0]):
        array[...] = 0
    ttgpu.save(tmp_path / "fit.npz", result)
    for copy in (pickle.loads(pickle.dumps(result)), ttgpu.load(tmp_path / "fit.npz")):
        assert_best_of_rank(copy, A, b, 2)


@pytest.mark.parametrize("max_rank", [None, 4])
def test_a_stopped_solve_returns_its_last_sweep_and_forms_no_residual(monkeypatch, max_rank):
    terms, F, _ = trains.planted(12, 3, 40, 6, 6).call
    seen = []

    def stop(progress):
        seen.append(progress.x)
        monkeypatch.setattr("ttgpu._problem.equation.residual_of", None)
        return True

    result = ttgpu.solve(terms, F, max_rank=max_rank, method="amen", seed=0, callback=stop)
    assert result.status is Status.STOPPED and relative_error(result.x, seen[-1]) < 1e-12
    assert result.residual_norm == pytest.approx((F - KroneckerSum(terms) @ result.x).norm())


def test_f_that_is_a_sum_of_trains_gives_what_its_rounding_does(backend, rng):
    terms = [list(term) for term in normal(rng, (2, 5, 200, 4))]
    parts = [TensorTrain(random_cores(rng, [200] * 5, rank)) for rank in (9, 8, 9, 7, 9, 9)]
    F = sum(parts[1:], parts[0]) + KroneckerSum(terms) @ TensorTrain(random_cores(rng, [4] * 5, 1))
    summed, rounded = (
        ttgpu.solve(backend.terms(terms), backend.train(own.cores), max_rank=1, seed=0)
        for own in (F, F.round(1e-14))
    )
    x = TensorTrain(map(backend.get, summed.x.cores))
    assert summed.residual_norm == pytest.approx((F - KroneckerSum(terms) @ x).norm(), rel=1e-10)
    assert relative_error(summed.x, rounded.x) < 1e-3


def test_many_right_hand_sides_and_the_plan(rng):
    terms = random_terms(rng, ROWS, SHAPE, 2)
    Fs = [noisy(rng, A := matrix(terms), ROWS, SHAPE), np.zeros(ROWS), noisy(rng, A, ROWS, SHAPE)]
    first, zero, last = ttgpu.solve_many(terms, Fs, max_rank=2, seed=0)
    assert_best_of_rank(first, A, Fs[0].ravel(), 2)
    assert_best_of_rank(last, A, Fs[2].ravel(), 2)
    assert zero.converged and not zero.x.norm()
    assert "Least squares at rank 2" in repr(ttgpu.explain(terms, Fs[0], max_rank=2))


@pytest.mark.parametrize("count", [0, 1])
def test_maxiter_counts_every_sweep(rng, count):
    terms, F, _ = planted(6, 3, 30, 8, 6)
    with pytest.warns(ttgpu.ConvergenceWarning, match="Raise maxiter"):
        result = ttgpu.solve(terms, F, max_rank=3, maxiter=count, seed=0)
    assert (result.status, result.iterations) == (Status.MAXITER, count)


def test_the_figures_of_a_tall_problem_need_no_tall_residual(device, rng):
    n, columns = 30_000, (4,) * 8
    terms = [
        [scipy.sparse.random_array((n, 4), density=0.02, rng=rng) for _ in columns] for _ in "abc"
    ]
    F = [rng.random(n) for _ in columns]
    result = ttgpu.solve(terms, TensorTrain.rank_one(F), damp=1, max_rank=6, device=device, seed=0)
    tracemalloc.start()
    normal_norm, misfit, estimate = (
        result.normal_residual_norm,
        result.misfit_norm,
        result.error_estimate,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    N = KroneckerSum([[(a.T @ b).toarray() for a, b in zip(s, t)] for s in terms for t in terms])
    image = dense([sum(matrix([[(a.T @ f)[:, None] for a, f in zip(t, F)]]) for t in terms)[None]])
    x = np.asarray(result.x)
    assert normal_norm == pytest.approx(np.linalg.norm(image - (N @ x + x).ravel()), rel=1e-4)
    assert misfit <= result.residual_norm and estimate < 0.01 and peak < 100e6
