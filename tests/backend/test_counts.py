"""What a solve asks of the device, counted by tests/hostcuda. No count depends on timing."""

import numpy as np
import pytest

import ttgpu
from bench.gauntlet import fits, trains
from bench.gauntlet.race import band
from bench.gpu_work import queries
from bench.problems import eight_modes, near_identity, tall_factors
from tests.backends import BACKENDS

pytestmark = pytest.mark.gpu


def counts_of(terms, F, **options):
    """Once the kernels are checked."""
    BACKENDS["cuda"]()
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    for _ in range(2):
        with hostcuda.counting() as counts:
            assert ttgpu.solve(terms, F, device="cuda", seed=0, **options).converged
    return counts


def counted(terms, F):
    """Launches and library calls, waits, and bytes uploaded."""
    counts = counts_of(terms, F)
    operations = counts.launches.total() + counts.calls.total()
    return operations, counts.syncs.total(), counts.bytes["host to device"]


def test_eight_modes():
    operations, waits, _ = counted(*eight_modes())
    assert 0 < operations <= 6400
    assert 0 < waits <= 200


def test_a_fit_of_given_rank_waits_once_a_sweep():
    terms, F, options = trains.planted(8, 4, 100, 16, 5).call
    counts = counts_of(terms, F, **options)
    assert 0 < counts.launches.total() + counts.calls.total() <= 3000
    assert 0 < counts.syncs.total() <= 30


def test_a_batch_shares_the_launches_of_its_sweeps():
    BACKENDS["cuda"]()
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    (terms, Fs), launches = queries(24), []
    for count in (2, 1, 24):
        with hostcuda.counting() as counts:
            ttgpu.solve_many(terms, Fs[:count], max_rank=6, device="cuda", seed=0)
        launches.append(counts.launches.total() + counts.calls.total())
    assert launches[2] < 3 * launches[1]


def test_large_sweeps_are_in_single_precision_and_as_accurate():
    BACKENDS["cuda"]()
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    terms, F, options = trains.planted(5, 4, 48, 40, 32).call
    with hostcuda.counting() as counts:
        result = ttgpu.solve(terms, F, device="cuda", seed=0, **options)
    assert result.converged and counts.precisions[32] > 1.5 * counts.precisions[64] > 0
    residual = ttgpu.KroneckerSum(terms) @ (x := result.x.to("cpu")) - F
    assert x.dtype == float and result.residual_norm == pytest.approx(residual.norm(), rel=1e-9)
    again = ttgpu.solve(terms, F, x0=x, seed=0, **options)
    assert again.residual_norm > (1 - 1e-4) * result.residual_norm


def test_a_kronecker_sum():
    assert 0 < counted(*ttgpu.gallery.convection_diffusion(50))[0] <= 1000


def test_a_stack_of_weighted_regressions_is_factorised_on_the_device(rng):
    BACKENDS["cuda"]()
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    A, (F, W) = rng.standard_normal((12, 5)), rng.random((2, 3000, 12))
    with hostcuda.counting() as counts:
        x = np.asarray(ttgpu.solve([[None, A]], F, weights=W, device="cuda").x)
    assert abs((W * (F - x @ A.T)) @ A).max() < 1e-12
    assert any("potrfBatched" in name for name in counts.calls)


@pytest.mark.parametrize(
    ("build", "sizes", "operations", "waits"),
    [
        (fits.query, (3, 4, 300, 16), 1100, 115),
        (fits.matrix_regression, (3, 400, 80), 1150, 105),
        (fits.many_terms, (12, 200, 50), 1500, 150),
        (fits.dictionary, (5000,), 300, 105),
        (fits.microscope, (24, 16), 1600, 130),
        (fits.compressed_cube, (48, 20), 15000, 800),
        (fits.smoothing, (3, 30, 8), 450, 120),
    ],
)
def test_a_dense_fit_stays_within_its_budget(build, sizes, operations, waits):
    terms, F, options = build(*sizes).call
    counts = counts_of(terms, F, **options)
    assert 0 < counts.launches.total() + counts.calls.total() <= operations
    assert 0 < counts.syncs.total() <= waits


def test_a_solve_that_is_bound_by_products_is_made_in_single_precision():
    precisions = counts_of(*near_identity(4, 560, 2)).precisions
    assert precisions[32] > 0.8 * precisions.total() and precisions[64]


def test_tall_factors_are_uploaded_once():
    terms, F = tall_factors(100_000)
    operations, _, uploaded = counted(terms, F)
    assert operations <= 950
    assert terms.nbytes < uploaded < 1.1 * terms.nbytes


@pytest.mark.parametrize(
    ("title", "wind", "operations", "waits"),
    [("the diagonal", 0, 45, 2), ("the diagonal", 9, 200, 2), ("separable", 9, 350, 2)],
)
def test_a_krylov_step_waits_only_for_its_residual(only, title, wind, operations, waits):
    only(title)
    BACKENDS["cuda"]()
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    terms, F = windy_square(wind)
    seen = []
    with hostcuda.counting() as counts:

        def note(_):
            seen.append((counts.launches.total() + counts.calls.total(), counts.syncs.total()))

        assert ttgpu.solve(terms, F, device="cuda", callback=note).converged
    steps = np.diff(seen, axis=0)
    assert len(steps) >= 3
    assert np.all(np.median(steps, axis=0) <= (operations, waits))


@pytest.mark.parametrize("title", ["sparse LU", "dense LU"])
def test_a_factorisation_of_the_assembled_matrix(only, title):
    only(title)
    operations, waits, _ = counted(*windy_square(9))
    assert 0 < operations <= 600
    assert 0 < waits <= 100


@pytest.mark.parametrize(("is_scattered", "operations"), [(False, 300), (True, 250)])
def test_a_sweep_over_samples_counts_the_same_for_ten_times_as_many(is_scattered, operations):
    BACKENDS["cuda"]()
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")

    def of_a_sweep(count):
        at, seen = np.random.default_rng(0).integers(10, size=(count, 5)), []
        values = 1.0 + at.sum(axis=1)
        terms = [[np.vander(column / 9, 8) if is_scattered else None for column in at.T]]
        F = ttgpu.Samples(values) if is_scattered else ttgpu.Samples(values, at, [10] * 5)
        with hostcuda.counting() as counts:

            def note(_):
                seen.append((counts.launches.total() + counts.calls.total(), counts.syncs.total()))

            result = ttgpu.solve(terms, F, max_rank=2, device="cuda", seed=0, callback=note)
        assert result.error_estimate < 1e-6
        return np.median(np.diff(seen, axis=0), axis=0)

    few, many = of_a_sweep(2000), of_a_sweep(20_000)
    assert np.all((many > 0) & (many <= 1.1 * few) & (many <= (operations, 1)))


def windy_square(wind):
    line, x = band(24, -1 - wind / 50, 2, -1), np.diag(np.linspace(0, 1, 24))
    return [[line, None], [None, line], [x, x]], np.random.default_rng(0).standard_normal((24, 24))
