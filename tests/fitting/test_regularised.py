"""Sweeps on samples in many variables, where penalties multiply and constants get lost."""

import functools

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander
from scipy.interpolate import BSpline

import ttgpu
from tests.oracles import error, matrix
from ttgpu import Samples


def splines(points):
    return [BSpline.design_matrix(3 * row, np.arange(-3.0, 7), 3).toarray() for row in points]


def row_products(bases):
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), bases)


@pytest.mark.parametrize(("d", "precision"), [(16, "float64"), (16, "float32"), (30, "float64")])
def test_damp_counts_in_full_in_many_variables(device, rng, d, precision):
    """The dual system of kernel ridge regression gives the least objective."""
    U, damp = 0.2 * rng.standard_normal((d, 400, 1)), 5
    y = np.sin(3 * U[0, :, 0]) + U[1, :, 0] + 0.05 * rng.standard_normal(400)
    P = np.exp(-(U**2) / 2) * U ** np.arange(4) / np.sqrt([1, 1, 2, 6])
    least = damp * np.sqrt(y @ np.linalg.solve(np.prod(P @ P.mT, 0) + damp**2 * np.eye(400), y))
    terms, samples = [list(P.astype(precision))], Samples(y.astype(precision))
    fit = ttgpu.solve(terms, samples, damp=damp, max_rank=6, device=device, seed=0)
    x = fit.x.to("cpu")
    objective = np.hypot(np.linalg.norm(ttgpu.evaluate(terms, x) - y), damp * x.norm())
    assert x.dtype == precision and objective < 1.02 * least
    assert fit.residual_norm == pytest.approx(objective, rel=1e-4)


@pytest.mark.parametrize("d", [3, 6])
def test_stiff_penalties_leave_a_multilinear_fit(device, rng, d):
    points, D = rng.random((d, 2000)), 1e3 * np.diff(np.eye(6), 2, axis=0)
    y = np.sin(3 * points[0]) + points[1] * points[2] + 0.05 * rng.standard_normal(2000)
    penalties = [[[D if k == j else None for k in range(d)]] for j in range(d)]
    fit = ttgpu.solve(
        [splines(points)], Samples(y), penalties=penalties, max_rank=3, device=device, seed=0
    )
    A = row_products([np.vander(row, 2) for row in points])
    assert fit.residual_norm == pytest.approx(
        np.linalg.norm(A @ np.linalg.lstsq(A, y)[0] - y), 0.03
    )


def test_a_cap_above_the_rank_of_the_minimiser_gives_the_minimiser(device, rng):
    points, D, eye = rng.random((3, 2000)), 1e4 * np.diff(np.eye(6), 2, axis=0), np.eye(6)
    y = np.sin(3 * points[0]) + points[1] * points[2] + 0.05 * rng.standard_normal(2000)
    penalties = [[[D if k == j else eye for k in range(3)]] for j in range(3)]
    A = np.vstack([row_products(splines(points)), *map(matrix, penalties)])
    b = np.pad(y, (0, len(A) - 2000))
    fit = ttgpu.solve(
        [splines(points)], Samples(y), penalties=penalties, max_rank=3, device=device, seed=0
    )
    x = np.asarray(fit.x).ravel()
    assert max(fit.x.ranks) <= 3 and error(x, np.linalg.lstsq(A, b)[0]) < 1e-4
    assert fit.residual_norm == pytest.approx(np.linalg.norm(A @ x - b))


@pytest.mark.parametrize("form", ["entries", "points"])
def test_a_sum_of_many_variables_with_mean_zero_is_found(backend, rng, form):
    seen, unseen = rng.integers(4, size=(2, 1500, 24))

    def terms(at):
        return [[legvander(column / 1.5 - 1, 2) for column in at.T]]

    values = (seen - 1.5).sum(axis=1)
    if form == "entries":
        fit = ttgpu.solve([[None] * 24], Samples(backend.put(values), seen, [4] * 24), seed=0)
    else:
        fit = ttgpu.solve(backend.terms(terms(seen)), Samples(backend.put(values)), seed=0)
    x = ttgpu.TensorTrain(map(backend.get, fit.x.cores))
    found = x[tuple(unseen.T)] if form == "entries" else ttgpu.evaluate(terms(unseen), x)
    assert error(found, (unseen - 1.5).sum(axis=1)) < 1e-3
