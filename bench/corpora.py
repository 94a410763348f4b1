"""The evaluation data, and the paper's protocol on it. docs/paper.md says where to get it."""

import functools
import gzip
import os
from pathlib import Path

import numpy as np
import scipy.io

FASHION_FOLDER = "/usr/share/datasets/fashion-mnist"  # of Debian's dataset-fashion-mnist
_DATA_FOLDER = os.environ.get("TTGPU_DATA") and Path(os.environ["TTGPU_DATA"]).resolve()
_CLUSTERED = {"Medline": "med", "Cranfield": "cran"}


class MissingData(Exception):
    pass


def data_file(name: str) -> Path:
    folders = [_DATA_FOLDER, FASHION_FOLDER]
    for path in (Path(folder, name) for folder in folders if folder):
        if path.exists():
            return path
    raise MissingData(f"{name} is not in the folder that TTGPU_DATA names; see docs/paper.md")


@functools.cache
def corpus(name: str) -> tuple:
    """Samples as rows, and their labels."""
    if name in _CLUSTERED:
        stem = _CLUSTERED[name]
        counts = scipy.io.loadmat(data_file(f"A_{stem}.mat"), spmatrix=False)[f"A_{stem}"]
        return counts.T.tocsr(), scipy.io.loadmat(data_file(f"A{stem}_idx.mat"))["idx"].ravel()
    if name.startswith("Fashion"):
        part = "t10k" if name.endswith("test") else "train"
        images = _idx_payload(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 784)
        return images, _idx_payload(f"{part}-labels-idx1-ubyte.gz", 8)
    file = {"Reuters": "Reuters21578.mat", "20 Newsgroups": "20Newsgroups.mat"}[name]
    variables = scipy.io.loadmat(data_file(file), spmatrix=False)
    return variables["fea"].tocsr(), variables["gnd"].ravel()


def _idx_payload(name: str, header: int) -> np.ndarray:
    return np.frombuffer(gzip.decompress(data_file(name).read_bytes()), np.uint8, offset=header)


def largest_classes(labels: np.ndarray, count: int) -> np.ndarray:
    classes, sizes = np.unique(labels, return_counts=True)
    return classes[np.argsort(-sizes, kind="stable")[:count]]


@functools.cache
def categories(name: str) -> list:
    """The samples of the paper's categories 1, 2 and 3."""
    samples, labels = corpus(name)
    chosen = (5, 7, 9) if name.startswith("Fashion") else largest_classes(labels, 3)
    return [samples[labels == label].astype(float) for label in chosen]


def paper_terms(name: str, per_class: int, n_terms: int = 6) -> list[list]:
    """Sparse factors from the first documents of each category, scaled and cut as in the paper."""
    blocks = [group[:per_class].T.tocsc() for group in categories(name)]
    blocks = [block / abs(block).sum(axis=1).max() for block in blocks]
    m = per_class // n_terms
    return [[block[:, i * m : (i + 1) * m] for block in blocks] for i in range(n_terms)]


def paper_queries(name: str, per_class: int, category: int) -> np.ndarray:
    """The twenty unit-norm queries of a category, counted from 0, as rows."""
    rows = categories(name)[category][per_class + 10 : per_class + 30].toarray()
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
