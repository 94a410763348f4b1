"""Fits to samples, beside teneva at the rank that is best on the test points.

python -m bench.fits [surrogates] [completion] [growth]
"""

import itertools
import sys
import time
import tracemalloc
import warnings

import numpy as np
from numpy.polynomial.chebyshev import chebvander

import ttgpu
from ttgpu import Samples, TensorTrain

from .corpora import data_file
from .gauntlet.race import apart
from .surrogates import SURROGATES
from .tables import markdown, processor
from .timing import best_of

SEEDS, TEST_POINTS, TENEVA_RANKS = range(5), 20_000, range(1, 7)


def timed(function, *arguments, **options):
    return best_of(lambda: function(*arguments, **options), 1)


def span(numbers):
    return f"{min(numbers):.2g} to {max(numbers):.2g}"


def surrogates():
    """teneva runs on the first seed, from a random start and from its additive fit. The test error
    is from the function without its noise. The reported error is held against values with noise."""
    import teneva

    rows, ratios = [], []
    for name, model in SURROGATES.items():
        unseen, measured = model.sampled(99, TEST_POINTS)
        truth, runs = model.function(unseen), []
        for seed in SEEDS:
            points, values = model.sampled(seed)
            seconds, result = timed(ttgpu.solve, model.terms(points), Samples(values), seed=seed)
            found = ttgpu.evaluate(model.terms(unseen), result.x)
            runs.append(
                (apart(found, truth), seconds, result.error_estimate / apart(found, measured))
            )
        (points, values), theirs = model.sampled(SEEDS[0]), []
        additive = teneva.anova_func(2 * points - 1, values, model.polynomials)
        for rank, is_random in itertools.product(TENEVA_RANKS, (True, False)):
            start = teneva.rand([model.polynomials] * model.modes, rank, seed=0)
            for core, own in () if is_random else zip(start, additive):
                core *= 1e-3
                core[: own.shape[0], :, : own.shape[2]] += own[:rank, :, :rank]
            seconds, cores = timed(teneva.als_func, 2 * points - 1, values, start)
            found = teneva.func_get(2 * unseen - 1, cores, -1, 1)
            theirs.append((np.nan_to_num(apart(found, truth), nan=np.inf), seconds, rank))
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


def random_train(rng, shape, mean=0.5):
    ranks = [1, *[4] * (len(shape) - 1), 1]
    return TensorTrain(rng.normal(mean, 0.5, size) for size in zip(ranks, shape, ranks[1:]))


def planted(seed, modes=10, count=40_000, mean=0.5):
    rng = np.random.default_rng(seed)
    x = random_train(rng, [20] * modes, mean)
    seen, unseen = (tuple(rng.integers(20, size=(modes, n))) for n in (count, TEST_POINTS))
    return Samples(x[seen], np.transpose(seen), x.shape), unseen, x[unseen]


def completion():
    smooth = [[[None, 0.3 * np.diff(np.eye(571), 2, axis=0), None]]]
    workloads = {
        "Sugar, 2%": (sugar, {}),
        "The same, smooth in the emission": (sugar, {"penalties": smooth, "max_rank": 32}),
        "Rank 4, 20¹⁰, 40,000 entries": (planted, {}),
        "Rank 4, 20⁵, 30,000 entries, mean 0": (lambda seed: planted(seed, 5, 30_000, 0), {}),
    }
    rows = []
    for name, (build, options) in workloads.items():
        runs = []
        for seed in SEEDS:
            samples, unseen, truth = build(seed)
            terms = [[None] * len(samples.shape)]
            seconds, result = timed(ttgpu.solve, terms, samples, seed=seed, **options)
            error = apart(result.x[unseen], truth)
            runs.append((error, result.error_estimate / error, max(result.x.ranks), seconds))
        rows.append([name, *map(span, zip(*runs))])
    return markdown(["Workload", "Test error", "Reported / test", "Rank", "Seconds"], rows)


def growth():
    """The start is near a planted train, so that the ranks are 4 whatever the number of samples. A
    sweep's time is the median of twelve."""

    def scattered(x, count, rng):
        terms = [[chebvander(u, x.shape[0] - 1) for u in rng.uniform(-1, 1, (x.ndim, count))]]
        return terms, Samples(ttgpu.evaluate(terms, x))

    def entries(x, count, rng):
        seen = rng.integers(x.shape[0], size=(count, x.ndim))
        return [[None] * x.ndim], Samples(x[tuple(seen.T)], seen, x.shape)

    rows, rng = [], np.random.default_rng(0)
    for build, shape in ((scattered, [8] * 7), (entries, [20] * 10)):
        x, before = random_train(rng, shape), None
        x0 = TensorTrain(core + 0.01 * rng.standard_normal(core.shape) for core in x.cores)
        for count in (10**4, 10**5, 10**6):
            seconds, peak = _sweep_and_memory(*build(x, count, rng), x0)
            ratio, before = f"{seconds / before:.3g}" if before else "", seconds
            rows.append([build.__name__, f"{count:,}", f"{seconds:.2g} s", ratio, f"{peak:.0f} MB"])
    return markdown(["Workload", "Samples", "A sweep", "Growth", "Peak memory"], rows)


def _sweep_and_memory(terms, samples, x0):
    times, options = [], {"x0": x0, "max_rank": 4, "rtol": 0, "seed": 0}
    result = ttgpu.solve(
        terms, samples, maxiter=13, callback=lambda _: times.append(time.perf_counter()), **options
    )
    assert result.x.ranks == x0.ranks
    tracemalloc.start()
    ttgpu.solve(terms, samples, maxiter=6, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.median(np.diff(times)), peak / 1e6


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(processor(), end="\n\n")
    for part in (surrogates, completion, growth):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            print(part(), flush=True)
