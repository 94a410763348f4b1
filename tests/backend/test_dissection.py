import functools

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import ttgpu
from tests.oracles import error, normal
from ttgpu._backend.forecast import Cost
from ttgpu._backend.sparse import dissection
from ttgpu._inverses import sparse


def kron(matrices):
    return sp.csr_array(functools.reduce(sp.kron, matrices))


def band(rng, size, width, dtype=float):
    steps = np.subtract.outer(*[np.arange(size)] * 2)
    return sp.csr_array(normal(rng, (size, size), dtype) * (abs(steps) <= width))


@given(
    st.lists(st.tuples(st.integers(1, 14), st.integers(0, 2)), min_size=1, max_size=3),
    st.booleans(),
    st.sampled_from([float, complex]),
    st.sampled_from([1, 2**19]),
)
def test_any_stencil_is_solved_as_lapack_solves_it(modes, has_corners, dtype, stretch):
    rng, shape = np.random.default_rng(0), [size for size, _ in modes]
    bands, eyes = [band(rng, *mode, dtype) for mode in modes], list(map(sp.eye_array, shape))
    arms = (kron([*eyes[:j], own, *eyes[j + 1 :]]) for j, own in enumerate(bands))
    matrix = (kron(bands) if has_corners else sum(arms)) + 30 * kron(eyes)
    columns = normal(rng, (matrix.shape[0], 3), dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dissection, "_STRETCH", stretch)
        solve = dissection.dissection_solver(matrix, shape, dissection.widths_of(matrix, shape))
    assert error(matrix @ solve(columns), columns) < 1e-10
    assert error(solve(columns[:, :1])[:, 0], spsolve(matrix.tocsc(), columns[:, 0])) < 1e-9


def test_two_threads_give_the_same_factors(rng):
    matrix = kron([band(rng, 130, 1), band(rng, 97, 1)]) + 9 * sp.eye_array(130 * 97)
    column = normal(rng, (130 * 97, 1))
    with threadpoolctl.threadpool_limits(2):
        solve = dissection.dissection_solver(sp.csr_array(matrix), (130, 97), (1, 1))
    assert error(matrix @ solve(column), column) < 1e-12


@pytest.fixture
def dissections(monkeypatch, only):
    """Makes the dissection free, and lists the grids that it is given."""
    grids = []

    def solver(matrix, *grid):
        grids.append(grid)
        return dissection.dissection_solver(matrix, *grid)

    monkeypatch.setattr(sparse, "dissection_cost", lambda *_: Cost(0.0))
    monkeypatch.setattr(sparse, "dissection_solver", solver)
    only("sparse LU")
    return grids


@pytest.mark.parametrize("damp", [0, 0.1])
def test_a_solve_dissects_its_grid(rng, backend, dissections, damp):
    terms = [[band(rng, 23, 1).toarray(), band(rng, 18, 1).toarray()] for _ in range(2)]
    terms, F = [*terms, [9 * np.eye(23), np.eye(18)]], normal(rng, (23, 18))
    result = ttgpu.solve(backend.terms(terms), backend.put(F), damp=damp)
    L = sum(np.kron(*term) for term in terms)
    expected = np.linalg.solve(L.T @ L + damp**2 * np.eye(len(L)), L.T @ F.ravel())
    assert dissections == [((23, 18), [2, 2] if damp else [1, 1])]
    assert error(backend.full(result.x).ravel(), expected) < 1e-8


@pytest.mark.parametrize("distance", [0, 1e-15, 1e-12, 1e-9])
def test_a_box_at_resonance_is_left_to_a_pivoting_lu(rng, dissections, distance):
    """The leaves are 3 x 3 boxes, and 4 − √2 is an eigenvalue of each but not of the whole."""
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30))
    shifted = line - (4 - 2**0.5 + distance) * sp.eye_array(30)
    F = normal(rng, (30, 30))
    X = ttgpu.solve([[shifted, None], [None, line]], F).x.full()
    assert dissections
    assert error(shifted @ X + X @ line, F) < 1e-9
