"""`tune` for a train: its ranks, its weights, and the model that is linear in its cores."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.polynomial.legendre import legvander

import ttgpu
from tests.oracles import dense, design, error, matrix, normal, random_cores, random_terms
from ttgpu import ConvergenceWarning, KroneckerSum, Samples, TensorTrain, TensorTrainMatrix
from ttgpu._backend.place import Place

pytestmark = pytest.mark.filterwarnings("error::ttgpu.ConvergenceWarning")


def covariance(cores, A, S):
    """Of X for unit noise, among the tensors that differ from it in one core; and the edf."""
    changes = [
        dense([*cores[:k], unit.reshape(core.shape), *cores[k + 1 :]]).ravel()
        for k, core in enumerate(cores)
        for unit in np.eye(core.size)
    ]
    T = scipy.linalg.orth(np.transpose(changes) / np.linalg.norm(changes, axis=1), 1e-9)
    C = T @ np.linalg.solve(T.conj().T @ (A.conj().T @ A + S) @ T, T.conj().T)
    return C, np.trace(A @ C @ A.conj().T).real


def deviations(B, C, variance):
    return np.sqrt(variance * np.sum(B @ C * B.conj(), axis=1).real)


def noisy_grid(rng, kind=float, rank=2, noise=0.05):
    terms = random_terms(rng, (8, 7, 8, 6), (4, 3, 4, 3), 2, kind)
    X = dense(random_cores(rng, (4, 3, 4, 3), rank, kind))
    clean = (matrix(terms) @ X.ravel()).reshape(8, 7, 8, 6)
    level = noise * clean.std()
    return (
        terms,
        X,
        clean + level * normal(rng, clean.shape, kind) / (1 + (kind is complex)) ** 0.5,
        level,
    )


def noisy_points(rng, modes=5, count=600):
    cores = [core / 2 + np.eye(3, 1) for core in random_cores(rng, [3] * modes, 2)]
    bases = [legvander(u, 2) for u in rng.uniform(-1, 1, (modes, count))]
    clean = ttgpu.evaluate([bases], TensorTrain(cores))
    level = 0.02 * clean.std()
    return bases, cores, clean + level * rng.standard_normal(count), level


@pytest.mark.parametrize("kind", [float, complex])
def test_a_grid_has_the_statistics_of_the_dense_linearisation(backend, rng, kind):
    terms, X, F, level = noisy_grid(rng, kind)
    D = np.diff(np.eye(4), axis=0)
    penalties = [[[D, None, None, None]], [[None, None, D, None]]][: 1 + (kind is float)]
    fit = ttgpu.tune(backend.terms(terms), backend.put(F), penalties=penalties, max_rank=3, seed=0)
    assert fit.criterion == "gcv" and fit.result.converged and max(fit.result.x.ranks) == 2
    assert error(backend.full(fit.result.x), X) < 0.02

    A = matrix(terms)
    stacked = [
        matrix([[np.eye(n) if a is None else a for a, n in zip(p[0], X.shape)]]) for p in penalties
    ]
    S = sum(weight * P.T @ P for weight, P in zip(fit.lambdas, stacked))
    C, edf = covariance(list(map(backend.get, fit.result.x.cores)), A, S)
    misfit = np.linalg.norm(A @ backend.full(fit.result.x).ravel() - F.ravel())
    assert fit.edf == pytest.approx(edf, rel=1e-6)
    assert fit.noise_variance == pytest.approx(misfit**2 / (F.size - edf))
    assert fit.noise_variance == pytest.approx(level**2, rel=0.1)
    for posed, B in ((None, np.eye(X.size)), (backend.terms(terms), A)):
        expected = deviations(B, C, fit.noise_variance).reshape(F.shape if posed else X.shape)
        assert error(backend.get(fit.std(posed)), expected) < 1e-6


@pytest.mark.parametrize("form", ["points", "entries", "outputs"])
def test_samples_have_the_statistics_of_the_dense_linearisation(backend, rng, form):
    bases, cores, y, level = noisy_points(rng, 4)
    W, new = rng.uniform(0.5, 2, 600), [legvander(u, 2) for u in rng.uniform(-1, 1, (4, 9))]
    A, B, last = design([bases]), design([new]), []
    terms, samples = backend.terms([bases]), Samples(backend.put(y))
    if form == "entries":
        at = rng.integers(3, size=(600, 4))
        A = np.eye(81)[np.ravel_multi_index(at.T, [3] * 4)]
        y = A @ dense(cores).ravel() + level * rng.standard_normal(600)
        terms, samples = [[None] * 4], Samples(backend.put(y), at, [3] * 4)
    elif form == "outputs":
        y = np.transpose([y, bases[0][:, 1] + level * rng.standard_normal(600)])
        A, B, last = np.kron(A, np.eye(2)), np.kron(B, np.eye(2)), [None]
        terms, samples = [[*terms[0], None]], Samples(backend.put(y))
    fit = ttgpu.tune(terms, samples, weights=W, max_rank=4, seed=0)
    assert fit.criterion == "holdout" and fit.result.converged

    roots = np.sqrt(np.repeat(W, y.size // 600))
    x = list(map(backend.get, fit.result.x.cores))
    C, edf = covariance(x, roots[:, None] * A, fit.lambdas * np.eye(A.shape[1]))
    misfit = np.linalg.norm(roots * (A @ dense(x).ravel() - y.ravel()))
    assert fit.edf == pytest.approx(edf, rel=1e-5)
    assert fit.noise_variance == pytest.approx(misfit**2 / (y.size - edf), rel=1e-5)
    found = backend.get(fit.std([[*map(backend.put, new), *last]], scattered=True))
    assert error(found, deviations(B, C, fit.noise_variance).reshape(9, *y.shape[1:])) < 1e-5


@pytest.mark.parametrize("criterion", ["holdout", "gcv", "discrepancy"])
def test_the_ranks_of_a_function_of_many_variables_are_found(rng, criterion):
    bases, cores, y, level = noisy_points(rng, 10, 3000)
    fit = ttgpu.tune([bases], Samples(y), criterion, noise=level, max_rank=6, seed=0)
    new = [[legvander(u, 2) for u in rng.uniform(-1, 1, (10, 500))]]
    truth = ttgpu.evaluate(new, TensorTrain(cores))
    missed = ttgpu.evaluate(new, fit.result.x) - truth
    assert max(fit.result.x.ranks) <= 3 and np.linalg.norm(missed) < 0.03 * np.linalg.norm(truth)
    if criterion == "discrepancy":
        assert fit.result.misfit_norm == pytest.approx(level * 3000**0.5, rel=0.02)
    else:
        assert np.mean(abs(missed) < 2 * fit.std(new, scattered=True)) > 0.85


@pytest.mark.parametrize("rank", [1, 3, 8])
def test_the_rank_of_a_grid_that_is_never_dense_is_found(rng, rank):
    L = KroneckerSum(rng.standard_normal((2, 10, 20, 5)))
    X, noise = (TensorTrain(random_cores(rng, [n] * 10, r)) for n, r in ((5, rank), (20, 2)))
    signal = L @ X
    fit = ttgpu.tune(L, signal + noise * (0.1 * signal.norm() / noise.norm()), max_rank=12, seed=0)
    assert max(fit.result.x.ranks) == rank and (fit.result.x - X).norm() < 0.01 * X.norm()


def test_a_quantized_deblurring_is_near_the_best_with_the_truth(device, rng):
    t, shape = np.arange(2**12) / 2**12, [2] * 12
    signal = np.sin(6 * np.pi * t) + np.exp(-(((t - 0.3) / 0.03) ** 2))
    kernel = np.exp(-(np.linspace(-4, 4, 301) ** 2) / 2)
    H = TensorTrainMatrix.convolution(kernel / kernel.sum(), shape, 150, periodic=True)
    D = TensorTrainMatrix.convolution([1, -1], shape, periodic=True)
    F = H @ signal.reshape(shape) + 0.1 * rng.standard_normal(shape)
    fit = ttgpu.tune(H, F, penalties=[D], max_rank=10, device=device, seed=0)

    gains = [np.fft.fft(own @ np.eye(2**12, 1)[:, 0]) for own in (H, D)]
    filters = (
        gains[0].conj() / (abs(gains[0]) ** 2 + w * abs(gains[1]) ** 2)
        for w in 2.0 ** np.arange(16)
    )
    best = min(error(np.fft.ifft(own * np.fft.fft(F.ravel())), signal) for own in filters)
    assert error(np.asarray(fit.result.x).ravel(), signal) < 1.5 * best


def test_the_discrepancy_principle_on_a_grid(rng):
    terms, _, F, level = noisy_grid(rng)
    fit = ttgpu.tune(terms, F, "discrepancy", noise=1.05 * level, max_rank=3, seed=0)
    assert fit.result.misfit_norm == pytest.approx(1.05 * level * F.size**0.5, rel=0.005)
    with pytest.warns(ConvergenceWarning, match="the closest fit still leaves"):
        ttgpu.tune(terms, F, "discrepancy", noise=level / 2, max_rank=3, seed=0)


@pytest.mark.parametrize("shape", [(6,), (6, 5), (6, 5, 4)])
def test_exact_data_in_few_modes(rng, shape):
    terms, X = random_terms(rng, [9] * len(shape), shape), dense(random_cores(rng, shape, 2))
    fit = ttgpu.tune(terms, KroneckerSum(terms) @ X, max_rank=50, seed=0)
    assert error(fit.result.x.full(), X) < 1e-5 and max(fit.result.x.ranks) <= 2


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_units_and_single_precision_change_nothing(rng, scale):
    terms, _, F, _ = noisy_grid(rng)
    plain = ttgpu.tune(terms, F, max_rank=3, seed=0)
    scaled = ttgpu.tune(KroneckerSum(terms) * scale, F, max_rank=3, seed=0)
    assert error(scale * scaled.std(), plain.std()) < 0.02
    single = ttgpu.tune(
        [[a.astype("f") for a in t] for t in terms], F.astype("f"), max_rank=3, seed=0
    )
    assert single.result.x.dtype == single.std().dtype == "float32"
    assert error(single.std(), plain.std()) < 0.02


def test_a_weight_stops_rising_once_its_penalty_has_vanished(rng):
    terms, X, F, level = noisy_grid(rng)
    prior = ttgpu.Penalty([[None] * 4], TensorTrain.from_dense(X, 1e-12))
    fit = ttgpu.tune(terms, F, penalties=[prior], max_rank=3, seed=0)
    assert error(fit.result.x.full(), X) < 0.005
    assert fit.noise_variance == pytest.approx(level**2, rel=0.1)
    assert ttgpu.tune(terms, normal(rng, F.shape), max_rank=3, seed=0).edf < 15


def test_constant_samples_are_fitted_quietly(rng):
    bases = noisy_points(rng)[0]
    fit = ttgpu.tune([bases], Samples(np.full(600, 2.0)), max_rank=3, seed=0)
    assert ttgpu.evaluate([bases], fit.result.x) == pytest.approx(2)


def test_it_is_pickled_plotted_and_shows_progress(rng, capsys):
    bases, _, y, _ = noisy_points(rng)
    fit = ttgpu.tune([bases], Samples(y), max_rank=2, seed=0, progress=True)
    assert "fits" in capsys.readouterr().err and "reached max_rank" in fit.message
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again) == repr(fit) and error(again.std(), fit.std()) < 1e-9
    assert [axis.get_xlabel() for axis in again.plot().axes[:2]] == ["rank", "λ"]


def test_without_room_edf_is_estimated_and_std_is_refused(rng, monkeypatch):
    terms, _, F, _ = noisy_grid(rng)
    exact, fit = (ttgpu.tune(terms, F, max_rank=3, seed=0) for _ in range(2))
    expected = exact.edf
    monkeypatch.setattr(Place, "has_room", lambda _, needed: needed < 10_000)
    assert fit.edf == pytest.approx(expected, rel=0.05)
    with pytest.raises(MemoryError, match=r"covariance of the 30 parameters .* needs 0\.043 MB"):
        fit.std()


def test_bad_input_is_named(rng):
    bases, F = list(rng.random((30, 50, 6))), TensorTrain.rank_one(rng.random((30, 50)))
    for given in (Samples(np.ones(50)), F):
        with pytest.raises(MemoryError, match=r"2.21e\+23 entries.* Set max_rank"):
            ttgpu.tune([bases], given)
    with pytest.raises(ValueError, match="'holdout' needs Samples"):
        ttgpu.tune([bases], F, "holdout", max_rank=2)
    with pytest.raises(ValueError, match="'reml' needs a dense X"):
        ttgpu.tune([bases], F, "reml", max_rank=2)
    with pytest.raises(ValueError, match="max_rank must be"):
        ttgpu.tune([bases], F, max_rank=0)
