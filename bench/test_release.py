"""Today's code beside a released tree, which TTGPU_RELEASE names. Each runs in its own process."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from .chains import lindblad
from .test_amen import PLANTED

SCRIPT = """
import pickle, sys, numpy as np, ttgpu
from ttgpu import LSQR, gallery
from bench import problems, real
from bench.corpora import paper_queries, paper_terms
normal = np.random.default_rng(0).standard_normal
terms, F, *rest = {}
options = {}
while sys.stdin.readline():
    fresh = ttgpu.TensorTrainMatrix(terms.cores) if hasattr(terms, "cores") else terms
    ttgpu.solve(fresh, F, seed=0, **options)
    print(flush=True)
"""
MEDLINE = (
    "paper_terms('Medline', 60), "
    "ttgpu.TensorTrain.rank_one([paper_queries('Medline', 60, 0)[0]] * 3)"
)
SYLVESTER = "[[{0}, None], [None, ({0}).T]], normal((1000, 1000))"
ONE_TERM = "[[normal(s) for s in zip((200, 150, 100), {})]], normal((200, 150, 100))"
SIX = "dict(rtol=1e-6)"
# A released tree has no builder for this one.
LINDBLAD = "(lambda t, F: (t, ttgpu.TensorTrain(F)))(*pickle.loads({!r}))"
WORKLOADS = {  # the problem, the options, and the rounds
    "Medline, ten steps": (MEDLINE, "dict(method='lsqr', rtol=0, maxiter=10)", 100),
    "Medline, trains": (MEDLINE, "dict(method=LSQR('tt', 1e-4), rtol=0, maxiter=10)", 5),
    "Medline, default": (MEDLINE, {}, 50),
    "ISS": ("real.slicot('iss')", {}, 10),
    "Sylvester, Gaussian": (
        SYLVESTER.format("normal((1000, 1000)) / 32 + 1.2 * np.eye(1000)"),
        {},
        2,
    ),
    "Sylvester, convection": (
        SYLVESTER.format("2 * np.eye(1000) - 0.7 * np.eye(1000, k=1) - 1.3 * np.eye(1000, k=-1)"),
        {},
        2,
    ),
    "satellite": ("real.satellite()", "dict(damp=0.03)", 3),
    "sugar": ("real.sugar_with_penalties()", "dict(penalties=rest[0])", 10),
    **{
        f"one term {m}": (ONE_TERM.format(m), {}, 8)
        for m in [(20, 15, 10), (100, 75, 50), (200, 150, 100)]
    },
    "rail": ("real.rail_lyapunov(5177)", SIX, 3),
    "Lyapunov on a grid": ("problems.grid_lyapunov(500)", SIX, 1),
    **{f"bilinear {n}": (f"real.rail_bilinear({n})", SIX, 2) for n in (1357, 5177)},
    **{f"Galerkin {n}": (f"real.sgfem(5, {n})", SIX, 2) for n in (32, 128)},
    "cookies": ("real.cookies()", SIX, 1),
    **{f"wind {w}": (f"problems.convective_sylvester(100, {w})", SIX, 3) for w in (50, 300)},
    **{
        f"Poisson {n, d}": (f"problems.poisson{n, d}", SIX, 3) for n in (300, 3000) for d in (3, 10)
    },
    "Lindblad": (LINDBLAD.format(pickle.dumps(lindblad(20, 0.3))), "dict(rtol=1e-5)", 4),
    "cascade": ("real.cascade()", SIX, 4),
    **{
        f"quantized {name}": (f"real.quantized('{name}')", f"dict(rtol={rtol})", 2)
        for name, rtol in (("ex2.1_6-8", 2.8e-6), ("ex2_6-10", 2.1e-6), ("ex3", 8.5e-6))
    },
    **{
        f"planted {case}": (f"problems.planted{case}", {}, 3 if case[3] > 16 else 10)
        for case in PLANTED
    },
    **{
        f"{name} {size}": (f"gallery.{name}{size}", {}, 8)
        for name in ("convection_diffusion", "variable_diffusion")
        for size in ((50, 3), (100, 10))
    },
    "tall": ("problems.tall_factors(10**5)", {}, 5),
    "sketched": ("problems.tall_factors(10**5)", "dict(sketch='srht', rtol=1e-3)", 3),
}


@pytest.mark.parametrize("contender", ["today", "release"])
@pytest.mark.parametrize("workload", WORKLOADS)
def test_beside_a_release(timed, workload, contender):
    if "TTGPU_RELEASE" not in os.environ:
        pytest.skip("TTGPU_RELEASE names no released tree")
    tree = os.environ["TTGPU_RELEASE"] if contender == "release" else Path(__file__).parents[1]
    problem, options, rounds = WORKLOADS[workload]
    command = [sys.executable, "-c", SCRIPT.format(problem, options)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tree, **pipes) as child:

        def solve():
            print(file=child.stdin, flush=True)
            assert child.stdout.readline()

        timed(f"Release: {workload}", contender, solve, rounds)
