"""A training file and a query file, brought to samples as rows with the same features."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse

from ..._backend.arrays import densified, is_sparse
from ..access import FileError, listed
from .columns import Training
from .hints import Hints
from .label_files import LabelFile
from .samples import SampleFile, read_samples


def read_pair(
    train_path: Path, queries_path: Path, labels: Path | None, truth: Path | None, hints: Hints
) -> tuple[SampleFile, SampleFile]:
    train = _labelled(train_path, labels, hints, None)
    if train.labels is None:
        raise FileError(
            f"{train_path} has no labels that can be told from its samples. Give a file of labels "
            "with --labels, or name them with --label-column or --label-variable."
        )
    train = _as_rows(train, None)
    features = None if train.is_svmlight else train.matrix.shape[1]
    training = Training(features, np.unique(np.asarray(train.labels)), train.roles)
    queries = _labelled(queries_path, truth, hints, training)
    hints.check_all_found()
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
            f"{train.matrix.shape[1]}. See --label-column, --drop and --samples-in."
        )
    return (_complete(train), _complete(queries)) if hints.skips_incomplete else (train, queries)


def _complete(samples: SampleFile) -> SampleFile:
    largest = densified(abs(samples.matrix).max(axis=1))
    is_complete = np.isfinite(largest).ravel()
    if is_complete.all():
        return samples
    if not is_complete.any():
        raise FileError(f"{samples.path} has no complete sample. See --drop and --missing.")
    skipped = (np.flatnonzero(~is_complete) + 1).tolist()
    count = f"{len(skipped):,} of {len(is_complete):,}"
    note = f"{listed('sample', skipped)} skipped as incomplete, which is {count}."
    warnings.warn(f"{samples.path}: {note}", stacklevel=1)
    labels = None if samples.labels is None else samples.labels[is_complete]
    matrix = samples.matrix[is_complete]
    return replace(samples, matrix=matrix, labels=labels, is_complete=is_complete)


def _labelled(
    path: Path, labels: Path | None, hints: Hints, training: Training | None
) -> SampleFile:
    if labels is None:
        return read_samples(path, hints, training)
    file = LabelFile(labels, hints)
    if file.has_columns and training is None:  # Then --label-column is about that file.
        hints = replace(hints, label_column=None)
    samples = read_samples(path, hints, training, np.asarray(file.cells))
    return replace(samples, labels=file.labels(samples.matrix.shape))


def _as_rows(samples: SampleFile, features: int | None) -> SampleFile:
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
    matrix = matrix.tocsr() if is_sparse(matrix) else matrix
    roles = samples.roles if ways == ["rows"] else None
    return replace(samples, matrix=matrix, samples_in=ways[0], roles=roles)


def _with_svmlight_widths(train: SampleFile, queries: SampleFile) -> tuple[SampleFile, SampleFile]:
    """An svmlight file ends at its last non-zero feature, and counts from 1 unless it has a 0."""
    open_ended = [samples for samples in (train, queries) if samples.is_svmlight]
    first = 0 if any(0 in samples.matrix.indices for samples in open_ended) else 1
    width = max(s.matrix.shape[1] - (first if s.is_svmlight else 0) for s in (train, queries))

    def widened(samples: SampleFile) -> SampleFile:
        if not samples.is_svmlight:
            return samples
        old = samples.matrix
        parts = old.data, old.indices - first, old.indptr
        return replace(samples, matrix=scipy.sparse.csr_array(parts, (old.shape[0], width)))

    return widened(train), widened(queries)
