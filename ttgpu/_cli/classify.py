"""ttgpu classify"""

import json
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from sklearn.metrics import confusion_matrix

from .._classifier.estimator import TensorLSClassifier
from .._files.tables.hints import Hints
from .._files.tables.labels import predictions_csv, write_csv
from .._files.tables.layout import Dialect
from .._files.tables.pairing import read_pair
from .._files.tables.samples import SampleFile
from .options import check_output, given, sketch_of

_OPTIONS = (
    "criterion",
    "n_terms",
    "samples_per_class",
    "summary",
    "feature_map",
    "damp",
    "maxiter",
    "device",
    "seed",
)


def run(arguments: Namespace) -> int:
    files = [arguments.train, arguments.queries, arguments.labels, arguments.truth]
    check_output(arguments.output, "-o", (".csv",), files)
    train, queries = read_pair(
        arguments.train, arguments.queries, arguments.labels, arguments.truth, _hints(arguments)
    )
    model = TensorLSClassifier(
        sketch=sketch_of(arguments), progress=sys.stderr.isatty(), **given(arguments, *_OPTIONS)
    )
    scores = model.fit(train.matrix, train.labels).decision_function(queries.matrix)
    if model.feature_map_ != "none" and arguments.feature_map in (None, "auto"):
        warnings.warn(
            "the features were standardised and put through a Nyström map, which did clearly "
            "better on the training samples. See --feature-map.",
            stacklevel=1,
        )
    if scores.ndim == 1:
        scores = np.column_stack([-scores, scores])
    labels = model.classes_[scores.argmax(axis=1)]
    verdict = {} if queries.labels is None else _verdict(queries.labels, labels)

    found = {
        "labels": _lined_up(labels, queries),
        "classes": model.classes_.tolist(),
        "scores": _lined_up(scores, queries),
    }
    table = predictions_csv(found["labels"], model.classes_, found["scores"])
    if arguments.output:
        write_csv(arguments.output, table)
    if arguments.json:
        print(json.dumps(found | verdict | {"feature_map": model.feature_map_}))
        return 0
    if not arguments.output:
        print(table, end="")
    if verdict:
        # Standard output stays pure CSV when it carries the table.
        print(_described(verdict), file=sys.stdout if arguments.output else sys.stderr)
    return 0


def _lined_up(answers: np.ndarray, queries: SampleFile) -> list[Any]:
    """With None for each query that was skipped."""
    if queries.is_complete is None:
        return answers.tolist()
    remaining = iter(answers.tolist())
    return [next(remaining) if is_answered else None for is_answered in queries.is_complete]


def _hints(arguments: Namespace) -> Hints:
    delimiter = "\t" if arguments.delimiter in ("tab", r"\t") else arguments.delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"--delimiter takes one character or 'tab', not {delimiter!r}.")
    header = arguments.header and arguments.header == "yes"
    missing = np.nan if arguments.skip_incomplete else arguments.missing
    return Hints(
        dialect=Dialect(delimiter, arguments.decimal, header, missing),
        **given(
            arguments,
            "samples_in",
            "variable",
            "label_variable",
            "label_column",
            "encoding",
            "keep",
            "drop",
        ),
    )


def _verdict(truth: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
    if truth.dtype.kind != labels.dtype.kind:
        truth, labels = truth.astype(str), labels.astype(str)
    names = np.union1d(truth, labels)
    counts = (
        confusion_matrix(truth, labels, labels=names)
        if len(names) > 1
        else np.array([[len(truth)]])
    )
    return {
        "accuracy": float(np.mean(truth == labels)),
        "confusion_labels": names.tolist(),
        "confusion": counts.tolist(),
    }


def _described(verdict: dict[str, Any]) -> str:
    names = verdict["confusion_labels"]
    rows = [["", *names], *([name, *counts] for name, counts in zip(names, verdict["confusion"]))]
    width = max(len(str(cell)) for row in rows for cell in row)
    lines = (" ".join(f"{cell:>{width}}" for cell in row) for row in rows)
    heading = f"accuracy {verdict['accuracy']:.2%}\nconfusion matrix (rows true, columns predicted)"
    return "\n".join([heading, *lines])
