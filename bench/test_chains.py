"""Long chains of small modes, beside torchTT's C++ AMEn at the same true residual."""

import functools
import itertools
import time

import pytest

import ttgpu
from ttgpu import KroneckerSum, TensorTrain, TensorTrainMatrix

from . import chains, peers
from .problems import relative_error

CHAINS = {  # the builder, its arguments, and the residual to reach
    "heisenberg": (chains.heisenberg, (40, -2.5), 1e-5),
    "tandem queues": (chains.tandem_queues, (10, 8), 1e-4),
    "epidemic": (chains.epidemic, (24,), 1e-3),
    "long-range Ising": (chains.long_range_ising, (40, -2.2), 1e-5),
    "exclusion": (chains.exclusion, (30, 0.1), 1e-4),
    "oscillators": (chains.oscillators, (20, 10), 1e-5),
}
SETTINGS = [{}, {"preconditioner": "c"}, {"max_full": 50}]


@functools.cache
def problem(name):
    """The terms, the same operator as torchTT rounds it, F, and the residual."""
    builder, arguments, rtol = CHAINS[name]
    terms, F = builder(*arguments)
    return terms, peers.torchtt_operator(terms), TensorTrain(F), rtol


@pytest.mark.parametrize("contender", ["ttgpu", "ttgpu from terms"])
@pytest.mark.parametrize("name", CHAINS)
def test_ours(timed, note, name, contender):
    terms, cores, F, rtol = problem(name)

    def solved():
        operator = TensorTrainMatrix(cores) if contender == "ttgpu" else terms
        return ttgpu.solve(operator, F, rtol=rtol, seed=0).x

    x = timed(f"Chain: {name}", contender, solved)
    note(residual=(residual := relative_error(KroneckerSum(terms) @ x, F)), rank=max(x.ranks))
    assert residual <= rtol


@pytest.mark.parametrize("name", CHAINS)
def test_torchtt(timed, note, name):
    """With the fastest of its settings that reaches the residual."""
    terms, cores, F, rtol = problem(name)
    operator, found = KroneckerSum(terms), []
    for options, slack in itertools.product(SETTINGS, (0.25, 0.5, 1, 2, 4, 8, 16)):
        solve = functools.partial(peers.torchtt_system, cores, F.cores, eps=slack * rtol, **options)
        start, x = time.perf_counter(), TensorTrain(solve())
        seconds, residual = time.perf_counter() - start, relative_error(operator @ x, F)
        if residual <= rtol:
            found.append((seconds, residual, max(x.ranks), solve))
    _, residual, rank, solve = min(found, key=lambda run: run[0])
    timed(f"Chain: {name}", "torchTT", solve)
    note(residual=residual, rank=rank)


@pytest.mark.parametrize("contender", ["warm", "cold"])
@pytest.mark.parametrize("step", [0.01, 0.1, 1])
@pytest.mark.parametrize("name", ["exclusion", "tandem queues"])
def test_time_steps(timed, name, step, contender):
    terms, _, F, rtol = problem(name)
    implicit = KroneckerSum([[None] * F.ndim]) + step * KroneckerSum(terms)
    first = ttgpu.solve(terms, F, rtol=rtol, seed=0).x

    def stepped():
        x = first
        for _ in range(6):
            start = x if contender == "warm" else None
            result = ttgpu.solve(implicit, x, rtol=rtol, x0=start, seed=0)
            assert result.converged
            x = result.x

    timed(f"Steps of {step}: {name}", contender, stepped, 3)
