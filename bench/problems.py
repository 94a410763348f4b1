"""Synthetic workloads with known answers."""

import numpy as np

import ttgpu
from ttgpu import TensorTrain


def random_train(shape, rank: int, rng: np.random.Generator) -> TensorTrain:
    """A Gaussian train of norm one."""
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    sizes = zip(ranks, shape, ranks[1:])
    train = TensorTrain(rng.standard_normal(size) / np.sqrt(size[0] * size[1]) for size in sizes)
    return train / train.norm()


def correlated_terms(d: int, terms: int, n: int, m: int, rng: np.random.Generator) -> list[list]:
    """Gaussian factors. Those of one mode have correlation 0.8 with each other."""
    shared = rng.standard_normal((d, n, m))
    own = rng.standard_normal((terms, d, n, m))
    return [list(term) for term in (np.sqrt(0.8) * shared + np.sqrt(0.2) * own) / np.sqrt(n)]


def planted(d: int, terms: int, n: int, m: int, rank: int, seed: int = 0) -> tuple:
    """(terms, F, X) with F = L(X)."""
    rng = np.random.default_rng(seed)
    factors = correlated_terms(d, terms, n, m, rng)
    x = random_train([m] * d, rank, rng)
    return factors, ttgpu.KroneckerSum(factors) @ x, x


def dominated_sum(count=16, d=10, n=100, rank=20, seed=0) -> list[TensorTrain]:
    """One train of norm one, and the others of norm 1e-6."""
    rng = np.random.default_rng(seed)
    return [random_train([n] * d, rank, rng) * (1e-6 if k else 1.0) for k in range(count)]


def relative_error(x: TensorTrain, truth: TensorTrain) -> float:
    return (x - truth).norm() / truth.norm()
