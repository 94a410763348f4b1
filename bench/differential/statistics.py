"""Random problems for `tune`, `factorize` and bounds, beside dense references in double precision.

Each family gives a label, and then what is wrong with the answer, whether it warned, and details.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

import ttgpu

from ..gauntlet.fits import splines
from .operators import pick

norm = np.linalg.norm


class Finding(NamedTuple):
    label: str
    errors: dict[str, float]  # each over what is tolerated
    message: str  # of a warning


class Smoothing(NamedTuple):
    """F holds an offset that the penalties ignore, and the dense twin is without it."""

    terms: list
    F: np.ndarray
    options: dict
    offset: float
    L: np.ndarray
    y: np.ndarray
    penalties: list[np.ndarray]
    label: str

    def fit(self, lambdas):
        """X less the offset, the misfit, the objective, the edf, and log det N."""
        whole = np.vstack([*(np.sqrt(w) * P for w, P in zip(lambdas, self.penalties)), self.L])
        rhs, order = np.pad(self.y, (len(whole) - len(self.y), 0)), np.argsort(-norm(whole, axis=1))
        basis, upper, columns = scipy.linalg.qr(whole[order], mode="economic", pivoting=True)
        basis, x = basis[np.argsort(order)], np.empty(len(columns))
        x[columns] = scipy.linalg.solve_triangular(upper, inside := basis.T @ rhs)
        r, count = rhs - basis @ inside, len(self.y)
        log_determinant = 2 * np.log(abs(upper.diagonal())).sum()
        return x, norm(r[-count:]) ** 2, norm(r) ** 2, norm(basis[-count:]) ** 2, log_determinant


def _problem(rng) -> Smoothing:
    kind, is_large = pick(rng, "ridge", "ridge", "curve", "curve", "surface"), rng.random() < 0.02
    dtype, offset = pick(rng, np.float64, np.float64, np.float32), 0.0
    if kind == "ridge":
        n, m, targets = rng.integers(8, 60), rng.integers(2, 40), pick(rng, 1, 1, 3)
        n, m = (n * 8, m * 10) if is_large else (n, m)
        span, A = pick(rng, 0, 1, 3), rng.standard_normal((n, m))
        clean = A @ rng.standard_normal((m, targets)) / m**0.5
        factors = [A * 10 ** rng.uniform(-span, span, m), np.eye(targets)]
        given, dense = [], [np.eye(m * targets)]
        kind += f" in units of 10^{span}"
    else:
        d, order = 1 + (kind == "surface"), int(rng.integers(1, 5))
        most = (500 if is_large else 90) if d == 1 else (24 if is_large else 11)
        sizes = rng.integers(max(7, most // 2 * is_large), most, d)
        has_basis = rng.random() < 0.5
        factors = [splines(3 * m, m) if has_basis else np.eye(m) for m in sizes]
        grids = [np.linspace(0, pick(rng, 2, 6, 20), len(a)) for a in factors]
        clean = np.sin(grids[0]) if d == 1 else np.outer(np.sin(grids[0]), np.cos(grids[1]))
        clean = (clean.T + pick(rng, 0, 0, 0.3) * np.sin(np.arange(len(clean)))).T  # a second scale
        Ds, stored = (
            [np.diff(np.eye(m), order, axis=0) for m in sizes],
            pick(rng, np.array, sp.csr_array),
        )
        given = [
            [[stored(D.astype(dtype)) if j == k else None for j in range(d)]]
            for k, D in enumerate(Ds)
        ]
        dense = (
            Ds if d == 1 else [np.kron(Ds[0], np.eye(sizes[1])), np.kron(np.eye(sizes[0]), Ds[1])]
        )
        if not has_basis or dtype is np.float64:
            offset = pick(rng, 0, 1e2, 1e4) if dtype is np.float32 else pick(rng, 0, 1e3, 1e6, 1e8)
        kind += f" of order {order}, {stored.__name__}"
    factors = [a.astype(dtype) for a in factors]
    noise = (
        pick(rng, 0.03, 0.3, 1) if offset or dtype is np.float32 else pick(rng, 1e-5, 0.03, 0.3, 1)
    )
    F = (offset + clean + noise * rng.standard_normal(clean.shape)).astype(dtype)
    weights = pick(
        rng, *[np.ones(F.shape)] * 2, 0.2 + rng.random(F.shape), 1.0 * (rng.random(F.shape) < 0.85)
    )
    roots, L = np.sqrt(weights).ravel(), factors[0].astype(float)
    L = np.kron(L, factors[1]) if factors[1:] else L
    L, y = (roots[:, None] * L)[roots > 0], (roots * (F.astype(float) - offset).ravel())[roots > 0]
    label = (
        f"{kind}, {[a.shape for a in factors]}, {np.dtype(dtype)}, offset {offset:g}, noise {noise}"
    )
    label += ", weighted" * bool(np.ptp(weights))
    options = {"weights": weights, "penalties": given}
    return Smoothing([factors], F, options, offset, L, y, dense, label)


def _criterion(problem: Smoothing, name: str):
    """Over what is tolerated: 1% of the GCV score, or one unit of the log-likelihood."""
    count, unknowns = problem.L.shape
    spectra = [np.ones(unknowns)]
    if given := problem.options["penalties"]:
        Ds = [sp.csr_array(own[0][k]).toarray().astype(float) for k, own in enumerate(given)]
        each = (np.pad(scipy.linalg.svdvals(D) ** 2, (0, D.shape[1] - len(D))) for D in Ds)
        spectra = [own.ravel() for own in np.meshgrid(*each, indexing="ij")]

    def value(lambdas):
        _, misfit, objective, edf, log_determinant = problem.fit(lambdas)
        if name == "gcv":
            return 100 * np.log(misfit / (count - edf) ** 2) if count - edf > 0.1 else np.inf
        prior = (prior := np.dot(lambdas, spectra))[prior > 0]
        freedom = count - unknowns + len(prior)
        return (freedom * np.log(objective) + log_determinant - np.log(prior).sum()) / 2

    return value


def _caught(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", ttgpu.ConvergenceWarning)
        return call(), " ".join(str(warning.message) for warning in caught)


def _apart(problem: Smoothing, found, best) -> float:
    """In the fit and in X, each beside 1% and the roundoff of the offset."""
    floor = 10 * np.finfo(found.dtype).eps * problem.offset * np.ones(len(best))
    change, L = found.astype(float).ravel() - problem.offset - best, problem.L
    return max(
        norm(a @ change) / (0.01 * norm(a @ best) + norm(a @ floor))
        for a in (L, sp.identity(len(best)))
    )


def tuning(rng) -> Finding:
    problem, name = _problem(rng), pick(rng, "reml", "reml", "gcv")
    fit, message = _caught(
        lambda: ttgpu.tune(problem.terms, problem.F, name, seed=0, **problem.options)
    )
    value, count = _criterion(problem, name), len(fit.lambdas)
    step = (0.5 if count == 1 else 2) * (2 if problem.L.shape[1] > 150 else 1)
    grid = itertools.product(
        10.0 ** np.arange(-14, 18.1, step) if count == 1 else 10.0 ** np.arange(-8, 10.1, step),
        repeat=count,
    )
    least, own = min(map(value, grid)), value(fit.lambdas)
    x, misfit, _, edf, _ = problem.fit(fit.lambdas)
    errors = {
        "X": _apart(problem, fit.result.x.full(), x),
        "edf": abs(fit.edf - edf) / (0.01 * max(edf, 1)),
    }
    if (freedom := len(problem.y) - edf) > 0.1:
        errors["criterion"] = own - least
        errors["noise variance"] = abs(fit.noise_variance * freedom / misfit - 1) / 0.01
    # A weight that runs away is an answer, and no excuse.
    doubts = " ".join(said for said in message.split(". ") if said and " runs to " not in said)
    return Finding(f"{name}, {problem.label}", errors, doubts)


def factorising(rng) -> Finding:
    problem = _problem(rng)
    roots = 2.0 ** rng.integers(
        -10, 16 if len(problem.penalties) == 1 else 8, len(problem.penalties)
    )
    options = {"weights": problem.options["weights"], "damp": roots[0]}
    if given := problem.options["penalties"]:
        scaled = [ttgpu.KroneckerSum(own) * float(root) for own, root in zip(given, roots)]
        options |= {"penalties": scaled, "damp": 0}
    f, message = _caught(lambda: ttgpu.factorize(problem.terms, **options))
    x, _, _, edf, log_determinant = problem.fit(roots**2)
    errors = {
        "X": _apart(problem, f.solve(problem.F), x),
        "edf": abs(f.edf() - edf) / (0.01 * max(edf, 1)),
        "logdet": abs(f.logdet() - log_determinant) / (0.01 + 1e-6 * abs(log_determinant)),
    }
    return Finding(f"{problem.label}, roots {roots}", errors, message)


def bounds(rng) -> Finding:
    """Non-negative mixtures, whose sum a heavy row may hold at one."""
    dtype, is_large = pick(rng, np.float64, np.float64, np.float32), rng.random() < 0.1
    m = int(rng.integers(65, 150) if is_large else rng.integers(2, 30))
    n, count = pick(rng, m + 2, 3 * m, 3 * m, m // 2 + 1), pick(rng, 1, 5, 20 if is_large else 100)
    E = pick(rng, 0, 1, 10) + rng.random((n, m))
    Y = E @ rng.dirichlet(np.full(m, pick(rng, 0.1, 3)), count).T
    Y = Y + pick(rng, 1e-4, 0.02) * rng.standard_normal(Y.shape)
    if (
        heavy := pick(rng, 0, 0, 1e2, 1e4)
        if dtype is np.float32
        else pick(rng, 0, 0, 1e3, 1e6, 1e8)
    ):
        E, Y = np.vstack([np.full(m, heavy), E]), np.vstack([np.full(count, heavy), Y])
    units = 2.0 ** rng.integers(-(span := pick(rng, 0, 0, 10)), span + 1, m)
    E, Y = (
        (E * units).astype(dtype),
        (Y * 10 ** (pick(rng, 0, 0, 3) * rng.uniform(-1, 1, count))).astype(dtype),
    )
    W = 0.2 + rng.random(Y.shape) if rng.random() < 0.2 else np.ones(Y.shape)
    result, message = _caught(lambda: ttgpu.solve([[E, None]], Y, weights=W, bounds=(0, None)))
    worst, found = 0.0, result.x.full().astype(float).T * units
    for x, y, roots in zip(found, Y.T.astype(float), np.sqrt(W).T):
        A = roots[:, None] * E / units
        best = scipy.optimize.nnls(A, roots * y, maxiter=100 * m)[0]
        if n > m:
            worst = max(worst, norm(x - best) / norm(best) if best.any() else norm(x))
        else:  # Only the fit is unique.
            worst = max(worst, norm(A[-n:] @ (x - best)) / norm(A[-n:] @ best))
    label = f"{E.shape} x {count}, {np.dtype(dtype)}, heavy row {heavy:g}, units 2^{span}"
    return Finding(label + ", weighted" * bool(np.ptp(W)), {"X": worst / 0.01}, message)


FAMILIES = {"tune": tuning, "factorize": factorising, "bounds": bounds}
