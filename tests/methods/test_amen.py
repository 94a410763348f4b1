import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg

import ttgpu
from bench import real
from bench.chains import epidemic
from bench.gauntlet import race, trains
from bench.problems import correlated_terms, planted, random_train, relative_error
from tests.oracles import dense, error, least_squares, normal, random_cores, residual_norms
from ttgpu import KroneckerSum, gallery
from ttgpu._backend.place import HOST
from ttgpu._methods.amen import sweep
from ttgpu._operators.linear import operator_in
from ttgpu._problem import residual
from ttgpu._transforms.rewrites import normalised


@pytest.mark.parametrize(
    "case", [(8, 4, 1000, 16, 5), (8, 4, 64, 16, 5), (20, 3, 1000, 16, 8), (5, 2, 20, 12, 20)]
)
def test_a_planted_solution_is_found_with_its_ranks(case):
    terms, F, x = planted(*case, seed=1)
    result = ttgpu.solve(terms, F, seed=0)
    assert result.converged
    assert relative_error(result.x, x) < 1e-5
    assert max(result.x.ranks) <= case[-1] + 2


def test_many_modes_on_every_backend(backend, dtype, rng):
    terms, _, x = planted(7, 3, 24, 6, 3)
    phase = 0.6 + 0.8j if dtype.kind == "c" else 1
    op = KroneckerSum(
        backend.terms([[(a * phase**i).astype(dtype) for a in t] for i, t in enumerate(terms)])
    )
    truth = backend.train([core.astype(dtype) for core in x.cores])
    result = ttgpu.solve(op, op @ truth, method="amen", seed=0)
    assert result.converged
    assert result.x.dtype == truth.dtype
    assert relative_error(result.x, truth) < (
        1e-6 if dtype in (np.float64, np.complex128) else 1e-2
    )


@pytest.mark.filterwarnings("ignore::ttgpu.ConvergenceWarning")
def test_with_noise_the_residual_is_as_low_as_the_planted_solutions(rng):
    terms, F, _ = planted(6, 3, 40, 4, 3)
    noise = random_train([40] * 6, 3, rng) * (1e-3 * F.norm())
    assert ttgpu.solve(terms, F + noise, seed=0).residual_norm <= noise.norm()


def test_without_a_low_rank_solution_it_stops_and_says_why(rng):
    terms, F = correlated_terms(10, 2, 8, 6, rng), random_train([8] * 10, 8, rng)
    terms[1] = [normal(rng, (8, 6)) / 8**0.5 for _ in range(10)]
    with pytest.warns(ttgpu.ConvergenceWarning, match="no low-rank solution"):
        result = ttgpu.solve(terms, F, seed=0)
    assert result.status is ttgpu.Status.RANK_LIMIT
    assert max(result.x.ranks) <= 128
    assert result.residual_norm == pytest.approx((F - KroneckerSum(terms) @ result.x).norm())
    assert result.relative_residual < 1


def test_a_rank_cap_is_kept_and_reported():
    terms, F, _ = planted(6, 3, 30, 8, 6)
    ranks = []
    with pytest.warns(ttgpu.ConvergenceWarning, match="max_rank=3"):
        result = ttgpu.solve(
            terms, F, max_rank=3, rtol=1e-8, seed=0, callback=lambda p: ranks.append(max(p.x.ranks))
        )
    assert max(*ranks, *result.x.ranks) == 3


@pytest.mark.parametrize(
    ("problem", "norm", "centre"),
    [
        (gallery.convection_diffusion, 8.428926, 0.0507169),
        (gallery.variable_diffusion, 14.69562, 0.0842875),
    ],
)
@pytest.mark.parametrize(("method", "name"), [("auto", "direct"), ("amen", "amen-square")])
def test_the_papers_equations_match_their_reference_values(problem, norm, centre, method, name):
    result = ttgpu.solve(*problem(50), method=method, seed=0)
    assert result.method == name
    assert max(result.x.ranks) <= 20
    assert result.x.norm() == pytest.approx(norm, rel=5e-7)
    assert result.x[24, 24, 24] == pytest.approx(centre, abs=1e-7)


def test_a_square_system_matches_a_sparse_direct_solve(backend, dtype):
    terms, F = gallery.variable_diffusion(6, 4)
    phase = 1j if dtype.kind == "c" else 1
    moved = backend.terms(
        [[a.toarray().astype(dtype) for a in (t[0] * phase, *t[1:])] for t in terms]
    )
    result = ttgpu.solve(
        moved, backend.train([core.astype(dtype) for core in F.cores]), method="amen", seed=0
    )
    expected = scipy.sparse.linalg.spsolve(race.matrix(terms), np.ones(6**4)) / phase
    assert result.method == "amen-square"
    assert error(backend.full(result.x).ravel(), expected) < 10 * np.finfo(dtype).eps ** 0.5


def test_a_kronecker_sum_has_operator_rank_two_however_many_modes():
    terms, F = gallery.convection_diffusion(8, 20)
    assert normalised(operator_in(KroneckerSum(terms), HOST))[0].rank == 2
    result = ttgpu.solve(terms, F, seed=0)
    residual = ttgpu.round_sum(
        [-F, *(KroneckerSum([term]) @ result.x for term in terms)], 1e-3, method="qr"
    )
    assert residual.norm() < 1e-8 * F.norm()


def test_a_damped_kronecker_sum(rng):
    terms, F = gallery.convection_diffusion(4, 5)
    result = ttgpu.solve(terms, F, method="amen", damp=30, seed=0)
    assert error(result.x.full(), least_squares(terms, F.full(), 30)) < 1e-6


def test_a_singular_inconsistent_square_system_falls_back_to_least_squares(rng):
    factors = [normal(rng, (5, 4)) @ normal(rng, (4, 5)) for _ in range(3)]
    terms = [factors, [a @ normal(rng, (5, 5)) / 10 for a in factors]]
    F = normal(rng, (5, 5, 5))
    with pytest.warns(ttgpu.ConvergenceWarning, match="singular"):
        result = ttgpu.solve(terms, F, method="amen", seed=0)
    assert result.converged
    assert result.method == "amen"
    assert result.residual_norm == pytest.approx(
        residual_norms(terms, F, least_squares(terms, F))[0]
    )


def test_a_neumann_problem_whose_load_does_not_balance():
    n, d = 12, 4
    laplacian = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    laplacian[0, 0] = laplacian[-1, -1] = 1
    terms = [[laplacian if i == j else np.eye(n) for j in range(d)] for i in range(d)]
    F = ttgpu.TensorTrain.rank_one([np.linspace(0, 1, n)] * d)
    with pytest.warns(ttgpu.ConvergenceWarning, match="singular.*damp"):
        result = ttgpu.solve(terms, F, method="amen", seed=0)
    assert result.converged
    # Only the mean of F is outside the range.
    assert result.residual_norm == pytest.approx(F.full().mean() * n ** (d / 2))


def test_terms_that_are_mostly_identities(device):
    terms, F = real.cascade(d=7)
    result = ttgpu.solve(terms, F, method="amen", rtol=1e-7, device=device, seed=0)
    assert result.method == "amen-square"
    assert relative_error(real.cascade_as_train(7) @ result.x.to("cpu"), F) < 1e-7


def test_a_large_system_that_the_rank_has_stopped_is_not_squared():
    with pytest.warns(ttgpu.ConvergenceWarning, match="max_rank"):
        result = ttgpu.solve(*ttgpu.gallery.convection_diffusion(12, d=9), max_rank=5, seed=0)
    assert (result.method, result.relative_residual < 1e-4) == ("amen-square", True)


@pytest.mark.parametrize(
    ("leaps", "method"), [({3}, "amen-square"), ({3, 4}, "amen-square -> amen")]
)
def test_one_leap_of_the_residual_is_no_divergence(monkeypatch, leaps, method):
    numbers, original = iter(range(1, 1000)), sweep.Sweeper.sweep

    def leaping(*arguments):
        found = original(*arguments)
        return replace(found, residual=1e8) if next(numbers) in leaps else found

    monkeypatch.setattr(sweep.Sweeper, "sweep", leaping)
    result = ttgpu.solve(*gallery.convection_diffusion(12, 4), method="amen", seed=0)
    assert (result.converged, result.method) == (True, method)


@pytest.mark.parametrize("levels", [16, 18, 20, 22])
@pytest.mark.parametrize("method", ["auto", "amen"])
def test_it_stops_at_the_floor_that_roundoff_sets(levels, method):
    """The solution is a parabola, which has rank 3."""
    with pytest.warns(ttgpu.ConvergenceWarning, match="Roundoff holds.*attainable"):
        result = ttgpu.solve(*ttgpu.gallery.quantized_poisson(levels, 1), method=method, seed=0)
    grid, floor = np.arange(1, 2**levels + 1) / (2**levels + 1), 4**levels * np.finfo(float).eps
    assert result.relative_residual < 20 * floor
    assert max(result.x.ranks) <= 5 or levels > 20  # There the floor is 0.4%, and noise has rank.
    assert error(result.x.full().ravel(), grid * (1 - grid) / 2) < 20 * floor


@pytest.mark.parametrize("seed", [19, 84, 122])
def test_an_epidemic_is_not_given_up(seed):
    """Its local systems are so far from normal that new bases spoil their diagonals, and the
    residual leaps about until the rank is near 40."""
    terms, F = epidemic(27)
    F = ttgpu.TensorTrain(F)
    result = ttgpu.solve(terms, F, method="amen", rtol=1e-3, seed=seed, maxiter=25)
    assert result.converged and {step.method for step in result.history} == {"amen-square"}
    assert result.x.sum() == pytest.approx(10, rel=0.3)  # The discount is 0.1.


def test_a_warm_start_needs_few_sweeps_and_one_true_residual(monkeypatch):
    terms, F = epidemic(30)
    F = ttgpu.TensorTrain(F)
    step = KroneckerSum([[None] * 30]) + 0.002 * KroneckerSum(terms)
    x = ttgpu.solve(step, ttgpu.solve(terms, F, rtol=0.1, seed=0).x, rtol=1e-4, seed=0).x
    cold, norms = ttgpu.solve(step, x, rtol=1e-4, seed=0), []
    distance = residual.distance_from_orthogonal
    monkeypatch.setattr(
        residual, "distance_from_orthogonal", lambda *a: norms.append(1) or distance(*a)
    )
    warm = ttgpu.solve(step, x, rtol=1e-4, x0=x, seed=0)
    assert relative_error(step @ warm.x, x) < 1e-4
    assert (warm.iterations, len(norms)) == (1, 1) and cold.iterations > 2


@pytest.mark.parametrize("rows", [2, 3])
@pytest.mark.parametrize("kind", [float, complex])
def test_many_modes_of_size_two(backend, rng, kind, rows):
    eye = np.eye(rows, 2)
    terms = [[eye + 0.1 * normal(rng, eye.shape, kind) for _ in range(8)] for _ in range(2)]
    F = random_cores(rng, [rows] * 8, 2, kind)
    result = ttgpu.solve(backend.terms(terms), backend.train(F), method="amen", seed=0)
    assert result.x.shape == (2,) * 8
    assert error(backend.full(result.x), least_squares(terms, dense(F))) < 1e-6


def query(d):
    rng = np.random.default_rng(0)
    terms = [[rng.random((300, 4)) ** 20 for _ in range(d)] for _ in range(3)]
    return terms, ttgpu.TensorTrain.rank_one([rng.random(300) ** 100] * d)


@pytest.mark.filterwarnings("ignore::ttgpu.ConvergenceWarning")
def test_a_query_is_fitted_although_nearly_all_of_it_is_out_of_reach(device):
    terms, F = query(12)
    result = ttgpu.solve(terms, F, device=device, seed=0)
    reference = ttgpu.TensorTrain(trains.alternating(terms, list(F.cores), 24))
    assert result.relative_residual > 0.999
    assert relative_error(result.x.to("cpu"), reference) < 0.01 and result.error_estimate < 0.01


def test_it_stops_once_rank_buys_nothing_and_names_the_rank(rng):
    terms, F, _ = planted(12, 3, 10, 5, 3)
    F = F + random_train(F.shape, 2, rng) * (0.3 * F.norm())
    with warnings.catch_warnings(action="ignore"):
        result = ttgpu.solve(terms, F, seed=0)
    rank = max(result.x.ranks)
    assert result.method == "amen" and rank < 100 and f"max_rank={rank}" in result.message
    asked = ttgpu.solve(terms, F, max_rank=rank, seed=0)
    assert asked.converged and asked.residual_norm == pytest.approx(result.residual_norm, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"max_rank": 2}, {"max_rank": 5}])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_an_offset_hides_no_pattern(device, options, is_weighted):
    """The pattern is an eigenvector of the penalties. Weights that are even scale it alike."""
    d, D, outer = 9, np.diff(np.eye(8), axis=0), ttgpu.TensorTrain.rank_one
    pattern = outer([2**0.5 * np.cos(np.pi * (np.arange(8) + 0.5) / 8)] * d)
    level, weight = outer([np.ones(8)] * d), 4.0 if is_weighted else 1.0
    result = ttgpu.solve(
        [[None] * d],
        level * 1.7e9 + pattern,
        weights=level * weight if is_weighted else None,
        penalties=[[[D if k == j else None for k in range(d)]] for j in range(d)],
        device=device,
        seed=0,
        **options,
    )
    best = pattern / (1 + d * (2 - 2 * np.cos(np.pi / 8)) / weight)
    assert relative_error(result.x.to("cpu") - level * 1.7e9, best) < 1e-3


@pytest.mark.parametrize("max_rank", [6, None])
@pytest.mark.filterwarnings("ignore::ttgpu.ConvergenceWarning")
def test_the_estimate_of_a_quantized_deblurring_is_not_too_low(max_rank):
    _, kernel, y, H, D = trains.blurred_signal(18)
    F, gain = ttgpu.TensorTrain.from_dense(y, 0, 12), np.fft.rfft(kernel)
    roughness = 0.04 * y.size * np.sin(np.pi * np.arange(len(gain)) / y.size) ** 2
    best = np.fft.irfft(gain.conj() * np.fft.rfft(F.full().ravel()) / (abs(gain) ** 2 + roughness))
    options = {"rtol": 1e-3, "method": "amen"} if max_rank is None else {"max_rank": max_rank}
    result = ttgpu.solve(H, F, penalties=[D], seed=0, **options)
    assert error(result.x.full().ravel(), best) < 3 * result.error_estimate


@pytest.mark.parametrize("form", ["neighbours", "apart", "tall", "train"])
def test_terms_that_cancel_in_a_few_of_many_modes_are_noticed(rng, form):
    A, B, *rest = normal(rng, (16, 4, 4)) + 3 * np.eye(4)
    terms = [[A, B, *rest], [-B, A, *rest]]
    if form == "apart":
        terms = [[a, *others, b] for a, b, *others in terms]
    if form == "tall":
        terms = [[np.vstack([a, a[:1]]) for a in term] for term in terms]
    L = KroneckerSum(terms)
    if form == "train":
        L = sum(ttgpu.TensorTrainMatrix(a[None, :, :, None] for a in t) for t in terms).round(1e-14)
    with pytest.warns(ttgpu.ConvergenceWarning, match="not unique"):
        result = ttgpu.solve(L, L @ ttgpu.TensorTrain.rank_one(1 + rng.random((16, 4))), seed=0)
    assert result.error_estimate > 1
