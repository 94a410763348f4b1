"""Fits to samples, beside teneva at the rank that is best on the test points.

python -m bench.fits [surrogates] [completion] [growth]
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np

import ttgpu
from ttgpu import Samples, TensorTrain

from .corpora import data_file
from .surrogates import SURROGATES
from .tables import markdown, processor

SEEDS, TEST_POINTS, TENEVA_RANKS = range(5), 20_000, range(1, 7)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def miss(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def span(numbers):
    return f"{min(numbers):.2g} to {max(numbers):.2g}"


def surrogates():
    """teneva runs on the first seed. The test error is from the function without its noise, and the
    reported error is held against test values that have it."""
    import teneva

    rows, ratios = [], []
    for name, model in SURROGATES.items():
        unseen, measured = model.sampled(99, TEST_POINTS)
        truth, runs = model.function(unseen), []
        for seed in SEEDS:
            points, values = model.sampled(seed)
            result, seconds = timed(ttgpu.solve, model.terms(points), Samples(values), seed=seed)
            found = ttgpu.evaluate(model.terms(unseen), result.x)
            runs.append(
                (miss(found, truth), seconds, result.error_estimate / miss(found, measured))
            )
        (points, values), theirs = model.sampled(SEEDS[0]), []
        for rank in TENEVA_RANKS:
            start = teneva.rand([model.polynomials] * model.modes, rank, seed=0)
            cores, seconds = timed(teneva.als_func, 2 * points - 1, values, start)
            found = teneva.func_get(2 * unseen - 1, cores, -1, 1)
            theirs.append((np.nan_to_num(miss(found, truth), nan=np.inf), seconds, rank))
        (errors, seconds, honesty), (error, their_seconds, rank) = zip(*runs), min(theirs)
        ratios.append(errors[0] / error)
        rows.append([
            name, f"{errors[0]:.2g}", f"{error:.2g} at rank {rank}", f"{ratios[-1]:.2g}",
            f"{seconds[0]:.2g} s", f"{their_seconds:.2g} s", span(errors), span(honesty),
        ])  # fmt: skip
    heads = ["Function", "Test error", "teneva's", "Ratio", "Time", "teneva's"]
    table = markdown([*heads, "Five seeds", "Reported / test"], rows)
    return f"{table}\nThe median ratio is {np.median(ratios):.2g}.\n"


def sugar(seed):
    Y = np.load(data_file("real/sugar.npz"))["Y"].astype(float)
    order, count = np.random.default_rng(seed).permutation(Y.size), Y.size // 50
    seen, unseen = (np.unravel_index(part, Y.shape) for part in np.split(order, [count]))
    return Samples(Y[seen], np.transpose(seen), Y.shape), unseen, Y[unseen]


def planted(seed, modes=10, count=40_000, mean=0.5):
    rng, ranks = np.random.default_rng(seed), [1, *[4] * (modes - 1), 1]
    x = TensorTrain(rng.normal(mean, 0.5, (a, 20, b)) for a, b in zip(ranks, ranks[1:]))
    seen, unseen = (tuple(rng.integers(20, size=(modes, n))) for n in (count, TEST_POINTS))
    return Samples(x[seen], np.transpose(seen), x.shape), unseen, x[unseen]


def completion():
    smooth = [[[None, 0.3 * np.diff(np.eye(571), 2, axis=0), None]]]
    workloads = {
        "Sugar, 2%": (sugar, {}),
        "The same, smooth in the emission": (sugar, {"penalties": smooth}),
        "Rank 4, 20¹⁰, 40,000 entries": (planted, {}),
        "Rank 4, 20⁵, 30,000 entries, mean 0": (lambda seed: planted(seed, 5, 30_000, 0), {}),
    }
    rows = []
    for name, (build, options) in workloads.items():
        runs = []
        for seed in SEEDS:
            samples, unseen, truth = build(seed)
            terms = [[None] * len(samples.shape)]
            result, seconds = timed(ttgpu.solve, terms, samples, seed=seed, **options)
            error = miss(result.x[unseen], truth)
            runs.append((error, result.error_estimate / error, max(result.x.ranks), seconds))
        rows.append([name, *map(span, zip(*runs))])
    return markdown(["Workload", "Test error", "Reported / test", "Rank", "Seconds"], rows)


def growth():
    """A sweep's time is the median over the first twelve, at max_rank=4."""

    def piston(count):
        points, values = SURROGATES["piston"].sampled(0, count)
        return SURROGATES["piston"].terms(points), Samples(values)

    def entries(count):
        return [[None] * 10], planted(0, count=count)[0]

    rows = []
    for name, build in (("Piston", piston), ("Rank 4, 20¹⁰", entries)):
        before = np.nan
        for count in (10**4, 10**5, 10**6):
            (terms, samples), times = build(count), []
            x0 = TensorTrain(
                np.random.default_rng(0).random(size) for size in _sizes(terms, samples)
            )
            options = {"x0": x0, "max_rank": 4, "maxiter": 12, "rtol": 0, "seed": 0}
            ttgpu.solve(
                terms, samples, callback=lambda _, t=times: t.append(time.perf_counter()), **options
            )
            tracemalloc.start()
            ttgpu.solve(terms, samples, **options)
            peak, seconds = tracemalloc.get_traced_memory()[1], np.median(np.diff(times))
            tracemalloc.stop()
            rows.append(
                [
                    name,
                    f"{count:,}",
                    f"{seconds:.2g} s",
                    f"{seconds / before:.3g}",
                    f"{peak / 1e6:.0f} MB",
                ]
            )
            before = seconds
    return markdown(["Workload", "Samples", "A sweep", "Growth", "Peak memory"], rows)


def _sizes(terms, samples):
    shape = samples.shape or [factor.shape[1] for factor in terms[0]]
    ranks = [1, *[4] * (len(shape) - 1), 1]
    return zip(ranks, shape, ranks[1:])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(processor(), end="\n\n")
    for part in (surrogates, completion, growth):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            print(part(), flush=True)
