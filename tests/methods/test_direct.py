"""Structure that is inverted exactly ends in a step or two."""

import numpy as np
import pytest
import scipy.linalg

import ttgpu
from tests.oracles import eps, error, least_squares, matrix, normal, random_terms
from ttgpu import KroneckerSum

N = 9


def shifted(rng, dtype, n=N):
    return normal(rng, (n, n), dtype) / n**0.5 + 3 * np.eye(n, dtype=dtype)


def definite(rng, dtype):
    a = shifted(rng, dtype)
    return a @ a.conj().T


def sum_of(matrices, masses):
    return [[a if i == j else m for j, m in enumerate(masses)] for i, a in enumerate(matrices)]


STRUCTURES = {
    "sylvester": lambda r, t, eye: sum_of([shifted(r, t), shifted(r, t)], [eye] * 2),
    "lyapunov": lambda r, t, eye: sum_of([a := shifted(r, t), a.conj()], [eye] * 2),
    "stein": lambda r, t, eye: [[a := shifted(r, t), a.conj()], [-eye, eye]],
    "two terms": lambda r, t, eye: [[shifted(r, t) for _ in range(3)] for _ in range(2)],
    "singular factors": lambda r, t, eye: [[np.triu(a := shifted(r, t), 1), eye], [a, a]],
    "defective": lambda r, t, eye: sum_of([2 * eye + np.eye(N, k=1, dtype=t)] * 3, [eye] * 3),
    "mass matrices": lambda r, t, eye: sum_of(*([definite(r, t) for _ in range(3)] for _ in "ab")),
}


@pytest.fixture
def no_assembly(only):
    only("each", "diagonalisation")


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_structured_square_system(no_assembly, backend, dtype, rng, structure):
    terms = STRUCTURES[structure](rng, dtype, np.eye(N, dtype=dtype))
    F = normal(rng, (N,) * len(terms[0]), dtype)
    result = ttgpu.solve(backend.terms(terms), backend.put(F))
    assert result.method == "direct" and result.iterations <= 2
    expected = np.linalg.solve(matrix(terms), F.ravel()).reshape(F.shape)
    assert error(backend.full(result.x), expected) < 300 * eps(dtype)


@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.parametrize("damp", [0, 2])
@pytest.mark.parametrize("rows", [(12, 7, 9), (4, 3, 5), (2, 7, 5)])
def test_one_term(no_assembly, backend, dtype, rng, rows, damp):
    terms, F = random_terms(rng, rows, (4, 3, 5), 1, dtype), normal(rng, rows, dtype)
    result = ttgpu.solve(backend.terms(terms), backend.put(F), damp=damp)
    assert result.method == "direct" and result.iterations <= 3
    assert error(backend.full(result.x), least_squares(terms, F, damp)) < 30_000 * eps(dtype)


@pytest.mark.parametrize("kind", ["random", "jordan", "rotations"])
@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_a_sylvester_equation_large_enough_to_be_halved(only, backend, rng, kind, phase):
    only("Schur")

    def factor(n):
        if kind == "random":
            return shifted(rng, float, n)
        block = [[3, 1], [-1, 3]] if kind == "rotations" else 3 * np.eye(2)
        return np.kron(np.eye(n // 2), block) + 2 * np.eye(n, k=2)

    A, B, F = factor(150), phase * factor(90), normal(rng, (150, 90))
    result = ttgpu.solve(backend.terms([[A, np.eye(90)], [np.eye(150), B]]), F, method="direct")
    assert result.method == "direct" and result.iterations <= 2
    assert error(backend.full(result.x), scipy.linalg.solve_sylvester(A + 0j, B.T + 0j, F)) < 1e-12


def test_a_system_near_a_pencil_takes_few_steps(only, backend, rng):
    only("separable")
    n = 50
    L = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * n**2
    terms = [[L, np.eye(n)], [np.eye(n), L], [np.diag(10 * rng.random(n)) for _ in range(2)]]
    F = normal(rng, (n, n))
    result = ttgpu.solve(backend.terms(terms), F)
    assert result.method == "cg" and result.iterations < 20
    assert error(backend.full(result.x).ravel(), np.linalg.solve(matrix(terms), F.ravel())) < 1e-6


def test_an_operator_is_factorised_once(only, rng, monkeypatch):
    only("Schur")
    calls, schur = [], scipy.linalg.schur
    monkeypatch.setattr(scipy.linalg, "schur", lambda a, **o: calls.append(a) or schur(a, **o))
    A = shifted(rng, float, 60)
    operator, Fs = KroneckerSum(sum_of([A, A], [np.eye(60)] * 2)), normal(rng, (3, 60, 60))
    results = [ttgpu.solve(operator, Fs[0]), *ttgpu.solve_many(operator, Fs[1:])]
    assert len(calls) == 1
    for F, result in zip(Fs, results, strict=True):
        assert error(A @ result.x.full() + result.x.full() @ A.T, F) < 1e-12


def test_a_rank_cap_is_kept():
    terms, F = ttgpu.gallery.convection_diffusion(12)
    with pytest.warns(ttgpu.ConvergenceWarning, match="max_rank=3"):
        result = ttgpu.solve(terms, F, max_rank=3, seed=0)
    assert max(result.x.ranks) == 3
    assert result.relative_residual < 0.05


@pytest.mark.parametrize(("n", "repeated"), [(36, 0), (6, 2), (18, 2)])
@pytest.mark.parametrize("seed", range(8))
def test_terms_that_cancel_on_a_vector_leave_a_kernel(seed, n, repeated):
    rng = np.random.default_rng(seed)
    orders = [np.resize(rng.permutation(n), n + repeated) for _ in range(2)]
    terms, F = [[np.eye(n)[order]] for order in orders], normal(rng, n + repeated)
    assert error(ttgpu.solve(terms, F, seed=0).x.full(), least_squares(terms, F)) < 1e-10
