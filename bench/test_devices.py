"""The workloads of the device benchmark on the CPU and on any GPU, and a batch beside a loop."""

import pytest

import ttgpu
from ttgpu._backend.gpu import cuda

from .gpu_work import FAMILIES, apart, queries


@pytest.mark.parametrize("device", ["cpu", "cuda", "auto"])
@pytest.mark.parametrize("step", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_work_of_a_gpus_size(timed, check, slow, family, step, device):
    if device != "cpu" and (obstacle := cuda.obstacle()):
        pytest.skip(obstacle)
    if step == 2:
        slow()
    build, sizes = FAMILIES[family]
    job = build(sizes[step])
    found = timed(family.format(sizes[step]), device, lambda: job(device), rounds=2)
    if device != "cpu":
        check(1e-2, distance=apart(found, job("cpu")))


@pytest.mark.parametrize("contender", ["solve_many", "a loop"])
def test_a_batch_of_queries(timed, check, contender):
    terms, Fs = queries(48)
    operator, options = ttgpu.KroneckerSum(terms), {"max_rank": 6, "seed": 0}
    ways = {
        "solve_many": lambda: [own.x for own in ttgpu.solve_many(operator, Fs, **options)],
        "a loop": lambda: [ttgpu.solve(operator, F, **options).x for F in Fs],
    }
    found = timed("48 queries in ten modes", contender, ways[contender])
    check(1e-2, distance=apart(found, ways["a loop"]()))
