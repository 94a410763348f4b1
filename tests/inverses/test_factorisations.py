"""Each factorisation alone, against the dense least squares solution."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import ttgpu
from bench.gauntlet.race import band, laplacian
from tests.oracles import eps, error, least_squares, matrix, normal, random_terms
from ttgpu._backend.sparse.fill import forecast_fill
from ttgpu._backend.sparse.superlu import factorised

SHAPES = {"square": (6, 5), "tall": (7, 6), "wide": (5, 4)}


@pytest.mark.parametrize(
    ("title", "shape"),
    [
        ("dense LU", "square"),
        ("dense QR", "tall"),
        *((title, shape) for title in ("sparse LU", "dense SVD") for shape in SHAPES),
    ],
)
def test_it_gives_the_minimiser_of_least_norm(only, backend, dtype, rng, title, shape):
    only(title)
    terms = random_terms(rng, SHAPES[shape], (6, 5), 3, dtype)
    terms[0] = [a + 8 * np.eye(*a.shape, dtype=dtype) for a in terms[0]]
    F = normal(rng, SHAPES[shape], dtype)
    result = ttgpu.solve(backend.terms(terms), backend.put(F))
    assert result.converged and backend.full(result.x).dtype == dtype
    assert error(backend.full(result.x), least_squares(terms, F)) < 300 * eps(dtype)


@pytest.mark.parametrize("title", ["sparse LU", "Cholesky of L^H L", "Cholesky of L^H L, whitened"])
@pytest.mark.parametrize("kind", ["float64", "complex128"])
def test_weights_penalties_and_damping(only, device, rng, title, kind):
    only(title)
    n, weights, F = 420, rng.random((420, 3)), normal(rng, (420, 3), kind)
    weights[100:110] = 0
    A, B, D = band(n, 1, 3, -1), normal(rng, (3, 3), kind), sp.csr_array(np.diff(np.eye(n), axis=0))
    options = {"weights": weights, "penalties": [[[D, None]]], "damp": 0.1, "device": device}
    x = np.asarray(ttgpu.solve([[A, B]], F, **options).x).ravel()
    L, P = matrix([[A, B]]), matrix([[D, np.eye(3)]])
    tests = L.conj().T * weights.ravel()
    expected = np.linalg.solve(tests @ L + P.T @ P + 0.01 * np.eye(3 * n), tests @ F.ravel())
    assert error(x, expected) < 1e-10


def test_a_train_matrix_is_assembled_sparsely(only, device):
    only("sparse LU")
    x = ttgpu.solve(*ttgpu.gallery.quantized_poisson(levels=9, d=1), device=device).x
    points = np.arange(1, 513) / 513
    assert error(np.asarray(x).ravel(), points * (1 - points) / 2) < 1e-9


def test_a_saddle_point_is_not_ordered_for_its_diagonal():
    A, B = laplacian(24), sp.kron(sp.eye(24), sp.eye(23, 24) - sp.eye(23, 24, k=1)) * 25
    saddle = sp.block_array([[A, B.T], [B, None]], format="csc")
    by_default = sp.linalg.splu(saddle).nnz
    assert factorised(saddle).value.nnz < 1.1 * by_default
    assert factorised(A).value.nnz < 0.8 * sp.linalg.splu(A.tocsc()).nnz


def tree(size):
    edges = sp.coo_array(
        (np.ones(size - 1), (np.arange(1, size), np.arange(size - 1) // 3)), (size,) * 2
    )
    return 5 * sp.eye_array(size) - edges - edges.T


@pytest.mark.parametrize(
    "build",
    [
        lambda: laplacian(5000, 1),
        lambda: laplacian(90),
        lambda: laplacian(60) @ laplacian(60),
        lambda: laplacian(16, 3),
        lambda: laplacian(7, 4),
        lambda: tree(6000),
        lambda: sp.block_diag([laplacian(25)] * 12),
        lambda: sp.block_array(
            [[laplacian(60), np.ones((3600, 1))], [np.ones((1, 3600)), [[9e9]]]]
        ),
    ],
    ids=["line", "square", "plate", "cube", "four", "tree", "blocks", "bordered"],
)
def test_the_forecast_of_the_fill_is_within_a_small_factor(build):
    A = build().tocsr()
    assert 1 / 2.5 < 2 * forecast_fill(A).entries / factorised(A).value.nnz < 2.5


def test_a_singular_hermitian_kronecker_sum_gets_its_pseudo_inverse(backend, rng):
    line = band(12, -1, 2, -1).toarray() - np.diag(np.isin(np.arange(12), [0, 11]))
    terms, F = [[line, np.eye(12)], [np.eye(12), 2 * line]], normal(rng, (12, 12))
    result = ttgpu.solve(backend.terms(terms), F)
    assert "X is the one of least norm" in result.message
    assert error(backend.full(result.x), least_squares(terms, F)) < 1e-11


@pytest.mark.filterwarnings("ignore:Roundoff holds")
@pytest.mark.parametrize("order", [2, 3, 4, 6, 8, 12])
@pytest.mark.parametrize("cutoff", [1e-3, 2e3 * np.pi, 1e6])
def test_the_gramian_of_a_filter_in_companion_form_gives_its_norm(device, order, cutoff):
    _, denominator = scipy.signal.butter(order, cutoff, analog=True)
    A, B = scipy.linalg.companion(denominator), np.eye(order, 1)
    X = np.asarray(ttgpu.solve([[A, None], [None, A]], -B @ B.T, device=device).x)
    expected = cutoff / (2 * order * np.sin(np.pi / (2 * order)))
    assert X[-1, -1] * cutoff**order * cutoff**order == pytest.approx(expected, rel=1e-6)


def test_truncation_keeps_the_small_entries_of_a_dense_solution(rng):
    units = np.geomspace(1, 1e-12, 30)
    X = (1 + rng.random((30, 30))) * np.outer(units, units)
    x = ttgpu.solve([[2 * np.eye(30), None]], 2 * X).x.full()
    assert x == pytest.approx(X, rel=1e-6, abs=0)
