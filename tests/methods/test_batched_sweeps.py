"""`solve_many` with a `max_rank`, whose right-hand sides go through the sweeps together."""

import numpy as np
import pytest

import ttgpu
from bench.gauntlet import trains
from tests.backends import BACKENDS
from tests.oracles import dense, error, normal, random_cores, random_terms
from ttgpu import KroneckerSum, Penalty, Status, TensorTrain, TensorTrainMatrix
from ttgpu._backend.dense import linalg
from ttgpu._backend.gpu import by_products, cuda
from ttgpu._methods.amen.sweep import Sweeper

ROWS, COLUMNS = (5, 6, 5, 5, 5, 5, 5), (4,) * 7


@pytest.fixture
def batches(monkeypatch):
    """The number of right-hand sides in each sweep."""
    seen, sweeps = [], Sweeper.sweeps

    def counted(*arguments):
        seen.append(len(found := sweeps(*arguments)))
        return found

    monkeypatch.setattr(Sweeper, "sweeps", counted)
    return seen


def noisy(rng, terms, dtype=float, rank=2):
    signal = KroneckerSum(terms) @ TensorTrain(random_cores(rng, COLUMNS, rank, dtype))
    noise = TensorTrain(random_cores(rng, ROWS, 2, dtype))
    return signal + noise * (0.3 * signal.norm() / noise.norm())


def test_each_has_the_answer_and_the_true_norm_of_its_own_solve(backend, rng, dtype, batches):
    terms = random_terms(rng, ROWS, COLUMNS, 2, dtype)
    Fs = [noisy(rng, terms, dtype) * scale for scale in (1, 1e-6, 1e6)]
    given = [backend.train(F.cores) for F in Fs]
    results = ttgpu.solve_many(backend.terms(terms), given, max_rank=2, seed=0)
    assert batches[0] == 3
    for result, F in zip(results, Fs):
        x, alone = backend.full(result.x), ttgpu.solve(terms, F, max_rank=2, seed=0)
        assert result.converged and x.dtype == dtype and error(x, alone.x.full()) < 2e-3
        residual = KroneckerSum(terms) @ x.astype(complex) - dense(F.cores)
        assert result.residual_norm == pytest.approx(np.linalg.norm(residual), rel=1e-3)


def test_right_hand_sides_of_every_kind_mix(device, rng, batches):
    terms = random_terms(rng, ROWS, COLUMNS)
    X = TensorTrain(random_cores(rng, COLUMNS, 1))
    Fs = [noisy(rng, terms, rank=rank) for rank in (2, 4, 2, 4, 4, 1, 1)]
    Fs += [0 * Fs[0], Fs[0].full(), KroneckerSum(terms) @ X, 2 * (KroneckerSum(terms) @ X)]
    results = ttgpu.solve_many(terms, Fs, max_rank=2, device=device, seed=0)
    assert max(batches) == 3 and all(result.converged for result in results)
    for result, F in zip(results[:9], Fs):
        alone = ttgpu.solve(terms, F, max_rank=2, seed=0)
        assert result.residual_norm == pytest.approx(alone.residual_norm, rel=0.02)
    assert error(np.asarray(results[-1].x), 2 * X.full()) < 1e-6


@pytest.mark.parametrize("form", ["terms", "train"])
def test_weights_damping_and_targets(device, rng, form, batches):
    terms, target = random_terms(rng, ROWS, COLUMNS), TensorTrain(random_cores(rng, COLUMNS, 1))
    operator = KroneckerSum(terms)
    operator = operator @ TensorTrainMatrix.identity(COLUMNS) if form == "train" else operator
    W = TensorTrain.rank_one(0.5 + rng.random(n) for n in ROWS)
    prior = Penalty([[9000 * np.eye(4), *[None] * 6]], 9000 * target)
    options = {"weights": W, "damp": 3000, "penalties": [prior], "max_rank": 3, "seed": 0}
    Fs = [noisy(rng, terms) for _ in range(3)]
    results = ttgpu.solve_many(operator, Fs, device=device, **options)
    assert batches[0] == 3
    for result, F in zip(results, Fs):
        x = np.asarray(result.x)
        misfit = (np.sqrt(W.full()) * (KroneckerSum(terms) @ x - F.full())).ravel()
        whole = np.concatenate([misfit, 3000 * x.ravel(), 9000 * (x - target.full()).ravel()])
        assert result.residual_norm == pytest.approx(np.linalg.norm(whole))
        assert result.residual_norm < 1.001 * ttgpu.solve(operator, F, **options).residual_norm


def test_slow_fits_go_on_after_the_others_have_dropped_out(rng, batches):
    terms, _, _ = trains.collinear(6, 3, 40, 8, 4).call
    Fs = [TensorTrain(trains.observed(rng, terms, 4, 0.03)) for _ in range(6)]
    results = ttgpu.solve_many(terms, Fs, max_rank=3, seed=0)
    assert batches[0] == 6 > batches[-1]
    ratios = [
        own.residual_norm / ttgpu.solve(terms, F, max_rank=3, seed=0).residual_norm
        for own, F in zip(results, Fs)
    ]
    assert all(own.converged for own in results) and np.median(ratios) < 1.001


def test_those_that_have_parted_sweep_together_again(device, rng, batches):
    terms, _, _ = trains.planted(8, 3, 30, 6, 3).call
    Fs = [TensorTrain(trains.observed(rng, terms, 4, 0.1)) for _ in range(16)]
    results = ttgpu.solve_many(terms, Fs, max_rank=2, device=device, seed=0)
    assert np.diff(batches).max() > 0
    assert len(batches) < 1.6 * max(own.iterations for own in results)
    for own, F in zip(results, Fs):
        residual = KroneckerSum(terms) @ own.x.to("cpu") - F
        assert own.converged and own.residual_norm == pytest.approx(residual.norm())


def test_maxiter_holds_for_each(rng):
    terms = random_terms(rng, ROWS, COLUMNS)
    with pytest.warns(ttgpu.ConvergenceWarning):
        results = ttgpu.solve_many(terms, [noisy(rng, terms)] * 2, max_rank=2, maxiter=1)
    assert [own.iterations for own in results] == [1, 1] and results[0].status is Status.MAXITER


@pytest.mark.gpu
@pytest.mark.parametrize("fails", [False, True])
def test_a_stack_of_any_rank_gets_orthonormal_bases(rng, dtype, monkeypatch, fails):
    device = BACKENDS["cuda"]()
    matrices = normal(rng, (4, 30, 6), dtype)
    matrices[1], matrices[2, :, 1:], matrices[3] = (
        0,
        matrices[2, :, :1],
        matrices[3] * 10.0 ** -np.arange(0, 18, 3),
    )
    there = device.put(matrices)
    if fails:
        monkeypatch.setattr(by_products, "cholesky_division", lambda *_: lambda: None)
    with cuda.scope(there.device):
        basis, rest = map(device.get, linalg.qr(there))
    assert abs(basis.conj().mT @ basis - np.eye(6)).max() < 1000 * np.finfo(dtype).eps
    assert error(basis @ rest, matrices) < 2000 * np.finfo(dtype).eps
    with cuda.unchecked(there):
        assert np.isnan(device.get(linalg.qr(there)[1])).all() == fails
