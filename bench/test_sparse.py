"""Large sparse modes at rtol=1e-6, with residuals recomputed outside ttgpu."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import ttgpu

from . import peers, problems, real

RTOL = 1e-6


def solved(terms, F):
    result = ttgpu.solve(terms, F, rtol=RTOL, seed=0)
    assert result.converged
    return result.x


def residual(terms, F, U, W):
    """Of X = U Wᵀ, from the triangles of the residual's two factors."""
    f, g = F.cores[0][0], F.cores[1][..., 0].T
    left = np.linalg.qr(np.hstack([f, *(-a @ U for a, _ in terms)]), mode="r")
    right = np.linalg.qr(np.hstack([g, *(b @ W for _, b in terms)]), mode="r")
    return np.linalg.norm(left @ right.T) / np.sqrt(np.sum(f.T @ f * (g.T @ g)))


def notes(terms, F, x, builder=None):
    found = {
        "residual": residual(terms, F, x.cores[0][0], x.cores[1][..., 0].T),
        "rank": x.ranks[1],
    }
    return found | ({"MB": peak_megabytes(builder)} if builder else {})


def peak_megabytes(builder: str) -> float:
    """The resident size of a process that builds the problem and solves it, Python included."""
    script = (
        "import re, ttgpu; from bench.problems import *; from bench.real import *\n"
        f"ttgpu.solve(*{builder}, rtol={RTOL}, seed=0)\n"
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    return int(subprocess.check_output([sys.executable, "-c", script])) * 1024 / 1e6


def dense_cg(terms, F, precondition):
    def apply(X):
        return sum(a @ (b @ X.T).T for a, b in terms)

    C = F.full()
    goal = RTOL * np.linalg.norm(C)
    X = peers.conjugate_gradients(apply, C, lambda r: np.linalg.norm(r) <= goal, precondition)
    return np.linalg.norm(C - apply(X)) / np.linalg.norm(C)


@pytest.mark.parametrize("contender", ["ttgpu", "pyMOR"])
@pytest.mark.parametrize("builder", ["rail_lyapunov(5177)", "grid_lyapunov(500)"])
def test_lyapunov(timed, note, builder, contender):
    is_rail = "rail" in builder
    terms, F = real.rail_lyapunov(5177) if is_rail else problems.grid_lyapunov(500)
    name, rounds = ("Rail", 3) if is_rail else ("Lyapunov, 500 x 500 grid", 1)
    if contender == "ttgpu":
        note(notes(terms, F, timed(name, contender, lambda: solved(terms, F), rounds), builder))
        return
    (A, E), B = terms[0], F.cores[0][0]
    Z = timed(name, contender, lambda: peers.pymor_lyapunov(A, E, B, RTOL), rounds)
    note(residual=residual(terms, F, Z, Z), rank=Z.shape[1])


@pytest.mark.parametrize(("n", "contender"), [(1357, "ttgpu"), (1357, "dense CG"), (5177, "ttgpu")])
def test_bilinear_rail(timed, note, n, contender):
    terms, F = real.rail_bilinear(n)
    name = f"Bilinear rail, {n}"

    def by_cg():
        values, V = scipy.linalg.eigh(*(a.toarray() for a in terms[0]))
        return dense_cg(terms, F, lambda R: V @ (V.T @ R @ V / (values[:, None] + values)) @ V.T)

    if contender == "ttgpu":
        x = timed(name, contender, lambda: solved(terms, F), 2 if n < 2000 else 1)
        note(notes(terms, F, x, f"rail_bilinear({n})"))
    else:
        note(residual=timed(name, contender, by_cg, 1))


@pytest.mark.parametrize("contender", ["ttgpu", "dense CG", "ttgpu on 128 x 128"])
def test_stochastic_galerkin(timed, note, contender):
    cells = 128 if "128" in contender else 32
    terms, F = real.sgfem(5, cells)

    def by_cg():
        return dense_cg(
            terms, F, scipy.sparse.linalg.splu(terms[0][0].tocsc(), "MMD_AT_PLUS_A").solve
        )

    if contender == "dense CG":
        note(residual=timed("Stochastic Galerkin", contender, by_cg, 1))
    else:
        x = timed(
            "Stochastic Galerkin", contender, lambda: solved(terms, F), 2 if cells == 32 else 1
        )
        note(notes(terms, F, x, f"sgfem(5, {cells})"))


@pytest.mark.parametrize("contender", ["ttgpu", "spsolve"])
def test_cookies(timed, note, contender):
    terms, F = real.cookies()
    points = np.random.default_rng(0).integers(101, size=(1000, 4))

    def by_spsolve():
        matrices = (sum(c * term[0] for c, term in zip([1, *point], terms)) for point in points)
        return [scipy.sparse.linalg.spsolve(matrix, F.cores[0].ravel()) for matrix in matrices]

    if contender == "spsolve":
        timed("Cookies", contender, by_spsolve, 1)
        return
    first, *others = timed("Cookies", contender, lambda: solved(terms, F), 1).cores
    found = [np.linalg.multi_dot([first[0], *(c[:, i] for c, i in zip(others, p))]) for p in points]
    errors = [
        np.linalg.norm(x.ravel() - u) / np.linalg.norm(u) for x, u in zip(found, by_spsolve())
    ]
    note(error=max(errors), rank=first.shape[2])


@pytest.mark.parametrize("contender", ["ttgpu", "spsolve"])
@pytest.mark.parametrize("wind", [50, 300])
def test_convective_sylvester(timed, note, wind, contender):
    terms, F = problems.convective_sylvester(100, wind)
    name, A, f = f"Convective Sylvester, wind {wind}", terms[0][0], F.cores[0][0, :, 0]
    if contender == "ttgpu":
        note(notes(terms, F, timed(name, contender, lambda: solved(terms, F), 1)))
    else:
        timed(name, contender, lambda: [scipy.sparse.linalg.spsolve(A, f) for _ in range(100)], 1)


@pytest.mark.parametrize(("contender", "n"), [("base", 300), ("ten times", 3000)])
@pytest.mark.parametrize("d", [3, 10])
def test_poisson(timed, note, d, contender, n):
    terms, F = problems.poisson(n, d)
    x = timed(f"Growth of Poisson, d={d}", contender, lambda: solved(terms, F), 2)
    note(residual=problems.kronecker_sum_residual(terms[0][0], x, F), rank=max(x.ranks))
