"""Solves of half a second or more, on two cores and on one."""

import numpy as np
import pytest
import threadpoolctl

import ttgpu

from . import problems, real
from .gauntlet import gramians, grids, shifted
from .timing import posed, raced


def dense_sylvester(n):
    A, B, F = np.random.default_rng(0).standard_normal((3, n, n)) / n**0.5 + 1.2 * np.eye(n)
    return [[A, None], [None, B]], F


WORKLOADS = {
    "Sylvester": posed(dense_sylvester, 1000),
    "three dense terms": raced(grids.three_terms, 70),
    "recirculation": raced(grids.recirculation, 600, 0.002),
    "layered cube": raced(grids.layered_cube, 80),
    "satellite": posed(real.satellite, damp=0.03),
    "circuit": raced(shifted.circuit_sweep, 300),
    "related tasks": raced(shifted.related_tasks, 100, 120),
    "three chains": raced(gramians.triple_chain, 170, 0.002),
    "grid Lyapunov": posed(problems.grid_lyapunov, 250, rtol=1e-6),
    "bilinear rail": posed(real.rail_bilinear, 5177, rtol=1e-6),
    "stochastic": posed(real.sgfem, 5, 64, rtol=1e-6),
    "cookies": posed(real.cookies, rtol=1e-6),
    "quantized": posed(real.quantized, "ex3", rtol=8.5e-6),
    "planted": posed(problems.planted, 6, 4, 8000, 64, 16),
    "tall": posed(problems.tall_factors, 10**6, 20),
}


@pytest.mark.parametrize(("contender", "threads"), [("one", 1), ("two", 2)])
@pytest.mark.parametrize("name", WORKLOADS)
def test_cores(timed, name, contender, threads):
    solves = WORKLOADS[name]()
    ttgpu.solve(*ttgpu.gallery.heat_gramian(n=30))  # Loads the libraries that are to be limited.
    with threadpoolctl.threadpool_limits(threads):
        assert all(result.converged for result in timed(f"Cores: {name}", contender, solves, 1))
