"""Each folder holds what the release of that format version has pickled."""

import pickle
import pickletools
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import ttgpu
from tests.oracles import error, least_squares, matrix

HERE = Path(__file__).parent
SAMPLES = sorted(HERE.glob("version*/objects.pickle"))
samples = pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.parent.name)


@samples
def test_old_pickles_open_and_work(path):
    old, rng = pickle.loads(path.read_bytes()), np.random.default_rng(0)
    terms = [[rng.standard_normal((9, 3)) for _ in range(2)] for _ in range(2)]
    F = rng.standard_normal((9, 9))
    expected, result = least_squares(terms, F), old["result"]
    operators = [old["operator"], old["operator"].H.H, old.get("matrix", terms)]
    solved = [ttgpu.solve(operator, old["tucker"]).x for operator in operators]
    solved += [ttgpu.solve(terms, F, method=old[name]).x for name in ("lsqr", "amen")]
    for x in (result.x, old["train"], old["interrupted"].result.x, *solved):
        assert error(x.full(), expected) < 1e-6
    assert result.status is ttgpu.Status.CONVERGED and result.normal_residual_norm < 1e-5
    assert isinstance(result.history[0], ttgpu.Progress) and "iterations on cpu" in repr(result)
    assert (old["sketch"], old["amen"]) == (ttgpu.SRHT(7, 2), ttgpu.AMEn(3))
    assert old["status"] is ttgpu.Status.STALLED and old["functions"][0] is ttgpu.solve
    assert isinstance(old["warning"], ttgpu.ConvergenceWarning)


@samples
def test_they_open_before_ttgpu_is_imported(path):
    script = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))['result'].x.full()"
    subprocess.run([sys.executable, "-c", script, path], check=True)


def public(version):
    with warnings.catch_warnings(action="ignore"):  # scikit-learn warns of any other version.
        return pickle.loads((HERE / f"version{version}" / "public.pickle").read_bytes())


def test_new_pickles_name_no_private_module():
    objects = pickle.loads(SAMPLES[-1].read_bytes()) | public(4)
    del objects["functions"]
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(objects))}
    assert {word for word in words if word.startswith("ttgpu")} == {"ttgpu"}


def test_every_public_class_has_a_sample():
    old = public(3) | public(4)
    classes = (name for name in ttgpu.__all__ if isinstance(getattr(ttgpu, name), type))
    assert all(isinstance(old[name], getattr(ttgpu, name)) for name in classes)


def test_the_public_classes_and_functions_of_version_3_work():
    old = public(3)
    assert all(f is getattr(ttgpu, f.__name__) for f in old["functions"][:-1])
    assert old["functions"][-1] is ttgpu.gallery.heat_gramian and "→" in repr(old["explanation"])

    terms, F = old["KroneckerSum"].terms, old["Tucker"].full()
    solved = [ttgpu.solve(old["KroneckerSum"], old[name]) for name in ("TensorTrain", "Samples")]
    solved += [ttgpu.solve(old["TensorTrainMatrix"], F, method=old[n]) for n in ("LSQR", "AMEn")]
    for result in (*solved, old["Result"], old["Interrupted"].result):
        assert error(result.x.full(), least_squares(terms, F)) < 1e-6
    assert error(ttgpu.solve(old["unsized"], np.ones((2, 3))).x.full()[:, 0], [0.5, 0.25]) < 1e-14
    X = ttgpu.solve(old["updated"], np.ones((401, 2))).x.full()
    assert error(old["LowRankUpdate"] @ X + X * [1, 2], np.ones((401, 2))) < 1e-7
    scores = old["TensorLSClassifier"].decision_function(old["training"][0])
    assert error(scores, old["scores"]) < 1e-8


def test_the_public_classes_and_functions_of_version_4_work():
    old = public(4)
    assert old["functions"] == [ttgpu.tune, ttgpu.factorize]
    A, F, weights = old["A"], old["F"], np.repeat([1, 2, 3], 3)
    L = np.kron(A, A)
    expected = np.linalg.solve(L.T @ L + np.diag(weights), L.T @ F.ravel() + weights)
    again = ttgpu.solve([[A, A]], F, penalties=[old["Penalty"]])
    for X in (old["Result"].x.full(), again.x.full(), old["factorization"].solve(F)):
        assert error(X.ravel(), expected) < 1e-8
    fit = old["Tuning"]
    covariance = fit.noise_variance * np.linalg.inv(L.T @ L + fit.lambdas[0] * np.eye(9))
    assert error(fit.std().ravel(), np.diag(covariance) ** 0.5) < 1e-8


def test_objects_of_version_4_that_had_served_a_solve_work():
    old = pickle.loads((HERE / "version4" / "used.pickle").read_bytes())
    terms, F, W = old["terms"], old["F"], old["W"]
    L, P = matrix(terms), np.kron(np.diff(np.eye(3), axis=0), np.eye(9))
    N = L.T @ (W.reshape(-1, 1) * L) + 2 * P.T @ P + 0.25 * np.eye(27)
    expected = np.linalg.solve(N, L.T @ (W * F).ravel() + 2 * P.sum(axis=0))
    again = ttgpu.solve(old["KroneckerSum"], F, weights=W, penalties=[old["Penalty"]], damp=0.5)
    for x in (again.x, old["Result"].x, old["TensorTrain"]):
        assert error(x.full().ravel(), expected) < 1e-8
    assert error(old["factorization"].solve(F).ravel(), expected) < 1e-8
    assert old["factorization"].logdet() == pytest.approx(np.linalg.slogdet(N)[1])
    assert old["Result"].penalty_norms == pytest.approx(again.penalty_norms)

    solved = [ttgpu.solve(terms, F, method=old[name]).x for name in ("LSQR", "AMEn")]
    for x in (*solved, old["Tucker"], ttgpu.solve(terms, old["Samples"]).x):
        assert error(x.full(), least_squares(terms, F)) < 1e-6
    for result in (old["lazy"], old["Interrupted"].result):
        assert 0 < result.relative_normal_residual < 1 and "normal residual" in repr(result)
    fit = old["Tuning"]
    covariance = fit.noise_variance * np.linalg.inv(L.T @ L + fit.lambdas[0] * P.T @ P)
    assert error(fit.std().ravel(), np.diag(covariance) ** 0.5) < 1e-6
    assert error(old["TensorTrainMatrix"].full(), matrix(terms[:1])) < 1e-14
    assert (old["LowRankUpdate"] @ np.ones(3) == 4).all() and old["SRHT"] == ttgpu.SRHT(7, 2)
    assert "Least squares" in repr(old["explanation"]) and old["Progress"].iteration == 1
