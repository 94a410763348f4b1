"""The host's faster ways to multiply and to factorise."""

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

from tests.oracles import eps, error, matrix, normal
from ttgpu import KroneckerSum
from ttgpu._backend import lapack, threads
from ttgpu._backend.place import HOST, Place
from ttgpu._operators import assembly, factors
from ttgpu._operators.linear import operator_in


def banded(rng, n, offsets, dtype):
    return sp.diags_array(
        [normal(rng, n - abs(k), dtype) for k in offsets], offsets=offsets
    ).tocsr()


def stencil(rng, dtype):
    """Diagonals of different modes coincide here, and one term is zero."""
    a, b, c = (banded(rng, n, k, dtype) for n, k in ((5, [-1, 0, 2]), (2, [-1, 1]), (4, [-3, 1])))
    eyes = [np.eye(n, dtype=dtype) for n in (5, 2, 4)]
    return [[a, *eyes[1:]], [2 * eyes[0], b, c], [a, b.toarray(), eyes[2]], [a, 0 * b, c]]


def on_host(terms):
    return operator_in(KroneckerSum(terms), Place.of(terms[0][1]))


def test_the_diagonals_hold_the_matrix(rng, dtype):
    links = on_host(terms := stencil(rng, dtype)).links
    found = assembly.by_diagonals(links)
    assert found.dtype == dtype and len(found.offsets) == assembly.count_of_diagonals(links)
    assert error(found.toarray(), matrix(terms)) < 10 * eps(dtype)


@pytest.mark.parametrize("cores", [1, 2])
def test_terms_shared_among_cores_add_up(rng, monkeypatch, cores):
    monkeypatch.setattr(threads, "_START", 1e-12)
    terms = [[np.eye(n) for n in (5, 2, 4)], *stencil(rng, float)]
    batch = normal(rng, (3, 40))
    before = batch.copy()
    with threadpoolctl.threadpool_limits(cores):
        image = on_host(terms)._apply_by_factors(batch)
    assert error(image, before @ matrix(terms).T) < 1e-14 and np.array_equal(batch, before)


def test_workers_keep_the_callers_errstate():
    with threadpoolctl.threadpool_limits(2), np.errstate(over="raise"):
        states = threads.parallel_map(lambda _: np.geterr()["over"], range(2))
    assert states == ["raise"] * 2


@pytest.mark.parametrize("shape", [(100, 7, 1), (70, 7, 3), (2, 7, 50)])
def test_a_sparse_product_in_blocks(rng, monkeypatch, shape):
    monkeypatch.setattr(factors, "_CACHED", 1)
    a, fibres = banded(rng, 7, [-2, 0, 1], complex)[:5], normal(rng, shape)
    assert error(factors.Sparse(a, HOST, a.nnz).along(fibres), a.toarray() @ fibres) < 1e-14


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("case", ["definite", "indefinite", "nearly Hermitian"])
def test_cholesky_gives_way_to_lu(rng, kind, case):
    basis = np.linalg.qr(normal(rng, (300, 300), kind))[0]
    values = np.linspace(-0.101 if case == "indefinite" else 1, 2, 300)
    a = (basis * values) @ basis.conj().T
    a[7, 3] += 1e-9 * (case == "nearly Hermitian")
    rows = normal(rng, (2, 300), kind)
    assert error(lapack.row_solver(a.copy())(rows) @ a, rows) < 1e-12
