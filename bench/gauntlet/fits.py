"""Least squares: tall and wide factors, several terms, weights and penalties.

The obvious way is whichever a practised NumPy user would take: Gram blocks and CG, CG through the
factors, or dense normal equations.
"""

import functools

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu
from scipy.special import sph_legendre_p

import ttgpu

from .race import RTOL, along, apply, fit, full, rank_one, splines_at


def adjoint(terms):
    return [[None if a is None else a.conj().T for a in term] for term in terms]


def projected(terms, F):
    if not isinstance(F, list):
        return apply(adjoint(terms), F)
    return sum(full([along(a, core, 1) for a, core in zip(term, F)]) for term in adjoint(terms))


def conjugate_gradients(product, b, rtol=RTOL):
    operator = LinearOperator(
        (b.size,) * 2, lambda x: product(x.reshape(b.shape)).ravel(), dtype=b.dtype
    )
    return cg(operator, b.ravel(), rtol=rtol, maxiter=5000)[0]


def through_factors(terms, F, damp=0.0, weights=1.0, rtol=RTOL):
    back = adjoint(terms)
    return lambda: conjugate_gradients(
        lambda x: apply(back, weights * apply(terms, x)) + damp**2 * x,
        apply(back, weights * F),
        rtol,
    )


def through_grams(terms, F, damp=0.0, rtol=RTOL):
    """All products of a mode's factors at once, then CG with the pairs of terms as one batch."""

    def solve():
        blocks, count = [], len(terms)
        for factors in zip(*terms):
            joined = (
                sp.hstack(factors, format="csr") if sp.issparse(factors[0]) else np.hstack(factors)
            )
            gram, m = joined.conj().T @ joined, factors[0].shape[1]
            gram = gram.toarray() if sp.issparse(gram) else gram
            blocks.append(gram.reshape(count, m, count, m).transpose(0, 2, 3, 1).reshape(-1, m, m))

        def product(x):
            y = x[None]
            for block in blocks:
                y = y.reshape(len(y), block.shape[1], -1).transpose(0, 2, 1) @ block
            return y.sum(0).reshape(x.shape) + damp**2 * x

        return conjugate_gradients(product, projected(terms, F), rtol)

    return solve


def counts(rng, n, m, density=0.1):
    a = rng.exponential(size=(n, m)) * (rng.random((n, m)) < density)
    return a / np.linalg.norm(a, axis=0)


def blur(n, width, shift=0.0, rows=None):
    centres = np.arange(n) if rows is None else (np.arange(rows) + 0.5) * n / rows - 0.5
    kernel = np.exp(-0.5 * ((centres[:, None] + shift - np.arange(n)) / width) ** 2)
    return np.where(kernel < 1e-12, 0, kernel) / (width * np.sqrt(2 * np.pi))


def splines(n, m):
    return splines_at(np.linspace(0, 1 - 1e-9, n), m).toarray()


def scene(rng, *shape):
    return apply([[blur(n, n / 40 + 1) for n in shape]], rng.standard_normal(shape))


def noisy(rng, F, level=0.01):
    return F + level * F.std() * rng.standard_normal(F.shape)


def query(d, count, n, m):
    """The paper's classification problem, with more documents in each factor."""
    rng = np.random.default_rng(1)
    terms = [[counts(rng, n, m) for _ in range(d)] for _ in range(count)]
    F = rank_one(*[sum(t[0][:, :3].sum(1) for t in terms) + counts(rng, n, 1)[:, 0]] * d)
    return fit(terms, F, through_grams(terms, F, rtol=1e-8))


def matrix_regression(count, n, m, bits=64):
    rng = np.random.default_rng(4)
    terms = [
        [(rng.standard_normal((n, m)) / n**0.5).astype(f"f{bits // 8}") for _ in range(2)]
        for _ in range(count)
    ]
    F, rtol = (
        noisy(rng, apply(terms, rng.standard_normal((m, m))), 0.1).astype(f"f{bits // 8}"),
        RTOL if bits == 64 else 1e-4,
    )
    return fit(
        terms,
        F,
        through_grams(terms, F, rtol=rtol),
        rtol=rtol,
        tolerance=1e-3 if bits == 64 else 3e-3,
    )


def many_terms(count, n, m):
    rng = np.random.default_rng(5)
    terms = [[rng.standard_normal((n, m)) / n**0.5 for _ in range(2)] for _ in range(count)]
    F = noisy(rng, apply(terms, rng.standard_normal((m, m))), 0.1)
    return fit(terms, F, through_factors(terms, F))


def dictionary(patches):
    """The codes of image patches in a dictionary that is a sum of three Kronecker products."""
    rng = np.random.default_rng(6)
    terms = [[rng.standard_normal((16, 10)), rng.standard_normal((16, 10)), None] for _ in range(3)]
    F = rng.standard_normal((16, 16, patches))

    def obvious():
        D = sum(np.kron(a, b) for a, b, _ in terms)
        return sl.solve(D.T @ D, D.T @ F.reshape(256, -1), assume_a="pos")

    return fit(terms, F, obvious)


def microscope(n, depth):
    """A stack blurred by a kernel that is the sum of three separable ones."""
    rng = np.random.default_rng(7)
    terms = [
        [c * blur(n, w, s), blur(n, w, -s), blur(depth, 1.5 * w)]
        for c, w, s in [(0.6, 1, 0), (0.3, 2, 1), (0.1, 4, -2)]
    ]
    F = noisy(rng, apply(terms, scene(rng, n, n, depth)))
    return fit(terms, F, through_factors(terms, F, 0.05), damp=0.05)


def smoothing(d, n, m):
    """P-splines with a weight in every cell, beside the array arithmetic of Currie, Durbán and
    Eilers."""
    rng, B, D = np.random.default_rng(9), splines(n, m), np.diff(np.eye(m), 2, axis=0)
    W = rng.exponential(size=(n,) * d) * (rng.random((n,) * d) < 0.8)
    F, penalties = (
        noisy(rng, scene(rng, *W.shape), 0.3),
        [[[D if j == k else None for j in range(d)]] for k in range(d)],
    )

    def obvious():
        rows = (B[:, :, None] * B[:, None]).reshape(n, -1).T
        G = (
            apply([[rows] * d], W)
            .reshape([m] * 2 * d)
            .transpose([*range(0, 2 * d, 2), *range(1, 2 * d, 2)])
            .reshape(m**d, -1)
        )
        G += functools.reduce(sp.kronsum, [sp.csr_matrix(D.T @ D)] * d).toarray()
        return sl.cho_solve(sl.cho_factor(G), apply([[B.T] * d], W * F).ravel())

    return fit([[B] * d], F, obvious, weights=W, penalties=penalties)


def clouds(n, days):
    """Gaps in a series of satellite images, filled by penalising differences in space and time."""
    rng = np.random.default_rng(10)
    shape, seen = (n, n, days), scene(rng, n, n, days) > -0.002
    F, steps = (
        noisy(rng, scene(rng, *shape), 0.1),
        [sp.diags([-1.0, 1.0], [0, 1], shape=(k - 1, k), format="csr") for k in shape],
    )

    def obvious():
        A = functools.reduce(sp.kronsum, [D.T @ D for D in steps[::-1]]).tocsr() + sp.diags(
            seen.ravel() * 1.0
        )
        return cg(A, (seen * F).ravel(), rtol=RTOL)[0]

    return fit(
        [[None] * 3],
        np.ma.array(F, mask=~seen),
        obvious,
        penalties=[[[D if j == k else None for j in range(3)]] for k, D in enumerate(steps)],
    )


def compressed_cube(n, bands):
    """A hyperspectral cube from fewer measurements than unknowns."""
    rng = np.random.default_rng(14)
    terms = [
        [rng.standard_normal((k * 2 // 3, k)) / k**0.5 for k in (n, n, bands)] for _ in range(2)
    ]
    F = apply(terms, scene(rng, n, n, bands))
    return fit(terms, F, through_factors(terms, F, 0.03), damp=0.03)


def frames(n, count):
    """One sharp image from several shifted ones of half its size."""
    rng = np.random.default_rng(16)
    terms = [
        [
            np.eye(count)[:, [k]],
            *[sp.csr_matrix(blur(n, 1.0, s, n // 2)) for s in rng.uniform(-1, 1, 2)],
        ]
        for k in range(count)
    ]
    F = noisy(rng, apply(terms, scene(rng, n, n)[None]))

    def obvious():
        grams = [[a.T @ a, b.T @ b] for _, a, b in terms]
        return conjugate_gradients(lambda x: apply(grams, x) + 0.0025 * x, projected(terms, F)[0])

    return fit(terms, F, obvious, damp=0.05)


def spectra(count, n):
    """Whittaker smoothing of many spectra, with one penalty."""
    rng, D = (
        np.random.default_rng(17),
        30 * sp.diags([1.0, -2, 1], [0, 1, 2], shape=(n - 2, n), format="csr"),
    )
    F = np.sin(np.linspace(0, 9, n)) + 0.1 * rng.standard_normal((count, n))
    return fit(
        [[None, None]],
        F,
        lambda: splu(sp.csc_matrix(sp.identity(n) + D.T @ D)).solve(F.T).T,
        penalties=[[[None, D]]],
    )


def baselines(count, n):
    """The same, where each spectrum has weights of its own."""
    rng, D = (
        np.random.default_rng(18),
        1e3 * sp.diags([1.0, -2, 1], [0, 1, 2], shape=(n - 2, n), format="csr"),
    )
    noise = 0.1 * rng.standard_normal((count, n))
    F, W = np.sin(np.linspace(0, 3, n)) + noise, np.where(noise > -0.1, 0.01, 0.99)

    def obvious():
        G = D.T @ D
        bands = np.array([np.r_[G.diagonal(k), np.zeros(k)] for k in range(3)])
        return np.array(
            [
                sl.solveh_banded(np.vstack([bands[0] + w, bands[1:]]), w * f, lower=True)
                for f, w in zip(F, W)
            ]
        )

    return fit([[None, None]], F, obvious, weights=W, penalties=[[[None, D]]])


def scattered(d, points, m):
    """A penalised tensor-product spline through scattered points."""
    rng, D = np.random.default_rng(19), np.diff(np.eye(m), 2, axis=0)
    at = rng.random((d, points))
    y = np.sin(6 * at[0]) * at[1] + 0.2 * rng.standard_normal(points)
    bases = [splines_at(x, m).toarray() for x in at]

    def obvious():
        A = functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(points, -1), bases)
        return sl.solve(
            A.T @ A + functools.reduce(sp.kronsum, [sp.csr_matrix(D.T @ D)] * d).toarray(),
            A.T @ y,
            assume_a="pos",
        )

    return fit(
        [bases],
        ttgpu.Samples(y),
        obvious,
        penalties=[[[D if j == k else None for j in range(d)]] for k in range(d)],
    )


def task_noise(n, tasks):
    """A square system: a Gaussian process whose outputs have a Kronecker product for noise."""
    rng = np.random.default_rng(20)
    x, B = np.sort(rng.random(n)), rng.standard_normal((tasks, 3))
    K, T = np.exp(-((x[:, None] - x) ** 2) / 0.02), B @ B.T + 0.1 * np.eye(tasks)
    F, p, q = (
        rng.standard_normal((n, tasks)),
        10 ** rng.uniform(-4, -1, n),
        10 ** rng.uniform(-1, 0, tasks),
    )

    def obvious():
        (u, U), (v, V) = sl.eigh(K, np.diag(p)), sl.eigh(T, np.diag(q))
        return U @ (U.T @ F @ V / (np.outer(u, v) + 1)) @ V.T

    return fit([[K, T], [np.diag(p), np.diag(q)]], F, obvious)


def noisy_model(d, count, n, m):
    """A planted train of rank 3, and noise of rank 4."""
    rng = np.random.default_rng(3)
    terms = [[rng.standard_normal((n, m)) / n**0.5 for _ in range(d)] for _ in range(count)]

    def train(size, rank):
        return ttgpu.TensorTrain(
            [
                rng.standard_normal((rank if j else 1, size, rank if j < d - 1 else 1))
                for j in range(d)
            ]
        )

    signal, noise = ttgpu.KroneckerSum(terms) @ train(m, 3), train(n, 4)
    F = list((signal + noise * float(0.1 * signal.norm() / noise.norm())).cores)
    return fit(terms, F, through_grams(terms, F))


def harmonics(degree, n):
    """Spherical harmonics on a grid: a term for each order, which no lower degree has."""
    theta, phi, orders = (
        (np.arange(n) + 0.5) * np.pi / n,
        (np.arange(2 * n) + 0.5) * np.pi / n,
        np.arange(-degree, degree + 1),
    )
    P = [
        np.array(
            [np.ravel(sph_legendre_p(k, abs(m), theta)) * (k >= abs(m)) for k in range(degree + 1)]
        ).T
        for m in orders
    ]
    E = np.array([np.cos(m * phi) if m >= 0 else np.sin(-m * phi) for m in orders]).T
    F = np.random.default_rng(21).standard_normal((n, 2 * n))

    def obvious():
        return np.array([np.linalg.lstsq(p, f)[0] for p, f in zip(P, np.linalg.lstsq(E, F.T)[0])]).T

    return fit([[p, E * (orders == m)] for p, m in zip(P, orders)], F, obvious)


def pixel_trends(dates, n):
    """A trend and a seasonal cycle in each pixel, from the dates on which it was seen."""
    rng, t = np.random.default_rng(22), np.linspace(0, 4, dates)
    V = np.column_stack([t**0, t, np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
    F, seen = rng.standard_normal((dates, n, n)), rng.random((dates, n, n)) < 0.6

    def obvious():
        G = (seen.reshape(dates, -1).T @ (V[:, :, None] * V[:, None]).reshape(dates, -1)).reshape(
            -1, 4, 4
        )
        return np.linalg.solve(G, ((seen * F).reshape(dates, -1).T @ V)[..., None])[..., 0].T

    return fit([[V, None, None]], np.ma.array(F, mask=~seen), obvious)


def stiff_smoother(n):
    """Sixth differences under a weight so large that the normal equations cannot be used."""
    F, D = (
        np.sin(np.linspace(0, 9, n)) + 0.1 * np.random.default_rng(23).standard_normal((4, n)),
        1e6 * np.diff(np.eye(n), 6, axis=0),
    )

    def obvious():
        Q, R = np.linalg.qr(np.vstack([D, np.eye(n)]))
        return sl.solve_triangular(R, Q[-n:].T @ F.T).T

    return fit([[None, None]], F, obvious, penalties=[[[None, sp.csr_matrix(D)]]])


def encoding_model(scans, features, voxels):
    """Ridge regression with more features than scans, for many responses."""
    rng = np.random.default_rng(24)
    X, Y = (
        rng.standard_normal((scans, features)) @ blur(features, 2.0),
        rng.standard_normal((scans, voxels)),
    )
    return fit(
        [[X, None]], Y, lambda: X.T @ sl.solve(X @ X.T + np.eye(scans), Y, assume_a="pos"), damp=1.0
    )


def kriging(n, m):
    """A Gaussian process on a grid with gaps, posed through the square roots of its kernels."""
    rng = np.random.default_rng(25)
    roots = [
        u * np.sqrt(e.clip(0)) for e, u in (np.linalg.eigh(blur(k, k / 12) * k / 5) for k in (n, m))
    ]
    F, seen = noisy(rng, scene(rng, n, m), 0.1), rng.random((n, m)) < 0.8
    back = [[a.T for a in roots]]

    def obvious():
        scale = 0.8 * np.outer(*[(a * a).sum(0) for a in roots]) + 0.01
        root = np.sqrt(scale)
        return (
            conjugate_gradients(
                lambda z: (apply(back, seen * apply([roots], z / root)) + 0.01 * z / root) / root,
                apply(back, seen * F) / root,
            )
            / root.ravel()
        )

    return fit([roots], np.ma.array(F, mask=~seen), obvious, damp=0.1)


RACES = [
    (query, 3, 6, 2000, 40),
    (query, 4, 4, 500, 20),
    (query, 6, 3, 200, 8),
    (matrix_regression, 3, 2000, 400),
    (matrix_regression, 3, 2000, 400, 32),
    (many_terms, 30, 300, 60),
    (dictionary, 20000),
    (microscope, 96, 48),
    (frames, 512, 6),
    (compressed_cube, 96, 30),
    (smoothing, 2, 100, 20),
    (smoothing, 2, 400, 40),
    (smoothing, 3, 80, 14),
    (clouds, 96, 48),
    (spectra, 400, 1500),
    (baselines, 200, 1000),
    (scattered, 3, 2000, 8),
    (task_noise, 400, 8),
    (noisy_model, 5, 4, 300, 12),
    (harmonics, 40, 180),
    (pixel_trends, 60, 200),
    (stiff_smoother, 600),
    (encoding_model, 400, 3000, 2000),
    (kriging, 200, 160),
]
DENSE = (query, matrix_regression, many_terms, dictionary, microscope, compressed_cube, smoothing)
