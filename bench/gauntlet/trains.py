"""Least squares in many modes, where X exists only as a train: the paper's problem, with noise.

The obvious way is what the users of tensor trains write: alternating least squares at a fixed rank,
on Gram blocks. Both sides are told the rank. A fit is accurate if it explains as much of F as the
obvious one does.
"""

import functools

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

import ttgpu

from ..corpora import corpus
from .fits import blur, conjugate_gradients, counts
from .race import Race, along, full, rank_one


def random_train(rng, sizes, rank):
    ranks = [
        int(min(rank, np.prod(sizes[:j], dtype=float), np.prod(sizes[j:], dtype=float)))
        for j in range(len(sizes) + 1)
    ]
    return [
        rng.standard_normal((ranks[j], n, ranks[j + 1])) / (n * ranks[j + 1]) ** 0.5
        for j, n in enumerate(sizes)
    ]


def dense(a):
    return a.toarray() if sp.issparse(a) else a


def flipped(cores):
    return [core.transpose(2, 1, 0) for core in cores[::-1]]


def orthogonalised(cores, j):
    q, r = np.linalg.qr(cores[j].reshape(-1, cores[j].shape[2]))
    cores[j], cores[j + 1] = q.reshape(*cores[j].shape[:2], -1), np.tensordot(r, cores[j + 1], 1)


def _spread(P, G, shape, core):
    return G[:, None] @ (P @ core.reshape(shape[0], -1)).reshape(-1, *shape)


def _product(spread, Q, damp, shape, core):
    image = spread(core).reshape(len(Q), -1, shape[2]) @ Q.transpose(0, 2, 1)
    return image.sum(0).reshape(shape) + damp**2 * core


def alternating(terms, F, rank, damp=0.0, penalties=()):
    """Half sweeps, until one adds less than a millionth to the part of ‖F‖² that is explained."""
    d, count = len(F), len(terms)
    grams, loads = [], []
    for j, (factors, core) in enumerate(zip(zip(*terms), F)):
        joined, m = (
            sp.hstack(factors, format="csr") if sp.issparse(factors[0]) else np.hstack(factors),
            factors[0].shape[1],
        )
        pairs = (
            dense(joined.T @ joined)
            .reshape(count, m, count, m)
            .transpose(0, 2, 1, 3)
            .reshape(-1, m, m)
        )
        grams.append(
            np.array([*pairs, *(np.eye(m) if p[j] is None else p[j].T @ p[j] for p in penalties)])
        )
        loads.append(
            along(joined.T, core, 1).reshape(len(core), count, m, -1).transpose(1, 0, 2, 3)
        )
    x = random_train(np.random.default_rng(0), [g.shape[1] for g in grams], rank)
    ends = np.ones((len(grams[0]), 1, 1)), np.ones((count, 1, 1))
    left, right, before = [ends] * d, [ends] * d, 0.0
    for half in range(200):
        for j in range(d):
            (P, p), G, load, shape = left[j], grams[j], loads[j], x[j].shape
            spread = functools.partial(_spread, P, G, shape)
            loaded = (p @ load.reshape(count, p.shape[2], -1)).reshape(count, -1, load.shape[3])
            if half:
                (Q, q) = right[j]
                b = (loaded @ q.transpose(0, 2, 1)).sum(0).reshape(shape)
                product = functools.partial(_product, spread, Q, damp, shape)
                x[j] = x[j] + conjugate_gradients(product, b - product(x[j]), 1e-2).reshape(shape)
                gain = np.vdot(x[j], b)
            if j < d - 1:
                orthogonalised(x, j)
                basis = x[j].reshape(-1, x[j].shape[2]).T
                left[j + 1] = basis @ spread(x[j]).reshape(len(G), -1, len(basis)), basis @ loaded
        x, grams, loads, left, right = (
            flipped(x),
            grams[::-1],
            [a.transpose(0, 3, 2, 1) for a in loads[::-1]],
            right[::-1],
            left[::-1],
        )
        if half > 2 and gain - before < 1e-6 * gain:
            break
        before = gain if half else 0.0
    return x if half % 2 else flipped(x)


def inner(first, second):
    face = np.ones((1, 1))
    for a, b in zip(first, second):
        face = np.tensordot(np.tensordot(face, a, (0, 0)), b, ((0, 1), (0, 1)))
    return face.item()


def explained(terms, F, x, damp, penalties):
    """‖F‖² less the objective."""

    def image(factors, train):
        return [along(a, core, 1) for a, core in zip(factors, train)]

    cross = sum(inner(x, image([a.T for a in t], F)) for t in terms)
    square = sum(inner(x, image([a.T @ b for a, b in zip(s, t)], x)) for s in terms for t in terms)
    return (
        2 * cross
        - square
        - damp**2 * inner(x, x)
        - sum(inner(image(p, x), image(p, x)) for p in penalties)
    )


def capped(terms, F, rank, damp=0.0, penalties=()):
    def miss(results, want):
        ours, theirs = (
            explained(terms, F, cores, damp, penalties) for cores in (results[0].x.cores, want)
        )
        return (theirs - ours) / (1e-4 * theirs)

    rhs, options = (
        ttgpu.TensorTrain(F),
        {"max_rank": rank, "damp": damp, "penalties": [[p] for p in penalties] or None},
    )
    return Race(
        lambda **o: [ttgpu.solve(terms, rhs, **options, **o)],
        lambda: alternating(terms, F, rank, damp, penalties),
        miss,
        (terms, rhs, options),
    )


def observed(rng, terms, rank, noise):
    """A planted train seen through the terms, with noise that lies partly in their range."""
    sizes = [a.shape[1] for a in terms[0]]
    signal = ttgpu.KroneckerSum(terms) @ ttgpu.TensorTrain(random_train(rng, sizes, rank))
    error = ttgpu.TensorTrain(
        [
            along(a, core, 1)
            + 0.3
            * rng.standard_normal((len(core), len(a), core.shape[2]))
            / (len(a) * core.shape[2]) ** 0.5
            for a, core in zip(terms[0], random_train(rng, sizes, 4))
        ]
    )
    return list((signal + error * float(noise * signal.norm() / error.norm())).cores)


def planted(d, count, n, m, rank):
    rng = np.random.default_rng(31)
    terms = [[rng.standard_normal((n, m)) / n**0.5 for _ in range(d)] for _ in range(count)]
    return capped(terms, observed(rng, terms, rank, 0.1), rank)


def collinear(d, count, n, m, rank):
    """The columns of each factor are correlated and in different units, and the terms are alike."""
    rng = np.random.default_rng(32)
    mixing = [blur(m, 0.8) * rng.lognormal(sigma=0.5, size=m) for _ in range(d)]
    common = [rng.standard_normal((n, m)) for _ in range(d)]
    terms = [
        [(c + 0.7 * rng.standard_normal((n, m))) @ s / n**0.5 for c, s in zip(common, mixing)]
        for _ in range(count)
    ]
    return capped(terms, observed(rng, terms, rank, 0.03), rank)


def long_query(d, count, n, m, rank):
    """The paper's classification problem, in more modes than its tables have."""
    rng = np.random.default_rng(33)
    terms = [[counts(rng, n, m) for _ in range(d)] for _ in range(count)]
    words = sum(a[:, :3].sum(1) for t in terms for a in t) + counts(rng, n, 1)[:, 0]
    return capped(terms, rank_one(*[words / np.linalg.norm(words)] * d), rank)


def documents(name, d, count, m, rank):
    """The same on a corpus: a mode for each class, with its documents as the columns, and
    another document as the query."""
    words, labels = corpus(name)
    words = sp.csr_matrix(words, dtype=float)
    words = words @ sp.diags(np.log(len(labels) / np.maximum((words > 0).sum(0).A1, 1)))
    words = sp.csr_matrix(sp.diags(1 / np.maximum(sp.linalg.norm(words, axis=1), 1e-9)) @ words)
    classes = [np.flatnonzero(labels == k) for k in np.unique(labels)[:d]]
    terms = [[words[rows[i * m : (i + 1) * m]].T.tocsr() for rows in classes] for i in range(count)]
    return capped(terms, rank_one(*[words[classes[0][-1]].toarray()] * d), rank)


def newsgroups(*sizes):
    return documents("20 Newsgroups", *sizes)


def density(d, n, rank):
    """A density in d variables, a mixture of bumps, from one that two blurs have smeared."""
    rng, grid = np.random.default_rng(34), np.linspace(0, 1, n)
    terms = [
        [c ** (1 / d) * blur(n, w, s) for _ in range(d)]
        for c, w, s in [(0.7, 1.0, 0), (0.3, 2.0, 1)]
    ]
    bumps = [
        ttgpu.TensorTrain.rank_one(np.exp(-((grid - rng.uniform(0.3, 0.7, (d, 1))) ** 2) / 0.02))
        for _ in range(rank)
    ]
    signal = ttgpu.KroneckerSum(terms) @ sum(bumps[1:], bumps[0])
    error = ttgpu.TensorTrain(random_train(rng, [n] * d, 3))
    return capped(
        terms,
        list((signal + error * float(0.01 * signal.norm() / error.norm())).cores),
        rank,
        damp=0.02,
    )


def blurred_signal(levels):
    """The signal, the kernel, the noisy data in binary modes, and the blur and a weighted
    difference as train matrices."""
    size, rng = 2**levels, np.random.default_rng(36)
    t, weight = np.arange(size) / size, 0.1 * size**0.5
    signal = np.sin(14 * np.pi * t) * np.exp(-(((t - 0.5) / 0.25) ** 2)) + np.exp(
        -(((t - 0.3) / 0.003) ** 2)
    )
    kernel = np.exp(-((np.minimum(t, 1 - t) / 2e-3) ** 2) / 2)
    kernel /= kernel.sum()
    y = (
        np.fft.irfft(np.fft.rfft(kernel) * np.fft.rfft(signal)) + 0.05 * rng.standard_normal(size)
    ).reshape([2] * levels)
    carry = np.zeros((2,) * 5)  # The digits of i = j + k: (carry out, i, j, k, carry in).
    for j, k, c in np.ndindex(2, 2, 2):
        carry[(j + k + c) // 2, (j + k + c) % 2, j, k, c] = 1

    def circulant(column):
        adders = [carry.sum(0, keepdims=True), *[carry] * (levels - 2), carry[..., :1]]
        cores = [
            np.einsum("aijkb,rks->arijbs", a, g)
            for a, g in zip(
                adders, ttgpu.TensorTrain.from_dense(column.reshape(y.shape), 1e-10).cores
            )
        ]
        return ttgpu.TensorTrainMatrix(
            [c.reshape(c.shape[0] * c.shape[1], 2, 2, -1) for c in cores]
        ).round(1e-10)

    return (
        signal,
        kernel,
        y,
        circulant(kernel),
        circulant(weight * np.r_[1.0, -1, np.zeros(size - 2)]),
    )


def quantized_blur(levels, rank):
    """A signal of 2^levels noisy points, deblurred as a train. F is dense. The obvious way
    truncates it first."""
    signal, _, y, H, D = blurred_signal(levels)

    def obvious():
        N, b = (
            list((H.T @ H + D.T @ D).round(1e-12).cores),
            list((H.T @ ttgpu.TensorTrain.from_dense(y, 0, 2 * rank)).cores),
        )
        x, dot = random_train(np.random.default_rng(0), y.shape, rank), np.tensordot
        left = [(np.ones((1, 1, 1)), np.ones((1, 1)))] * levels
        right = list(left)
        for half in range(8):
            for j in range(levels):
                (P, p), (Q, q) = left[j], right[j]
                if half:
                    local, load = (
                        dot(dot(P, N[j], (1, 0)), Q, (4, 1)).transpose(0, 2, 4, 1, 3, 5),
                        dot(dot(p, b[j], 1), q, (2, 1)),
                    )
                    x[j] = np.linalg.solve(local.reshape(load.size, -1), load.ravel()).reshape(
                        load.shape
                    )
                if j < levels - 1:
                    orthogonalised(x, j)
                    left[j + 1] = (
                        dot(
                            dot(dot(P, x[j], (0, 0)), N[j], ((0, 2), (0, 1))),
                            x[j],
                            ((0, 2), (0, 1)),
                        ),
                        dot(dot(x[j], p, (0, 0)), b[j], ((2, 0), (0, 1))),
                    )
            x, b, N, left, right = (
                flipped(x),
                flipped(b),
                [c.transpose(3, 1, 2, 0) for c in N[::-1]],
                right[::-1],
                left[::-1],
            )
        return x

    def miss(results, want):
        ours, theirs = (
            np.linalg.norm(full(cores).ravel() - signal) for cores in (results[0].x.cores, want)
        )
        return ours / (1.15 * theirs)

    return Race(
        lambda **o: [ttgpu.solve(H, y, penalties=[D], max_rank=rank, **o)],
        obvious,
        miss,
        (H, y, {"penalties": [D], "max_rank": rank}),
    )


def features(d, points, m, rank):
    """Kernel ridge regression with a product of Fourier features for each variable, and a train
    of weights."""
    rng, damp = np.random.default_rng(35), 0.1

    def bases(at):
        k = np.arange(1, m + 1)
        waves = [np.sin(np.pi * k * (x[:, None] + 1.5) / 4) * np.exp(-0.03 * k**2) for x in at]
        return [w / np.linalg.norm(w, axis=1).mean() for w in waves]

    def truth(at):
        return 10 * np.sin(np.pi * at[0] * at[1]) + 20 * (at[2] - 0.5) ** 2 + 10 * at[3] + 5 * at[4]

    at, new = rng.random((2, d, points))
    y, B = truth(at) + rng.standard_normal(points), bases(at)

    def values(cores, B):
        rows = np.ones((points, 1))
        for core, b in zip(cores, B):
            rows = (rows[:, :, None] * b[:, None]).reshape(points, -1) @ core.reshape(
                -1, core.shape[2]
            )
        return rows[:, 0]

    def obvious():
        x, modes = random_train(np.random.default_rng(0), [m] * d, rank), B
        left, right = [np.ones((points, 1))] * d, [np.ones((points, 1))] * d
        for half in range(10):
            for j in range(d):
                rows = (left[j][:, :, None] * modes[j][:, None]).reshape(points, -1)
                if half:
                    A = (rows[:, :, None] * right[j][:, None]).reshape(points, -1)
                    x[j] = sl.solve(
                        A.T @ A + damp**2 * np.eye(A.shape[1]), A.T @ y, assume_a="pos"
                    ).reshape(x[j].shape)
                if j < d - 1:
                    orthogonalised(x, j)
                    left[j + 1] = rows @ x[j].reshape(rows.shape[1], -1)
            x, modes, left, right = flipped(x), modes[::-1], right[::-1], left[::-1]
        return x

    def miss(results, want):
        ours, theirs = (
            np.linalg.norm(values(cores, bases(new)) - truth(new))
            for cores in (results[0].x.cores, want)
        )
        return ours / (1.1 * theirs)

    return Race(
        lambda **o: [ttgpu.solve([B], ttgpu.Samples(y), max_rank=rank, damp=damp, **o)],
        obvious,
        miss,
    )


RACES = [
    (planted, 5, 4, 300, 12, 3),
    (planted, 8, 4, 100, 16, 5),
    (planted, 20, 3, 60, 10, 4),
    (planted, 6, 8, 1000, 32, 16),
    (collinear, 6, 3, 200, 16, 6),
    (collinear, 12, 4, 100, 10, 8),
    (collinear, 8, 3, 200, 32, 20),
    (long_query, 8, 6, 2000, 10, 8),
    (long_query, 16, 4, 500, 6, 4),
    (long_query, 8, 10, 4000, 20, 24),
    (density, 6, 48, 5),
    (density, 8, 128, 10),
    (features, 8, 5000, 10, 4),
    (newsgroups, 12, 6, 10, 10),
    (quantized_blur, 16, 8),
    (quantized_blur, 20, 8),
]
