import numpy as np
import pytest

import ttgpu
from tests.backends import needs
from tests.oracles import normal, random_cores, random_terms
from ttgpu import LSQR, KroneckerSum, TensorTrain, TensorTrainMatrix


@pytest.fixture
def torch():
    return needs("torch")


@pytest.fixture
def learnt(torch):
    return lambda array: torch.tensor(array, requires_grad=True)


def passes_gradcheck(torch, function, inputs):
    return torch.autograd.gradcheck(
        function, inputs, eps=1e-5, atol=1e-6, rtol=1e-4, fast_mode=True
    )


@pytest.mark.parametrize("kind", ["float64", "complex128"])
@pytest.mark.parametrize("method", ["auto", "amen", LSQR("tt")], ids=["dense", "amen", "tt"])
@pytest.mark.parametrize("shape", ["square", "tall", "damped"])
def test_gradcheck(torch, learnt, rng, kind, method, shape):
    columns, is_train = (3, 2, 2), method != "auto"
    rows = (7, 3, 2) if shape == "tall" else columns
    factors = [a for term in random_terms(rng, rows, columns, dtype=kind) for a in term]
    rhs = random_cores(rng, rows, 1, kind) if is_train else [normal(rng, rows, kind)]
    options = {"method": method, "damp": 50.0 * (shape == "damped"), "rtol": 1e-12, "seed": 0}
    options["device"] = "cpu" if is_train else None  # NumPy is quicker at such sizes.

    def solution(*arrays):
        F = TensorTrain(arrays[6:]) if is_train else arrays[6]
        return 200 * ttgpu.solve([arrays[:3], arrays[3:6]], F, **options).x.full()

    assert passes_gradcheck(torch, solution, [*map(learnt, factors + rhs)])


@pytest.mark.parametrize("weights", ["rank one", "general", "mask"])
def test_weights_penalties_and_damp_are_learnt_too(torch, learnt, rng, device, weights):
    A, B, F, D = (normal(rng, shape) for shape in [(6, 3), (5, 2), (6, 5), (2, 3)])
    W = rng.random((6, 1) if weights == "rank one" else (6, 5)) + 0.5
    masked = np.ma.array(F, mask=rng.random(F.shape) < 0.3)

    def solution(A, F, W, D, damp):
        options = {"weights": W, "penalties": [[[D, None]]], "damp": damp, "device": device}
        return ttgpu.solve([[A, B]], masked if weights == "mask" else F, **options).x.full()

    assert passes_gradcheck(torch, solution, [*map(learnt, (A, F, W, D, np.array(0.7)))])


def test_inputs_that_depend_on_each_other_and_a_train_matrix(torch, learnt, rng):
    def lyapunov(A):
        return ttgpu.solve([[A, None], [None, A]], A @ A.T).x[0, 1]

    def by_train(first, second):
        operator = TensorTrainMatrix([first, second])
        x = ttgpu.solve(operator, np.ones((4, 3))).x
        return (operator @ x).norm() + x[:, 1].sum()

    assert passes_gradcheck(torch, lyapunov, [learnt(normal(rng, (3, 3)) + 4 * np.eye(3))])
    cores = normal(rng, (1, 4, 2, 2)), normal(rng, (2, 3, 2, 1))
    assert passes_gradcheck(torch, by_train, [*map(learnt, cores)])


@pytest.mark.parametrize("damp", [0.0, 2.0])
def test_a_solution_too_large_to_be_dense_has_the_true_gradient(torch, learnt, rng, damp):
    d, n = 5, 22
    target = TensorTrain(map(torch.tensor, random_cores(rng, [n] * d, 2)))
    target, base = target / target.norm(), 2 * np.eye(n) + np.eye(n, k=1)

    def loss(A, f):
        terms = [[(A if i == 4 else base) if i == j else None for j in range(d)] for i in range(d)]
        F = TensorTrain.rank_one([f, *[np.ones(n) / 2] * (d - 1)])
        x = ttgpu.solve(terms, F, damp=damp, rtol=1e-10, device="cpu", seed=0).x
        return (x - target).norm() + x[(0,) * d]

    inputs, steps = [base, np.ones(n)], [normal(rng, (n, n)), normal(rng, n)]
    gradients = torch.autograd.grad(loss(*(leaves := [*map(learnt, inputs)])), leaves)
    slope = sum(np.vdot(g.numpy(), step) for g, step in zip(gradients, steps))
    up, down = (
        loss(*(torch.tensor(a + h * s) for a, s in zip(inputs, steps))) for h in (1e-4, -1e-4)
    )
    assert slope == pytest.approx((up - down) / 2e-4, rel=1e-4)


def test_a_loss_of_too_high_a_rank_is_refused(learnt, rng):
    F = TensorTrain.rank_one([learnt(np.ones(8))] * 8)
    x = ttgpu.solve([[None] * 8], F).x
    with pytest.raises(RuntimeError, match="Split the loss"):
        x[tuple(rng.integers(8, size=(8, 200)))].sum().backward()


def test_an_operator_that_is_being_learnt_is_not_remembered(torch, learnt):
    A = learnt(2 * np.eye(2))
    operator = KroneckerSum([[A]], copy=False)
    for expected in (0.5, 0.25):
        x = ttgpu.solve(operator, np.ones(2)).x[0]
        x.backward()
        assert x.item() == pytest.approx(expected)
        with torch.no_grad():
            A *= 2


def test_where_there_is_no_gradient_it_is_said(torch, learnt, rng):
    F = learnt(normal(rng, (4, 4)))
    with pytest.raises(RuntimeError, match="not unique"):
        ttgpu.solve([[np.ones((4, 2)), None]], F).x.sum().backward()
    with pytest.warns(ttgpu.ConvergenceWarning):
        capped = ttgpu.solve([[None, None]], F, max_rank=1).x
    with pytest.raises(RuntimeError, match="rank limit"):
        capped.sum().backward()
    early = ttgpu.solve(random_terms(rng, (4, 4), (4, 4)), F, method="lsqr", rtol=0, maxiter=1).x
    with pytest.warns(ttgpu.ConvergenceWarning, match="gradient is inexact"):
        early.sum().backward()
    x = ttgpu.solve([[None, None]], F).x
    with pytest.warns(UserWarning, match="Truncation has no gradient"):
        x.round(0.1)
    with pytest.raises(RuntimeError, match="first gradients only"):
        torch.autograd.grad(x.norm(), F, create_graph=True)
    with torch.no_grad():
        assert isinstance(ttgpu.solve([[None, None]], F).x.norm(), float)
