"""`ttgpu classify` on ordinary tables: its accuracy with no flags, and the cost of a large CSV."""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas
import sklearn.datasets
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from ttgpu import TensorLSClassifier
from ttgpu._cli.main import main as command

from .tables import markdown

_READERS = {
    "pandas.read_csv": ("import pandas", "pandas.read_csv(path, **options)"),
    "ttgpu": (
        "from ttgpu._files.tables.samples import Hints, read_samples",
        "read_samples(Path(path), Hints())",
    ),
}
_TIMED = """
import json, re, sys, time
from pathlib import Path
{0}
path, options, start = sys.argv[1], json.loads(sys.argv[2]), time.perf_counter()
{1}
print(time.perf_counter() - start)
print(re.search(r"HWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""


def _folds(seed):
    return StratifiedKFold(5, shuffle=True, random_state=seed)


def _data(name):
    return getattr(sklearn.datasets, f"load_{name}")(as_frame=True)


def as_published(name, seed=0):
    """The training and the query CSV of each fold, with an ID and a spare column of text."""
    data = _data(name)
    frame = data.data.assign(notes=np.resize(["checked", "new", "old"], len(data.data)))
    frame = frame.assign(kind=np.asarray(data.target_names).astype(str)[data.target])
    frame.insert(0, "Id", frame.index + 1)
    splits = _folds(seed).split(frame, data.target)
    return [[frame.iloc[rows].to_csv(index=False) for rows in split] for split in splits]


def svm_accuracy(name, seed=0):
    data, model = _data(name), make_pipeline(StandardScaler(), LinearSVC())
    return cross_val_score(model, data.data, data.target, cv=_folds(seed)).mean()


def _accuracy(name, seed, folder, *flags):
    scores = []
    for texts in as_published(name, seed):
        paths = [folder / "train.csv", folder / "queries.csv"]
        for path, text in zip(paths, texts):
            path.write_text(text)
        with (
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()),
        ):
            command(["classify", *map(str, paths), "--json", *flags])
        scores.append(json.loads(out.getvalue())["accuracy"])
    return np.mean(scores)


def _reading(folder):
    rng, path = np.random.default_rng(0), folder / "large.csv"
    frame = pandas.DataFrame(rng.standard_normal((50_000, 200))).add_prefix("x")
    for title, labels, options, digits in [
        ("text labels", ["a", "b"], {}, None),
        ("numeric labels, 4 decimals", [1, 2], {}, "%.4f"),
        (
            "accents, semicolons, decimal commas",
            ["thé", "café"],
            {"sep": ";", "decimal": ","},
            None,
        ),
    ]:
        table = frame.assign(label=rng.choice(labels, len(frame)))
        table.to_csv(path, index=False, float_format=digits, **options)
        row = [title]
        for reader in _READERS.values():
            arguments = [sys.executable, "-c", _TIMED.format(*reader), path, json.dumps(options)]
            runs = [subprocess.check_output(arguments).split() for _ in range(3)]
            seconds, kilobytes = np.array(runs, float).min(axis=0)
            row.append(f"{seconds:.2f} s, {kilobytes / 1e3:.0f} MB")
        yield row


def _ratios(folder):
    """Of the whole command, less its start-up, and of a fit of many classes."""
    rng, paths = np.random.default_rng(0), [folder / "train.csv", folder / "queries.csv"]

    def best(function, *arguments):
        with contextlib.redirect_stdout(io.StringIO()):
            return min(timeit.repeat(lambda: function(*arguments), number=1, repeat=4))

    for classes, queries in ((3, 200), (3, 20_000), (10, 200), (10, 20_000)):
        y = rng.integers(classes, size=20_000)
        X = 0.3 * rng.random((classes, 150))[y] + rng.random((len(y), 150))
        frame = pandas.DataFrame(X).add_prefix("x").assign(label=y)
        for path, rows in zip(paths, (len(y), queries)):
            frame[:rows].to_csv(path, index=False, float_format="%.4f")
        ours = best(command, ["classify", *map(str, paths), "-o", str(folder / "out.csv")])
        theirs = sum(best(pandas.read_csv, path) for path in paths)
        title = f"20,000 x 150, {classes} classes, {queries:,} queries"
        yield [title, "pandas.read_csv", f"{ours / theirs:.1f}"]
    for noise in (0.1, 1):
        y = np.repeat(np.arange(26), 20)
        X = rng.random((26, 16))[y] + noise * rng.random((len(y), 16))
        ours, theirs = (best(model.fit, X, y) for model in (TensorLSClassifier(), LinearSVC()))
        yield [f"A fit of 26 classes, noise {noise}", "LinearSVC", f"{ours / theirs:.1f}"]


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        for data in ("iris", "wine", "breast_cancer"):
            ours, plain = (
                np.array([_accuracy(data, seed, folder, *flags) for seed in range(5)])
                for flags in ([], ["--feature-map=none"])
            )
            svm = np.array([svm_accuracy(data, seed) for seed in range(5)])
            figures = ours.mean(), plain.mean(), svm.mean(), (ours - svm).min()
            rows.append([data, *(f"{100 * figure:.1f}" for figure in figures)])
        print(markdown(["Data", "No flags", "No map", "LinearSVC", "Worst difference"], rows))
        print(markdown(["CSV of 50,000 x 200", *_READERS], list(_reading(folder))))
        print(markdown(["Workload", "Beside", "Times as long"], list(_ratios(folder))))


if __name__ == "__main__":
    main()
