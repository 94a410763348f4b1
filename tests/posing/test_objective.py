"""Weights, masks and penalties."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import ttgpu
from bench import real
from tests.oracles import dense, error, matrix, normal, random_cores, random_terms
from ttgpu import LSQR, SRHT, KroneckerSum, TensorTrain

ROWS, COLUMNS = (12, 7, 9), (3, 4, 3)
METHODS = ["auto", "amen", *(LSQR(form) for form in ("dense", "tt", "tucker", "matrix"))]
kinds = pytest.mark.parametrize("kind", ["float64", "complex128"])


def stacked(terms, F, weights, penalties=(), damp=0.0):
    roots = np.sqrt(np.broadcast_to(weights, F.shape).ravel())
    a = roots[:, None] * matrix(terms)
    a = np.vstack([a, *map(matrix, penalties), damp * np.eye(a.shape[1])])
    return a, np.pad(roots * F.ravel(), (0, len(a) - F.size))


def check(result, *problem):
    a, f = stacked(*problem)
    x = np.asarray(result.x).ravel()
    assert result.converged
    assert error(x, np.linalg.lstsq(a, f)[0]) < 1e-5
    assert result.residual_norm == pytest.approx(np.linalg.norm(f - a @ x), rel=1e-9)
    normal_residual = np.linalg.norm(a.conj().T @ (f - a @ x))
    assert abs(result.normal_residual_norm - normal_residual) < 1e-11 * np.linalg.norm(a.T @ f)


def differences(shape, weight=1.0):
    """One penalty for each mode, with None in the others, and the same with identities."""
    given = [
        [[weight * np.diff(np.eye(n), axis=0) if j == k else None for j, n in enumerate(shape)]]
        for k in range(len(shape))
    ]
    return given, [[[np.eye(n) if a is None else a for a, n in zip(p[0], shape)]] for p in given]


@kinds
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_weights_of_rank_one_and_penalties_with_every_method(device, rng, kind, method):
    terms, cores = random_terms(rng, ROWS, COLUMNS, dtype=kind), random_cores(rng, ROWS, 2, kind)
    vectors = [rng.random(n) + 0.5 for n in ROWS]
    vectors[0][5] = 0
    W = TensorTrain.rank_one(vectors)
    given, explicit = differences(COLUMNS, 20)
    tall = random_terms(rng, (30, 2, 9), COLUMNS, dtype=kind)
    options = {"penalties": [*given, KroneckerSum(tall)], "damp": 3, "method": method, "seed": 0}
    result = ttgpu.solve(terms, TensorTrain(cores), weights=W, device=device, **options)
    check(result, terms, dense(cores), W.full(), [*explicit, tall], 3)


@kinds
@pytest.mark.parametrize("method", ["auto", "lsqr", LSQR(preconditioner="auto")], ids=str)
@pytest.mark.parametrize("is_penalised", [False, True])
def test_general_weights_beside_a_mask(backend, rng, kind, method, is_penalised):
    terms, F = random_terms(rng, ROWS, COLUMNS, dtype=kind), normal(rng, ROWS, kind)
    W, mask = rng.random(ROWS) * 10, rng.random(ROWS) < 0.3
    given, explicit = differences(COLUMNS, 50) if is_penalised else ([], [])
    masked = np.ma.masked_invalid(np.where(mask, np.nan, F))
    options = {"weights": backend.put(W), "penalties": given, "method": method}
    check(ttgpu.solve(backend.terms(terms), masked, **options), terms, F, W * ~mask, explicit)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_smoothing_fills_gaps_in_a_problem_too_large_to_assemble(device, rng, is_sparse):
    shape = (450, 40) if is_sparse else (90, 70)
    F, mask = normal(rng, shape), rng.random(shape) < 0.3
    mask[20:30, 20:30] = True
    eyes = [scipy.sparse.eye_array(n, format="csr") for n in shape]
    D, E = (eye[1:] - eye[:-1] for eye in eyes)
    penalties = [[[D if is_sparse else D.toarray(), None]], [[None, E]]]
    result = ttgpu.solve(
        [[None, None]], np.ma.array(F, mask=mask), penalties=penalties, device=device
    )
    smooth = scipy.sparse.kron(D.T @ D, eyes[1]) + scipy.sparse.kron(eyes[0], E.T @ E)
    system = (scipy.sparse.diags_array(1.0 * ~mask.ravel()) + smooth).tocsc()
    expected = scipy.sparse.linalg.spsolve(system, (F * ~mask).ravel()).reshape(shape)
    assert error(result.x, expected) < min(1e-5, 30 * result.error_estimate)


def test_a_gap_that_nothing_fills_is_told(rng):
    F = np.ma.array(normal(rng, (80, 80)), mask=rng.random((80, 80)) < 0.01)
    result = ttgpu.solve([[None, None]], F)
    assert "not unique. X is the one of least norm" in result.message
    assert error(result.x, F.filled(0)) < 1e-7


def test_weights_of_rank_one_with_thirty_modes(rng):
    terms = [[normal(rng, (6, 2)) for _ in range(30)]]
    f, w = rng.random((30, 6)), rng.random((30, 6))
    result = ttgpu.solve(terms, TensorTrain.rank_one(f), weights=TensorTrain.rank_one(w))
    fits = [np.linalg.lstsq(r[:, None] * a, r * b)[0] for a, b, r in zip(terms[0], f, w**0.5)]
    expected = TensorTrain.rank_one(fits)
    assert (result.x - expected).norm() < 1e-10 * expected.norm()


@pytest.mark.parametrize("form", ["dense", "column", "masked rows", "train of rank two"])
def test_the_forms_of_weights(rng, form):
    terms, F = random_terms(rng, ROWS, COLUMNS), normal(rng, ROWS)
    W = np.broadcast_to(rng.integers(3, size=(12, 1, 1)), ROWS)
    arguments = {
        "dense": {"F": np.where(W, F, np.nan), "weights": W, "method": "amen"},
        "column": {"F": F, "weights": W[:, :1, :1], "method": "amen"},
        "masked rows": {
            "F": np.ma.array(F, mask=W == 0),
            "weights": W + (W == 0),
            "method": "amen",
        },
        "train of rank two": {"F": TensorTrain.from_dense(F)},
    }[form]
    if form == "train of rank two":
        W = W + (np.arange(9) < 4)
        arguments["weights"] = TensorTrain.from_dense(W, 1e-14)
    check(ttgpu.solve(terms, seed=0, **arguments), terms, F, W)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_weights_does_not_matter(rng, scale):
    terms, F, W = random_terms(rng, ROWS, COLUMNS), normal(rng, ROWS), rng.random(ROWS)
    plain, scaled = (ttgpu.solve(terms, F, weights=W * s) for s in (1, scale))
    assert error(scaled.x, plain.x.full()) < 1e-10
    assert scaled.residual_norm == pytest.approx(plain.residual_norm * scale**0.5)


def test_a_sketch_and_many_right_hand_sides(rng):
    terms, F = random_terms(rng, (60, 50), (3, 4)), normal(rng, (60, 50))
    W, (given, explicit) = rng.random((60, 1)), differences((3, 4), 30)
    options = {"weights": W, "penalties": given, "seed": 0}
    check(ttgpu.solve(terms, F, sketch=SRHT(20, 50), **options), terms, F, W, explicit)
    masks = [False, *(rng.random((2, 60, 50)) < 0.4)]
    results = ttgpu.solve_many(terms, [np.ma.array(F, mask=mask) for mask in masks], **options)
    for result, mask in zip(results, masks, strict=True):
        check(result, terms, F, W * np.logical_not(mask), explicit)


def test_penalties_on_large_sparse_modes_are_projected(only, device, rng):
    only("projection")
    eye = scipy.sparse.eye_array(500, format="csr")
    D, F = 3 * (eye[1:] - eye[:-1]), TensorTrain.rank_one(rng.random((2, 500)))
    result = ttgpu.solve([[None, None]], F, penalties=[[[D, None]], [[None, D]]], device=device)
    x, S = np.asarray(result.x), D.T @ D
    assert result.method == "projection"
    assert error(x + S @ x + x @ S, F.full()) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.eye(3)}, "negative"),
        ({"weights": TensorTrain.rank_one([[1, -1, 1], [1, 1, 1]])}, "negative"),
        ({"weights": TensorTrain.rank_one([[-1, -1, -1], [1, 1, 1]])}, "negative"),
        ({"weights": np.full((3, 3), np.nan)}, "weights holds NaN"),
        ({"weights": np.zeros((3, 3))}, "nothing to fit"),
        ({"weights": 1j * np.eye(3)}, "must be real"),
        ({"weights": np.ones((2, 3))}, r"weights has shape \(2, 3\)"),
        ({"F": np.ma.masked_all((3, 3))}, "Every entry of F is masked"),
        ({"penalties": [[[np.eye(4), None]]]}, r"penalties\[0\] has \(4, 3\) columns"),
        ({"penalties": [[[np.eye(3)]]]}, "X has 2 modes"),
        ({"penalties": [[np.eye(3), None]]}, r"penalties\[0\] must be a list of lists"),
        ({"penalties": [[[np.eye(3) * np.nan, None]]]}, r"penalties\[0\]\[0\]\[0\] holds NaN"),
        ({"weights": 1 + np.eye(3), "method": "amen"}, "Use method='auto'"),
        ({"weights": 1 + np.eye(3), "max_rank": 1}, "round the result"),
        ({"weights": 1 + np.eye(3), "sketch": "srht"}, "Leave the sketch off"),
    ],
)
def test_bad_input_is_refused_with_the_reason(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ttgpu.solve([[np.eye(3), None]], **{"F": np.ones((3, 3))} | options)


def test_sugar_with_gaps_agrees_with_scipy(rng):
    (bases,), F, _ = real.sugar_with_penalties()
    F, bases = F[:60, :90], [bases[0][:60, :15], bases[1][:90, :19], bases[2]]
    shape, seen = (15, 19, 7), rng.random(F.shape) > 0.2
    given, explicit = differences(shape, 0.3)
    result = ttgpu.solve([bases], np.ma.array(F, mask=~seen), penalties=given)
    kron, csr = scipy.sparse.kron, scipy.sparse.csr_array
    blocks = [
        kron(kron(csr(a), csr(b)), csr(c), "csr") for a, b, c in [bases, *(p[0] for p in explicit)]
    ]
    a = scipy.sparse.vstack([blocks[0][seen.ravel()], *blocks[1:]])
    f = np.pad(F[seen].astype(float), (0, a.shape[0] - seen.sum()))
    expected = scipy.sparse.linalg.lsqr(a, f, atol=1e-12, btol=0)[0]
    assert error(result.x, expected.reshape(shape)) < 1e-6
