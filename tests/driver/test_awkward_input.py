"""Kinds of input that have broken other tensor-train libraries and other LSQRs."""

import copy
import dataclasses
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse

import ttgpu
from tests.backends import needs
from tests.oracles import (
    dense,
    error,
    least_squares,
    normal,
    random_cores,
    random_terms,
    residual_norms,
)
from ttgpu import LSQR, KroneckerSum, TensorTrain

METHODS = [
    "auto",
    "amen",
    LSQR("dense"),
    LSQR("tt", rounding="randomized"),
    LSQR("tucker"),
    LSQR("matrix"),
]
methods = pytest.mark.parametrize("method", METHODS, ids=lambda m: getattr(m, "format", m))


@pytest.fixture(autouse=True)
def on_each_device(monkeypatch, device):
    """Every solve here runs on the device, and its solution is looked at on the host."""
    solve = ttgpu.solve

    def there(*problem, **options):
        result = solve(*problem, **{"device": device} | options)
        assert result.device.startswith(options.get("device", device))
        return dataclasses.replace(result, x=result.x.to("cpu"))

    if device != "cpu":
        monkeypatch.setattr(ttgpu, "solve", there)


@methods
@pytest.mark.parametrize("kind", ["zero F", "orthogonal F", "zero operator"])
@pytest.mark.parametrize("rows", [4, 9])
def test_zero_is_the_answer_without_nan(rng, method, kind, rows):
    terms, F = random_terms(rng, (rows, rows), (2, 2)), np.zeros((rows, rows))
    for term in terms:
        term[0][0 if kind != "zero operator" else slice(None)] = 0
    F[0] = kind != "zero F"
    result = ttgpu.solve(terms, F, method=method, x0=np.ones((2, 2)))
    assert result.converged
    assert result.x.norm() < 1e-15
    assert result.residual_norm == pytest.approx(np.linalg.norm(F))


@methods
def test_an_exact_start_takes_no_step(rng, method):
    terms, x = random_terms(rng, (9, 8), (3, 2)), TensorTrain(random_cores(rng, (3, 2), 2))
    result = ttgpu.solve(terms, KroneckerSum(terms) @ x, x0=x, method=method)
    assert (result.converged, result.iterations) == (True, 0)
    assert error(result.x.full(), x.full()) < 1e-14


@methods
@pytest.mark.parametrize("options", [{}, {"rtol": 0, "maxiter": 6}])
def test_identity_factors_break_down_at_the_answer(rng, method, options):
    F = normal(rng, (3, 4, 2))
    result = ttgpu.solve([[np.eye(n) for n in F.shape]], F, method=method, seed=0, **options)
    assert error(result.x.full(), F) < 1e-12


@methods
@pytest.mark.parametrize(
    ("rows", "columns", "count"),
    [
        ((9,), (3,), 2),
        ((3,), (3,), 2),
        ((6, 5), (2, 3), 1),
        ((1, 7, 4), (1, 1, 2), 2),
        ((1, 1), (1, 1), 3),
        ((2, 9), (4, 2), 2),
    ],
)
def test_unusual_shapes(rng, method, rows, columns, count):
    terms, F = random_terms(rng, rows, columns, count), normal(rng, rows)
    result, expected = ttgpu.solve(terms, F, method=method, seed=0), least_squares(terms, F)
    assert result.residual_norm <= residual_norms(terms, F, expected)[0] + 1e-7
    if method != "amen" or min(np.subtract(rows, columns)) >= 0:  # AMEn finds some minimiser.
        assert error(result.x.full(), expected) < 1e-6


@pytest.mark.parametrize("method", ["auto", "lsqr", LSQR("tt")])
def test_rank_deficient_factors_give_the_least_norm_solution(rng, method):
    terms = [[normal(rng, (12, 2)) @ normal(rng, (2, 3)) for _ in range(2)] for _ in range(2)]
    F = normal(rng, (12, 12))
    assert (
        error(ttgpu.solve(terms, F, method=method, rtol=1e-11).x.full(), least_squares(terms, F))
        < 1e-6
    )


@methods
@pytest.mark.parametrize("maxiter", [0, 1])
def test_no_iteration_and_one(rng, method, maxiter):
    terms, F = random_terms(rng, (9, 8), (3, 2)), normal(rng, (9, 8))
    result = ttgpu.solve(terms, F, method=method, rtol=0, maxiter=maxiter)
    assert result.iterations == maxiter
    assert (result.x.norm() > 0) == maxiter
    assert result.residual_norm == pytest.approx(residual_norms(terms, F, result.x.full())[0])


@methods
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_extreme_scales(rng, method, scale):
    terms, F = random_terms(rng, (9, 3, 8), (3, 2, 2)), normal(rng, (9, 3, 8))
    scaled = [
        [a * scale for a in terms[0]],
        [terms[1][0] * scale**2, terms[1][1] * scale, terms[1][2]],
    ]
    result = ttgpu.solve(scaled, F * scale**2, method=method, seed=0)
    expected = least_squares(terms, F)
    assert error(result.x.full() * scale, expected) < 1e-6
    assert result.residual_norm / scale**2 == pytest.approx(residual_norms(terms, F, expected)[0])


def test_a_solution_that_no_core_can_hold_is_refused():
    with pytest.raises(ValueError, match="Rescale"):
        ttgpu.solve([[1e-300 * np.eye(2)]], [1e300, 1e300])


@pytest.mark.parametrize("method", ["auto", LSQR("tt", rounding="qr")])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_hundreds_of_modes_with_sizes_past_int64(rng, method, dtype):
    d = 300
    bases = [np.linalg.qr(normal(rng, (40, 2)))[0].astype(dtype) for _ in range(d)]
    vectors = [normal(rng, 40, dtype) for _ in range(d)]
    result = ttgpu.solve(
        [[100 * q for q in bases]], TensorTrain.rank_one(vectors), method=method, rtol=1e-3, seed=0
    )
    assert result.converged
    # Too small for any float, but its cores are those of the known rank-one answer.
    assert max(result.x.ranks) == 1
    found = [core.ravel().astype(float) for core in result.x.cores]
    expected = [q.T @ v / 100 for q, v in zip(bases, vectors)]
    ratios = np.array([a @ b / (b @ b) for a, b in zip(found, expected)])
    assert np.log(abs(ratios)).sum() == pytest.approx(0, abs=1e-2)
    assert max(error(a / ratio, b) for a, b, ratio in zip(found, expected, ratios)) < 1e-2


def strided(a):
    return np.repeat(a[::-1], 2, axis=1)[::-1, ::2]


def read_only(a):
    return np.broadcast_to(a, a.shape)


SPARSE = [
    getattr(scipy.sparse, f"{f}_{k}")
    for f in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for k in ("array", "matrix")
]
FORMS = [
    np.ndarray.tolist,
    np.asfortranarray,
    strided,
    read_only,
    np.asmatrix,
    np.uint8,
    np.bool_,
    *SPARSE,
]


@pytest.mark.filterwarnings(
    "ignore::scipy.sparse.SparseEfficiencyWarning", "ignore::PendingDeprecationWarning"
)
@pytest.mark.parametrize("form", FORMS)
def test_any_kind_of_matrix_and_no_input_is_changed(rng, form):
    terms = [
        [(rng.random(shape) < p).astype(int) for shape, p in (((11000, 3), 0.005), ((3, 2), 0.7))]
        for _ in range(2)
    ]
    given, F = [[form(a) for a in term] for term in terms], rng.integers(5, size=(11000, 3))
    before = copy.deepcopy(given), F.copy()
    result = ttgpu.solve(given, F, rtol=1e-11)
    assert result.x.dtype == np.float64
    assert error(result.x.full(), least_squares(terms, F)) < 1e-7
    assert np.array_equal(F, before[1])
    for a, b in zip(given[0] + given[1], before[0][0] + before[0][1]):
        assert (a != b).sum() == 0 if scipy.sparse.issparse(a) else np.array_equal(a, b)


@methods
def test_the_input_is_neither_changed_nor_shared(rng, method):
    terms, F = random_terms(rng, (3, 3), (3, 3)), TensorTrain(random_cores(rng, (3, 3), 2))
    x0 = TensorTrain(random_cores(rng, (3, 3), 2))
    arrays = [*terms[0], *terms[1], *F.cores, *x0.cores]
    for array in arrays:
        array.flags.writeable = False
    for maxiter in (0, 3):
        x = ttgpu.solve(terms, F, x0=x0, method=method, rtol=0, maxiter=maxiter).x
        parts = x.cores if isinstance(x, TensorTrain) else [x.core, *x.factors]
        assert not any(np.shares_memory(part, array) for part in parts for array in arrays)


@pytest.mark.parametrize(
    ("factors", "rhs", "expected"),
    [
        ("f4", "f4", "f4"),
        ("f4", "i8", "f4"),
        ("f4", "f8", "f8"),
        ("f8", "c8", "c16"),
        ("c8", "f4", "c8"),
        ("f2", ">f4", "f4"),
    ],
)
def test_mixed_types_promote(rng, factors, rhs, expected):
    terms, F = (
        random_terms(rng, (9, 8), (3, 2), 2, factors),
        (10 * normal(rng, (9, 8), rhs)).astype(rhs),
    )
    x = ttgpu.solve(terms, F).x.full()
    assert x.dtype == expected
    assert error(x, least_squares(terms, F)) < 1e-3


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("sketch", [None, "srht"])
def test_nan_and_infinity_are_refused_by_name(backend, rng, value, sketch):
    terms, cores, x0 = (
        random_terms(rng, (40, 40), (2, 2)),
        random_cores(rng, (40, 40), 2),
        np.ones((2, 2)),
    )
    for array, name in [(x0, "x0"), (cores[1], "F"), (terms[1][0], r"terms\[1\]\[0\]")]:
        kept, array.flat[1] = array.flat[1], value
        with pytest.raises(ValueError, match=f"{name} holds NaN or infinity"):
            ttgpu.solve(backend.terms(terms), backend.train(cores), x0=x0, sketch=sketch)
        array.flat[1] = kept


def test_an_svd_that_does_not_converge_is_retried(rng, monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    cores = random_cores(rng, (4, 5, 3), 2)
    monkeypatch.setattr(np.linalg, "svd", fail)
    assert error(TensorTrain(cores).round(1e-12).full(), dense(cores)) < 1e-12


@methods
def test_one_seed_gives_one_result(rng, method):
    terms = random_terms(rng, (60, 60, 60), (3, 3, 3))
    F = KroneckerSum(terms) @ TensorTrain(random_cores(rng, (3,) * 3, 2))
    F += TensorTrain(random_cores(rng, (60,) * 3, 2))
    a, b, c = (
        ttgpu.solve(terms, F, method=method, sketch="srht", seed=s).x.full() for s in (5, 5, 6)
    )
    assert np.array_equal(a, b)
    assert not np.allclose(a, c)


def test_import_and_solve_leave_global_state_alone():
    script = """
import os, sys, warnings, numpy as np, scipy.linalg, threadpoolctl
threadpoolctl.threadpool_limits(2)
def state():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    seeds = np.random.get_state()[1].tobytes()
    return np.geterr(), seeds, list(warnings.filters), dict(os.environ), pools
before = state()
import ttgpu
rng = np.random.default_rng(0)
terms = rng.standard_normal((2, 3, 40, 20))
ttgpu.solve(terms, rng.standard_normal((40, 40, 40)), method=ttgpu.LSQR("tt"), rtol=0, maxiter=2)
assert state() == before
assert not {"sklearn", "matplotlib", "dask", "cupy", "h5py"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("format", ["dense", "tucker", "matrix"])
def test_a_format_that_would_not_fit_is_refused_at_once(rng, format):
    terms, F = random_terms(rng, [12] * 40, [10] * 40), TensorTrain(random_cores(rng, [12] * 40, 2))
    with pytest.raises(MemoryError, match=r"needs .* but (cpu|cuda:0) has .* free"):
        ttgpu.solve(terms, F, method=LSQR(format))


@pytest.mark.parametrize("max_rank", [None, 1])
def test_large_sparse_factors_are_never_made_dense(rng, max_rank):
    n = 200_000
    diagonal, vectors = 1 + rng.random(n), [normal(rng, n), normal(rng, 3)]
    terms = [[scipy.sparse.diags_array(diagonal), 2 * np.eye(3)]]
    result = ttgpu.solve(terms, TensorTrain.rank_one(vectors), damp=1, max_rank=max_rank, seed=0)
    assert (
        error(
            result.x.full(), np.outer(2 * diagonal * vectors[0] / (4 * diagonal**2 + 1), vectors[1])
        )
        < 1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cg"},
        {"method": LSQR},
        {"rtol": -1},
        {"rtol": np.nan},
        {"maxiter": 1.5},
        {"max_rank": 0},
        {"damp": "1"},
        {"sketch": True},
        {"device": "gpu"},
        {"seed": -1},
        {"callback": 3},
        {"x0": np.ones(3)},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(options))} "):
        ttgpu.solve([[np.eye(2)]], [1, 2], **options)


def test_a_list_of_vectors_for_f_points_to_rank_one():
    with pytest.raises(ValueError, match=r"F has shape \(3, 4\).*rank_one"):
        ttgpu.solve([[np.eye(4)] * 3], [np.ones(4)] * 3)


@pytest.mark.parametrize("method", ["auto", "amen"])
@pytest.mark.parametrize("n", [4, 42])
def test_terms_that_cancel_exactly_give_zero_or_a_warning(rng, method, n):
    A, B, F = normal(rng, (3, n, n))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = ttgpu.solve([[A, B], [-A, B]], F, method=method, maxiter=50, seed=0)
    assert caught or not result.x.full().any()
    assert result.relative_residual > 0.99 and "singular" in result.message


@pytest.mark.parametrize(("n", "c"), [(50, 1), (500, 2)])
def test_a_nilpotent_system_gets_the_least_norm_solution(recwarn, n, c):
    shift, eye = scipy.sparse.eye_array(n, k=1), scipy.sparse.eye_array(n)
    F, expected = TensorTrain.rank_one([np.eye(n)[0]] * 2), np.zeros((n, n))
    expected[0, 1], expected[1, 0] = c / (1 + c**2), 1 / (1 + c**2)
    result = ttgpu.solve([[shift, eye], [eye, c * shift]], F, seed=0)
    assert result.relative_residual < 1e-8
    assert error(result.x.full(), expected) < 1e-3
    assert all(warning.category is ttgpu.ConvergenceWarning for warning in recwarn)


def test_bfloat16_comes_to_the_cpu_as_float32():
    torch = needs("torch")
    F = torch.tensor([1, 3], dtype=torch.bfloat16)
    x = ttgpu.solve([[2 * torch.eye(2, dtype=torch.bfloat16)]], F, device="cpu").x.full()
    assert x.dtype == np.float32
    assert x == pytest.approx([0.5, 1.5])
