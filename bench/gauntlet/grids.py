"""Equations and fits on grids of two or three modes, with data of full rank."""

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, gmres

import ttgpu

from .race import (
    Race,
    apart,
    apply,
    assembled,
    band,
    close_fit,
    eye,
    laplacian,
    lu,
    matrix,
    noise,
    rank_one,
    system,
)


def _sparse(terms, F):
    return system(terms, F, assembled(terms, F))


def sylvester(n):
    A, B, F = noise(3, n, n) + 2 * n**0.5 * np.eye(n)
    return system([[A, None], [None, B]], F, lambda: sl.solve_sylvester(A, B.T, F))


def three_terms(n):
    """Three dense terms with no structure in common."""
    *factors, F = noise(7, n, n)
    terms = list(zip(factors[::2], factors[1::2]))
    return system(
        terms, F, lambda: np.linalg.solve(sum(np.kron(a, b) for a, b in terms), F.ravel())
    )


def poisson(n):
    return _sparse([[laplacian(n, 1), eye(n)], [eye(n), laplacian(n, 1)]], noise(n, n))


def helmholtz(n, k):
    """Indefinite, with a slow lens in the middle."""
    x = np.linspace(0, 1, n)
    lens, line = sp.diags(np.exp(-30 * (x - 0.5) ** 2)), laplacian(n, 1) - k**2 / 2 * eye(n)
    return _sparse(
        [[line, eye(n)], [eye(n), line], [-0.5 * k**2 * lens, lens]],
        rank_one(*np.eye(n)[[n // 3, n // 4]]),
    )


def recirculation(n, viscosity):
    """Elman's circulating wind, with a hot wall."""
    x, h = np.linspace(-1, 1, n + 2, retstep=True)
    x, second = x[1:-1], viscosity * band(n, -1, 2, -1) / h**2
    along, across = sp.diags(1 - x**2) @ band(n, -1, 0, 1) / (2 * h), sp.diags(2 * x)
    return _sparse(
        [[second, eye(n)], [eye(n), second], [across, along], [-along, across]],
        rank_one(np.ones(n), np.eye(n)[-1]),
    )


def plate(n):
    """The biharmonic equation of a clamped plate."""
    second = band(n, -1, 2, -1)
    fourth = second @ second + sp.diags(2.0 * np.isin(np.arange(n), [0, n - 1]))
    return _sparse([[fourth, eye(n)], [2 * second, second], [eye(n), fourth]], noise(n, n))


def inclusion(n, contrast):
    """Diffusion around a square block of another conductivity."""
    step = sp.diags([1.0, -1], [0, -1], shape=(n + 1, n))

    def inside(m):
        return sp.diags(1.0 * (abs(np.arange(m) - n / 2) < n / 5))

    line, block = step.T @ step, contrast * step.T @ inside(n + 1) @ step
    return _sparse(
        [[line, eye(n)], [eye(n), line], [block, inside(n)], [inside(n), block]], noise(n, n)
    )


def fill_hole(n):
    """Inpainting: data outside a disc, and a smoothness penalty."""
    x = np.linspace(-1, 1, n)
    W, F, D = (
        1.0 * (np.hypot(x[:, None], x) > 0.4),
        np.sin(4 * x[:, None] * x) + 0.01 * noise(n, n),
        sp.csr_matrix(np.diff(np.eye(n), 2, axis=0)),
    )

    def obvious():
        return lu(sp.diags(W.ravel()) + sp.kronsum(D.T @ D, D.T @ D)).solve((W * F).ravel())

    return close_fit([[None, None]], F, obvious, weights=W, penalties=[[[D, None]], [[None, D]]])


def one_term(n, m):
    factors, F = [noise(n + j, m) for j in range(3)], noise(n, n + 1, n + 2)
    return close_fit([factors], F, lambda: apply([[np.linalg.pinv(a) for a in factors]], F))


def damping_path(n, values):
    """Tikhonov regularisation for a range of weights."""
    blur, F, damps = (
        np.exp(-(np.subtract.outer(*[np.arange(n)] * 2) ** 2) / 8) / 5,
        noise(n, n),
        np.logspace(-3, 0, values),
    )

    def ours(**options):
        operator = ttgpu.KroneckerSum([[blur, blur]])
        return [ttgpu.solve(operator, F, damp=c, **options) for c in damps]

    def obvious():
        U, s, Vt = np.linalg.svd(blur)
        gains, G = np.outer(s, s), U.T @ F @ U
        return [Vt.T @ (gains * G / (gains**2 + c**2)) @ Vt for c in damps]

    return Race(
        ours,
        obvious,
        lambda results, want: max(apart(r.x.full(), w) for r, w in zip(results, want)) / 1e-4,
    )


def two_kernels(n):
    """A Gaussian process whose kernel is a sum of two products, plus noise; beside plain CG."""
    gaps = np.subtract.outer(*[np.linspace(0, 1, n)] * 2) ** 2
    K = [np.exp(-gaps / (2 * length**2)) for length in (0.3, 0.2, 0.03, 0.05)]
    terms, F = [K[:2], [0.2 * K[2], K[3]], [0.05 * np.eye(n), np.eye(n)]], noise(n, n)

    def product(v):
        return (
            K[0] @ v.reshape(n, n) @ K[1]
            + 0.2 * K[2] @ v.reshape(n, n) @ K[3]
            + 0.05 * v.reshape(n, n)
        )

    return system(
        terms,
        F,
        lambda: cg(LinearOperator((n * n,) * 2, product, dtype=float), F.ravel(), rtol=1e-6),
    )


def graph_alignment(n):
    """X − 0.8 A X Bᵀ = H for the random walks on two sparse graphs, beside GMRES."""

    def walk(seed):
        a = sp.random(n, n, density=3 / n, random_state=seed, format="csr") + band(n, 1, 0, 1)
        return ((a + a.T) @ sp.diags(1 / np.ravel((a + a.T).sum(0)))).tocsr()

    A, B, H = 0.8 * walk(1), walk(2), abs(noise(n, n))

    def product(v):
        return v - (A @ v.reshape(n, n) @ B.T).ravel()

    return system(
        [[eye(n), eye(n)], [-A, B]],
        H,
        lambda: gmres(LinearOperator((n * n,) * 2, product, dtype=float), H.ravel(), rtol=1e-6),
    )


def layered_cube(n):
    """Each term has coefficients of its own, and the source is rough; beside CG with Jacobi."""
    rng, step = np.random.default_rng(0), sp.diags([1.0, -1], [0, -1], shape=(n + 1, n))

    def layers(m):
        return sp.diags(10 ** rng.uniform(0, 1, m))

    terms, F = (
        [
            [step.T @ layers(n + 1) @ step if i == j else layers(n) for j in range(3)]
            for i in range(3)
        ],
        noise(n, n, n),
    )

    def obvious():
        A = matrix(terms)
        return cg(A, F.ravel(), rtol=1e-6, M=sp.diags(1 / A.diagonal()))

    return system(terms, F, obvious)


RACES = [
    (sylvester, 10),
    (sylvester, 60),
    (sylvester, 400),
    (three_terms, 30),
    (three_terms, 70),
    (poisson, 450),
    (helmholtz, 200, 30),
    (helmholtz, 420, 60),
    (recirculation, 200, 0.005),
    (recirculation, 420, 0.002),
    (plate, 150),
    (inclusion, 250, 1e4),
    (fill_hole, 100),
    (fill_hole, 250),
    (one_term, 120, 40),
    (damping_path, 200, 30),
    (two_kernels, 200),
    (graph_alignment, 1200),
    (layered_cube, 60),
]
