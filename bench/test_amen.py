"""Default options at rtol=1e-8, set-up included on both sides."""

import pytest
import scipy.sparse.linalg

import ttgpu
from ttgpu import KroneckerSum, TensorTrain, gallery

from . import peers
from .gauntlet import race
from .problems import planted, relative_error

PLANTED = [(8, 4, 1000, 16, 5), (8, 4, 64, 16, 5), (20, 3, 1000, 16, 8), (6, 4, 4000, 48, 16)]
PDES = {"1": gallery.convection_diffusion, "2": gallery.variable_diffusion}
# torchTT's other preconditioner, "r", is slower than these on every case. Its Python solver is
# what runs after a plain pip install.
TORCHTT = {
    "torchTT defaults": {},
    "torchTT Jacobi": {"preconditioner": "c"},
    "torchTT Python": {"use_cpp": False},
}
OURS = {"auto": "auto", "method=amen": "amen"}


def solved(contender, terms, F, *, normal):
    if contender in TORCHTT:
        return TensorTrain(
            peers.torchtt_amen(terms, F.cores, 1e-8, normal=normal, **TORCHTT[contender]),
            copy=False,
        )
    return ttgpu.solve(terms, F, method=OURS[contender], seed=0).x


@pytest.mark.parametrize("contender", [*OURS, *TORCHTT])
@pytest.mark.parametrize("case", PLANTED, ids=str)
def test_planted(timed, note, case, contender):
    terms, F, x = planted(*case)
    rounds = 2 if case[3] > 16 else 5
    found = timed(
        f"Planted {case}", contender, lambda: solved(contender, terms, F, normal=True), rounds
    )
    note(error=relative_error(found, x), rank=max(found.ranks))
    assert relative_error(found, x) < 1e-5


@pytest.mark.parametrize("contender", [*OURS, "torchTT defaults", "torchTT Jacobi"])
@pytest.mark.parametrize(("n", "d"), [(50, 3), (100, 10)])
@pytest.mark.parametrize("equation", PDES)
def test_pde(timed, note, check, equation, n, d, contender):
    terms, F = PDES[equation](n, d)
    rounds = 5 if d == 3 else 1 if contender in TORCHTT else 2
    found = timed(
        f"PDE {equation}, n={n} d={d}",
        contender,
        lambda: solved(contender, terms, F, normal=False),
        rounds,
    )
    check(3e-8, residual=relative_error(KroneckerSum(terms) @ found, F))
    note(rank=max(found.ranks))


@pytest.mark.parametrize("equation", PDES)
def test_pde_by_scipy(timed, note, check, equation):
    terms, F = PDES[equation](50, 3)
    matrix, f = race.matrix(terms), F.full().ravel()
    x, _, steps, *_ = timed(
        f"PDE {equation}, n=50 d=3",
        "SciPy lsqr",
        lambda: scipy.sparse.linalg.lsqr(matrix, f, atol=0, btol=1e-8),
        1,
    )
    check(3e-8, residual=race.apart(matrix @ x, f))
    note(steps=steps)
