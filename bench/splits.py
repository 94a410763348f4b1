"""Classification tasks with 60 training samples a class.

Each dataset is halved once. Tuning sees only the first half, and the accuracy table is scored
on the second. A seed picks the training samples, always from the first half.
"""

import numpy as np
from sklearn.feature_extraction.text import TfidfTransformer

from .corpora import corpus, largest_classes

TASKS = [
    ("Reuters", 3),
    ("Reuters", 8),
    ("Medline", 3),
    ("Cranfield", 3),
    ("20 Newsgroups", 5),
    ("20 Newsgroups", 20),
    ("Fashion-MNIST", 3),
    ("Fashion-MNIST", 10),
]
PER_CLASS = 60
_MOST_VALIDATION = 1000


def split(name: str, classes: int, seed: int, *, test: bool) -> tuple:
    """Training samples and labels, then those of the validation or the test split."""
    samples, labels = corpus(name)
    is_image = name == "Fashion-MNIST"
    chosen = (5, 7, 9) if is_image and classes == 3 else largest_classes(labels, classes)
    halving, rng = np.random.default_rng(2025), np.random.default_rng(seed)
    train, validation, held_out = [], [], []
    for label in chosen:
        members = halving.permutation(np.flatnonzero(labels == label))
        # A small class keeps a few samples beyond the training ones for validation.
        cut = len(members) if is_image else max(len(members) // 2, PER_CLASS + 10)
        pool = rng.permutation(members[:cut])
        train += list(pool[:PER_CLASS])
        validation += list(pool[PER_CLASS:])
        held_out += list(members[cut:])
    scored = held_out if test else rng.permutation(validation)[:_MOST_VALIDATION]
    if not is_image:
        tfidf = TfidfTransformer(sublinear_tf=True).fit(samples[train])
        x, queries = tfidf.transform(samples[train]), tfidf.transform(samples[scored])
        return x, labels[train], queries, labels[scored]
    queries, truth = corpus("Fashion-MNIST test") if test else (samples[scored], labels[scored])
    keep = np.isin(truth, chosen)
    return samples[train] / 255, labels[train], queries[keep] / 255, truth[keep]
