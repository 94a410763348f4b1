"""The workloads of the device benchmark.

Each builds a job, which takes a device and returns trains on the host.
"""

import numpy as np

import ttgpu
from ttgpu import KroneckerSum, TensorTrain, gallery

from . import problems
from .gauntlet import trains
from .surrogates import SURROGATES


def apart(found: list[TensorTrain], expected: list[TensorTrain]) -> float:
    """The root mean square, since a few fits of a batch have a minimum that is flat."""
    return float(np.mean(np.square(list(map(problems.relative_error, found, expected)))) ** 0.5)


def solving(terms, F, **options):
    return lambda device: [ttgpu.solve(terms, F, device=device, seed=0, **options).x.to("cpu")]


def sweeps(rank):
    """Two terms in six modes of 48 x 32, with 10% noise."""
    terms, F, options = trains.planted(6, 2, 48, 32, rank).call
    return solving(terms, F, **options)


def queries(count):
    """The terms and the right-hand sides of the paper's classification, in ten modes."""
    rng = np.random.default_rng(33)
    terms = [[trains.counts(rng, 500, 6) for _ in range(10)] for _ in range(4)]

    def query():
        words = sum(a @ (rng.random(6) < 0.5) for term in terms for a in term)
        words = words + trains.counts(rng, 500, 1)[:, 0]
        return TensorTrain.rank_one([words / np.linalg.norm(words)] * 10)

    return terms, [query() for _ in range(count)]


def batch(count):
    terms, Fs = queries(count)

    def job(device):
        results = ttgpu.solve_many(terms, Fs, max_rank=6, device=device, seed=0)
        return [result.x.to("cpu") for result in results]

    return job


def sketch(rows):
    terms, _ = problems.tall_factors(rows)
    x = TensorTrain.rank_one(np.random.default_rng(1).standard_normal((3, 10)))
    return solving(terms, KroneckerSum(terms) @ x, sketch="srht")


def rounding(rank):
    """The sum of a train and three far smaller ones, in eight modes of 64."""
    summands = problems.sum_with_tail(8, 64, 1e-6, "flat", count=4, rank=rank)

    def job(device):
        there = [own.to("cuda" if device == "auto" else device) for own in summands]
        return [ttgpu.round_sum(there, 1e-4, max_rank=rank, seed=0).to("cpu")]

    return job


def dense_fit(size):
    """Two terms with a third as many columns as rows, and an F of size²."""
    rng = np.random.default_rng(4)
    terms = rng.standard_normal((2, 2, size, size // 3)) / size**0.5
    F = sum(a @ rng.standard_normal((size // 3,) * 2) @ b.T for a, b in terms)
    return solving(terms, F)


def samples():
    model = SURROGATES["Friedman"]
    points, values = model.sampled(0)
    return solving(model.terms(points), ttgpu.Samples(values))


FAMILIES = {
    "Sweeps at rank {}": (sweeps, (32, 64, 128)),
    "A batch of {} queries": (batch, (10, 100, 1000)),
    "The SRHT of {} rows": (sketch, (10**4, 10**5, 10**6)),
    "Rounding at rank {}": (rounding, (50, 100, 200)),
    "A dense fit of {}²": (dense_fit, (1000, 2000, 4000)),
}
# "auto" should leave these to the CPU.
SMALL_SOLVES = {
    "A noisy fit in eight modes at rank 5": lambda: solving(
        *trains.planted(8, 4, 100, 16, 5).call[:2], max_rank=5
    ),
    "An exact fit in eight modes": lambda: solving(*problems.eight_modes()),
    "A fit to samples in ten modes": samples,
    "Convection-diffusion, 50³": lambda: solving(*gallery.convection_diffusion(50)),
}
