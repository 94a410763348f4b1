"""The optional sparse Cholesky factorisation."""

import importlib

import numpy as np
import pytest

import ttgpu
from bench.gauntlet.race import band, eye, laplacian
from tests.backends import needs
from tests.oracles import error, normal
from ttgpu._backend.sparse import cholmod
from ttgpu._driver import methods
from ttgpu._inverses.sparse import SPARSE_LU
from ttgpu._methods.direct import Direct

GRID = laplacian(8, 3) / 81


@pytest.fixture(autouse=True)
def factorisations(scipy_alone, monkeypatch):
    """Counts those that CHOLMOD completes."""
    needs("cvxopt")
    library, done = importlib.import_module("cvxopt.cholmod"), []
    numeric = library.numeric
    monkeypatch.setattr(library, "numeric", lambda *a: done.append(numeric(*a)))
    monkeypatch.setattr(cholmod, "is_installed", lambda: True)
    return done


@pytest.fixture
def assembled(monkeypatch):
    monkeypatch.setattr(methods, "METHODS", (Direct(SPARSE_LU),))


@pytest.mark.parametrize("sign", [1, -1])
def test_it_solves_definite_systems(assembled, factorisations, device, dtype, rng, sign):
    twist = 0.1j * band(512, -1, 0, 1) if dtype.kind == "c" else 0 * GRID
    A, F = (sign * (GRID + twist)).astype(dtype), normal(rng, (512, 2), dtype)
    x = np.asarray(ttgpu.solve([[A, None]], F, device=device).x)
    assert factorisations and x.dtype == dtype
    assert error(x, np.linalg.solve(A.toarray(), F)) < 100 * np.finfo(dtype).eps


def test_it_solves_the_shifted_systems_of_a_cube(only, factorisations, rng):
    only("each column")
    A, shifts, F = laplacian(22, 3), np.array([0.0, 50]), normal(rng, (22**3, 2))
    x = ttgpu.solve([[A, None], [None, np.diag(shifts)]], F).x.full()
    assert len(factorisations) == 2 and error(A @ x + x * shifts, F) < 1e-13


def test_it_solves_normal_equations(assembled, factorisations, rng):
    A, F = GRID.toarray(), normal(rng, (512, 1))
    x = ttgpu.solve([[GRID, None]], F, damp=2).x.full()
    assert factorisations and error(x, np.linalg.solve(A @ A + 4 * np.eye(512), A @ F)) < 1e-12


@pytest.mark.parametrize(
    "A", [GRID - 2.1 * eye(512), GRID + 1e-6 * band(512, -1, 0, 1), GRID + 1j * eye(512)]
)
def test_other_matrices_go_to_superlu(assembled, factorisations, rng, A):
    F = normal(rng, (512, 2))
    assert error(ttgpu.solve([[A, None]], F).x.full(), np.linalg.solve(A.toarray(), F)) < 1e-11
    assert not factorisations
