"""Several outputs in one fit, and samples that are held out in groups."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.legendre import legvander

import ttgpu
from tests.oracles import dense, design, error, normal, random_cores
from ttgpu import KroneckerSum, Penalty, Samples, TensorTrain, TensorTrainMatrix

pytestmark = pytest.mark.filterwarnings("error::ttgpu.ConvergenceWarning")


def polynomials(points, size=3):
    return [legvander(column, size - 1) for column in points.T]


def coupled(points):
    a, b, c, d = points.T[:4]
    return np.transpose([a * b + c, 1 + b**2 - d, c * d - a, a + b * c])


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("form", ["None", "terms", "train"])
@pytest.mark.parametrize("weighted", [(60,), (60, 4)])
def test_the_exact_fit_is_that_of_the_dense_problem(device, rng, kind, form, weighted):
    count = 1 if form == "None" else 2
    terms = [
        [normal(rng, shape, kind) for shape in [(60, 3), (60, 2), (4, 4)]] for _ in range(count)
    ]
    posed = KroneckerSum(terms)
    if form == "None":
        posed, terms[0][2] = [[*terms[0][:2], None]], np.eye(4)
    elif form == "train":
        posed = posed @ TensorTrainMatrix.identity(posed.input_shape)
    Y, W = normal(rng, (60, 4), kind), rng.random(weighted) * (rng.random(weighted) > 0.1)
    D, T, V = np.diff(np.eye(4), axis=0), normal(rng, (3, 2, 3), kind), rng.random((3, 2, 3))
    options = {"weights": W, "damp": 0.3, "penalties": [Penalty([[None, None, D]], T, V)]}
    result = ttgpu.solve(posed, Samples(Y), device=device, seed=0, **options)

    roots, own = np.sqrt(W.reshape(60, -1) * np.ones(4)).reshape(-1, 1), np.sqrt(V).reshape(-1, 1)
    A = np.vstack([roots * design(terms, 2), own * np.kron(np.eye(6), D), 0.3 * np.eye(24)])
    b = np.concatenate([roots.ravel() * Y.ravel(), own.ravel() * T.ravel(), np.zeros(24)])
    x = np.linalg.lstsq(A, b)[0]
    assert error(np.asarray(result.x), x.reshape(3, 2, 4)) < 1e-7
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ x - b))


def test_bounds_and_tuning_take_outputs(rng):
    bases, Y = polynomials(rng.uniform(-1, 1, (80, 2))), rng.standard_normal((80, 2)) + 1
    A = design([[*bases, np.eye(2)]], 2)
    x = ttgpu.solve([[*bases, None]], Samples(Y), bounds=(0, None)).x.full().ravel()
    assert x.min() == 0 and (A.T @ (A @ x - Y.ravel())).min() > -1e-6

    fit = ttgpu.tune([[*bases, None]], Samples(Y), seed=0)
    hat = A @ np.linalg.solve(A.T @ A + fit.lambdas * np.eye(18), A.T)
    assert fit.edf == pytest.approx(np.trace(hat), rel=1e-5)
    expected = np.sqrt(fit.noise_variance * np.diag(hat)).reshape(80, 2)
    assert error(fit.std([[*bases, None]], scattered=True), expected) < 1e-5


def test_sweeps_find_every_output(backend, rng, dtype):
    points, new = rng.uniform(-1, 1, (2, 500, 6))
    phase = np.exp(1j * np.arange(4)) if dtype.kind == "c" else 1
    bases, others = ([backend.put(b.astype(dtype)) for b in polynomials(p)] for p in (points, new))
    samples = Samples(backend.put((phase * coupled(points)).astype(dtype)))
    result = ttgpu.solve([[*bases, None]], samples, rtol=1e-4, seed=0)
    found = backend.get(ttgpu.evaluate([[*others, None]], result.x))
    assert result.method == "als" and found.dtype == dtype
    assert error(found, phase * coupled(new)) < 2e-3


@pytest.mark.parametrize("form", ["points", "entries"])
def test_sweeps_count_weights_damping_and_penalties(device, rng, form):
    """An exact solve has no lower objective by much, and the reported one is true."""
    at = rng.integers(3, size=(900, 7))
    bases = [np.eye(3)[column] for column in at.T]
    Y, W = coupled(at - 1.0) + 0.05 * rng.standard_normal((900, 4)), rng.random((900, 4))
    Y[W < 0.1], W[W < 0.1] = 1e3, 0
    D = 0.05 * np.diff(np.eye(4), axis=0)
    terms, samples = [[*bases, None]], Samples(Y)
    if form == "entries":
        terms, samples = [[None] * 8], Samples(Y, at, [3] * 7)
    options = {"weights": W, "damp": 0.01, "penalties": [[[*[None] * 7, D]]], "max_rank": 8}
    result = ttgpu.solve(terms, samples, device=device, seed=0, **options)

    def objective(X):
        parts = np.sqrt(W) * (X[tuple(at.T)] - Y), X @ D.T, 0.01 * X
        return np.linalg.norm(list(map(np.linalg.norm, parts)))

    X = np.asarray(result.x)
    truth = coupled(np.indices([3] * 7).reshape(7, -1).T - 1.0).reshape(X.shape)
    assert result.method == "als" and result.residual_norm == pytest.approx(objective(X))
    assert objective(X) < objective(truth) and error(X, truth) < 0.15


def test_outputs_in_a_basis_of_their_own(rng):
    points, C = rng.uniform(-1, 1, (400, 7)), rng.standard_normal((30, 4))
    result = ttgpu.solve([[*polynomials(points), C]], Samples(coupled(points) @ C.T), seed=0)
    assert error(ttgpu.evaluate([[*polynomials(points), None]], result.x), coupled(points)) < 1e-5


def test_one_column_is_one_output(rng):
    points = rng.uniform(-1, 1, (400, 7))
    terms, Y = [[*polynomials(points), None]], coupled(points)[:, :1]
    assert error(ttgpu.evaluate(terms, ttgpu.solve(terms, Samples(Y), seed=0).x), Y) < 1e-5


def test_evaluation_has_a_column_for_each_output(backend, rng):
    terms = [[*normal(rng, (2, 5, 3)), None] for _ in range(2)]
    cores = random_cores(rng, (3, 3, 5), 2)
    posed = [[*map(backend.put, term[:2]), None] for term in terms]
    expected = design([[*term[:2], np.eye(5)] for term in terms], 2) @ dense(cores).ravel()
    found = backend.get(ttgpu.evaluate(posed, backend.train(cores)))
    assert error(found, expected.reshape(5, 5)) < 1e-13


def test_the_exact_fit_does_not_repeat_the_rows_for_each_output(rng):
    bases, peaks = polynomials(rng.uniform(-1, 1, (2000, 3)), 5), []
    for outputs in (1, 1, 40):
        samples = Samples(rng.standard_normal((2000, outputs)))
        tracemalloc.start()
        ttgpu.solve([[*bases, None]], samples, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 3 * peaks[1]


@pytest.mark.parametrize("modes", [2, 8])
def test_groups_give_the_error_on_a_new_group(device, rng, modes):
    """Each group has an offset of its own, which a fit can learn only by heart."""
    groups = np.repeat(np.arange(30), 20)
    points = rng.uniform(-1, 1, (30, modes))[groups] + 1e-3 * rng.standard_normal((600, modes))
    y, terms = 3 + rng.standard_normal(30)[groups], [polynomials(points, 6)]
    options = {"damp": 0.01 * (modes == 2), "device": device, "seed": 0}
    with warnings.catch_warnings(action="ignore", category=ttgpu.ConvergenceWarning):
        mixed, apart, named = (
            ttgpu.solve(terms, Samples(y, groups=own), **options).error_estimate
            for own in (None, groups, [f"patient {k}" for k in groups])
        )
    assert mixed < 0.05 and apart > 0.1 and named == apart


def test_a_group_of_most_samples_is_never_held_out(rng):
    bases, groups = polynomials(rng.uniform(-1, 1, (100, 1))), np.arange(100) < 95
    for seed in range(4):
        result = ttgpu.solve([bases], Samples(bases[0].sum(axis=1), groups=groups), seed=seed)
        assert "On 5 samples" in result.message


def test_outputs_and_groups_are_pickled():
    old = Samples(np.eye(3), [0, 1, 1], [2], groups=list("aab"))
    new = pickle.loads(pickle.dumps(old))
    assert new.shape == (2, 3) and list(new.groups) == list("aab") and "3 outputs" in repr(new)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1, 2]}, "groups has shape .2,., but needs a label for each of 3"),
        ({"groups": ["a"] * 3}, "groups has one label only"),
        ({"groups": [1, np.nan, 2]}, "groups has no label for sample 1"),
        ({"groups": pd.Series([1, 2, 3], [2, 1, 0])}, "labels on axis 0 of groups"),
        ({"indices": [0, 1, 2], "shape": [3, 5]}, "values has 2 outputs, but shape ends with 5"),
    ],
)
def test_bad_samples_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Samples(pd.DataFrame(np.ones((3, 2))), **options)


def test_outputs_that_disagree_with_the_terms_are_named():
    A, samples = np.ones((3, 2)), Samples(np.ones((3, 2)), groups=[0, 0, 1])
    for terms in ([[A]], [[A, A]], [[A, np.eye(4)]]):
        with pytest.raises(ValueError, match="values has a column for each of 2 outputs"):
            ttgpu.solve(terms, samples)
    with pytest.raises(ValueError, match=r"weights has shape \(2,\)"):
        ttgpu.solve([[A, None]], samples, weights=[1, 1])
    with pytest.raises(ValueError, match="Only one of the groups has weight"):
        ttgpu.solve([[A, None]], samples, weights=[1, 1, 0])
    with pytest.raises(ValueError, match="end each term with None"):
        ttgpu.evaluate([[A, np.eye(2)]], TensorTrain.rank_one([[1, 1], [1, 1]]))
