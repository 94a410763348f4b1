"""Today's code beside a released tree, which TTGPU_RELEASE names. Each runs in its own process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from .test_amen import PLANTED

SCRIPT = """
import sys, ttgpu
from bench.corpora import paper_queries, paper_terms
from bench.problems import planted
terms, F, *_ = {}
while sys.stdin.readline():
    ttgpu.solve(terms, F, seed=0, **{})
    print(flush=True)
"""
MEDLINE = (
    "paper_terms('Medline', 60), "
    "ttgpu.TensorTrain.rank_one([paper_queries('Medline', 60, 0)[0]] * 3)"
)
WORKLOADS = {
    "Medline, ten steps": (MEDLINE, {"method": "lsqr", "rtol": 0, "maxiter": 10}, 200),
    "Medline, default": (MEDLINE, {}, 200),
    **{f"planted {case}": (f"planted{case}", {}, 3 if case[3] > 16 else 12) for case in PLANTED},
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
