"""Small ill-conditioned problems of every kind, against a dense oracle in extended precision.

`python -m bench.sweep` prints how often each method is right, warns, and knows its own error.
"""

import argparse
import functools
import math
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg

import ttgpu

from .gauntlet.race import apart
from .tables import markdown

SHAPES = ("square", "tall", "wide")
KINDS = ("graded", "rows", "columns", "non-normal", "indefinite", "singular", "nearly singular")
DTYPES = ("float64", "complex128", "float32", "complex64")


@dataclass(frozen=True)
class Case:
    label: str
    terms: list
    F: np.ndarray
    x: np.ndarray  # the minimiser of least norm
    oracle_error: float  # of LAPACK in the problem's own precision


@dataclass(frozen=True)
class Outcome:
    case: Case
    result: ttgpu.Result
    error: float
    has_warned: bool

    @property
    def is_silently_wrong(self) -> bool:
        return self.error > 0.01 and not self.has_warned

    @property
    def trails_the_oracle(self) -> bool:
        return self.case.oracle_error <= 1e-6 < self.error and self.case.F.real.itemsize == 8

    @property
    def knows_its_error(self) -> bool:
        """Within 100x. Errors below eps count as eps, and those above one as one. The estimate
        includes what roundoff may do, and whether it does is luck. So it is too high only if it is
        that far above LAPACK's error as well."""
        eps, errors = np.finfo(self.case.F.dtype).eps, (self.error, self.case.oracle_error)
        estimate, error, usual = np.clip([self.result.error_estimate, *errors], eps, 1)
        return error / 100 <= estimate <= 100 * max(error, usual)


def case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    shape, kind, dtype = SHAPES[seed % 3], KINDS[seed % 7], np.dtype(DTYPES[seed % 4])
    count, d = int(rng.integers(1, 5)), int(rng.integers(2, 4))
    digits = rng.uniform(0, 12 if dtype.char in "dD" else 6)
    columns = rng.integers(3, 13 if d == 2 else 7, d)
    rows = {
        "square": columns,
        "tall": columns + rng.integers(1, 30 if d == 2 else 8, d),
        "wide": columns - rng.integers(1, 3, d),
    }[shape]

    def normal(*size):
        return rng.standard_normal((*size, 2)) @ [1, 1j if dtype.kind == "c" else 0]

    modes = [_mode(kind, count, n, m, digits / d, normal, rng) for n, m in zip(rows, columns)]
    if "singular" in kind and count > 1 and seed % 2:
        _cancel_terms(modes, 0.0 if kind == "singular" else 10**-digits, normal)
    terms = [[a.astype(dtype) for a in term] for term in zip(*modes)]
    matrix = _assembled(terms, np.clongdouble if dtype.kind == "c" else np.longdouble)
    F = matrix @ normal(matrix.shape[1])
    F = F + rng.choice([0, 1e-3, 1]) * np.linalg.norm(F) / len(F) ** 0.5 * normal(len(F))
    F = F.astype(dtype)
    x = _minimiser(matrix, F, 100 * np.finfo(dtype).eps if kind == "singular" else 1e-15)
    label = f"{seed}: {shape} {kind} {dtype}, {count} terms, {columns}, 1e{digits:.0f}"
    oracle = np.linalg.lstsq(_assembled(terms, dtype), F)[0]
    return Case(label, terms, F.reshape(rows), x.reshape(columns), apart(oracle, x))


def outcome(case: Case, method="auto", put=np.asarray, **options) -> Outcome:
    terms = [list(map(put, term)) for term in case.terms]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ttgpu.ConvergenceWarning)
        result = ttgpu.solve(terms, put(case.F), method=method, seed=0, **options)
    has_warned = any(warning.category is ttgpu.ConvergenceWarning for warning in caught)
    return Outcome(case, result, apart(result.x.to("cpu").full(), case.x), has_warned)


def _mode(kind, count, n, m, digits, normal, rng):
    def spread(size):
        return np.logspace(0, -digits, size)

    def unitary(size):
        return np.linalg.qr(normal(size, size))[0]

    factors = [normal(n, m) / 4 + np.eye(n, m) * (2 if i == 0 else 0.5) for i in range(count)]
    if kind == "rows":
        return np.array(factors) * rng.permutation(spread(n))[:, None]
    if kind == "columns":
        return np.array(factors) * rng.permutation(spread(m))
    if kind == "non-normal":
        skew = 10 ** (digits / m)
        return [np.triu(a) + skew * np.eye(n, m, 1) * (i == 0) for i, a in enumerate(factors)]
    if kind == "indefinite":
        signs = rng.choice([-1, 1], (count, m))
        return [
            normal(n, m) @ (u * s * spread(m)) @ u.conj().T for s in signs for u in [unitary(m)]
        ]
    values = spread(m) if kind == "graded" else np.ones(m)
    if kind != "graded" and count == 1:
        values[-1] = 0.0 if kind == "singular" else 10**-digits
    return np.array(factors) @ (unitary(m) * values) @ unitary(m)


def _cancel_terms(modes, left_over, normal):
    """Change the factors so that the terms cancel on one tensor, which no single mode reveals."""
    for j, factors in enumerate(modes):
        v = normal(factors[0].shape[1])
        v, others = v / np.linalg.norm(v), len(factors) - 1
        image = factors[0] @ v * ((left_over - 1) / others if j == 0 else 1)
        for a in factors[1:]:
            a += np.outer(image - a @ v, v.conj())


def _assembled(terms, dtype):
    return sum(functools.reduce(np.kron, (a.astype(dtype) for a in term)) for term in terms)


def _minimiser(matrix, F, rcond):
    """Refinement of the augmented system, with its residuals in extended precision."""
    double = np.complex128 if np.iscomplexobj(matrix) else np.float64
    inverse = scipy.linalg.pinv(matrix.astype(double), rtol=rcond).astype(matrix.dtype)
    x, r = np.zeros(matrix.shape[1], matrix.dtype), np.zeros(len(F), matrix.dtype)
    for _ in range(6):
        f, g = F - r - matrix @ x, -(matrix.conj().T @ r)
        step = inverse @ (f - inverse.conj().T @ g)
        x, r = x + step, r + f - matrix @ step
    return x.astype(double)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=420)
    parser.add_argument("--methods", nargs="+", default=["auto", "amen", "lsqr"])
    arguments = parser.parse_args()
    cases = [case(seed) for seed in range(arguments.first, arguments.first + arguments.count)]
    rows = []
    for method in arguments.methods:
        outcomes = [outcome(each, method) for each in cases]
        for o in outcomes:
            if o.is_silently_wrong or (method == "auto" and o.trails_the_oracle):
                print(f"{method} {o.case.label}: {o.error:.1g} (LAPACK {o.case.oracle_error:.1g})")
        counts = (
            sum(o.result.converged for o in outcomes),
            sum(o.has_warned for o in outcomes),
            sum(o.is_silently_wrong for o in outcomes),
            sum(o.trails_the_oracle for o in outcomes),
        )
        share = math.fsum(o.knows_its_error for o in outcomes) / len(outcomes)
        rows.append([method, *map(str, counts), f"{share:.1%}"])
    header = [
        "Method",
        "Converged",
        "Warned",
        "Silently over 1% wrong",
        "Over 1e-6 where LAPACK is not",
        "Estimate within 100x",
    ]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
