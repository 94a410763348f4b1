"""Problems whose modes fit as dense matrices, beside what their users run today."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import ttgpu

from . import peers, real
from .gauntlet.race import apart

DAMP = 0.03


@pytest.mark.parametrize("contender", ["ttgpu", "SciPy"])
@pytest.mark.parametrize(("name", "model"), [("ISS", "iss"), ("Small: building", "building")])
def test_gramian(timed, check, name, model, contender):
    terms, F = real.slicot(model)
    A, C = terms[0][0].toarray(), F.full()
    solvers = {
        "ttgpu": lambda: ttgpu.solve(terms, F).x.full(),
        "SciPy": lambda: scipy.linalg.solve_continuous_lyapunov(A, C),
    }
    X = timed(name, contender, solvers[contender], 20)
    check(1e-8, residual=apart(A @ X + X @ A.T, C))


@pytest.mark.parametrize("contender", ["ttgpu", "SciPy"])
def test_small_sylvester(timed, check, contender):
    A, B, F = np.random.default_rng(0).standard_normal((3, 10, 10)) + 4 * np.eye(10)
    solvers = {
        "ttgpu": lambda: ttgpu.solve([[A, None], [None, B.T]], F).x.full(),
        "SciPy": lambda: scipy.linalg.solve_sylvester(A, B, F),
    }
    X = timed("Small: Sylvester", contender, solvers[contender], 200)
    check(1e-8, residual=apart(A @ X + X @ B, F))


def many_problems(rng):
    """Each goes to another method."""

    def dense(n, shift=1.5):
        return rng.standard_normal((n, n)) / n**0.5 + shift * np.eye(n)

    def line(n, middle=2.0):
        return scipy.sparse.diags_array([-1.0, middle, -1], offsets=[-1, 0, 1], shape=(n, n))

    def graded(n):
        return scipy.sparse.diags_array(1 + rng.random(n))

    return {
        "Sylvester, 10²": [[dense(10), np.eye(10)], [np.eye(10), dense(10)]],
        "Sylvester, 100²": [[dense(100), np.eye(100)], [np.eye(100), dense(100)]],
        "three terms": [[dense(45), sign * dense(45)] for sign in (1, -1, 1)],
        "grid": [[line(150), graded(150)], [graded(150), line(150)], [graded(150) / -100, None]],
        "space-time": [[500 * line(500), None], [None, np.eye(40) - np.eye(40, k=-1)]],
        "near the identity": [[np.eye(70)] * 2, *([dense(70, 0) / 4, dense(70, 0)] for _ in "abc")],
        "cube": [[line(30, 3) if i == j else graded(30) for j in range(3)] for i in range(3)],
    }


@pytest.mark.parametrize("contender", ["solve_many", "a loop"])
@pytest.mark.parametrize("kind", many_problems(np.random.default_rng(0)))
def test_many_right_hand_sides(timed, kind, contender):
    """The loop keeps its operator, so both sides factorise once."""
    terms = many_problems(rng := np.random.default_rng(0))[kind]
    Fs = rng.standard_normal((100, *ttgpu.KroneckerSum(terms).output_shape))

    def in_a_loop():
        operator = ttgpu.KroneckerSum(terms)
        return [ttgpu.solve(operator, F) for F in Fs]

    solvers = {"solve_many": lambda: ttgpu.solve_many(terms, Fs), "a loop": in_a_loop}
    assert all(r.converged for r in timed(f"Many: {kind}", contender, solvers[contender], 3))


@pytest.mark.parametrize("contender", ["ttgpu", "SciPy"])
@pytest.mark.parametrize("kind", ["Gaussian", "convection", "defective"])
def test_sylvester(timed, check, kind, contender):
    n, rng = 1000, np.random.default_rng(0)
    eye, F = np.eye(n), rng.standard_normal((n, n))
    A, B = {
        "Gaussian": lambda: rng.standard_normal((2, n, n)) / n**0.5 + 1.2 * eye,
        "convection": lambda: [
            2 * eye - c * np.eye(n, k=1) - (2 - c) * np.eye(n, k=-1) for c in (0.7, 1.5)
        ],
        "defective": lambda: [3 * eye + c * np.eye(n, k=1) + np.eye(n, k=2) for c in (2, 1)],
    }[kind]()
    solvers = {
        "ttgpu": lambda: ttgpu.solve([[A, eye], [eye, B.T]], F).x.full(),
        "SciPy": lambda: scipy.linalg.solve_sylvester(A, B, F),
    }
    X = timed(f"Sylvester, {kind}", contender, solvers[contender], 1)
    check(1e-8, residual=apart(A @ X + X @ B, F))


@pytest.mark.parametrize("contender", ["ttgpu", "CG with FFT", "SciPy lsqr"])
def test_satellite(timed, check, contender):
    """The peers' tolerances are the loosest powers of ten that reach ttgpu's error in X."""
    terms, F = real.satellite()

    def by_lsqr():
        def product(pairs):
            return lambda x: sum(a @ x.reshape(F.shape) @ b for a, b in pairs).ravel()

        forward, backward = [(a, b.T) for a, b in terms], [(a.T, b) for a, b in terms]
        operator = scipy.sparse.linalg.LinearOperator(
            (F.size, F.size), product(forward), product(backward), dtype=float
        )
        x = scipy.sparse.linalg.lsqr(operator, F.ravel(), DAMP, atol=1e-9, btol=0)[0]
        return x.reshape(F.shape)

    solvers = {
        "ttgpu": lambda: ttgpu.solve(terms, F, damp=DAMP).x.full(),
        "CG with FFT": lambda: peers.fft_deblur(terms, F, DAMP, 1e-9),
        "SciPy lsqr": by_lsqr,
    }
    X = timed("Satellite", contender, solvers[contender], 1 if "lsqr" in contender else 3)
    check(1e-6, error=apart(X, peers.fft_deblur(terms, F, DAMP, 1e-13)))


@pytest.mark.parametrize("contender", ["ttgpu", "pinv"])
@pytest.mark.parametrize("columns", [(20, 15, 10), (100, 75, 50), (200, 150, 100)], ids=str)
def test_one_term(timed, check, columns, contender):
    rng = np.random.default_rng(0)
    F = rng.standard_normal((200, 150, 100))
    factors = [rng.standard_normal(shape) for shape in zip(F.shape, columns)]

    def by_pinv():
        return np.einsum("abc,ia,jb,kc->ijk", F, *map(np.linalg.pinv, factors), optimize=True)

    solvers = {"ttgpu": lambda: ttgpu.solve([factors], F).x, "pinv": by_pinv}
    X = timed(f"One term, X of {columns}", contender, solvers[contender], 8)
    check(1e-6, error=apart(X.full() if contender == "ttgpu" else X, by_pinv()))
