"""Solves that are bound by products: in mixed precision, in double throughout, and in single."""

import contextlib

import numpy as np
import pytest

import ttgpu
from bench.gauntlet.race import apart, apply
from bench.precision import in_double
from bench.problems import PRODUCT_BOUND, conditioned


@pytest.mark.parametrize("contender", ["mixed", "double"])
@pytest.mark.parametrize("name", PRODUCT_BOUND)
def test_at_the_default_tolerance(timed, name, contender):
    terms, X = PRODUCT_BOUND[name]()
    F = apply(terms, X)
    with in_double() if contender == "double" else contextlib.nullcontext():
        result = timed(f"Precision, {name}", contender, lambda: ttgpu.solve(terms, F), 3)
    assert result.converged and apart(result.x.full(), X) < 1e-6


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", PRODUCT_BOUND)
def test_at_one_tolerance(timed, name, dtype):
    terms, X = PRODUCT_BOUND[name]()
    F, terms = apply(terms, X).astype(dtype), np.array(terms, dtype)
    result = timed(f"Precision at 1e-4, {name}", dtype, lambda: ttgpu.solve(terms, F, rtol=1e-4), 3)
    assert result.converged and apart(result.x.full(), X) < 1e-2


@pytest.mark.parametrize("contender", ["mixed", "double"])
@pytest.mark.parametrize("rows", [40, 60])
@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6, 1e9, 1e12])
@pytest.mark.filterwarnings("ignore::ttgpu.ConvergenceWarning")
def test_the_worse_conditioned(timed, note, condition, rows, contender):
    terms, X = conditioned(rows, 40, 3, condition)
    F = apply(terms, X)
    with in_double() if contender == "double" else contextlib.nullcontext():
        result = timed(
            f"Condition {condition:g}, {rows} x 40",
            contender,
            lambda: ttgpu.solve(terms, F, seed=0),
            2,
        )
    note(error=(error := apart(result.x.full(), X)))
    assert error < max(100 * result.error_estimate, 1e-12)
