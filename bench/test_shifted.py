"""Sweeps, many loads and Gramians that are not definite, beside the gauntlet's obvious ways."""

import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl

import ttgpu

from .gauntlet import gramians, shifted
from .gauntlet.race import RTOL, outer, residual

FAMILIES = vars(shifted) | vars(gramians)
sides = pytest.mark.parametrize("contender", ["ttgpu", "obvious"])

# The rise of the resident size over what the built problem holds, in a process of its own.
MEMORY = """
import re, scipy.sparse.linalg, ttgpu
from bench.gauntlet.gramians import *
from bench.gauntlet.shifted import *
ttgpu.solve(*ttgpu.gallery.heat_gramian(n=21))
race = {}
def read(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
open("/proc/self/clear_refs", "w").write("5")
before = read("VmRSS")
race.{}
print(read("VmHWM") - before)
"""


def run_side(timed, note, title, builder, contender, rounds=3):
    race = eval(builder, FAMILIES)
    if contender != "ttgpu":
        return timed(title, contender, race.obvious, rounds)
    results = timed(title, contender, lambda: race.ours(seed=0), rounds)
    assert race.miss(results, race.obvious() if len(results) > 1 else None) <= 1
    note(rank=max(results[0].x.ranks))
    return results


@sides
@pytest.mark.parametrize("builder", ["membrane_sweep(70, 300)", "room_sweep(20, 200)"])
def test_sweeps_of_low_rank(timed, note, builder, contender):
    rounds = 3 if contender == "ttgpu" else 1
    run_side(timed, note, f"Sweep of low rank: {builder}", builder, contender, rounds)


@sides
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("builder", ["oscillator_sweep(3000, 200)", "circuit_sweep(300)"])
def test_sweeps_of_full_rank(timed, note, builder, threads, contender):
    title = f"Sweep of full rank: {builder}, {threads} thread{'s' * (threads > 1)}"
    with threadpoolctl.threadpool_limits(threads):
        run_side(timed, note, title, builder, contender, 2)


@sides
@pytest.mark.parametrize(
    "builder", ["time_steps(120, 30)", "many_columns(100, 20)", "many_columns(100, 500)"]
)
def test_many_loads(timed, note, builder, contender):
    run_side(timed, note, f"Loads: {builder}", builder, contender)


@pytest.mark.parametrize("contender", ["ttgpu", "pyMOR"])
@pytest.mark.parametrize(
    "builder", ["spring_damper(5000)", "triple_chain(500, 0.02)", "power_grid()"]
)
def test_gramians(timed, note, builder, contender):
    answer = run_side(timed, note, f"Gramian: {builder}", builder, contender)
    if contender == "pyMOR":
        note(rank=answer.shape[1])


@pytest.mark.parametrize("contender", ["A", "A - B K"])
@pytest.mark.parametrize(("n", "wind"), [(100, 100), (316, 100), (150, 1000)])
def test_closed_loop(timed, note, check, n, wind, contender):
    """K is the feedback of the first Newton-Kleinman step, for the mean over the square."""
    A, b = shifted.convection(n, 10, wind)
    c = np.ones(n * n) / n
    x = ttgpu.solve([[A.T, None], [None, A.T]], outer(-c, c), rtol=RTOL, seed=0).x
    Z, F = x.psd_factor(), outer(-b, b)

    def gramian():
        loop = A if contender == "A" else ttgpu.LowRankUpdate(A, -b, Z @ (Z.T @ b))
        terms = [[loop, None], [None, loop]]
        return terms, ttgpu.solve(terms, F, rtol=RTOL, seed=0).x

    terms, x = timed(f"Closed loop: {n * n} states, wind {wind}", contender, gramian, 3)
    identity = shifted.eye(n * n)
    terms = [[identity if a is None else a for a in term] for term in terms]
    check(1.05 * RTOL, residual=residual(terms, F, x))
    note(rank=x.ranks[1])


@sides
@pytest.mark.parametrize(
    "builder",
    [
        *(f"membrane_sweep{size}" for size in ((40, 60), (126, 60), (40, 600))),
        *(f"oscillator_sweep{size}" for size in ((3000, 60), (30000, 60), (3000, 600))),
        *(f"many_columns{size}" for size in ((100, 50), (316, 50), (100, 500))),
        *(f"spring_damper({masses})" for masses in (5000, 50000)),
    ],
)
def test_ten_times_the_size(timed, note, builder, contender):
    run_side(timed, note, f"Scale: {builder}", builder, contender, 2)
    script = MEMORY.format(builder, "ours(seed=0)" if contender == "ttgpu" else "obvious()")
    note(MB=int(subprocess.check_output([sys.executable, "-c", script])) * 1024 / 1e6)
