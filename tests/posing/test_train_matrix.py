import numpy as np
import pytest

import ttgpu
from tests.oracles import dense, error, normal, random_cores
from ttgpu import LSQR, SRHT, TensorTrain, TensorTrainMatrix

kinds = pytest.mark.parametrize("kind", ["float64", "complex128"])


def operator_cores(rng, rows, columns, kind="float64", rank=3):
    """Well conditioned: the first block of each core is near a multiple of the identity."""
    ranks = [1, *[rank] * (len(rows) - 1), 1]
    cores = [normal(rng, shape, kind) for shape in zip(ranks, rows, columns, ranks[1:])]
    for core in cores:
        core[0, :, :, 0] += 12 * np.eye(*core.shape[1:3])
    return cores


def assembled(cores):
    blocks = np.ones((1, 1, 1))
    for core in cores:
        blocks = np.einsum("abp,pnmq->anbmq", blocks, core)
        blocks = blocks.reshape(blocks.shape[0] * blocks.shape[1], -1, blocks.shape[-1])
    return blocks[..., 0]


def test_products_and_the_adjoint(backend, dtype, rng):
    cores, x = (
        operator_cores(rng, (4, 2, 3), (2, 3, 3), dtype),
        random_cores(rng, (2, 3, 3), 2, dtype),
    )
    operator, a = TensorTrainMatrix(map(backend.put, cores)), assembled(cores)
    image = (a @ dense(x).ravel()).reshape(4, 2, 3)
    assert error(backend.full(operator @ backend.train(x)), image) < 1e-5
    back = backend.get(operator.H @ backend.put(image.astype(dtype)))
    assert error(back.ravel(), a.conj().T @ image.ravel()) < 1e-5
    assert (operator.input_shape, operator.ranks, operator.shape) == (
        (2, 3, 3),
        (1, 3, 3, 1),
        a.shape,
    )


@kinds
@pytest.mark.parametrize(
    "method", ["auto", "amen", LSQR("tt"), LSQR("dense", preconditioner="auto")], ids=str
)
@pytest.mark.parametrize("shape", ["square", "tall", "damped", "wide"])
def test_solves_against_the_assembled_matrix(device, rng, kind, method, shape):
    columns = (3, 4, 3)
    rows = {"tall": (20, 5, 4), "wide": (2, 4, 3)}.get(shape, columns)
    if shape == "wide" and method != "auto":
        method = LSQR(
            "tt" if method == "amen" else method.format
        )  # The others do not give the least norm.
    cores, F = operator_cores(rng, rows, columns, kind), random_cores(rng, rows, 2, kind)
    damp = 900.0 * (shape == "damped")
    options = {"method": method, "damp": damp, "device": device, "seed": 0}
    result = ttgpu.solve(TensorTrainMatrix(cores), TensorTrain(F), **options)
    a = np.vstack([assembled(cores), damp * np.eye(36)])
    f, x = np.pad(dense(F).ravel(), (0, 36)), np.asarray(result.x).ravel()
    assert error(x, np.linalg.lstsq(a, f)[0]) < 1e-6
    assert result.residual_norm == pytest.approx(np.linalg.norm(f - a @ x), abs=1e-11)


def test_with_weights_as_a_penalty_and_sketched(rng):
    cores, P = operator_cores(rng, (40, 30), (3, 2)), operator_cores(rng, (2, 5), (3, 2))
    F = normal(rng, (40, 30))
    for W, sketch in [(rng.random((40, 30)), None), (rng.random((40, 1)), SRHT(20, 50))]:
        roots = np.sqrt(W * np.ones(F.shape)).ravel()
        a = np.vstack([roots[:, None] * assembled(cores), assembled(P)])
        options = {"weights": W, "penalties": [TensorTrainMatrix(P)], "sketch": sketch, "seed": 0}
        x = ttgpu.solve(TensorTrainMatrix(cores), F, **options).x.full().ravel()
        assert error(x, np.linalg.lstsq(a, np.pad(roots * F.ravel(), (0, 10)))[0]) < 1e-6


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_a_quantized_laplacian_is_not_expanded(only, device, scale):
    only("AMEn")
    operator, F = ttgpu.gallery.quantized_poisson(levels=12, d=1)
    scaled = TensorTrainMatrix(core * scale for core in operator.cores)
    result = ttgpu.solve(scaled, F, rtol=1e-6, device=device, seed=0)
    points = np.arange(1, 4097) / 4097
    x = np.asarray(TensorTrain(core * scale for core in result.x.cores)).ravel()
    assert error(x, points * (1 - points) / 2) < 1e-6
    assert result.method == "amen-square"


def test_it_is_saved_and_loaded(rng, tmp_path):
    cores = operator_cores(rng, (4, 2), (2, 3), "complex64")
    ttgpu.save(tmp_path / "a.npz", TensorTrainMatrix(cores))
    for loaded, core in zip(ttgpu.load(tmp_path / "a.npz").cores, cores, strict=True):
        np.testing.assert_array_equal(loaded, core, strict=True)


def test_bad_input(rng):
    cores = operator_cores(rng, (2, 2), (2, 2))
    with pytest.raises(ValueError, match="rank, rows, columns, next rank"):
        TensorTrainMatrix([np.ones((1, 2, 1))])
    with pytest.raises(ValueError, match="has no terms"):
        ttgpu.solve(TensorTrainMatrix(cores), np.eye(2), method=LSQR("tucker"))
    with pytest.raises(ValueError, match="Core 1 of the operator holds NaN"):
        ttgpu.solve(TensorTrainMatrix([cores[0], cores[1] * np.nan]), np.eye(2))


def test_the_identity_and_a_diagonal(backend, rng, dtype):
    cores = random_cores(rng, (2, 3, 4), 2, dtype)
    diagonal = TensorTrainMatrix.diagonal(backend.train(cores))
    assert error(backend.full(diagonal), np.diag(dense(cores).ravel())) < 1e-6
    assert np.array_equal(TensorTrainMatrix.identity((2, 3)).full(), np.eye(6))


def convolving(kernel, size, origin, periodic):
    if periodic:
        return sum(own * np.roll(np.eye(size), k - origin, axis=0) for k, own in enumerate(kernel))
    return np.transpose([np.convolve(x, kernel)[origin : origin + size] for x in np.eye(size)])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(2, 2, 2, 2), (3, 1, 2, 4), (7,)])
def test_a_convolution_is_numpys(rng, shape, periodic):
    size = np.prod(shape)
    for length in (1, 2, 3, 5, size):
        for origin in {0, length // 2, length - 1}:
            kernel = rng.standard_normal(length)
            found = TensorTrainMatrix.convolution(kernel, shape, origin, periodic).full()
            assert error(found, convolving(kernel, size, origin, periodic)) < 1e-13


@pytest.mark.parametrize("periodic", [False, True])
def test_a_convolution_with_a_train(backend, rng, dtype, periodic):
    cores = random_cores(rng, (2, 3, 2, 2), 2, dtype)
    found = TensorTrainMatrix.convolution(backend.train(cores), (2, 3, 2, 2), 7, periodic)
    assert backend.full(found).dtype == dtype
    assert error(backend.full(found), convolving(dense(cores).ravel(), 24, 7, periodic)) < 1e-5


def test_a_convolution_of_two_to_the_200_points_keeps_its_ends():
    ones = TensorTrain.rank_one(np.ones((200, 2)))
    second = TensorTrainMatrix.convolution([1, -2, 1], ones.shape, origin=1)
    assert max(second.ranks) <= 3
    assert (second @ ones)[(0,) * 200] == pytest.approx(-1)
    assert (second @ ones)[(1,) * 199 + (0,)] == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(5), (2, 2)), "kernel has shape .5,., but must be a vector no longer than X"),
        ((np.ones((2, 2)), (2, 2)), "kernel has shape"),
        ((TensorTrain.rank_one([[1, 1]]), (2, 2)), "kernel is a train of shape"),
        (([1, np.nan], (2, 2)), "kernel"),
        (([1, 1], (2, 2), 2), "origin is 2"),
        (([1, 1], (2, 2), -1), "origin must be"),
        (([1, 1], (2, 0)), "shape must hold"),
    ],
)
def test_a_bad_convolution_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        TensorTrainMatrix.convolution(*arguments)
