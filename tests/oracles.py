"""Inputs and reference answers, built with plain NumPy and owing nothing to ttgpu."""

import functools

import numpy as np
import scipy.fft
import scipy.sparse


def normal(rng, shape, dtype=np.float64):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def random_cores(rng, shape, rank, dtype=np.float64):
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    return [normal(rng, size, dtype) for size in zip(ranks, shape, ranks[1:])]


def random_terms(rng, rows, columns, count=2, dtype=np.float64):
    """Well conditioned: the first term is near a multiple of the identity."""
    return [
        [
            normal(rng, (n, m), dtype) + np.eye(n, m, dtype=dtype) * (6 if i == 0 else 0)
            for n, m in zip(rows, columns)
        ]
        for i in range(count)
    ]


def wide(array):
    array = array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)
    return array.astype(np.result_type(array, np.float64))


def dense(cores):
    return functools.reduce(lambda a, b: np.tensordot(a, b, 1), map(wide, cores))[0, ..., 0]


def matrix(terms):
    return sum(functools.reduce(np.kron, map(wide, term)) for term in terms)


def design(terms, variables=None):
    """For each point, the Kronecker product of its rows in the first modes, and of the others."""
    count, split = len(terms[0][0]), variables or len(terms[0])
    rows = ([[*(a[k : k + 1] for a in t[:split]), *t[split:]] for t in terms] for k in range(count))
    return np.vstack(list(map(matrix, rows)))


def least_squares(terms, F, damp=0.0):
    a = matrix(terms)
    stacked = np.vstack([a, damp * np.eye(a.shape[1])])
    x = np.linalg.lstsq(stacked, np.pad(wide(F).ravel(), (0, a.shape[1])), rcond=1e-11)[0]
    return x.reshape([np.shape(factor)[1] for factor in terms[0]])


def residual_norms(terms, F, x, damp=0.0):
    a, x = matrix(terms), wide(x).ravel()
    r = wide(F).ravel() - a @ x
    norm = np.linalg.norm
    return np.hypot(norm(r), damp * norm(x)), norm(a.conj().T @ r - damp**2 * x)


def error(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return np.linalg.norm(wide(actual) - expected) / np.linalg.norm(expected)


def sampled_dct(block, signs, sampled, length):
    transformed = scipy.fft.dct(signs[:, None] * wide(block), n=length, axis=0, norm="ortho")
    return np.sqrt(length / len(sampled)) * transformed[sampled]


def eps(dtype):
    return float(np.finfo(dtype).eps)
