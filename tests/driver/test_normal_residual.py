"""‖Lᴴr‖ of a train, which is computed when it is first read."""

import pickle

import numpy as np
import pytest

import ttgpu
from tests.oracles import dense, normal, random_cores
from ttgpu._driver import figures
from ttgpu._operators import operator
from ttgpu._operators.operator import Operator
from ttgpu._problem import residual

SHAPE = (7, 8, 8, 8, 7, 6)


def image(terms, x):
    def product(term):
        y = x
        for factor in term:
            y = np.tensordot(y, factor, (0, 1))
        return y

    return sum(map(product, terms))


@pytest.fixture
def on_trains(monkeypatch):
    """As if the tensors were too large to be dense. Returns a list of the norms taken."""
    taken, original = [], Operator.norm_of_image
    monkeypatch.setattr(residual, "LARGEST_DENSE", 0)
    monkeypatch.setattr(figures, "QUICK", 1)
    monkeypatch.setattr(operator, "_LARGEST_IMAGE", 0)
    monkeypatch.setattr(Operator, "norm_of_image", lambda *a: taken.append(1) or original(*a))
    return taken


@pytest.mark.parametrize("kind", ["float64", "complex128"])
def test_it_waits_until_read_and_is_then_true(on_trains, device, rng, kind):
    def term(factors, scale):
        return [factors.get(j, scale * np.eye(n)) for j, n in enumerate(SHAPE)]

    def noise(j):
        return normal(rng, (SHAPE[j],) * 2, kind) / 8

    terms = [term({j: 2 * np.eye(n) + noise(j)}, 1.25) for j, n in enumerate(SHAPE)]
    terms += [term({j: noise(j), j + 1: noise(j + 1)}, -0.75) for j in range(5)]
    cores = random_cores(rng, SHAPE, 2, kind)
    options = {"method": "amen", "rtol": 1e-4, "device": device, "seed": 0}
    result = ttgpu.solve(terms, ttgpu.TensorTrain(cores, copy=False), **options)
    assert len(on_trains) == 1  # of LᴴF

    F, adjoint = dense(cores), [[a.conj().T for a in term] for term in terms]
    residual = F - image(terms, np.asarray(result.x))
    expected, first = (np.linalg.norm(image(adjoint, r)) for r in (residual, F))
    for array in (*cores, *terms[0]):
        array *= 0
    assert result.residual_norm == pytest.approx(np.linalg.norm(residual), rel=1e-7)
    assert pickle.loads(pickle.dumps(result)).normal_residual_norm == pytest.approx(
        expected, rel=1e-7
    )
    assert result.relative_normal_residual == pytest.approx(expected / first, rel=1e-7)
    assert len(on_trains) == 2


def test_printing_does_not_wait_for_a_slow_one(on_trains, monkeypatch, tmp_path):
    monkeypatch.setattr(figures, "_SLOW", 1)
    result = ttgpu.solve(*ttgpu.gallery.convection_diffusion(10, d=7), seed=0)
    assert "not computed until it is read" in repr(result)
    assert len(on_trains) == 1  # of LᴴF
    ttgpu.save(tmp_path / "r.npz", result)
    assert repr(ttgpu.load(tmp_path / "r.npz")) == repr(result)
    assert "not computed" not in repr(result)


def test_a_dense_one_is_true_after_the_inputs_are_overwritten(rng):
    A, B = (normal(rng, (400, 400)) / 20 + 3 * np.eye(400) for _ in range(2))
    F = normal(rng, (400, 400)) / 400
    result = ttgpu.solve([[A, B], [B, None], [None, A]], F, rtol=1e-3, seed=0)
    X = result.x.full()
    R = F - A @ X @ B.T - B @ X - X @ A.T
    expected = np.linalg.norm(A.T @ R @ B + B.T @ R + R @ A)
    for array in (A, B, F, result.x.cores[0], result.x.cores[1]):
        array *= 0
    assert result.normal_residual_norm == pytest.approx(expected, rel=1e-6)
