"""The host's faster ways to multiply and to factorise."""

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

from tests.oracles import eps, error, matrix, normal
from ttgpu import KroneckerSum, LowRankUpdate
from ttgpu._backend import threads
from ttgpu._backend.dense import lapack
from ttgpu._backend.place import HOST, Place
from ttgpu._operators import assembly, factors
from ttgpu._operators.linear import operator_in
from ttgpu._operators.products import _by_factors
from ttgpu._transforms.preconditioner import Change, Preconditioner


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
        image = _by_factors(on_host(terms).modes, 1.0, batch)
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


@pytest.mark.parametrize("stored", [np.array, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize(("before", "after"), [(1, 300), (300, 1), (20, 15)])
def test_a_band_is_multiplied_by_strips(rng, dtype, stored, before, after):
    """It is not square, and some strips are empty."""
    a = banded(rng, 500, range(-9, 7), dtype).toarray()[::2]
    a[30:70] = a[-12:] = 0
    factor = factors.factor_of(stored(a), Place.of(a), np.count_nonzero(a), a.diagonal())
    fibres = normal(rng, (before, 500, after), dtype)
    assert error(factor.along(fibres), a @ fibres) < 10 * eps(dtype)
    assert "_dense" in vars(factor._strips)


def test_a_band_with_an_update_takes_many_fibres(rng):
    A, U, X = banded(rng, 500, [-1, 0, 1], float), normal(rng, (500, 2)), normal(rng, (500, 300))
    image = KroneckerSum([[LowRankUpdate(A, U, U), None]]) @ X
    assert error(image, A @ X + U @ (U.T @ X)) < 1e-14


@pytest.mark.parametrize("kind", [float, complex])
def test_a_change_of_variables_is_applied_apart_from_sparse_factors(rng, kind):
    terms = [[banded(rng, n, [-2, 0, 1], kind)[1:] for n in (200, 150)] for _ in range(4)]
    rights = [normal(rng, (n, n - 1), kind) for n in (200, 150)]
    preconditioner = Preconditioner(on_host(terms), list(map(Change, rights)))
    changed = [(a @ rights[0], b @ rights[1]) for a, b in terms]
    Y = normal(rng, (2, 199, 149), kind)
    assert preconditioner._goes_through_x
    image = sum(a @ Y @ b.T for a, b in changed)
    assert error(preconditioner.apply(Y.reshape(2, -1)), image.reshape(2, -1)) < 1e-14
    gradient = sum(a.conj().T @ Y @ b.conj() for a, b in changed)
    assert error(preconditioner.apply_adjoint(Y.reshape(2, -1)), gradient.reshape(2, -1)) < 1e-14


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("case", ["definite", "indefinite", "nearly Hermitian"])
def test_cholesky_gives_way_to_lu(rng, kind, case):
    basis = np.linalg.qr(normal(rng, (300, 300), kind))[0]
    values = np.linspace(-0.101 if case == "indefinite" else 1, 2, 300)
    a = (basis * values) @ basis.conj().T
    a[7, 3] += 1e-9 * (case == "nearly Hermitian")
    rows = normal(rng, (2, 300), kind)
    assert error(lapack.row_solver(a.copy())(rows) @ a, rows) < 1e-12
