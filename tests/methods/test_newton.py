"""Gauss-Newton steps on all cores."""

import numpy as np
import pytest

import ttgpu
from bench.problems import own_conditioning, relative_error
from tests.oracles import dense, error, least_squares, matrix, normal, random_cores, random_terms
from ttgpu import Status, TensorTrain


@pytest.mark.parametrize("kind", [float, complex])
def test_it_finds_a_planted_train_with_its_ranks(only, backend, rng, kind):
    only("Gauss-Newton")
    terms, cores = random_terms(rng, [5] * 4, [3] * 4, 2, kind), random_cores(rng, [3] * 4, 2, kind)
    F = TensorTrain.from_dense((matrix(terms) @ dense(cores).ravel()).reshape([5] * 4), 1e-13)
    result = ttgpu.solve(backend.terms(terms), backend.train(F.cores), seed=0)
    assert (result.converged, result.method) == (True, "gauss-newton")
    assert max(result.x.ranks) == 2 and error(backend.full(result.x), dense(cores)) < 1e-7


def test_it_reaches_a_damped_fit_that_leaves_a_residual(only, rng):
    only("Gauss-Newton")
    terms, F = random_terms(rng, [4] * 3, [2] * 3), TensorTrain.rank_one(normal(rng, (3, 4)))
    x = ttgpu.solve(terms, F, damp=3, rtol=1e-6, seed=0).x
    assert error(x.full(), least_squares(terms, F.full(), 3)) < 1e-5


def test_it_stops_where_more_rank_does_not_help(only, rng):
    only("Gauss-Newton")
    terms = [list(normal(rng, (6, 5, 4))) for _ in range(3)]
    with pytest.warns(ttgpu.ConvergenceWarning):
        result = ttgpu.solve(terms, TensorTrain.rank_one(normal(rng, (6, 5))), seed=0)
    assert result.status is Status.RANK_LIMIT and max(result.x.ranks) <= 3


def test_terms_with_ill_conditioning_of_their_own_gather_no_rank():
    terms, F, x = own_conditioning(6, 100)
    result = ttgpu.solve(terms, F, seed=0)
    assert result.converged and result.x.ranks == x.ranks
    assert relative_error(result.x, x) < 1e-6


def test_a_planted_train_that_the_precision_does_not_determine_is_warned_of():
    terms, F, x = own_conditioning(3, 1e12)
    assembled = np.linalg.lstsq(matrix(terms), F.full().ravel())[0]
    assert error(assembled, x.full().ravel()) > 0.1
    with pytest.warns(ttgpu.ConvergenceWarning, match="not unique"):
        assert ttgpu.solve(terms, F, seed=0).error_estimate > 0.1
