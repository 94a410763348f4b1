"""A race between `ttgpu.solve` with no options and the obvious way, and the judge of both."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

import ttgpu

RTOL = 1e-6


class Race(NamedTuple):
    ours: Callable  # takes solve's options, and returns a list of results
    obvious: Callable
    miss: Callable  # (the results, the obvious answer) -> at most 1 if they are accurate enough
    call: tuple | None = None  # the terms, F and the options, if ours is one call of solve
    is_square: bool = False  # or least squares


def system(terms, F, obvious, rtol=RTOL):
    """A square system, judged by its true residual. F is dense or a list of cores."""
    rhs = ttgpu.TensorTrain(F) if isinstance(F, list) else F
    return Race(
        lambda **o: [ttgpu.solve(terms, rhs, rtol=rtol, **o)],
        obvious,
        lambda results, _: residual(terms, F, results[0].x) / (1.05 * rtol),
        is_square=True,
    )


def fit(terms, F, obvious, tolerance=1e-3, rtol=RTOL, **options):
    """A least squares problem, judged by its distance from the obvious answer."""
    rhs = ttgpu.TensorTrain(F) if isinstance(F, list) else F
    return Race(
        lambda **o: [ttgpu.solve(terms, rhs, rtol=rtol, **options, **o)],
        obvious,
        lambda results, want: apart(results[0].x.full(), want) / tolerance,
        (terms, rhs, {"rtol": rtol, **options}),
    )


# For an obvious way that is exact, or nearly so: ttgpu keeps its default tolerance.
close_fit = functools.partial(fit, tolerance=1e-4, rtol=None)


def apart(a, b):
    return np.linalg.norm(np.ravel(a) - np.ravel(b)) / np.linalg.norm(np.ravel(b))


def along(a, x, mode):
    if a is None:
        return x
    moved = np.moveaxis(x, mode, 0)
    return np.moveaxis((a @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, mode)


def apply(terms, x):
    return sum(
        functools.reduce(lambda y, pair: along(pair[1], y, pair[0]), enumerate(t), x) for t in terms
    )


def full(cores):
    return functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores)[0, ..., 0]


def norm_of_sum(trains):
    right = [np.ones((1, 1))] * len(trains)
    for k in range(len(trains[0]) - 1, 0, -1):
        parts = [(t[k] @ r).reshape(len(t[k]), -1) for t, r in zip(trains, right)]
        right = np.split(
            np.linalg.qr(np.vstack(parts).T, mode="r").T, np.cumsum([len(p) for p in parts])[:-1]
        )
    return np.linalg.norm(sum(t[0] @ r for t, r in zip(trains, right)))


def residual(terms, F, x):
    if isinstance(F, list) and np.prod(x.shape, dtype=float) > 2e7:
        images = [[along(a, c, 1) for a, c in zip(t, x.cores)] for t in terms]
        return norm_of_sum([*images, [-F[0], *F[1:]]]) / norm_of_sum([F])
    return apart(apply(terms, full(x.cores)), full(F) if isinstance(F, list) else F)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def eye(n):
    return sp.identity(n, format="csr")


def band(n, below, on, above):
    return sp.diags([below, on, above], [-1, 0, 1], shape=(n, n), format="csr", dtype=float)


def laplacian(n, d=2):
    return functools.reduce(sp.kronsum, [band(n, -1, 2, -1) * (n + 1) ** 2] * d).tocsr()


def splines_at(points, count):
    """Cubic B-splines with even knots on [0, 1], as a sparse matrix."""
    knots = np.arange(-3, count + 1) / (count - 3)
    return sp.csr_matrix(BSpline.design_matrix(np.minimum(points, 1 - 1e-9), knots, 3))


def outer(left, right):
    """The cores of left @ right.T."""
    return [left.reshape(1, len(left), -1), right.reshape(len(right), -1).T[..., None]]


def rank_one(*vectors):
    return [np.asarray(v).reshape(1, -1, 1) for v in vectors]


def term(d, identity, factors):
    return [factors.get(j, identity) for j in range(d)]


def lu(a):
    return splu(sp.csc_matrix(a))


def matrix(terms):
    return sum(
        functools.reduce(lambda a, b: sp.kron(a, b, format="csr"), map(sp.csr_matrix, t))
        for t in terms
    )


def assembled(terms, F):
    """The obvious way for any sparse system: form the matrix and factorise it."""
    return lambda: lu(matrix(terms)).solve((full(F) if isinstance(F, list) else F).ravel())
