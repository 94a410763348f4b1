"""Times a problem with and without each method and each accelerator.

Run it as `python -m bench.ablation`, with words to pick some of them.
"""

import contextlib
import functools
import math
import sys
import time
import warnings
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import ttgpu
from ttgpu import gallery
from ttgpu._driver import methods
from ttgpu._methods.amen.local import Jacobi
from ttgpu._operators.products import by_modes

from .gauntlet import fits, gramians, grids, literature, regressions, shifted
from .gauntlet.race import band, eye, noise, splines_at
from .precision import in_double
from .problems import (
    eight_modes,
    near_identity,
    noisy_rank_one,
    own_conditioning,
    poisson,
    random_train,
    sum_with_tail,
    tall_factors,
)
from .tables import markdown
from .timing import best_of, posed, raced

PATIENCE, LEAST_PATIENCE = 5, 1.0  # times the default's time, and seconds


def gaussian(count, rows, columns, *, twice=False, nearly=0.0, decay=1.0):
    """Dense terms and a dense F. All terms may repeat a combination of entries, or nearly so."""
    rng = np.random.default_rng(0)
    terms = [[rng.standard_normal((rows, columns)) for _ in range(2)] for _ in range(count)]
    if decay != 1:  # The factors of each mode share their ill-conditioning.
        mixing = np.geomspace(1, decay, columns)[:, None] * np.linalg.qr(noise(columns, columns))[0]
        terms = [[factor @ mixing for factor in term] for term in terms]
    if twice:
        first = terms[0][0] + nearly * rng.standard_normal((rows, columns))
        terms += [[-first, terms[0][1]]]
        for term in terms[1:-1]:
            term[0][:, 0] = term[1][:, 0] = 0
    return terms, rng.standard_normal((rows, rows))


def dampings(count, rows, columns, values):
    def problem():
        terms, F = gaussian(count, rows, columns)

        def path(**more):
            L = ttgpu.KroneckerSum(terms)
            return [ttgpu.solve(L, F, damp=damp, **more) for damp in np.geomspace(1, 100, values)]

        return path

    return problem


def tall_sparse(n):
    first = scipy.sparse.vstack([band(n, -1, 2, -1), eye(n)], "csr")
    second = scipy.sparse.vstack([eye(n), band(n, 0, 0.3, 0.1)], "csr")
    return [[first, second], [second, first]], random_train(
        [2 * n] * 2, 1, np.random.default_rng(0)
    )


def matrix_free(n, d):
    """Periodic convolutions, which have no band for ttgpu to find."""
    rng, waves = np.random.default_rng(0), np.cos(2 * np.pi * np.fft.rfftfreq(n))

    def convolution(spectrum):
        def apply(x):
            return np.fft.irfft(np.fft.rfft(x.T) * spectrum, n).T

        return LinearOperator((n, n), apply, apply, apply, float, apply)

    terms = [[convolution(1 / (1 + 0.05 * waves))] * d, [convolution(0.2 + 0.1 * waves)] * d]
    return terms, ttgpu.KroneckerSum(terms) @ random_train([n] * d, 1, rng)


def rounding(tail, size=50):
    def problem():
        trains = sum_with_tail(6, size, tail, "flat")

        def rounded(callback):
            ttgpu.round_sum(trains, 1e-4)
            return []

        return rounded

    return problem


def neumann(n):
    """A singular Lyapunov equation."""
    difference = np.diff(np.eye(n), axis=0)
    A = difference.T @ difference
    return [[A, None], [None, A]], noise(n, n)


def denoising(n):
    return [[None, None]], noise(n, n)


def curvatures(n):
    second = 30 * np.diff(np.eye(n), 2, axis=0)
    return [[[second, None]], [[None, second]]]


def splines_at_points(d, count, size):
    points = np.random.default_rng(0).random((d, count))
    bases = [splines_at(own, size) for own in points]
    return [bases], ttgpu.Samples(np.sin(points.sum(axis=0)))


def blurred_rows(count, n):
    return [[None, scipy.sparse.csr_array(fits.blur(n, 8))]], noise(count, n)


def kronecker_sum(n, d):
    """With a little of one term that couples all the modes."""
    factors = np.eye(n) + noise(d, n, n) / n
    terms = [[a if j == k else None for j in range(d)] for k, a in enumerate(factors)]
    return [*terms, list(factors.mT / 2)], noise(*[n] * d)


METHODS = {
    "pseudo-inverse of each factor": raced(grids.one_term, 120, 40),
    "Cholesky of each mode": posed(gaussian, 1, 2000, 400),
    "Schur form of each mode": posed(neumann, 300),
    "SVD of each mode, damped": raced(grids.damping_path, 200, 30),
    "diagonalisation of L^H L": posed(denoising, 400, penalties=curvatures(400)),
    "sparse LU": raced(literature.colourisation, 250),
    "dense LU": raced(grids.three_terms, 30),
    "Cholesky of L^H L": raced(fits.baselines, 200, 1000),
    "Cholesky of L^H L, whitened": posed(functools.partial(gaussian, decay=1e-4), 6, 31, 30),
    "Cholesky of L L^H": posed(gaussian, 6, 29, 30),
    "QR within the band": raced(fits.stiff_smoother, 600),
    "eigenvectors of L^H L, damped": dampings(6, 26, 25, 100),
    "dense QR": posed(functools.partial(gaussian, twice=True, nearly=1e-6), 4, 26, 24),
    "dense SVD": posed(functools.partial(gaussian, twice=True), 4, 16, 16),
    "sparse LU for each column": raced(shifted.stokes_stages, 64),
    "CG or BiCGStab with the diagonal": raced(grids.graph_alignment, 1200),
    "CG or BiCGStab with a separable inverse": raced(literature.isogeometric, 16),
    "reduced basis": raced(shifted.membrane_sweep, 70, 300),
    "low-rank ADI": raced(gramians.spring_damper, 5000),
    "projection": posed(poisson, 2000, 3, rtol=1e-6),
    "AMEn": posed(gallery.convection_diffusion, 50, 8),
    "CG on the normal equations": raced(fits.matrix_regression, 3, 2000, 400),
    "LSQR on dense iterates": posed(functools.partial(gaussian, decay=1e-4), 3, 300, 100),
    "LSQR on dense iterates, for the least norm": posed(
        functools.partial(gaussian, twice=True), 4, 200, 80
    ),
    "CG on the short side": raced(fits.compressed_cube, 96, 30),
    "projection of the normal equations": posed(tall_sparse, 1000, rtol=1e-6),
    "AMEn on the normal equations": posed(eight_modes),
    "Gauss-Newton on the cores": posed(own_conditioning, 6, 100),
    "LSQR on trains": posed(matrix_free, 20_000, 3),
}


def off(target, value):
    return lambda: mock.patch(f"ttgpu.{target}", value)


@contextlib.contextmanager
def unrotated():
    with (
        off("_methods.amen.solver.bases_help", nothing)(),
        off("_methods.amen.solver._rotated", lambda local, *_: Jacobi(local))(),
    ):
        yield


def nothing(*_, **__):
    return None


ACCELERATORS = {
    "reduction by a Gram matrix": (
        off("_transforms.bases._GramBasis.if_safe", nothing),
        posed(tall_factors, 200_000),
    ),
    "products with LᴴL": (
        off("_operators.normal._is_by_blocks", nothing),
        raced(fits.query, 3, 6, 2000, 40),
    ),
    "one factorisation for all slices": (
        off("_inverses.slices.slices_of", nothing),
        raced(fits.dictionary, 20000),
    ),
    "assembled products with many slices": (
        off("_operators.products.ASSEMBLING", math.inf),
        raced(fits.dictionary, 20000),
    ),
    "band solves in strips": (
        off("_backend.sparse.band.BandCholesky._has_use_for_strips", nothing),
        posed(blurred_rows, 3000, 600, damp=0.1),
    ),
    "sparse Gram matrices in blocks": (
        off("_backend.sparse.gram._SPARSE_PRODUCT", 0),
        posed(splines_at_points, 3, 100_000, 12, damp=0.1),
    ),
    "samples held out through the inverse": (
        off("_driver.fit_exactly._left_out", nothing),
        raced(regressions.terrain, 100_000, 60),
    ),
    "mixed precision": (in_double, posed(near_identity, 4, 700, 2)),
    "thin passes behind a sketch": (
        off("_driver.original.Original.by_passes", nothing),
        posed(noisy_rank_one, 2, 4, 50_000, 200, sketch=ttgpu.SRHT(refine=0), rtol=0.1, max_rank=4),
    ),
    "rounding by sketches": (
        off("_tensors.rounding._by_sketches", nothing),
        rounding(1e-6),
    ),
    "rounding by inner products": (
        off("_tensors.rounding._by_grams", nothing),
        rounding(1e-4, 200),
    ),
    "recursive back substitution": (
        off("_inverses.triangular._LARGEST_LEAF", 10**6),
        raced(grids.sylvester, 1000),
    ),
    "products that skip identities": (
        off("_operators.products._by_factors", lambda modes, _, batch: by_modes(modes, batch)),
        posed(kronecker_sum, 8, 6),
    ),
    "compression of the operator": (
        off("_operators.operator.compressed", nothing),
        posed(gallery.convection_diffusion, 50, 16),
    ),
    "rotation of AMEn's local systems": (
        unrotated,
        posed(gallery.convection_diffusion, 50, 8),
    ),
    "threads": (
        off("_backend.threads._cores", lambda: 1),
        raced(shifted.membrane_sweep, 70, 63, method="direct"),
    ),
}


def seconds_of(solve, patience=math.inf):
    """Infinite if it fails, or is stopped for lack of patience."""

    def attempt():
        end = time.perf_counter() + patience
        return solve(callback=lambda _: time.perf_counter() > end)

    with contextlib.suppress(MemoryError):
        seconds, results = best_of(attempt, 5)
        if all(result.converged for result in results):
            return seconds
    return math.inf


def without(title):
    return mock.patch.object(
        methods, "METHODS", tuple(m for m in methods.METHODS if m.title != title)
    )


def main(words):
    assert set(METHODS) == {method.title for method in methods.METHODS}
    warnings.simplefilter("ignore")
    trials = {title: (functools.partial(without, title), each) for title, each in METHODS.items()}
    rows = []
    for name, (switched_off, problem) in (trials | ACCELERATORS).items():
        if not words or any(word in name for word in words):
            seconds = seconds_of(solve := problem())
            with switched_off():
                slower = seconds_of(solve, max(PATIENCE * seconds, LEAST_PATIENCE)) / seconds
            gain = f"{slower:.1f}x" if slower < math.inf else f"over {PATIENCE}x, or no answer"
            rows.append([name, f"{seconds:.2g} s", gain])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print(markdown(["Switched off", "Time with it", "Time without it"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
