"""Problems that others published. Each builder returns (terms, F).

docs/benchmarks.md credits their sources. The files are in the folder `real` under TTGPU_DATA.
"""

import itertools

import numpy as np
import scipy.io as sio
import scipy.sparse as sp
from scipy.interpolate import BSpline

from ttgpu import TensorTrain, TensorTrainMatrix

from .corpora import data_file


def rail_lyapunov(n=1357):
    """A X E + E X A = B Bᵀ, with A = minus M-M.E.S.S.'s A."""
    d = sio.loadmat(data_file(f"real/rail_{n}.mat"))
    alpha, robin = 26.4 / (7620 * 654), 7.0164 / (7620 * 654)
    A, E = (alpha * d["S"] + robin * d["M_GAMMA"]).tocsr(), d["M"].tocsr()
    B = robin * np.vstack([d[f"B_{i}"] for i in range(7)]).T
    return [[A, E], [E, A]], TensorTrain([B[None], B.T[..., None]])


def rail_bilinear(n=1357):
    """A X E + E X A − Σ Nᵢ X Nᵢ = B Bᵀ, with the constants of Bioli, Kressner and Robol."""
    d = sio.loadmat(data_file(f"real/rail_{n}.mat"))
    lam, c, rho, gamma, u = 0.264, 76.2, 65.4, 0.70164, 2.0
    robin = 1e3 / (c * rho)
    A, E = (robin * (lam * d["S"] + gamma * d["M_GAMMA_6"])).tocsr(), 1e3 * d["M"].tocsr()
    N = [robin * d[f"M_GAMMA_{i}"].tocsr() for i in range(6)]
    B = robin * np.vstack([u * d["B_0"], gamma * d["B_6"]]).T
    return [[A, E], [E, A], *([-m, m] for m in N)], TensorTrain([B[None], B.T[..., None]])


def slicot(name="iss"):
    """A X + X Aᵀ = −B Bᵀ for building, cdplayer or iss."""
    d = sio.loadmat(data_file(f"real/slicot_{name}.mat"))
    A, B = d["A"].tocsr(), d["B"]
    eye = sp.identity(A.shape[0], format="csr")
    return [[A, eye], [eye, A]], TensorTrain([-B[None], B.T[..., None]])


def cookies(grid="2x2"):
    """(A0 + Σ aᵢ Aᵢ) x(a) = b for every a in {0, …, 100}ᵖ, as in htucker's example."""
    d = sio.loadmat(data_file(f"real/cookies_{grid}.mat"))
    p = int(grid[0]) ** 2
    eye, D = sp.identity(101, format="csr"), sp.diags(np.arange(101.0), format="csr")
    terms = [
        [d[f"A{i}"].tocsr(), *(D if j == i else eye for j in range(1, p + 1))] for i in range(p + 1)
    ]
    return terms, TensorTrain([d["b"].reshape(1, -1, 1), *[np.ones((1, 101, 1))] * p])


def sgfem(tp=5, cells=128, degree=5, form="matrix"):
    """Stochastic Galerkin diffusion, Q1 elements, Legendre chaos, source 1.
    "matrix": Σ Kᵢ X Gᵢ = f e₁ᵀ with total degree; "train": a mode for each random variable."""
    a = np.load(data_file(f"real/sgfem_tp{tp}.npz"))["a"]
    a = a.reshape(len(a), cells, 128 // cells, cells, -1).mean(axis=(2, 4))
    node = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)
    corners = np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]], -1).reshape(
        -1, 4
    )
    local = np.array([[4, -1, -2, -1], [-1, 4, -1, -2], [-2, -1, 4, -1], [-1, -2, -1, 4]]) / 6
    where, free = (
        (np.repeat(corners, 4, 1).ravel(), np.tile(corners, 4).ravel()),
        node[1:-1, 1:-1].ravel(),
    )
    K = [sp.csr_matrix((np.outer(c, local).ravel(), where))[free][:, free] for c in a]
    f, m = np.full((1, len(free), 1), (({5: 1, 2: 2}[tp]) / cells) ** 2), len(K) - 1

    def beta(k):
        return k / np.sqrt(4.0 * k * k - 1)

    if form == "train":
        J, eye = np.diag(beta(np.arange(1, degree + 1)), 1), np.eye(degree + 1)
        terms = [
            [K[i], *(J + J.T if j == i else eye for j in range(1, m + 1))] for i in range(m + 1)
        ]
        return terms, TensorTrain([f, *[eye[0].reshape(1, -1, 1)] * m])
    index = [
        c for k in range(degree + 1) for c in itertools.combinations_with_replacement(range(m), k)
    ]
    place, G = {c: i for i, c in enumerate(index)}, [sp.identity(len(index), format="csr")]
    for j in range(m):
        up = [
            (beta(c.count(j) + 1), place[c], place[tuple(sorted((*c, j)))])
            for c in index
            if len(c) < degree
        ]
        v, r, c = zip(*up)
        g = sp.csr_matrix((v, (r, c)), shape=G[0].shape)
        G.append(g + g.T)
    return [list(pair) for pair in zip(K, G)], TensorTrain([f, np.eye(len(index), 1)[None]])


def sugar_with_penalties(weight=0.1):
    """(terms, Y, penalties) of P-spline smoothing, with 53 x 103 x 7 coefficients."""
    Y = np.load(data_file("real/sugar.npz"))["Y"]
    B = [
        BSpline.design_matrix(np.linspace(0, s, n), np.arange(-3.0, s + 4), 3).toarray()
        for n, s in zip(Y.shape, (50, 100, 4))
    ]
    D = [weight**0.5 * np.diff(np.eye(b.shape[1]), 2, axis=0) for b in B]
    return [B], Y, [[[D[j] if j == k else None for j in range(3)]] for k in range(3)]


def sugar(form="tall", weight=0.1):
    """The same: "tall" stacks the penalties under the data; "normal" is GLAM's square system."""
    (B,), Y, penalties = sugar_with_penalties(weight)
    eye, D = [np.eye(b.shape[1]) for b in B], [p[0][j] for j, p in enumerate(penalties)]
    if form == "normal":
        terms = [[b.T @ b for b in B]] + [
            [D[j].T @ D[j] if j == k else eye[j] for j in range(3)] for k in range(3)
        ]
        return terms, np.einsum("abc,ai,bj,ck->ijk", Y, *B, optimize=True)
    terms = [
        [np.vstack([B[j] * (k < 0), D[j] * (k == j), eye[j] * (0 <= k != j)]) for j in range(3)]
        for k in range(-1, 3)
    ]
    return terms, np.pad(Y, [(0, len(a) - n) for a, n in zip(terms[0], Y.shape)])


def satellite(radius=7, noise=0.01):
    """Out-of-focus blur (a disc, zero boundary) as an exact Kronecker sum. Solve with damp=0.03."""
    X = np.load(data_file("real/satellite.npz"))["image"]
    k = np.arange(-radius, radius + 1)
    psf = (k[:, None] ** 2 + k**2 <= radius**2) * 1.0
    u, s, vt = np.linalg.svd(psf / psf.sum())

    def band(v):
        return sp.diags(list(v), k, shape=X.shape, format="csr")

    terms = [[band(s[i] * u[:, i]), band(vt[i])] for i in range(np.sum(s > 1e-12))]
    F = sum(a @ X @ b.T for a, b in terms)
    e = np.random.default_rng(0).standard_normal(F.shape)
    return terms, F + noise * np.linalg.norm(F) / np.linalg.norm(e) * e


def cascade(d=20, step=10):
    """One implicit Euler step (I − step·A) p = e₀ of the signalling cascade's master equation."""
    k, eye = np.arange(64.0), np.eye(64)
    birth = np.eye(64, k=-1) - eye
    birth[-1, -1] = 0
    death, rate = 0.07 * (np.eye(64, k=1) - eye) * k, np.diag(k / (5 + k))

    def term(factors):
        return [factors.get(j, eye) for j in range(d)]

    terms = [term({0: eye - step * (0.7 * birth + death)})]
    for j in range(1, d):
        terms += [term({j: -step * death}), term({j - 1: rate, j: -step * birth})]
    return terms, TensorTrain.rank_one([eye[0]] * d)


def cascade_as_train(d=20):
    """The same operator, with its rank 3."""
    terms, _ = cascade(3)
    first, death, (rate, birth) = terms[0][0], terms[1][1], terms[2][:2]
    core = np.zeros((3, 64, 64, 3))
    core[0, ..., 0] = core[2, ..., 2] = np.eye(64)
    core[0, ..., 1], core[1, ..., 2], core[0, ..., 2] = rate, birth, death
    start = np.stack([np.eye(64), rate, first], axis=-1)[None]
    return TensorTrainMatrix([start, *[core] * (d - 2), core[..., 2:]])


def quantized(name="ex2.1_6-8"):
    """(operator, F, the authors' solution), from TT-Toolbox objects."""
    file = data_file(f"real/tt-solve_{name}.mat")
    d = sio.loadmat(file, squeeze_me=True, struct_as_record=False)

    def cores(t):
        r, n, at = (np.asarray(a, int) for a in (t.r, t.n, t.ps))
        parts = (t.core[start - 1 : stop - 1] for start, stop in itertools.pairwise(at))
        return [c.reshape(shape, order="F") for c, shape in zip(parts, zip(r, n, r[1:]))]

    sizes = zip(cores(d["A"].tt), d["A"].n, d["A"].m)
    operator = TensorTrainMatrix(c.reshape(len(c), n, m, -1, order="F") for c, n, m in sizes)
    return operator, TensorTrain(cores(d["rhs"])), TensorTrain(cores(d["x"]))
