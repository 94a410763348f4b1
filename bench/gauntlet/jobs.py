"""The whole job: choosing the regularisation, error bars, many solves, fusion and bounds."""

import functools

import numpy as np
import scipy.linalg as sl
import scipy.optimize as so
import scipy.sparse

import ttgpu

from ..corpora import data_file
from .fits import blur, noisy, scene, splines
from .race import Race, apart, apply
from .regressions import differences, row_products


def volcano_data():
    """The bases, the heights with a hole in them, and the second differences of each mode."""
    heights = np.loadtxt(data_file("real/volcano.csv"), delimiter=",")
    rows, columns = np.indices(heights.shape)
    F = np.ma.array(heights, mask=(rows - 40) ** 2 + (columns - 30) ** 2 <= 64)
    return splines(87, 24), splines(61, 18), F, *(differences(m, 2).toarray() for m in (24, 18))


def volcano():
    """By REML, with standard errors. The obvious way takes ten steps of Fellner and Schall."""
    B, C, F, D, E = volcano_data()

    def ours(**_):
        fit = ttgpu.tune([[B, C]], F, penalties=[[[D, None]], [[None, E]]])
        fit.std([[B, C]])
        return [fit.result]

    def obvious():
        W, R, T = ~F.mask, row_products(B, B), row_products(C, C)
        G = (R.T @ W @ T).reshape(24, 24, 18, 18).transpose(0, 2, 1, 3).reshape(432, 432)
        S = np.stack([np.kron(D.T @ D, np.eye(18)), np.kron(np.eye(24), E.T @ E)])
        s = np.stack(np.meshgrid(*(sl.eigvalsh(P.T @ P) for P in (D, E)), indexing="ij")).reshape(
            2, -1
        )
        s, b, lam = s[:, s.sum(0) > 1e-9], (B.T @ F.filled(0) @ C).ravel(), np.ones(2)
        for _ in range(10):
            V = sl.cho_solve(sl.cho_factor(G + np.tensordot(lam, S, 1)), np.eye(432))
            x = V @ b
            variance = np.sum((F - B @ x.reshape(24, 18) @ C.T) ** 2) / (W.sum() - np.vdot(V, G))
            lam = lam * variance * ((s / (lam @ s)).sum(1) - np.tensordot(S, V)) / (S @ x @ x)
        V = V.reshape(24, 18, 24, 18).transpose(0, 2, 1, 3).reshape(576, -1)
        return x, np.sqrt(variance * R @ V @ T.T)

    return Race(ours, obvious, lambda results, want: apart(results[0].x.full(), want[0]) / 1e-3)


def separable_blur(n, by_gcv):
    """The damping by GCV, or by the discrepancy principle."""
    rng, A = np.random.default_rng(50), blur(n, 3)
    noise = 0.01 * (clean := A @ scene(rng, n, n) @ A.T).std()
    F = clean + noise * rng.standard_normal((n, n))

    def obvious():
        U, s, V = np.linalg.svd(A)
        b, s = U.T @ F @ U, np.outer(s, s)

        def left(t):
            return np.exp(t) / (s * s + np.exp(t))

        if by_gcv:
            t = so.minimize_scalar(
                lambda t: np.sum(((f := left(t)) * b) ** 2) / f.sum() ** 2, bounds=(-20, 5)
            ).x
        else:
            t = so.brentq(lambda t: np.sum((left(t) * b) ** 2) - (n * noise) ** 2, -20, 5)
        return V.T @ (s * b / (s * s + np.exp(t))) @ V

    criterion = "gcv" if by_gcv else "discrepancy"
    return Race(
        lambda **_: [ttgpu.tune([[A, A]], F, criterion, noise).result],
        obvious,
        lambda results, want: apart(results[0].x.full(), want) / 1e-3,
    )


def repeated_solves(n, count):
    """The X step of ADMM, which has a new target each time."""
    rng, A, B = np.random.default_rng(51), blur(n, 2), blur(n, 3)
    F, targets = rng.standard_normal((n, n)), rng.standard_normal((count, n, n))

    def ours(**_):
        f = ttgpu.factorize([[A, B]], penalties=[ttgpu.Penalty([[None, None]], weights=0.1)])
        return [[f.solve(F, [target]) for target in targets]]

    def obvious():
        (U, s, V), (P, t, Q) = np.linalg.svd(A), np.linalg.svd(B)
        values = np.outer(s, t)
        scales = 1 / (values**2 + 0.1)
        return [V.T @ ((values * (U.T @ F @ P) + 0.1 * V @ T @ Q.T) * scales) @ Q for T in targets]

    return Race(ours, obvious, lambda results, want: apart(results[0], want) / 1e-8)


def fusion(n, bands):
    """A cube of coarse pixels and one of few bands (Wei, Dobigeon and Tourneret, 2015)."""
    rng = np.random.default_rng(52)
    A, R, X = blur(n, 2, rows=n // 4), blur(bands, 3, rows=4), scene(rng, n, n, bands)
    coarse, few = noisy(rng, apply([[A, A, None]], X)), noisy(rng, X @ R.T)

    def obvious():
        (s, U), (t, V) = sl.eigh(A.T @ A), sl.eigh(R.T @ R)
        b = apply([[U.T, U.T, V.T]], apply([[A.T, A.T, None]], coarse) + few @ R)
        return apply([[U, U, V]], b / (np.outer(s, s)[..., None] + t + 1e-4))

    def ours(**options):
        second = ttgpu.Penalty([[None, None, R]], few)
        return [ttgpu.solve([[A, A, None]], coarse, penalties=[second], damp=0.01, **options)]

    return Race(ours, obvious, lambda results, want: apart(results[0].x.full(), want) / 1e-6)


def relaxation_map(m, damp):
    """A non-negative T1-T2 map. The obvious way compresses both kernels, and calls `nnls`."""
    rng, times, grid = np.random.default_rng(53), np.geomspace(1e-3, 10, m), np.linspace(0, 1, m)
    A = 1 - 2 * np.exp(-np.geomspace(1e-3, 10, 32)[:, None] / times)
    B = np.exp(-np.linspace(1e-3, 4, 2000)[:, None] / times)
    X = sum(
        np.exp(-((grid[:, None] - a) ** 2 + (grid - b) ** 2) / 0.004)
        for a, b in ((0.4, 0.3), (0.7, 0.6))
    )
    F = noisy(rng, A @ X @ B.T)

    def objective(x):
        return np.sum((A @ x.reshape(m, m) @ B.T - F) ** 2) + damp**2 * np.sum(x**2)

    def obvious():
        svds = (np.linalg.svd(a, full_matrices=False) for a in (A, B))
        U, P = (u[:, s > 1e-6 * s[0]] for u, s, _ in svds)
        K = np.vstack([np.kron(U.T @ A, P.T @ B), *[damp * np.eye(m * m)] * bool(damp)])
        b = (U.T @ F @ P).ravel()
        return so.nnls(K, np.pad(b, (0, len(K) - len(b))), maxiter=10**5)[0]

    return Race(
        lambda **options: [ttgpu.solve([[A, B]], F, damp=damp, bounds=(0, None), **options)],
        obvious,
        lambda results, want: (objective(results[0].x.full()) / objective(want) - 1) / 1e-6,
    )


def _by_nnls(A, Y):
    """Each column is a problem of its own."""

    def objective(X):
        return np.sum((A @ X - Y) ** 2)

    return Race(
        lambda **options: [ttgpu.solve([[A, None]], Y, bounds=(0, None), **options)],
        lambda: np.array([so.nnls(A, y)[0] for y in Y.T]).T,
        lambda results, want: (objective(results[0].x.full()) / objective(want) - 1) / 1e-6,
    )


def abundances(pixels):
    """Of six similar spectra."""
    rng, waves = np.random.default_rng(0), np.linspace(0, 1, 50)
    E = np.array([0.3 + 0.2 * np.sin(waves * (3 + k) + k) for k in range(6)]).T
    clean = E @ rng.dirichlet(np.full(6, 0.3), pixels).T
    return _by_nnls(E, clean + 0.005 * rng.standard_normal(clean.shape))


def t2_spectra(voxels):
    rng, echoes = np.random.default_rng(0), 10.0 * np.arange(1, 33)[:, None]
    short, long = rng.uniform(0.05, 0.3, voxels), rng.uniform(60, 100, voxels)
    clean = short * np.exp(-echoes / 20) + (1 - short) * np.exp(-echoes / long)
    A = np.exp(-echoes / np.geomspace(10, 2000, 40))
    return _by_nnls(A, clean + 0.003 * rng.standard_normal(clean.shape))


def wide_ridge(rows, features, targets):
    """By REML. The obvious way scans 200 weights, and refines the best."""
    rng = np.random.default_rng(55)
    A = rng.standard_normal((rows, features)) / np.arange(1, features + 1) ** 0.7
    F = A @ rng.standard_normal((features, targets)) + 0.5 * rng.standard_normal((rows, targets))

    def obvious():
        U, s, V = np.linalg.svd(A, full_matrices=False)
        squares = np.sum((c := U.T @ F) ** 2, axis=1)

        def reml(t):
            return rows * np.log(squares @ (h := 1 / (1 + s * s / np.exp(t)))) - np.log(h).sum()

        t = min(np.linspace(-20, 20, 200), key=reml)
        t = so.minimize_scalar(reml, bounds=(t - 0.2, t + 0.2)).x
        return V.T @ (c * (s / (s * s + np.exp(t)))[:, None])

    return Race(
        lambda **_: [ttgpu.tune([[A, None]], F).result],
        obvious,
        lambda results, want: apart(results[0].x.full(), want) / 1e-3,
    )


def masked_grid(n):
    """REML for a grid with gaps, beside one factorisation at the weights that it chooses."""
    rng, D = np.random.default_rng(56), differences(n, 2)
    F, seen = noisy(rng, scene(rng, n, n), 0.3), rng.random((n, n)) < 0.7
    penalties = [[[D, None]], [[None, D]]]
    tuned = functools.partial(
        ttgpu.tune, [[None, None]], F, weights=seen, penalties=penalties, seed=0
    )
    chosen = [ttgpu.KroneckerSum(own) * w**0.5 for own, w in zip(penalties, tuned().lambdas)]
    return Race(
        lambda **_: [tuned().result],
        lambda: ttgpu.factorize([[None, None]], weights=seen, penalties=chosen).solve(F),
        lambda results, want: apart(results[0].x.full(), want) / 1e-5,
    )


def three_terms(n):
    """A blur that no bases diagonalise, with a penalty on the gradient."""
    rng, D = np.random.default_rng(54), differences(n)
    terms = [
        [c * blur(n, w, s), blur(n, w, -s)] for c, w, s in [(0.6, 1, 0), (0.3, 2, 1), (0.1, 4, -2)]
    ]
    X = apply([[blur(n, 3)] * 2], rng.standard_normal((n, n)))
    padded = scipy.sparse.vstack([D, 0 * D[:1]], "csr")
    zero = 0 * padded
    gradient = [
        [scipy.sparse.vstack([padded, zero], "csr"), None],
        [scipy.sparse.vstack([zero, scipy.sparse.identity(n)], "csr"), padded],
    ]
    return terms, noisy(rng, apply(terms, X), 0.05), ttgpu.KroneckerSum(gradient), X


def probed_gcv(n):
    """GCV by probes, beside one solve at the weight that it chooses."""
    terms, F, gradient, _ = three_terms(n)
    tuned = functools.partial(ttgpu.tune, terms, F, "gcv", penalties=[gradient], seed=0)
    chosen = gradient * tuned().lambdas[0] ** 0.5
    return Race(
        lambda **_: [tuned().result],
        lambda: ttgpu.solve(terms, F, penalties=[chosen]).x.full(),
        lambda results, want: apart(results[0].x.full(), want) / 1e-5,
    )


RACES = [
    (volcano,),
    (separable_blur, 512, 0),
    (separable_blur, 512, 1),
    (repeated_solves, 64, 100),
    (fusion, 128, 64),
    (relaxation_map, 60, 1),
    (relaxation_map, 60, 0),
    (abundances, 5000),
    (t2_spectra, 500),
    (wide_ridge, 300, 5000, 500),
    (masked_grid, 40),
    (masked_grid, 126),
    (probed_gcv, 512),
]
