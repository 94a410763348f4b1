import subprocess
import sys

import numpy as np
import pytest

import ttgpu
from tests.backends import needs
from tests.oracles import normal, random_cores, random_terms
from ttgpu import LSQR, KroneckerSum, TensorTrain, TensorTrainMatrix
from ttgpu._backend.dense import linalg
from ttgpu._backend.place import Place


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


@pytest.mark.parametrize("rows", [4, 9])
@pytest.mark.parametrize("changed", ["factor", "NumPy factor", "penalty", "weights", "F"])
@pytest.mark.parametrize("entry", ["solve", "solve_many"])
def test_an_input_that_is_overwritten_before_backward_does_not_spoil_it(
    torch, entry, changed, rows
):
    def gradient(is_changed):
        rng = np.random.default_rng(0)
        A, P, W, F = (torch.tensor(rng.random(s)) for s in [(rows, 4), (2, 4), *[(rows, 3)] * 2])
        B, leaf = rng.random((3, 3)) + np.eye(3), F.requires_grad_()
        options = {"weights": W, "penalties": [[[P, None]]]} if rows > 4 else {}
        F = leaf.clone()
        found = getattr(ttgpu, entry)([[A, B]], F if entry == "solve" else [F], **options)
        loss = (found if entry == "solve" else found[0]).x.full().square().sum()
        arrays = {"factor": A, "NumPy factor": B, "penalty": P, "weights": W, "F": F}
        if is_changed:
            arrays[changed][0] *= 3
        return torch.autograd.grad(loss, leaf)[0]

    if changed == "weights" and rows > 4:
        with pytest.raises(RuntimeError, match="inplace"):
            gradient(True)
    else:
        assert torch.allclose(gradient(True), gradient(False))


@pytest.mark.parametrize("shape", [(6, 1), (6, 5)])
def test_a_complex_f_under_weights(torch, learnt, rng, device, shape):
    A, B, F = (normal(rng, size, "complex128") for size in [(6, 3), (5, 2), (6, 5)])
    options = {"weights": rng.random(shape) + 0.5, "device": device, "rtol": 1e-12}
    assert passes_gradcheck(
        torch, lambda F: ttgpu.solve([[A, B]], F, **options).x.full(), learnt(F)
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:There is a performance drop")
@pytest.mark.parametrize("varied", ["factor", "F", "weights", "damp"])
def test_forward_mode_and_torch_func_are_refused_in_words(torch, varied):
    given = {"factor": torch.eye(3), "F": torch.ones(3), "weights": torch.ones(3)}
    at = (given | {"damp": torch.tensor(0.5)})[varied]

    def loss(value):
        own = given | {varied: value}
        return ttgpu.solve([[own.pop("factor")]], **own).x.full().sum()

    def forward():
        with torch.autograd.forward_ad.dual_level():
            loss(torch.autograd.forward_ad.make_dual(at, at))

    for attempt in (
        forward,
        lambda: torch.func.grad(loss)(at),
        lambda: torch.func.jacfwd(loss)(at),
        lambda: torch.func.vmap(loss)(torch.stack([at, at])),
    ):
        with pytest.raises(TypeError, match=r"forward.mode.*Use backward"):
            attempt()


def test_autocast_and_tf32_do_not_reach_a_solve(torch, rng, request):
    A, F = torch.tensor(normal(rng, (2, 20, 20), "float32")) + 9 * torch.eye(20)
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("medium")
    seen = []
    with torch.autocast("cpu"):
        x = ttgpu.solve(
            [[A, None], [None, A]],
            F.requires_grad_(),
            callback=lambda _: seen.append(torch.get_float32_matmul_precision()),
        ).x.full()
        assert torch.is_autocast_enabled("cpu")
    assert (set(seen), torch.get_float32_matmul_precision()) == ({"highest"}, "medium")
    assert x.dtype == torch.float32
    A, x = A.double(), x.double()
    assert (A @ x + x @ A.T - F).norm() < 1e-4 * F.norm()


@pytest.mark.parametrize(
    ("on", "off"),
    [
        ("backends.fp32_precision = 'tf32'", "backends.fp32_precision = 'ieee'"),
        ("backends.cuda.matmul.allow_tf32 = True", "backends.cuda.matmul.allow_tf32 = False"),
    ],
)
def test_tf32_is_switched_off_after_a_solve_as_it_was_switched_on(torch, on, off):
    """In a process of its own, since PyTorch cannot return to its first state."""
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("needs PyTorch 2.9")
    program = f"""if True:
        import torch, ttgpu
        def state():
            return [b.matmul.fp32_precision for b in (torch.backends.cuda, torch.backends.mkldnn)]
        torch.{on}
        before, inside = state(), []
        ttgpu.solve([[2 * torch.eye(3)]], torch.ones(3), callback=lambda _: inside.extend(state()))
        assert set(inside) == {{"ieee"}} and state() == before
        torch.{off}
        assert "tf32" not in state() and torch.get_float32_matmul_precision() == "highest"
    """
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["inv", "cholesky"])
def test_running_out_of_memory_is_not_a_singular_matrix(torch, monkeypatch, name):
    def fail(*_, **__):
        raise torch.cuda.OutOfMemoryError("out of memory")

    matrix = torch.eye(3)
    monkeypatch.setattr(Place.of(matrix).xp.linalg, name, fail)
    with pytest.raises(MemoryError, match="Lower max_rank"), Place.of(matrix).scope():
        {"inv": linalg.inverse_or_none, "cholesky": linalg.cholesky}[name](matrix)
