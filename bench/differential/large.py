"""Problems with large sparse modes and a planted solution. Half of them have a known kernel."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, spsolve

import ttgpu

from ..gauntlet.race import along, band, eye, laplacian, outer
from .operators import pick, random_train
from .reference import Planted, Question


def large(rng) -> list[Question]:
    family = pick(rng, lyapunov, lyapunov, parametric, sweep, tall_sparse, matrix_free)
    is_singular = rng.random() < 0.5
    given, reference = family(rng, is_singular)
    label = (
        f"{'singular ' * is_singular}{family.__name__} of {[c.shape[1] for c in reference.best]}"
    )
    return [Question(given, [ttgpu.TensorTrain(reference.rhs)], {}, [reference], label)]


def lyapunov(rng, is_singular):
    """Two more states are driven by a stable system. Their eigenvalues may cancel."""
    n, drift = pick(rng, 30, 50, 70), pick(rng, 0, 0, 0.3)
    stable = -laplacian(n) / (n + 1) ** 2 + drift * sp.kron(eye(n), band(n, -1, 0, 1))
    rate = pick(rng, 0.05, 0.5, 3) * (1 + rng.random())
    pair = rate * np.array(pick(rng, [[1, 0], [0, -1]], [[0, 1], [-1, 0]], [[0, 0], [0, -1]]))
    pair = pair - 2 * rate * np.eye(2) * (not is_singular)
    coupling = sp.random_array((n * n, 2), density=0.01, rng=rng) * pick(rng, 0, 1)
    A = sp.block_array([[stable, coupling], [None, pair]], format="csr")

    # A V = V pair, so V K Vᵀ is in the kernel of L if K is in that of the small equation.
    values, vectors = np.linalg.eig(pair)
    heads = [
        spsolve((z * eye(n * n) - stable).tocsc(), coupling @ v) for z, v in zip(values, vectors.T)
    ]
    V = np.vstack([(np.transpose(heads) @ np.linalg.inv(vectors)).real, np.eye(2)])
    kernel = scipy.linalg.null_space(np.kron(pair, np.eye(2)) + np.kron(np.eye(2), pair))
    B = rng.standard_normal((len(V), 1))
    B[-2:] *= pick(rng, 0, 1, 30)
    gram = kernel.T @ np.kron(V.T @ V, V.T @ V) @ kernel
    inside = kernel @ np.linalg.solve(gram, kernel.T @ np.kron(V.T @ B, V.T @ B))
    best = outer(np.hstack([B, -V @ inside.reshape(2, 2)]), np.hstack([B, V]))
    terms = [[A, eye(len(V))], [eye(len(V)), A]]
    return terms, Planted(terms, _image(terms, outer(B, B)), best)


def parametric(rng, is_singular):
    """Diffusion with a parameter for each of two subdomains, and perhaps no boundary condition."""
    n, values = pick(rng, 25, 40), pick(rng, 10, 30)
    steps = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
    gradient = sp.vstack([sp.kron(steps, eye(n)), sp.kron(eye(n), steps)], format="csr")
    parts = [gradient[rng.random(gradient.shape[0]) < 0.3] for _ in range(2)]
    mean = gradient.T @ gradient + eye(n * n) * (not is_singular) / n**2
    own, one = sp.diags_array(np.linspace(0, 2, values), format="csr"), eye(values)
    terms = [[mean, one, one], [parts[0].T @ parts[0], own, one], [parts[1].T @ parts[1], one, own]]
    cores = random_train(rng, (n * n, values, values), float, 2).cores
    cores[0] = cores[0] - cores[0].mean(axis=1, keepdims=True)
    return terms, Planted(terms, _image(terms, cores), cores)


def sweep(rng, is_singular):
    """A free membrane at many shifts, of which the first may be zero."""
    n, shifts = (
        pick(rng, 40, 60),
        np.linspace(0, 0.05, pick(rng, 80, 200)) + 1e-3 * (not is_singular),
    )
    steps = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
    line = (steps.T @ steps).toarray()
    K, (values, vectors) = sp.kronsum(*[sp.csr_array(line)] * 2, format="csr"), np.linalg.eigh(line)
    load = rng.standard_normal((n, n))
    load -= load.mean()
    sums = values[:, None] + values + shifts[:, None, None]
    gains = np.divide(1, sums, np.zeros_like(sums), where=sums > 1e-10)
    best = (vectors @ (gains * (vectors.T @ load @ vectors)) @ vectors.T).reshape(len(shifts), -1)
    terms = [[K, eye(len(shifts))], [eye(n * n), sp.diags_array(shifts, format="csr")]]
    rhs = outer(load.reshape(-1, 1), np.ones((len(shifts), 1)))
    return terms, Planted(terms, rhs, outer(best.T, np.eye(len(shifts))))


def tall_sparse(rng, is_singular, sizes=None):
    """Two terms near the identity. The factors of the first mode may share a repeated column."""
    sizes = sizes or [pick(rng, 500, 2000)] * pick(rng, 2, 3)

    def factor(m, weight):
        noise = sp.random_array((m + 40, m), density=1 / m, rng=rng)
        return (weight * sp.eye_array(m + 40, m) + 0.03 * noise).tocsc()

    terms = [[factor(m, weight) for m in sizes] for weight in (1, 0.1)]
    cores = random_train(rng, sizes, float, 1).cores
    if is_singular:
        repeated = np.r_[np.arange(sizes[0] - 1), 0]
        terms = [[first[:, repeated], *others] for first, *others in terms]
        cores[0] = cores[0][:, repeated]
    return terms, Planted(terms, _image(terms, cores), cores)


def matrix_free(rng, is_singular):
    """The same, known only by products, and too large for dense iterates."""
    terms, reference = tall_sparse(rng, is_singular, [20_000] * 3)
    given = [
        [LinearOperator(a.shape, a.__matmul__, a.T.__matmul__, dtype=float) for a in t]
        for t in terms
    ]
    return given, reference


def _image(terms, cores):
    images = (ttgpu.TensorTrain([along(a, c, 1) for a, c in zip(term, cores)]) for term in terms)
    return functools.reduce(ttgpu.TensorTrain.__add__, images).cores
