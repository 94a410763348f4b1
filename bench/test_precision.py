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
        result = timed(f"Precision, {name}", contender, lambda: ttgpu.solve(terms, F), 1)
    assert result.converged and apart(result.x.full(), X) < 1e-6


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", PRODUCT_BOUND)
def test_at_one_tolerance(timed, name, dtype):
    terms, X = PRODUCT_BOUND[name]()
    F, terms = apply(terms, X).astype(dtype), np.array(terms, dtype)
    result = timed(f"Precision at 1e-4, {name}", dtype, lambda: ttgpu.solve(terms, F, rtol=1e-4), 1)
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
            1,
        )
    note(error=(error := apart(result.x.full(), X)))
    assert error < max(100 * result.error_estimate, 1e-12)


@pytest.mark.parametrize("contender", ["ttgpu", "GEMM"])
@pytest.mark.parametrize("name", PRODUCT_BOUND)
def test_a_product_beside_a_square_one_of_as_many_multiplications(timed, check, name, contender):
    terms, X = PRODUCT_BOUND[name]()
    (rows, columns), title = terms[0][0].shape, f"Product, {name}"
    terms = [term for term in terms if not np.array_equal(term[0], np.eye(columns))]
    if contender == "ttgpu":
        L, single = ttgpu.KroneckerSum(np.float32(terms)), np.float32(X)
        check(1e-5, error=apart(timed(title, contender, lambda: L @ single), apply(terms, X)))
        return
    each = sum(rows**k * columns ** (X.ndim + 1 - k) for k in range(1, X.ndim + 1))
    A = np.ones([side := round((len(terms) * each) ** (1 / 3))] * 2, np.float32)
    B = A.copy()
    assert timed(title, contender, lambda: A @ B)[0, 0] == side
