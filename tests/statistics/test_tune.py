"""`tune`, against mgcv's values and against dense criteria that SciPy minimises."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import ttgpu
from bench.gauntlet.fits import blur, splines
from bench.gauntlet.jobs import three_terms, volcano_data
from tests.inverses.test_structure import hats, matrix_of
from tests.oracles import error, normal
from ttgpu import ConvergenceWarning, Penalty, Samples
from ttgpu._statistics import criteria


class Dense:
    def __init__(self, L, y, penalties):
        self.L, self.y, self.S = L, y, np.array([P.conj().T @ P for P in penalties])
        self.rank = np.linalg.matrix_rank(self.S.sum(axis=0))

    def at(self, lambdas):
        L, S = self.L, np.tensordot(lambdas, self.S, 1)
        N = L.conj().T @ L + S
        x = np.linalg.solve(N, L.conj().T @ self.y)
        return (
            x,
            np.linalg.norm(self.y - L @ x) ** 2,
            np.trace(np.linalg.solve(N, N - S)).real,
            N,
            S,
        )

    def gcv(self, rho):
        _, misfit, edf, *_ = self.at(np.exp(rho))
        return np.log(misfit / (len(self.y) - edf) ** 2)

    def reml(self, rho):
        x, misfit, _, N, S = self.at(np.exp(rho))
        prior = np.log(np.linalg.eigvalsh(S)[-self.rank :]).sum()
        freedom = len(self.y) - len(x) + self.rank
        return freedom * np.log(misfit + np.vdot(x, S @ x).real) + np.linalg.slogdet(N)[1] - prior

    def best(self, criterion, start):
        options = {"xatol": 1e-4, "fatol": 1e-12}
        found = scipy.optimize.minimize(
            getattr(self, criterion), np.log(start) + 0.5, method="Nelder-Mead", options=options
        )
        return np.exp(found.x)


def smooth(rng, kind, dtype=float):
    """The terms, F, the options, the shape of X, and the same as one dense problem."""
    B, C, D, E = hats(30, 9), hats(20, 7), *(np.diff(np.eye(m), 2, axis=0) for m in (9, 7))
    u, v = np.linspace(0, 5, 30)[:, None], np.linspace(0, 4, 20)
    F, weights = np.sin(u) * np.cos(v) + 0.3 * normal(rng, (30, 20), dtype), np.ones((30, 20))
    terms, penalties, shape = [[B, C]], [[[D, None]], [[None, E]]], (9, 7)
    if kind == "weighted":
        weights = rng.random(F.shape) * (rng.random(F.shape) < 0.8)
    elif kind == "damped":
        penalties = []
    elif kind == "slices":
        terms, penalties, shape = [[B, None]], [[[D, None]]], (9, 20)
    elif kind == "mixed penalties":
        penalties = [
            [[D, C]],
            [[None, E]],
        ]
    L, roots = matrix_of(terms, shape), np.sqrt(weights).ravel()
    matrices = [matrix_of(each, shape) for each in penalties] or [np.eye(63)]
    dense = Dense((roots[:, None] * L)[roots > 0], (roots * F.ravel())[roots > 0], matrices)
    return terms, F, {"weights": weights, "penalties": penalties}, dense


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize("kind", ["plain", "weighted", "damped", "slices", "mixed penalties"])
def test_it_finds_the_best_weights(backend, rng, criterion, kind):
    terms, F, options, dense = smooth(rng, kind)
    fit = ttgpu.tune(terms, backend.put(F), criterion, **options)
    assert fit.lambdas == pytest.approx(dense.best(criterion, fit.lambdas), rel=0.01)
    x, misfit, edf, N, _ = dense.at(fit.lambdas)
    assert error(backend.full(fit.result.x).ravel(), x) < 1e-8
    assert (fit.edf, fit.noise_variance) == pytest.approx((edf, misfit / (len(dense.y) - edf)))
    expected = np.sqrt(fit.noise_variance * np.linalg.inv(N).diagonal())
    assert error(backend.get(fit.std()).ravel(), expected) < 1e-8


@pytest.mark.parametrize("kind", ["weighted", "damped"])
def test_complex_data(rng, kind):
    terms, F, options, dense = smooth(rng, kind, complex)
    fit = ttgpu.tune(terms, F, **options)
    assert fit.lambdas == pytest.approx(dense.best("reml", fit.lambdas), rel=0.01)


@pytest.mark.parametrize("kind", ["plain", "weighted", "damped"])
def test_the_discrepancy_principle(backend, rng, kind):
    terms, F, options, dense = smooth(rng, kind)
    noise = 0.24 if kind == "weighted" else 0.33
    fit = ttgpu.tune(terms, backend.put(F), "discrepancy", noise, **options)
    assert fit.lambdas == pytest.approx(fit.lambdas[0])
    assert dense.at(fit.lambdas)[1] == pytest.approx(noise**2 * len(dense.y), rel=1e-3)
    assert fit.noise_variance == pytest.approx(noise**2)


@pytest.mark.parametrize(
    ("criterion", "expected"),
    [
        ("reml", [1.70361e-3, 1.91164e-3, 366.359, 0.721148, 0.274447, 3.77281]),
        ("gcv", [5.12605e-6, 1.07913e-5, 427.735, 0.691373, 0.441387, 18.8707]),
    ],
)
def test_the_volcano_has_the_values_of_mgcv(device, criterion, expected):
    """Of mgcv 1.8-41, from `gam` with `paraPen`."""
    B, C, F, D, E = volcano_data()
    fit = ttgpu.tune([[B, C]], F, criterion, penalties=[[[D, None]], [[None, E]]], device=device)
    errors = fit.std([[B, C]])
    found = [*fit.lambdas, fit.edf, fit.noise_variance, float(errors.mean()), float(errors.max())]
    assert found == pytest.approx(expected, rel=0.01)


def test_scattered_points(device, rng):
    at = rng.integers(400, size=(2, 500))
    B, C, D = splines(400, 8)[at[0]], splines(400, 8)[at[1]], np.diff(np.eye(8), 2, axis=0)
    y, penalties = (
        np.sin(at[0] / 70) * np.cos(at[1] / 90) + 0.2 * normal(rng, (500,)),
        [[[D, None]], [[None, D]]],
    )
    fit = ttgpu.tune([[B, C]], Samples(y), penalties=penalties, device=device, seed=0)
    L = np.einsum("pa,pb->pab", B, C).reshape(500, -1)
    dense = Dense(L, y, [matrix_of(each, (8, 8)) for each in penalties])
    assert fit.lambdas == pytest.approx(dense.best("reml", fit.lambdas), rel=0.01)
    x, *_, N, _ = dense.at(fit.lambdas)
    assert error(np.asarray(fit.result.x).ravel(), x) < 1e-8
    expected = np.sqrt(fit.noise_variance * np.vecdot(L, L @ np.linalg.inv(N)))
    assert error(np.array(fit.std([[B, C]], scattered=True).tolist()), expected) < 1e-8
    assert fit.std().shape == (8, 8)


def test_a_second_data_set_is_weighted_by_its_noise(rng):
    A, P, x = normal(rng, (4000, 5)), normal(rng, (3000, 5)), normal(rng, (5,))
    second = Penalty([[P]], P @ x + 0.1 * normal(rng, (3000,)))
    fit = ttgpu.tune([[A]], A @ x + 0.5 * normal(rng, (4000,)), penalties=[second])
    assert fit.lambdas[0] == pytest.approx(25, rel=0.1)


@pytest.mark.parametrize("criterion", ["reml", "gcv", "discrepancy"])
@pytest.mark.parametrize("kind", ["weighted", "damped"])
def test_probes_stand_in_for_a_factorisation(device, rng, monkeypatch, criterion, kind):
    terms, F, options, _ = smooth(rng, kind)
    noise = {"weighted": 0.24, "damped": 0.33}[kind] if criterion == "discrepancy" else None
    exact = ttgpu.tune(terms, F, criterion, noise, **options)
    family = criteria.exact_family
    monkeypatch.setattr(
        criteria, "exact_family", lambda parts, *limit: None if limit else family(parts)
    )
    monkeypatch.setattr("ttgpu._statistics.probes._MOST_PROBES", 4)
    fit = ttgpu.tune(terms, F, criterion, noise, **options, seed=0, device=device)
    assert "estimated from 4 random probes" in fit.message and "probe" not in exact.message
    assert fit.edf == pytest.approx(exact.edf, abs=2 * exact.edf**0.5)
    assert error(np.asarray(fit.result.x), exact.result.x.full()) < 0.05


def test_probed_gcv_restores_an_image_as_well_as_exact_gcv(monkeypatch):
    terms, F, gradient, X = three_terms(32)
    exact = ttgpu.tune(terms, F, "gcv", penalties=[gradient])
    monkeypatch.setattr(criteria, "exact_family", lambda *_: None)
    monkeypatch.setattr("ttgpu._statistics.probes._MOST_PROBES", 1)
    probed = ttgpu.tune(terms, F, "gcv", penalties=[gradient], seed=0)
    assert error(probed.result.x.full(), X) < 1.05 * error(exact.result.x.full(), X)


@pytest.mark.long
def test_intervals_cover_the_true_surface(rng):
    B, D, grid = splines(25, 9), np.diff(np.eye(9), 2, axis=0), np.linspace(0, 4, 25)
    truth, covered = np.sin(grid[:, None] + grid / 2) * np.cos(grid), []
    for _ in range(200):
        fit = ttgpu.tune(
            [[B, B]], truth + 0.3 * normal(rng, truth.shape), penalties=[[[D, None]], [[None, D]]]
        )
        covered.append(
            np.mean(abs(B @ fit.result.x.full() @ B.T - truth) < 1.96 * fit.std([[B, B]]))
        )
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_a_weight_that_runs_away_is_told(rng, criterion):
    B, D, line = hats(60, 12), np.diff(np.eye(12), 2, axis=0), np.linspace(0, 1, 60)
    noise = normal(rng, (60,))
    noise -= B @ np.linalg.lstsq(B, noise)[0]
    with pytest.warns(ConvergenceWarning, match=r"penalties\[0\] runs to infinity"):
        fit = ttgpu.tune([[B]], line + noise, criterion, penalties=[[[D]]])
    assert error(B @ fit.result.x.full(), line) < 1e-6 and fit.edf < 2.05
    with pytest.warns(ConvergenceWarning, match="damping runs to zero"):
        fit = ttgpu.tune([[B]], B @ (x := normal(rng, (12,))), criterion)
    assert error(fit.result.x.full(), x) < 1e-2


@pytest.mark.parametrize(("noise", "said"), [(1e-3, "closest fit"), (1e3, "smoothest fit")])
def test_a_noise_level_out_of_reach_is_told(rng, noise, said):
    terms, F, options, _ = smooth(rng, "weighted")
    with pytest.warns(ConvergenceWarning, match=f"cannot be reached.*{said}"):
        ttgpu.tune(terms, F, "discrepancy", noise, **options)


@pytest.mark.parametrize("criterion", ["reml", "gcv", "discrepancy"])
def test_the_plot_is_least_at_the_choice_and_a_pickle_keeps_all(rng, criterion, capsys):
    terms, F, options, _ = smooth(rng, "weighted")
    fit = ttgpu.tune(
        terms, F, criterion, 0.24 if criterion == "discrepancy" else None, **options, progress=True
    )
    assert "fits" in capsys.readouterr().err and "lambdas" in repr(fit)
    copy = pickle.loads(pickled := pickle.dumps(fit))
    assert b"ttgpu._" not in pickled and np.allclose(copy.std(), fit.std())
    for axis in copy.plot().axes:
        values = axis.lines[0].get_ydata()
        assert (
            np.argmin(abs(values - 1) if criterion == "discrepancy" else values) == len(values) // 2
        )


def test_units_change_nothing_but_the_weights(rng):
    A, F = blur(30, 2), normal(rng, (30, 30))
    F = A @ F @ A.T + 0.01 * normal(rng, (30, 30))
    plain, scaled = ttgpu.tune([[A, A]], F), ttgpu.tune([[1e-60 * A, A]], 1e80 * F)
    assert (scaled.edf, scaled.lambdas[0]) == pytest.approx(
        (plain.edf, 1e-120 * plain.lambdas[0]), rel=1e-3, abs=0
    )
    single = ttgpu.tune([[A.astype("f"), A.astype("f")]], F.astype("f"))
    assert single.result.x.dtype == "f" and single.edf == pytest.approx(plain.edf, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "aic"}, "criterion must be one of"),
        ({"criterion": "discrepancy"}, "noise must be"),
        ({"noise": -1}, "noise must be"),
        ({"penalties": [[[np.zeros((2, 2))]]]}, r"penalties\[0\] is zero"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ttgpu.tune([[np.ones((3, 2))]], np.ones(3), **options)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize("count", [2, 3])
def test_additive_terms_may_share_a_constant(device, rng, criterion, count):
    """It is the model in which all terms but the first have lost one coefficient."""
    at, D = rng.integers(400, size=(count, 300)), np.diff(np.eye(8), 2, axis=0)
    L, y = np.hstack(splines(400, 8)[at]), np.sin(at / 70).sum(axis=0) + 0.2 * normal(rng, (300,))
    Ps = [np.kron(np.eye(count)[[k]], D) for k in range(count)]
    fit = ttgpu.tune([[L]], y, criterion, penalties=[[[P]] for P in Ps], device=device)
    kept = np.setdiff1d(np.arange(8 * count), 8 * np.arange(1, count))
    dense = Dense(L[:, kept], y, [P[:, kept] for P in Ps])
    assert fit.lambdas == pytest.approx(dense.best(criterion, fit.lambdas), rel=0.02)
    x, _, edf, N, _ = dense.at(fit.lambdas)
    assert error(L @ np.asarray(fit.result.x), dense.L @ x) < 1e-7
    assert fit.edf == pytest.approx(edf)
    expected = np.sqrt(fit.noise_variance * np.vecdot(dense.L, dense.L @ np.linalg.inv(N)))
    assert error(np.array(fit.std([[L]]).tolist()), expected) < 1e-6


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize("kind", ["plain", "weighted", "slices", "identity"])
@pytest.mark.parametrize("slope", [0, 1e5])
def test_what_the_penalties_ignore_changes_nothing(rng, criterion, kind, slope):
    terms, F, options, _ = smooth(rng, kind)
    if kind == "identity":
        D, E = (np.diff(np.eye(m), 2, axis=0) for m in F.shape)
        terms, options = [[None, None]], {"penalties": [[[D, None]], [[None, E]]]}
    ignored = 6.4e6 + slope * np.linspace(0, 1, 30)[:, None]
    plain, moved = (ttgpu.tune(terms, own, criterion, **options) for own in (F, F + ignored))
    assert moved.lambdas == pytest.approx(plain.lambdas, rel=0.01)
    assert (moved.edf, moved.noise_variance) == pytest.approx(
        (plain.edf, plain.noise_variance), rel=2e-3
    )


def test_a_faint_pattern_on_an_offset_is_fitted_in_single_precision(device, rng):
    B, D, grid = splines(60, 15), np.diff(np.eye(15, dtype="f"), 2, axis=0), np.linspace(0, 1, 60)
    truth = np.sin(7 * grid[:, None]) * np.cos(3 * grid)
    F = np.float32(101325 + truth + 0.2 * normal(rng, truth.shape))
    terms = [[B.astype("f")] * 2]
    fit = ttgpu.tune(terms, F, penalties=[[[D, None]], [[None, D]]], device=device)
    X = np.asarray(fit.result.x).astype(float)
    assert np.std(B @ (X - 101325) @ B.T - truth) < 0.05
    assert fit.noise_variance == pytest.approx(0.04, rel=0.1)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_predictor_in_grams_does_not_hide_those_in_kilograms(rng, is_weighted):
    A = normal(rng, (60, 8))
    F, W = A @ normal(rng, (8, 5)) + 2 * normal(rng, (60, 5)), 1 + is_weighted * rng.random((60, 5))
    A[:, 0] *= 1000
    fit, roots = ttgpu.tune([[A, None]], F, weights=W), np.sqrt(W).ravel()
    dense = Dense(roots[:, None] * np.kron(A, np.eye(5)), roots * F.ravel(), [np.eye(40)])
    assert (
        dense.reml(np.log(fit.lambdas)) < min(map(dense.reml, np.arange(-9.0, 28)[:, None])) + 0.01
    )


def test_gcv_follows_precise_data_down(rng):
    A, B = normal(rng, (2, 30, 6))
    F = A @ normal(rng, (6, 6)) @ B.T + 1e-6 * normal(rng, (30, 30))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = ttgpu.tune([[A, B]], F, "gcv")
    assert fit.noise_variance == pytest.approx(1e-12, rel=0.2, abs=0)


@pytest.mark.parametrize(("order", "seed"), [(2, 7), (3, 7), (4, 0), (4, 2), (4, 7)])
def test_a_sparse_penalty_of_high_order_has_the_answer_of_its_svd(device, order, seed):
    n, rng = 700, np.random.default_rng(seed)
    y = np.sin(np.linspace(0, 6, n)) + 0.5 * normal(rng, (n,))
    D = np.diff(np.eye(n), order, axis=0)
    _, values, rows = np.linalg.svd(D)
    c, spectrum = rows @ y, np.append(values**2, np.zeros(order))

    def reml(rho):
        shrunk = 1 / (1 + np.exp(-rho) / values**2)
        return (n - order) * np.log(shrunk @ c[:-order] ** 2) - np.log(shrunk).sum()

    fit = ttgpu.tune([[None]], y, penalties=[[[scipy.sparse.csr_array(D)]]], device=device)
    assert reml(np.log(fit.lambdas[0])) < min(map(reml, np.arange(0, 50, 0.1))) + 0.02
    kept = 1 / (1 + fit.lambdas[0] * spectrum)
    assert fit.edf == pytest.approx(kept.sum(), rel=1e-3)
    assert error(np.asarray(fit.result.x), (kept * c) @ rows) < 1e-4
    assert error(np.array(fit.std().tolist()) ** 2, fit.noise_variance * kept @ rows**2) < 1e-3


def test_a_wide_ridge_is_tuned_in_its_row_space(device, rng):
    A = normal(rng, (30, 400)) * np.geomspace(1, 1e-8, 400)
    F = A @ normal(rng, (400, 6)) + 3 * normal(rng, (30, 6))
    fit, (U, values, _) = ttgpu.tune([[A, None]], F, device=device), np.linalg.svd(A, False)

    def reml(weight):
        shrunk = weight / (weight + values**2)
        return F.size * np.log(shrunk @ np.sum((U.T @ F) ** 2, axis=1)) - 6 * np.log(shrunk).sum()

    assert reml(fit.lambdas[0]) < min(map(reml, np.geomspace(1e-6, 1e6, 500))) + 0.01
    assert fit.edf == pytest.approx(6 * np.sum(values**2 / (values**2 + fit.lambdas[0])))
