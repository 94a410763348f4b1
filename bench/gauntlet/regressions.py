"""Least squares from the literature of statistics and imaging, each beside its customary solver."""

import functools

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import ttgpu

from .fits import (
    blur,
    conjugate_gradients,
    noisy,
    projected,
    scene,
    splines,
    through_factors,
    through_grams,
)
from .race import apply, fit, splines_at


def differences(n, order=1):
    return sp.csr_matrix(np.diff(np.eye(n), order, axis=0))


def row_products(a, b):
    return (a[:, :, None] * b[:, None]).reshape(len(a), -1)


def varying_coefficients(n, m):
    """A trend and a seasonal cycle whose amplitudes vary smoothly (Eilers and others, 2008)."""
    rng, B, D = np.random.default_rng(31), splines(n, m), differences(m, 2).toarray()
    waves = [np.ones(n), np.cos(np.arange(n) * np.pi / 6), np.sin(np.arange(n) * np.pi / 6)]
    terms = [[np.eye(3)[[k]], B, wave[:, None] * B] for k, wave in enumerate(waves)]
    F = noisy(rng, apply(terms, scene(rng, 3, m, m)), 0.3)

    def obvious():
        C, S = np.hstack([term[2] for term in terms]), D.T @ D
        N = np.kron(B.T @ B, C.T @ C) + np.kron(S, np.eye(3 * m)) + np.kron(np.eye(3 * m), S)
        x = sl.cho_solve(sl.cho_factor(N), (B.T @ F[0] @ C).ravel())
        return x.reshape(m, 3, m).transpose(1, 0, 2)

    return fit(terms, F, obvious, penalties=[[[None, D, None]], [[None, None, D]]])


def growth_curves(subjects, times):
    """Potthoff and Roy's model, with visits missing at random."""
    rng = np.random.default_rng(32)
    A, B = rng.standard_normal((subjects, 12)), np.vander(np.linspace(-1, 1, times), 5)
    F, seen = noisy(rng, A @ rng.random((12, 5)) @ B.T, 0.5), rng.random((subjects, times)) < 0.7

    def obvious():
        N = row_products(A, A).T @ (seen @ row_products(B, B))
        N = N.reshape(12, 12, 5, 5).transpose(0, 2, 1, 3).reshape(60, 60)
        return sl.solve(N, (A.T @ (seen * F) @ B).ravel(), assume_a="pos")

    return fit([[A, B]], np.ma.array(F, mask=~seen), obvious)


def relaxometry(echoes, m):
    """A T1-T2 map by Tikhonov's method (Venkataramanan, Song and Hürlimann, 2002)."""
    rng, times = np.random.default_rng(33), np.geomspace(1e-3, 10, m)
    A = 1 - 2 * np.exp(-np.geomspace(1e-3, 10, 64)[:, None] / times)
    B = np.exp(-np.linspace(1e-3, 4, echoes)[:, None] / times)
    F = noisy(rng, A @ abs(scene(rng, m, m)) @ B.T)

    def obvious():
        (U, s, V), (P, t, Q) = (np.linalg.svd(a, full_matrices=False) for a in (A, B))
        values = np.outer(s, t)
        return V.T @ (U.T @ F @ P * values / (values**2 + 1)) @ Q

    return fit([[A, B]], F, obvious, damp=1.0)


def unmixing(n, bands):
    """Abundances of six materials that vary smoothly over an image (Zymnis and others, 2007)."""
    rng, D = np.random.default_rng(34), differences(n)
    E = abs(scene(rng, bands, 240))[:, ::40] * 10
    F = noisy(rng, scene(rng, n, n, 6) @ E.T, 0.2)

    def obvious():
        (s, U), (t, V) = sl.eigh((D.T @ D).toarray()), sl.eigh(E.T @ E)
        rotated = apply([[U.T, U.T, V.T]], F @ E)
        return apply([[U, U, V]], rotated / (s[:, None, None] + s[:, None] + t))

    return fit([[None, None, E]], F, obvious, penalties=[[[D, None, None]], [[None, D, None]]])


def diffusion_tensors(voxels, directions):
    """A weighted regression in each voxel (Basser, Mattiello and LeBihan, 1994)."""
    rng = np.random.default_rng(35)
    g = rng.standard_normal((directions, 3))
    A = np.column_stack([np.ones(directions), row_products(g, g)[:, [0, 1, 2, 4, 5, 8]] / 3])
    F = noisy(rng, rng.random((voxels, 7)) @ -A.T / 3, 0.1)
    W = np.exp(2 * F)

    def obvious():
        N = (W @ row_products(A, A)).reshape(-1, 7, 7)
        return np.linalg.solve(N, ((W * F) @ A)[..., None])

    return fit([[None, A]], F, obvious, weights=W)


def surface_from_slopes(n):
    """A height map from its two gradients (Harker and O'Leary, 2008)."""
    rng, D = np.random.default_rng(36), sp.vstack([differences(n), sp.csr_matrix((1, n))], "csr")
    terms = [[np.eye(2)[:, :1], D, None], [np.eye(2)[:, 1:], None, D]]
    F = noisy(rng, apply(terms, scene(rng, n, n)[None]), 0.1)

    def obvious():
        s, U = sl.eigh((D.T @ D).toarray())
        return U @ (U.T @ projected(terms, F)[0] @ U / (s[:, None] + s + 1e-4)) @ U.T

    return fit(terms, F, obvious, damp=0.01)


def drug_targets(n, m):
    """Ridge regression on pairs, of which a third are measured (Airola and Pahikkala, 2018)."""
    rng = np.random.default_rng(37)
    A, B = (rng.standard_normal((n, m)) / np.sqrt(np.arange(1, m + 1)) for _ in range(2))
    F, seen = noisy(rng, A @ rng.standard_normal((m, m)) @ B.T, 0.3), rng.random((n, n)) < 0.33
    obvious = through_factors([[A, B]], F, 1.0, seen)
    return fit([[A, B]], np.ma.array(F, mask=~seen), obvious, damp=1.0)


def coded_video(n, frames):
    """Kronecker compressive sensing (Duarte and Baraniuk, 2012), through two arms."""
    rng = np.random.default_rng(38)
    terms = [
        [*(rng.choice([-1.0, 1.0], (n // 2, n)) / n**0.5 for _ in range(2)), None] for _ in range(2)
    ]
    F = apply(terms, scene(rng, n, n, frames))
    return fit(terms, F, through_factors(terms, F, 0.05), damp=0.05)


def tomography(n, slices):
    """Parallel beams through a stack of slices, with a penalty within each (Hansen, 2010)."""
    rng, D = np.random.default_rng(39), differences(n)
    x, y = (np.indices((n, n)).reshape(2, -1) - n / 2) / 1.5
    bins = [(x * np.cos(a) + y * np.sin(a) + n / 2).astype(int) for a in np.arange(n) * np.pi / n]
    A = sp.vstack([sp.csr_matrix((np.ones(n * n), (b, range(n * n))), (n, n * n)) for b in bins])
    P = 3 * sp.vstack([sp.kron(D, sp.identity(n)), sp.kron(sp.identity(n), D)], "csr")
    F = noisy(rng, A @ scene(rng, n, n, slices).reshape(n * n, -1))

    def obvious():
        return sl.cho_solve(sl.cho_factor((A.T @ A + P.T @ P).toarray()), A.T @ F)

    return fit([[A.tocsr(), None]], F, obvious, penalties=[[[P, None]]])


def channel_estimation(pilots, antennas):
    """A complex channel matrix, sounded over two paths (Biguesh and Gershman, 2006)."""
    rng = np.random.default_rng(40)

    def gaussian(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / shape[0] ** 0.5

    terms = [[gaussian(pilots, antennas), c * gaussian(pilots, antennas)] for c in (1, 0.7)]
    F = noisy(rng, apply(terms, gaussian(antennas, antennas)), 0.1)
    return fit(terms, F, through_grams(terms, F))


def terrain(points, m):
    """A penalised bicubic spline through laser returns (Dierckx, 1993)."""
    rng, D = np.random.default_rng(41), differences(m, 2)
    at = rng.random((2, points))
    y = np.sin(9 * at[0]) * np.cos(7 * at[1]) + 0.1 * rng.standard_normal(points)
    B, C = (splines_at(x, m) for x in at)

    def obvious():
        values = row_products(B.data.reshape(-1, 4), C.data.reshape(-1, 4))
        columns = m * B.indices.reshape(-1, 4, 1) + C.indices.reshape(-1, 1, 4)
        A = sp.csr_matrix((values.ravel(), columns.ravel(), 16 * np.arange(points + 1)))
        return splu(sp.csc_matrix(A.T @ A + sp.kronsum(D.T @ D, D.T @ D))).solve(A.T @ y)

    return fit([[B, C]], ttgpu.Samples(y), obvious, penalties=[[[D, None]], [[None, D]]])


def deblurring(n):
    """A blur of two separable terms, with a penalty on the gradient (Kamm and Nagy, 1998)."""
    rng, D = np.random.default_rng(42), 0.1 * differences(n)
    terms = [[0.8 * blur(n, 1.5), blur(n, 1.5)], [0.2 * blur(n, 4, 1), blur(n, 3, -2)]]
    F = noisy(rng, apply(terms, scene(rng, n, n)))

    def obvious():
        S, back = D.T @ D, functools.partial(projected, terms)
        return conjugate_gradients(lambda x: back(apply(terms, x)) + S @ x + x @ S, back(F))

    return fit(terms, F, obvious, penalties=[[[D, None]], [[None, D]]])


RACES = [
    (varying_coefficients, 240, 20),
    (growth_curves, 5000, 40),
    (relaxometry, 8000, 100),
    (unmixing, 200, 100),
    (diffusion_tensors, 50_000, 32),
    (surface_from_slopes, 600),
    (drug_targets, 800, 100),
    (coded_video, 128, 32),
    (tomography, 40, 200),
    (channel_estimation, 600, 128),
    (terrain, 100_000, 60),
    (deblurring, 400),
]
