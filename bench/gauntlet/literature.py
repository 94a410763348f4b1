"""Standard models of finance, physics, statistics and imaging, each beside its usual solver."""

import functools

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, lsqr

from .race import (
    RTOL,
    assembled,
    band,
    close_fit,
    eye,
    full,
    laplacian,
    lu,
    matrix,
    noise,
    rank_one,
    splines_at,
    system,
    term,
)

FLIP, SPIN, LOWER = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1]), np.eye(2, k=1)


def _line(n, low, high):
    """Interior points, and centred first and second derivatives on them."""
    x, h = np.linspace(low, high, n + 2, retstep=True)
    return x[1:-1], band(n, -1, 0, 1) / (2 * h), band(n, 1, -2, 1) / h**2


def _by_lu(terms, F):
    return system(terms, F, assembled(terms, F))


def _by_krylov(method, terms, F):
    def obvious():
        A = matrix(terms)
        f = np.ravel(full(F) if isinstance(F, list) else F).astype(A.dtype)
        x, failed = method(A, f, rtol=RTOL, maxiter=20000)
        assert not failed
        return x

    return system(terms, F, obvious)


def rotated_anisotropy(n, ratio):
    """Diffusion that is stronger along an axis at 30°, the usual trial of multigrid."""
    (_, first, second), c, s = _line(n, 0, 1), np.cos(np.pi / 6), np.sin(np.pi / 6)
    terms = [
        [-(c**2 + ratio * s**2) * second, eye(n)],
        [eye(n), -(s**2 + ratio * c**2) * second],
        [-2 * (1 - ratio) * c * s * first, first],
    ]
    return _by_lu(terms, noise(n, n))


def basket_option(n):
    """An implicit step of the Black-Scholes equation for a put on two correlated assets."""
    s, first, second = _line(n, 0, 3)
    drift, spread = sp.diags(s) @ first, sp.diags(s**2) @ second
    terms = [
        [2.05 * eye(n) - 0.045 * spread - 0.05 * drift, eye(n)],
        [eye(n), -0.02 * spread - 0.05 * drift],
        [-0.03 * drift, drift],
    ]
    return _by_lu(terms, np.maximum(2 - s[:, None] - s, 0))


def heston(n):
    """An implicit step of Heston's model of stochastic volatility."""
    (s, ds, dss), (v, dv, dvv) = _line(2 * n, 0, 4), _line(n, 0, 1)
    V, drift = sp.diags(v), sp.diags(s) @ ds
    terms = [
        [4.03 * eye(2 * n) - 0.03 * drift, eye(n)],
        [-0.5 * sp.diags(s**2) @ dss, V],
        [0.21 * drift, V @ dv],
        [eye(2 * n), -0.045 * V @ dvv - sp.diags(1.5 * (0.04 - v)) @ dv],
    ]
    return _by_lu(terms, rank_one(np.maximum(1 - s, 0), np.ones(n)))


def kramers(n):
    """An implicit step of the Fokker-Planck equation of a noisy Duffing oscillator."""
    x, first, second = _line(n, -4, 4)
    terms = [
        [first, sp.diags(x)],
        [sp.diags(x - x**3), first],
        [eye(n), eye(n) - 0.4 * (first @ sp.diags(x) + second)],
    ]
    return _by_lu(terms, rank_one(np.exp(-8 * (x - 1) ** 2), np.exp(-8 * x**2)))


def henon_heiles(n, step):
    """A Crank-Nicolson step of a wave packet in the Hénon-Heiles potential."""
    x, _, second = _line(n, -8, 8)
    well, z = sp.diags(x**2 / 2) - second / 2, 0.5j * step
    terms = [
        [eye(n) + z * well, eye(n)],
        [eye(n), z * (well - sp.diags(0.11 * x**3 / 3))],
        [0.11 * z * sp.diags(x**2), sp.diags(x)],
    ]
    return _by_lu(terms, rank_one(*[np.exp(-((x - 2) ** 2) / 2) + 0j] * 2))


def absorbing_layer(n, k):
    """Helmholtz's equation with Bérenger's perfectly matched layer."""

    def stretch(m):
        return 1 + 200j * np.maximum(abs(np.linspace(-0.5, 0.5, m)) - 0.4, 0) ** 2

    step, mass = sp.diags([1.0, -1], [0, -1], shape=(n + 1, n)) * n, sp.diags(stretch(n))
    line = step.T @ sp.diags(1 / stretch(n + 1)) @ step - k**2 / 2 * mass
    return _by_lu([[line, mass], [mass, line]], rank_one(*np.eye(n)[[n // 3, n // 2]] + 0j))


def disordered_lattice(n):
    """A column of the Green's function of a cubic lattice with a random potential."""
    hop, sites = band(n, -1, 0, -1), noise(2, 3, n)
    terms = [term(3, eye(n), {j: hop - (0.5 + 0.02j) / 3 * eye(n)}) for j in range(3)]
    terms += [[sp.diags(v) for v in vectors] for vectors in sites]
    return _by_lu(terms, rank_one(*[np.eye(n)[n // 2] + 0j] * 3))


def bilinear_gramian(n):
    """A X + X Aᵀ + N X Nᵀ = −B Bᵀ, beside the fixed point of Lyapunov solves."""
    A, N, B = noise(3, n, n) / n**0.5
    A, F = A - 2 * np.eye(n), -B @ B.T

    def obvious():
        X = 0 * F
        while np.linalg.norm(F - A @ X - X @ A.T - N @ X @ N.T) > RTOL * np.linalg.norm(F):
            X = sl.solve_continuous_lyapunov(A, F - N @ X @ N.T)
        return X

    return system([[A, None], [None, A], [N, N]], F, obvious)


def isogeometric(n):
    """Reaction-diffusion in a cube with cubic splines, and a coefficient that varies."""
    B = splines_at(np.linspace(0, 1, 4 * n), n)
    slope, weight = (B[1:] - B[:-1]) * 4 * n, sp.diags(np.linspace(1, 5, 4 * n))
    K, M, W = slope.T @ slope, B.T @ B, B.T @ weight @ B
    return _by_lu([[K, W, M], [M, K, W], [W, M, K], [M, M, M]], noise(n, n, n))


def mortality_surface(points, count):
    """Two-dimensional P-splines with a weight for each cell, beside their normal equations."""
    x, B = np.linspace(0, 1, points), splines_at(np.linspace(0, 1, points), count)
    W = np.exp(noise(points, points) - 4 * np.subtract.outer(x, x) ** 2)
    F = np.cos(3 * x[:, None] + x**2) + 0.1 * noise(points, points)[::-1]
    D = sp.csr_matrix(np.diff(np.eye(count), 2, axis=0))

    def obvious():
        A = sp.kron(B, B, format="csr")
        normal = A.T @ sp.diags(W.ravel()) @ A + sp.kronsum(D.T @ D, D.T @ D)
        return lu(normal).solve(A.T @ (W * F).ravel())

    return close_fit([[B, B]], F, obvious, weights=W, penalties=[[[D, None]], [[None, D]]])


def colourisation(n):
    """An image from 2% of its pixels, by a penalty on its gradient."""
    W, F, D = 1.0 * (noise(n, n) > 2.05), noise(n, n).T, sp.csr_matrix(np.diff(np.eye(n), axis=0))

    def obvious():
        return lu(sp.diags(W.ravel()) + sp.kronsum(D.T @ D, D.T @ D)).solve((W * F).ravel())

    return close_fit([[None, None]], F, obvious, weights=W, penalties=[[[D, None]], [[None, D]]])


def super_resolution(n):
    """Twice the pixels from a blur of two terms, with Tikhonov's damping; beside SciPy's LSQR."""
    gaps = np.subtract.outer(2 * np.arange(n), np.arange(2 * n)) ** 2
    sharp, soft = (np.exp(-gaps / width) / width**0.5 for width in (2, 12))
    terms, F = [[sharp, sharp], [0.3 * soft, soft]], noise(n, n)
    operator = LinearOperator(
        (n * n, 4 * n * n),
        lambda x: sum(a @ x.reshape(2 * n, -1) @ b.T for a, b in terms).ravel(),
        lambda y: sum(a.T @ y.reshape(n, n) @ b for a, b in terms).ravel(),
        dtype=float,
    )
    return close_fit(terms, F, lambda: lsqr(operator, F.ravel(), 0.05, 1e-8, 0)[0], damp=0.05)


def coregionalisation(n, outputs):
    """A Gaussian process with several outputs and three latent kernels, beside Cholesky."""
    gaps = abs(np.subtract.outer(*[np.linspace(0, 1, n)] * 2))
    kernels = np.exp(-(gaps**2) / 0.02), np.exp(-gaps / 0.5), np.cos(40 * gaps)
    terms = [[k, mix @ mix.T] for k, mix in zip(kernels, noise(3, outputs, 2))]
    terms, F = [*terms, [1e-2 * np.eye(n), np.eye(outputs)]], noise(n, outputs)

    def obvious():
        return sl.cho_solve(sl.cho_factor(sum(np.kron(*t) for t in terms)), F.ravel())

    return system(terms, F, obvious)


def chebyshev(n):
    """Collocation for Helmholtz's equation with a varying index, beside the dense solve."""
    x = np.cos(np.pi * np.arange(n + 2) / (n + 1))
    c = np.r_[2, np.ones(n), 2] * (-1) ** np.arange(n + 2)
    D = np.outer(c, 1 / c) / (np.subtract.outer(x, x) + np.eye(n + 2))
    D -= np.diag(D.sum(axis=1))
    second, x, one = (D @ D)[1:-1, 1:-1], x[1:-1], np.eye(n)
    terms = [[second + 81 * one, one], [one, second], [40 * np.diag(x), np.diag(np.sin(3 * x))]]
    F = np.exp(-10 * ((x[:, None] - 1) ** 2 + (x - 0.5) ** 2))
    return system(terms, F, lambda: np.linalg.solve(sum(np.kron(*t) for t in terms), F.ravel()))


def toggle_switch(n):
    """A long implicit step of the master equation of two genes that repress each other."""
    k = np.arange(float(n))
    birth, death = band(n, 1, 0, 0) - sp.diags(1.0 * (k < n - 1)), band(n, 0, -1, 1) @ sp.diags(k)
    rate = sp.diags(0.6 * n / (1 + (8 * k / n) ** 2))
    terms = [[0.05 * eye(n) - death, eye(n)], [eye(n), -death], [-birth, rate], [rate, -birth]]
    return _by_lu(terms, rank_one(*[np.eye(n)[0]] * 2))


def swirl(n):
    """Convection-diffusion in a cube with a rotating wind, beside BiCGStab."""
    x, first, _ = _line(n, -1, 1)
    terms = [term(3, eye(n), {j: laplacian(n, 1) / 40}) for j in range(3)]
    terms += [[first, sp.diags(x), eye(n)], [-sp.diags(x), first, eye(n)]]
    return _by_krylov(bicgstab, terms, noise(n, n, n))


def transverse_ising(spins):
    """The resolvent of the critical Ising chain just below its spectrum, beside CG."""
    one = np.eye(2)
    terms = [term(spins, one, {j: -SPIN, j + 1: SPIN}) for j in range(spins - 1)]
    terms += [term(spins, one, {j: 4 / np.pi * one - FLIP}) for j in range(spins)]
    return _by_krylov(cg, terms, rank_one(*[one[0]] * spins))


def exclusion_process(sites):
    """The discounted occupation of a totally asymmetric exclusion process, beside sparse LU."""
    one, is_full, is_empty = np.eye(2), np.diag([0, 1.0]), np.diag([1.0, 0])
    ends = {0: 0.05 * one + 0.7 * (is_empty - LOWER.T)}, {sites - 1: 0.6 * (is_full - LOWER)}
    bonds = [
        {j: a, j + 1: b}
        for j in range(sites - 1)
        for a, b in ((is_full, is_empty), (-LOWER, LOWER.T))
    ]
    terms = list(map(functools.partial(term, sites, one), [*ends, *bonds]))
    return _by_lu(terms, rank_one(*[one[0]] * sites))


RACES = [
    (rotated_anisotropy, 250, 1e-3),
    (basket_option, 250),
    (heston, 150),
    (kramers, 200),
    (henon_heiles, 200, 0.5),
    (absorbing_layer, 200, 60),
    (disordered_lattice, 20),
    (bilinear_gramian, 200),
    (isogeometric, 16),
    (mortality_surface, 300, 60),
    (colourisation, 250),
    (super_resolution, 128),
    (coregionalisation, 400, 8),
    (chebyshev, 50),
    (toggle_switch, 200),
    (swirl, 50),
    (transverse_ising, 16),
    (exclusion_process, 12),
]
