"""Large sparse modes at rtol=1e-6, with residuals recomputed outside ttgpu."""

import functools
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import ttgpu

from . import peers, problems, real
from .gauntlet import race
from .gauntlet.race import RTOL, apart

_LIMIT = 1.05 * RTOL


def solved(terms, F):
    result = ttgpu.solve(terms, F, rtol=RTOL, seed=0)
    assert result.converged
    return result.x


@pytest.fixture
def judge(check, note):
    def judged(terms, F, x, builder=None):
        check(_LIMIT, residual=race.residual(terms, list(F.cores), x))
        note(rank=x.ranks[1], **({"MB": peak_megabytes(builder)} if builder else {}))

    return judged


def peak_megabytes(builder: str) -> float:
    """The resident size of a process that builds the problem and solves it, Python included."""
    script = (
        "import re, ttgpu; from bench.problems import *; from bench.real import *\n"
        f"ttgpu.solve(*{builder}, rtol={RTOL}, seed=0)\n"
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    return int(subprocess.check_output([sys.executable, "-c", script])) * 1024 / 1e6


def dense_cg(terms, F, precondition):
    apply = functools.partial(race.apply, terms)
    C = F.full()
    goal = RTOL * np.linalg.norm(C)
    X = peers.conjugate_gradients(apply, C, lambda r: np.linalg.norm(r) <= goal, precondition)
    return apart(apply(X), C)


@pytest.mark.parametrize("contender", ["ttgpu", "pyMOR"])
@pytest.mark.parametrize("builder", ["rail_lyapunov(5177)", "grid_lyapunov(500)"])
def test_lyapunov(timed, judge, builder, contender):
    is_rail = "rail" in builder
    terms, F = real.rail_lyapunov(5177) if is_rail else problems.grid_lyapunov(500)
    name, rounds = ("Rail", 3) if is_rail else ("Lyapunov, 500 x 500 grid", 1)
    if contender == "ttgpu":
        judge(terms, F, timed(name, contender, lambda: solved(terms, F), rounds), builder)
        return
    (A, E), B = terms[0], F.cores[0][0]
    Z = timed(name, contender, lambda: peers.pymor_lyapunov(-A, E, B, RTOL), rounds)
    judge(terms, F, ttgpu.TensorTrain(race.outer(Z, Z)))


@pytest.mark.parametrize(("n", "contender"), [(1357, "ttgpu"), (1357, "dense CG"), (5177, "ttgpu")])
def test_bilinear_rail(timed, judge, check, n, contender):
    terms, F = real.rail_bilinear(n)
    name = f"Bilinear rail, {n}"

    def by_cg():
        values, V = scipy.linalg.eigh(*(a.toarray() for a in terms[0]))
        return dense_cg(terms, F, lambda R: V @ (V.T @ R @ V / (values[:, None] + values)) @ V.T)

    if contender == "ttgpu":
        x = timed(name, contender, lambda: solved(terms, F), 2 if n < 2000 else 1)
        judge(terms, F, x, f"rail_bilinear({n})")
    else:
        check(_LIMIT, residual=timed(name, contender, by_cg, 1))


@pytest.mark.parametrize("contender", ["ttgpu", "dense CG", "ttgpu on 128 x 128"])
def test_stochastic_galerkin(timed, judge, check, contender):
    cells = 128 if "128" in contender else 32
    terms, F = real.sgfem(5, cells)

    def by_cg():
        return dense_cg(
            terms, F, scipy.sparse.linalg.splu(terms[0][0].tocsc(), "MMD_AT_PLUS_A").solve
        )

    if contender == "dense CG":
        check(_LIMIT, residual=timed("Stochastic Galerkin", contender, by_cg, 1))
    else:
        x = timed(
            "Stochastic Galerkin", contender, lambda: solved(terms, F), 2 if cells == 32 else 1
        )
        judge(terms, F, x, f"sgfem(5, {cells})")


@pytest.mark.parametrize("contender", ["ttgpu", "spsolve"])
def test_cookies(timed, note, check, contender):
    terms, F = real.cookies()
    points = np.random.default_rng(0).integers(101, size=(1000, 4))

    def by_spsolve():
        matrices = (sum(c * term[0] for c, term in zip([1, *point], terms)) for point in points)
        return [scipy.sparse.linalg.spsolve(matrix, F.cores[0].ravel()) for matrix in matrices]

    if contender == "spsolve":
        last = timed("Cookies", contender, by_spsolve, 1)[-1]
        image = sum(c * term[0] @ last for c, term in zip([1, *points[-1]], terms))
        check(_LIMIT, residual=apart(image, F.cores[0]))
        return
    first, *others = timed("Cookies", contender, lambda: solved(terms, F), 1).cores
    found = [np.linalg.multi_dot([first[0], *(c[:, i] for c, i in zip(others, p))]) for p in points]
    check(100 * RTOL, error=max(map(apart, found, by_spsolve())))
    note(rank=first.shape[2])


@pytest.mark.parametrize("contender", ["ttgpu", "spsolve"])
@pytest.mark.parametrize("wind", [50, 300])
def test_convective_sylvester(timed, judge, check, wind, contender):
    terms, F = problems.convective_sylvester(100, wind)
    name, A, f = f"Convective Sylvester, wind {wind}", terms[0][0], F.cores[0][0, :, 0]
    if contender == "ttgpu":
        judge(terms, F, timed(name, contender, lambda: solved(terms, F), 1))
    else:
        solves = timed(
            name, contender, lambda: [scipy.sparse.linalg.spsolve(A, f) for _ in range(100)], 1
        )
        check(_LIMIT, residual=apart(A @ solves[-1], f))


@pytest.mark.parametrize(("contender", "n"), [("base", 300), ("ten times", 3000)])
@pytest.mark.parametrize("d", [3, 10])
def test_poisson(timed, note, check, d, contender, n):
    terms, F = problems.poisson(n, d)
    x = timed(f"Growth of Poisson, d={d}", contender, lambda: solved(terms, F), 2)
    check(_LIMIT, residual=problems.kronecker_sum_residual(terms[0][0], x, F))
    note(rank=max(x.ranks))
