"""The classifier's accuracy table, or with --tune the validation grid behind its defaults."""

import argparse
import itertools
import time
import warnings

import numpy as np
from sklearn.neighbors import NearestCentroid
from sklearn.svm import LinearSVC

from ttgpu import TensorLSClassifier

from .splits import TASKS, split
from .tables import markdown


def contenders() -> dict:
    return {
        "ttgpu default": TensorLSClassifier(),
        "LinearSVC": LinearSVC(random_state=0),
        "nearest centroid": NearestCentroid(),
        "`subspace`": TensorLSClassifier(criterion="subspace"),
        "`svd`": TensorLSClassifier(criterion="svd"),
    }


def candidates() -> dict:
    grid = [
        *itertools.product(("energy", "marginal", "rank_one"), ["svd"], [0]),
        ("energy", "first", 0),
        *itertools.product(["energy"], ["svd"], (1, 3, 10, 30)),
    ]
    return {
        f"{criterion}, {summary}, damp={damp}": TensorLSClassifier(
            criterion=criterion, summary=summary, damp=damp
        )
        for criterion, summary, damp in grid
    }


def measure(models: dict, seeds: int, *, test: bool) -> np.ndarray:
    """Accuracy in percent and seconds to fit and predict: (task, seed, model, 2)."""
    figures = np.zeros((len(TASKS), seeds, len(models), 2))
    for (t, task), seed in itertools.product(enumerate(TASKS), range(seeds)):
        x, y, queries, truth = split(*task, seed, test=test)
        for k, model in enumerate(models.values()):
            start = time.perf_counter()
            accuracy = model.fit(x, y).score(queries, truth)
            figures[t, seed, k] = 100 * accuracy, time.perf_counter() - start
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    models = candidates() if arguments.tune else contenders()
    figures = measure(models, arguments.seeds, test=not arguments.tune)
    means = figures[..., 0].mean(axis=(0, 1))
    if arguments.tune:
        print(
            markdown(["Setting", "Validation accuracy"], zip(models, (f"{m:.1f}" for m in means)))
        )
        return
    rows = [
        [
            f"{name}, {classes}",
            *(
                f"{a.mean():.1f} ± {a.std():.1f} ({t.mean():.2f} s)"
                for a, t in task.transpose(1, 2, 0)
            ),
        ]
        for (name, classes), task in zip(TASKS, figures)
    ]
    print(
        markdown(
            ["Data, classes", *models], [*rows, ["**Mean**", *(f"**{m:.1f}**" for m in means)]]
        )
    )


if __name__ == "__main__":
    main()
