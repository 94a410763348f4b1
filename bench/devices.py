"""Solve, sketch and rounding on the CPU and on a GPU, over sizes and precisions."""

import argparse
import itertools
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ttgpu
from ttgpu import TensorTrain
from ttgpu._backend import cuda
from ttgpu._backend.place import Place
from ttgpu._operator.sketch import draw

from .problems import correlated_terms, dominated_sum, random_train
from .tables import markdown, processor


def solve(rows, rng):
    """Each workload gives its arrays, and the work on their copies on a device."""
    factors = [a for term in correlated_terms(3, 6, rows, 24, rng) for a in term]

    def work(arrays):
        terms, F = (
            [arrays[k : k + 3] for k in range(0, 18, 3)],
            TensorTrain(arrays[18:], copy=False),
        )
        return ttgpu.solve(terms, F, method="lsqr", rtol=0, maxiter=20)

    return [*factors, *random_train([rows] * 3, 1, rng).cores], work


def sketch(rows, rng):
    return [rng.standard_normal((rows, 128))], lambda a: draw(rows, 768, rng, Place.of(a[0])) @ a[0]


def rounding(rank, rng):
    def work(arrays):
        trains = [TensorTrain(arrays[k : k + 10], copy=False) for k in range(0, 80, 10)]
        return ttgpu.round_sum(trains, 1e-3, seed=0)

    return [core for train in dominated_sum(8, rank=rank) for core in train.cores], work


WORKLOADS = {
    solve: ("rows", (2_000, 50_000, 500_000)),
    sketch: ("rows", (10_000, 100_000, 2_000_000)),
    rounding: ("rank", (10, 50, 150)),
}
PRECISIONS = ("float32", "float64")


def seconds(function, place):
    """The best of three runs after a warm-up, each waiting for the device to finish."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        with place.scope():
            function()
        if place.is_cuda:
            place.device.synchronize()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def measure(arrays, work, device):
    """Seconds for the transfer, and for the work once the arrays are there."""
    place = Place.common(arrays, device)
    moved = [place.put(array) for array in arrays]
    return seconds(lambda: [place.put(a) for a in arrays], place), seconds(
        lambda: work(moved), place
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the smallest sizes")
    parser.add_argument("--plot", type=Path, default=Path("out/devices.png"))
    arguments = parser.parse_args()
    obstacle = cuda.obstacle()
    print(
        f"CPU: {processor()}\nGPU: {f'missing: {obstacle}' if obstacle else cuda.describe()[0]}\n"
    )

    rows = []
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for (axis, (build, (unit, sizes))), precision in itertools.product(
        zip(axes, WORKLOADS.items()), PRECISIONS
    ):
        sizes, cpu, gpu = sizes[:1] if arguments.quick else sizes, [], []
        for size in sizes:
            arrays, work = build(size, np.random.default_rng(0))
            arrays = [array.astype(precision, copy=False) for array in arrays]
            cpu.append(measure(arrays, work, "cpu")[1])
            cells = ["missing"] * 3
            if not obstacle:
                transfer, compute = measure(arrays, work, "cuda")
                gpu.append(compute)
                cells = [f"{compute:.3g}", f"{transfer:.3g}", f"{cpu[-1] / compute:.1f}x"]
            rows.append([build.__name__, f"{unit} {size}", precision, f"{cpu[-1]:.3g}", *cells])
        (line,) = axis.loglog(sizes, cpu, "o-", label=f"CPU, {precision}")
        if gpu:
            axis.loglog(sizes, gpu, "s--", color=line.get_color(), label=f"GPU, {precision}")
        axis.set(title=build.__name__, xlabel=unit, ylabel="seconds")
    axes[0].legend(title="GPU missing" if obstacle else None)
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.plot, dpi=110)
    print(
        markdown(
            ["Workload", "Size", "Precision", "CPU, s", "GPU, s", "Transfer, s", "Speed-up"], rows
        )
    )


if __name__ == "__main__":
    main()
