"""Penalties with targets and weights, against the assembled problem."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import ttgpu
from tests.backends import needs
from tests.oracles import error, matrix, normal, random_terms
from ttgpu import LSQR, Penalty, Samples, TensorTrain


def assembled(*parts):
    """The minimiser, and the norm of each part there. A part is its terms, target and weights."""
    rows = [(np.sqrt(w).reshape(-1, 1) * matrix(t), (np.sqrt(w) * f).ravel()) for t, f, w in parts]
    x = np.linalg.lstsq(*map(np.concatenate, zip(*rows)))[0]
    return x, [np.linalg.norm(f - a @ x) for a, f in rows]


def data_set(rng, rows, dtype=float, rank=None):
    weights = rng.random(rows) if rank is None else np.outer(*map(rng.random, rows))
    return random_terms(rng, rows, (4, 3), 2, dtype), normal(rng, rows, dtype), weights


@pytest.mark.parametrize("rank", [1, None])
@pytest.mark.parametrize("dtype", [float, complex])
def test_three_data_sets(backend, rng, rank, dtype):
    parts = [data_set(rng, rows, dtype, rank) for rows in ((3, 9), (20, 2), (5, 5))]
    (terms, F, W), *others = (
        (backend.terms(t), backend.put(f), backend.put(w)) for t, f, w in parts
    )
    result = ttgpu.solve(terms, F, weights=W, penalties=[Penalty(*other) for other in others])
    x, norms = assembled(*parts)
    assert error(backend.full(result.x).ravel(), x) < 1e-10
    assert [result.misfit_norm, *result.penalty_norms] == pytest.approx(norms)
    assert result.residual_norm == pytest.approx(np.linalg.norm(norms))


@pytest.mark.parametrize("method", ["amen", "lsqr", LSQR("tt"), LSQR("tucker"), "direct"], ids=str)
@pytest.mark.parametrize("forms", ["dd", "tt", "dt", "td"])
def test_every_method_takes_targets_in_either_form(rng, method, forms):
    parts = [data_set(rng, rows, rank=1) for rows in ((9, 7), (20, 2))]
    F, T = (
        f if form == "d" else TensorTrain.from_dense(f) for (_, f, _), form in zip(parts, forms)
    )
    penalties = [Penalty(parts[1][0], T, parts[1][2])]
    result = ttgpu.solve(
        parts[0][0],
        F,
        weights=parts[0][2],
        penalties=penalties,
        method=method,
        damp=0.5,
        rtol=1e-10,
    )
    x, norms = assembled(
        *parts, ([[np.eye(4), np.eye(3)]], np.zeros((4, 3)), np.full((4, 3), 0.25))
    )
    assert error(result.x.full().ravel(), x) < 1e-7
    assert [result.misfit_norm, *result.penalty_norms] == pytest.approx(norms[:2])


@pytest.mark.parametrize("scale", [0, 1e-150, 1, 1e150])
def test_a_prior_mean_of_any_size_beside_f(rng, scale):
    F, mean = normal(rng, (2, 5, 6))
    result = ttgpu.solve([[None, None]], scale * F, penalties=[Penalty([[None, None]], mean)])
    assert error(result.x.full() / max(scale, 1), (scale * F + mean) / 2 / max(scale, 1)) < 1e-13


def test_a_prior_mean_in_twelve_modes(rng):
    F, mean = (TensorTrain.rank_one(rng.random((12, 6))) for _ in range(2))
    result = ttgpu.solve([[None] * 12], F, penalties=[Penalty([[None] * 12], mean)], seed=0)
    assert (result.x - (F + mean) / 2).norm() < 1e-8 * F.norm()
    assert result.penalty_norms[0] == pytest.approx((F - mean).norm() / 2)


def test_large_sparse_modes_with_targets_of_low_rank(rng):
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(899, 900), format="csr")
    F, T = (TensorTrain.rank_one([rng.random(n), rng.random(900)]) for n in (900, 899))
    result = ttgpu.solve([[None, None]], F, penalties=[Penalty([[D, None]], T)], seed=0)
    X = np.linalg.solve(np.eye(900) + (D.T @ D).toarray(), F.full() + D.T @ T.full())
    assert error(result.x.full(), X) < 1e-7
    assert result.penalty_norms[0] == pytest.approx(np.linalg.norm(D @ X - T.full()), rel=1e-6)


def test_a_masked_target_and_many_right_hand_sides(rng):
    (terms, F, _), (P, T, W) = data_set(rng, (5, 5)), data_set(rng, (6, 4))
    penalty = Penalty(P, np.ma.masked_invalid(np.where(W > 0.3, T, np.nan)))
    for result, rhs in zip(ttgpu.solve_many(terms, [F, -F], penalties=[penalty]), (F, -F)):
        x, _ = assembled((terms, rhs, np.ones((5, 5))), (P, T, 1.0 * (W > 0.3)))
        assert error(result.x.full().ravel(), x) < 1e-10


@pytest.mark.parametrize("max_rank", [None, 2])
def test_samples_with_a_target(rng, max_rank):
    X = np.einsum("i,j,k->ijk", *(1 + rng.random((3, 6))))
    seen, W = rng.random(X.shape) < 0.6, 1 + rng.random(X.shape)
    samples, prior = (
        Samples(X[seen], np.argwhere(seen), X.shape),
        Penalty([[None] * 3], 2 * X, 1e8 * W),
    )
    result = ttgpu.solve(
        [[None] * 3], samples, penalties=[prior], max_rank=max_rank, seed=0, rtol=0
    )
    assert (result.method == "als") == bool(max_rank)
    x = result.x.full()
    assert error(x, 2 * X) < 1e-4
    assert result.misfit_norm == pytest.approx(np.linalg.norm((x - X)[seen]))
    assert result.penalty_norms[0] == pytest.approx(
        np.linalg.norm(1e4 * W**0.5 * (x - 2 * X)), rel=1e-3
    )


def test_gradients_reach_the_target_and_its_weights(rng):
    torch = needs("torch")
    A, P, F, T, W = (
        torch.tensor(rng.random(shape) + 0.1, requires_grad=True)
        for shape in ((4, 3), (2, 3), (4, 2), (2, 2), (2, 2))
    )

    def solved(P, T, W):
        return ttgpu.solve([[A, None]], F, penalties=[Penalty([[P, None]], T, W)]).x.full()

    assert torch.autograd.gradcheck(solved, (P, T, W))


def test_it_holds_copies_and_pickles(rng):
    P, T, W = data_set(rng, (5, 5))
    expected, penalty = (
        assembled((P, T, W), ([[np.eye(4), np.eye(3)]], np.ones((4, 3)), np.ones((4, 3))))[0],
        Penalty(P, T, W),
    )
    P[0][0][:] = T[:] = W[:] = 0
    result = ttgpu.solve(
        [[None, None]], np.ones((4, 3)), penalties=[pickle.loads(pickle.dumps(penalty))]
    )
    assert error(result.x.full().ravel(), expected) < 1e-12
    assert pickle.loads(pickle.dumps(result)).penalty_norms == result.penalty_norms


def test_a_penalty_with_zero_weights_is_switched_off():
    result = ttgpu.solve(
        [[None, None]],
        np.ones((2, 3)),
        penalties=[Penalty([[None, None]], np.zeros((2, 3)), np.zeros((2, 3)))],
    )
    assert np.allclose(result.x, 1) and result.penalty_norms == (0,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": np.ones((3, 2))}, r"penalties\[0\].target has shape \(3, 2\)"),
        ({"target": np.full((2, 3), np.nan)}, r"penalties\[0\].target holds NaN"),
        ({"weights": -np.ones((2, 3))}, r"penalties\[0\].weights has negative"),
        ({"weights": np.ones((5, 3))}, r"penalties\[0\].weights has shape"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ttgpu.solve([[None, None]], np.ones((2, 3)), penalties=[Penalty([[None, None]], **options)])


@pytest.mark.parametrize("unknown", [np.nan, np.inf, np.ma.masked])
def test_weights_and_targets_may_be_unknown_where_f_is_masked(rng, unknown):
    V, (F, W, T) = normal(rng, (9, 3)), rng.random((3, 9, 9))
    gaps = rng.random((9, 9)) < 0.3

    def spoilt(array, where=gaps):
        is_masked = unknown is np.ma.masked
        return np.ma.array(array, mask=where) if is_masked else np.where(where, unknown, array)

    def fit(F, W, T, of_target):
        second = ttgpu.Penalty([[V, V[::-1]]], T, of_target)
        return ttgpu.solve([[V, V]], F, weights=W, penalties=[second]).x.full()

    masked, seen = np.ma.array(F, mask=gaps), W * ~gaps
    assert error(fit(masked, spoilt(W), spoilt(T), spoilt(W)), fit(F, seen, T, seen)) < 1e-10
    assert error(fit(masked, spoilt(W), spoilt(T), None), fit(F, seen, T, ~gaps)) < 1e-10
    with pytest.raises(ValueError, match="where the data are not masked"):
        fit(masked, spoilt(W, gaps.T), T, None)


def test_weights_of_one_mode_may_be_unknown_where_a_slice_is_masked(rng):
    V, F, w = normal(rng, (9, 3)), normal(rng, (9, 9)), rng.random((9, 1))
    F[2] = w[2] = np.nan
    x = ttgpu.solve([[V, V]], np.ma.masked_invalid(F), weights=w).x.full()
    assert error(x, ttgpu.solve([[V, V]], F, weights=np.nan_to_num(w)).x.full()) < 1e-12
