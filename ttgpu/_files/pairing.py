"""A training file and a query file, brought to samples as rows with the same features."""

import warnings
from dataclasses import replace
from pathlib import Path

import scipy.sparse

from .access import FileError
from .samples import Hints, Samples, read_labels, read_samples


def read_pair(
    train_path: Path, queries_path: Path, labels: Path | None, truth: Path | None, hints: Hints
) -> tuple[Samples, Samples]:
    train = _labelled(read_samples(train_path, hints), labels, hints)
    if train.labels is None:
        raise FileError(
            f"{train_path} has no labels that can be told from its samples. Give a file of labels "
            "with --labels, or name them with --label-column or --label-variable."
        )
    train = _as_rows(train, None)
    features = None if train.is_svmlight else train.matrix.shape[1]
    queries = _labelled(read_samples(queries_path, hints, features), truth, hints)
    was_open = queries.samples_in is None and queries.labels is None
    train, queries = _with_svmlight_widths(train, _as_rows(queries, features))
    if was_open and queries.samples_in != train.samples_in:
        message = (
            f"{queries_path} was read with samples in {queries.samples_in}, as only that fits."
        )
        warnings.warn(message, stacklevel=1)
    if queries.matrix.shape[1] != train.matrix.shape[1]:
        raise FileError(
            f"{queries_path} has {queries.matrix.shape[1]} features, but {train_path} has "
            f"{train.matrix.shape[1]}. See --label-column and --samples-in."
        )
    return train, _in_order_of(queries, train)


def _labelled(samples: Samples, path: Path | None, hints: Hints) -> Samples:
    if path is None:
        return samples
    return replace(samples, labels=read_labels(path, hints, samples.matrix.shape))


def _as_rows(samples: Samples, features: int | None) -> Samples:
    """The labels, or else the number of features, must leave one way for the matrix to lie."""
    rows, columns = samples.matrix.shape
    counts = {"rows": (rows, columns), "columns": (columns, rows)}
    ways = [samples.samples_in] if samples.samples_in else list(counts)
    if samples.labels is not None:
        ways = [way for way in ways if counts[way][0] == len(samples.labels)]
        if not ways:
            raise FileError(
                f"{samples.path} is {rows} x {columns}, but has {len(samples.labels)} labels."
            )
    if features is not None:
        ways = [way for way in ways if counts[way][1] == features] or ways[:1]
    if len(ways) > 1:
        raise FileError(
            f"{samples.path} is {rows} x {columns}, so its samples may be rows or columns. "
            "Pass --samples-in rows or --samples-in columns."
        )
    matrix = samples.matrix if ways == ["rows"] else samples.matrix.T
    names = samples.feature_names if ways == ["rows"] else None
    return replace(samples, matrix=matrix, samples_in=ways[0], feature_names=names)


def _with_svmlight_widths(train: Samples, queries: Samples) -> tuple[Samples, Samples]:
    """An svmlight file ends at its last non-zero feature, and counts from 1 unless it has a 0."""
    open_ended = [samples for samples in (train, queries) if samples.is_svmlight]
    first = 0 if any(samples.matrix[:, [0]].nnz for samples in open_ended) else 1
    width = max(s.matrix.shape[1] - (first if s.is_svmlight else 0) for s in (train, queries))

    def widened(samples: Samples) -> Samples:
        if not samples.is_svmlight:
            return samples
        matrix = scipy.sparse.csr_array(samples.matrix[:, first:])
        matrix.resize(matrix.shape[0], width)
        return replace(samples, matrix=matrix)

    return widened(train), widened(queries)


def _in_order_of(queries: Samples, train: Samples) -> Samples:
    if not (queries.feature_names and train.feature_names):
        return queries
    have, want = ([name.casefold() for name in s.feature_names or []] for s in (queries, train))
    if have != want and sorted(have) == sorted(set(want)):
        return replace(queries, matrix=queries.matrix[:, [have.index(name) for name in want]])
    if have != want:
        message = f"{queries.path} names its columns differently, so they were matched by position."
        warnings.warn(message, stacklevel=1)
    return queries
