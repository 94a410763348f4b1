"""Several outputs in one fit, and `tune` for a train.

python -m bench.tuned [outputs] [oracle] [coverage] [teneva]
"""

import functools
import itertools
import sys
import warnings

import numpy as np
import scipy.linalg
from numpy.polynomial.legendre import legvander

import ttgpu
from ttgpu import Samples, TensorTrain

from .corpora import corpus
from .fits import timed
from .gauntlet.race import apart
from .gauntlet.trains import blurred_signal
from .surrogates import SURROGATES
from .tables import markdown, processor


def fashion():
    """The first three terms of a Gaussian kernel's series, in each of 16 principal components."""
    (images, labels), (unseen, wanted) = corpus("Fashion"), corpus("Fashion test")
    images, mean = images[:4000] / 255, images[:4000].mean(axis=0) / 255
    axes = np.linalg.eigh((images - mean).T @ (images - mean))[1][:, :-17:-1]
    scores = [((own - mean) @ axes).T[..., None] for own in (images, unseen / 255)]
    seen, new = (own / (2 * scores[0][0].std()) for own in scores)
    bases, others = (
        np.exp(-(z**2) / 2) * z ** np.arange(3) / np.sqrt([1, 1, 2]) for z in (seen, new)
    )
    return (
        bases,
        np.eye(10)[labels[:4000]],
        others,
        lambda found: f"{np.mean(found.argmax(1) == wanted):.1%} right",
    )


def chain():
    """Fermi, Pasta and Ulam's, at 2000 random states."""
    rng = np.random.default_rng(0)
    states = rng.uniform(-1, 1, (2, 2000, 20))
    stretch = np.diff(states, prepend=0, append=0)
    clean, wanted = np.diff(stretch + 0.7 * stretch**3)
    bases, others = legvander(states.mT, 3)
    noisy = clean + 0.01 * clean.std() * rng.standard_normal(clean.shape)
    return bases, noisy, others, lambda found: f"error {apart(found, wanted):.2%}"


def kernel_ridge(bases, Y, others):
    """With the damping that does best on the last tenth of the samples."""
    seen, new = (
        functools.reduce(np.multiply, (a @ b.T for a, b in zip(own, bases)))
        for own in (bases, others)
    )

    def weights(damping, count):
        return scipy.linalg.solve(
            seen[:count, :count] + damping * np.eye(count), Y[:count], assume_a="pos"
        )

    most = len(Y) * 9 // 10
    best = min(
        (0.01, 0.03, 0.1, 0.3), key=lambda w: apart(seen[most:, :most] @ weights(w, most), Y[most:])
    )
    return new @ weights(best, len(Y))


def outputs():
    rows = []
    for name, build in {
        "Fashion-MNIST, 10 classes": fashion,
        "A chain of 20 masses": chain,
    }.items():
        bases, Y, others, score = build()
        seconds, one = timed(ttgpu.solve, [[*bases, None]], Samples(Y), seed=0)
        times, each = zip(*(timed(ttgpu.solve, [list(bases)], Samples(y), seed=0) for y in Y.T))
        columns = np.transpose([ttgpu.evaluate([list(others)], own.x) for own in each])
        rows.append([
            name, f"{score(ttgpu.evaluate([[*others, None]], one.x))}, {seconds:.1f} s",
            f"{score(columns)}, {sum(times):.1f} s",
            score(kernel_ridge(bases, Y, others)) if build is fashion else "",
        ])  # fmt: skip
    return markdown(["Job", "One fit", "A fit for each output", "Kernel ridge"], rows)


def friedman():
    model = SURROGATES["Friedman"]
    (points, values), unseen = model.sampled(0), model.sampled(99, 20_000)[0]
    return model, points, values, unseen, model.function(unseen)


def oracle():
    """Beside the best of a grid of ranks and weights, as judged by the truth."""
    signal, _, y, H, D = blurred_signal(20)
    model, points, values, unseen, truth = friedman()

    def of_signal(x):
        return apart(x.full().ravel(), signal)

    def of_function(x):
        return apart(ttgpu.evaluate(model.terms(unseen), x), truth)

    jobs = {
        "Deblurring 2²⁰ points, with differences": (H, y, D, of_signal, range(5, 9), -2),
        "The same, damped": (H, y, None, of_signal, range(5, 9), -4),
        "Friedman's function": (
            model.terms(points),
            Samples(values),
            None,
            of_function,
            range(3, 7),
            -2,
        ),
    }
    rows = []
    for name, (terms, F, P, error, ranks, least) in jobs.items():
        fits = []
        for rank, root in itertools.product(ranks, np.logspace(least, least + 2.5, 6) ** 0.5):
            options = {"penalties": [P * root]} if P else {"damp": root}
            seconds, result = timed(ttgpu.solve, terms, F, max_rank=rank, seed=0, **options)
            fits.append((error(result.x), seconds, rank))
        seconds, fit = timed(ttgpu.tune, terms, F, penalties=P and [P], max_rank=16, seed=0)
        (best, _, rank), found = min(fits), error(fit.result.x)
        rows.append([
            name, f"{found:.3g} at rank {max(fit.result.x.ranks)}", f"{best:.3g} at rank {rank}",
            f"{found / best:.2f}", f"{seconds / np.median([own[1] for own in fits]):.1f}",
        ])  # fmt: skip
    return markdown(["Job", "Error of `tune`", "The best", "Ratio", "Time, in fits"], rows)


def coverage():
    """Each truth is a random train of rank 2 in 12 variables, seen at 2000 points with 5% noise."""
    shares = []
    for seed in range(100):
        rng, ranks = np.random.default_rng(seed), [1, *[2] * 11, 1]
        sizes = zip(ranks, [3] * 12, ranks[1:])
        truth = TensorTrain(0.3 * rng.standard_normal(size) + np.eye(3, 1) for size in sizes)
        seen, new = ([list(legvander(rng.uniform(-1, 1, (12, n)), 2))] for n in (2000, 500))
        clean = ttgpu.evaluate(seen, truth)
        noisy = Samples(clean + 0.05 * clean.std() * rng.standard_normal(2000))
        fit = ttgpu.tune(seen, noisy, max_rank=5, seed=seed)
        missed = ttgpu.evaluate(new, fit.result.x - truth)
        shares.append(np.mean(abs(missed) < 2 * fit.std(new, scattered=True)))
    return f"The bands cover {np.mean(shares):.1%} in the mean, and {min(shares):.0%} at least.\n"


def teneva():
    """Its rank and damping are chosen by three folds, from its additive start."""
    import teneva

    model, points, values, unseen, truth = friedman()
    at = 2 * points - 1

    def fitted(chosen, rank, damping):
        start = teneva.rand([model.polynomials] * model.modes, rank, seed=0)
        additive = teneva.anova_func(at[chosen], values[chosen], model.polynomials)
        for core, own in zip(start, additive):
            core *= 1e-3
            core[: own.shape[0], :, : own.shape[2]] += own[:rank, :, :rank]
        return teneva.als_func(at[chosen], values[chosen], start, lamb=damping)

    def validated():
        folds = [np.arange(len(at)) % 3 == k for k in range(3)]

        def score(options):
            found = (teneva.func_get(at[own], fitted(~own, *options), -1, 1) for own in folds)
            return sum(apart(a, values[own]) for a, own in zip(found, folds))

        return fitted(
            slice(None), *min(itertools.product((2, 3, 4, 5), (1e-3, 0.03, 1)), key=score)
        )

    theirs, cores = timed(validated)
    ours, fit = timed(ttgpu.tune, model.terms(points), Samples(values), max_rank=5, seed=0)
    found = (
        ttgpu.evaluate(model.terms(unseen), fit.result.x),
        teneva.func_get(2 * unseen - 1, cores, -1, 1),
    )
    rows = zip(("`tune`", "teneva"), found, (ours, theirs))
    return markdown(
        ["", "Error", "Time"], [[n, f"{apart(f, truth):.2g}", f"{t:.2g} s"] for n, f, t in rows]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(processor(), end="\n\n")
    for part in (outputs, oracle, coverage, teneva):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            print(part(), flush=True)
