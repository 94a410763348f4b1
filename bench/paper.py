"""The paper's tables and correlation plots, through the public interface.

Published figures stand in brackets.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import ttgpu
from ttgpu import SRHT, TensorLSClassifier, TensorTrain

from . import published
from .corpora import MissingData, categories, paper_queries, paper_terms
from .tables import markdown

# Each criterion, and the published column that it stands beside.
COLUMNS = {"marginal": 0, "energy": 0, "rank_one": 1, "subspace": 1, "lstsq": 2, "svd": 3}
CELLS = list(itertools.product((1, 2, 3), published.PER_CLASS))
SKETCHES = {
    "sketched": {"sketch": "srht"},
    "exact": {},
    "two-pass": {"sketch": SRHT(refine=2), "maxiter": 30},
}
SEEDS = 5


def stacked(groups):
    return scipy.sparse.vstack(groups) if scipy.sparse.issparse(groups[0]) else np.vstack(groups)


def success(name: str, per_class: int, criterion: str, n_terms: int = 6, **options) -> np.ndarray:
    """Percent correct in each of the three categories, under the paper's protocol."""
    groups = categories(name)
    model = TensorLSClassifier(n_terms, per_class, criterion, summary="first", damp=0, **options)
    model.fit(stacked([group[:per_class] for group in groups]), np.repeat(range(3), per_class))
    is_image = name == "Fashion-MNIST"
    queries = (
        categories("Fashion-MNIST test")
        if is_image
        else [g[per_class + 10 : per_class + 30] for g in groups]
    )
    return 100 * np.mean(model.predict(stacked(queries)).reshape(3, -1) == np.c_[0:3], axis=1)


def by_cell(name: str, criterion: str) -> np.ndarray:
    return np.array([success(name, size, criterion) for size in published.PER_CLASS]).T.ravel()


def classification_table(name: str) -> str:
    ours = {criterion: by_cell(name, criterion) for criterion in COLUMNS}
    rows = [
        [*cell, *(f"{ours[c][k]:.0f} [{theirs[column]}]" for c, column in COLUMNS.items())]
        for k, (cell, theirs) in enumerate(zip(CELLS, published.CLASSIFICATION[name]))
    ]
    return markdown(["Category", "m̄", *(f"`{c}` [C{k + 1}]" for c, k in COLUMNS.items())], rows)


def mean_iterations(n_terms: int) -> float:
    Fs = [TensorTrain.rank_one([f] * 3) for f in paper_queries("Medline", 60, 0)]
    terms = paper_terms("Medline", 60, n_terms)
    results = ttgpu.solve_many(terms, Fs, method="lsqr", rtol=1e-4, maxiter=200)
    return np.mean([result.iterations for result in results])


def terms_table() -> str:
    rows = []
    for n_terms, (iterations, seconds, percent) in published.TERMS.items():
        start = time.perf_counter()
        mean = mean_iterations(n_terms)
        each = (time.perf_counter() - start) / 20
        correct = success("Medline", 60, "rank_one", n_terms, maxiter=round(mean))[0]
        rows.append(
            [
                n_terms,
                60 // n_terms,
                f"{mean:.1f} [{iterations}]",
                f"{each:.3f} [{seconds}]",
                f"{correct:.0f} [{percent}]",
            ]
        )
    return markdown(["ℓ", "m", "Mean iterations", "Seconds a query", "`rank_one` [C2]"], rows)


def sketching_table(name: str) -> str:
    rows, times = (
        [list(cell) for cell in CELLS],
        [["seconds", size] for size in published.PER_CLASS],
    )
    for (k, options), (s, size) in itertools.product(
        enumerate(SKETCHES.values()), enumerate(published.PER_CLASS)
    ):
        seeds, start = range(SEEDS if options else 1), time.perf_counter()
        runs = np.array([success(name, size, "rank_one", seed=seed, **options) for seed in seeds])
        each = (time.perf_counter() - start) / (60 * len(seeds))
        times[s].append(f"{each:.4f} [{published.SKETCHING_SECONDS[name][s][k]}]")
        for category, percents in enumerate(runs.T):
            row, spread = 3 * category + s, f" ± {percents.std():.0f}" if options else ""
            rows[row].append(f"{percents.mean():.0f}{spread} [{published.SKETCHING[name][row][k]}]")
    return markdown(["Category", "m̄", *SKETCHES], rows + times)


def draw_correlations(path: Path) -> None:
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for axis, name in zip(axes, published.CLASSIFICATION):
        samples, level = (
            stacked([g[:60] for g in categories(name)]),
            0.7 if name == "Fashion-MNIST" else 0.15,
        )
        axis.spy(abs(np.corrcoef(scipy.sparse.csr_array(samples).toarray())) > level)
        axis.set(title=f"{name}, above {level}", xticks=(0, 60, 120), yticks=(0, 60, 120))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("out/correlations.png"))
    plot, start = parser.parse_args().plot, time.perf_counter()
    try:
        for name in published.CLASSIFICATION:
            print(f"### {name}\n\n{classification_table(name)}", flush=True)
    except MissingData as missing:
        sys.exit(str(missing))
    print(f"### ℓ against m\n\n{terms_table()}")
    for name in published.SKETCHING:
        print(f"### Sketching on {name}\n\n{sketching_table(name)}")
    draw_correlations(plot)
    print(f"Wrote {plot}. In all {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
