import numpy as np
import pytest
import scipy.sparse

from tests.oracles import dense, eps, error, normal, random_cores
from ttgpu import TensorTrain, Tucker


@pytest.mark.parametrize("shape", [(5,), (4, 1, 3), (3, 4, 2, 3)])
def test_arithmetic_matches_dense_arrays(backend, dtype, rng, shape):
    cores = [random_cores(rng, shape, rank, dtype) for rank in (2, 3)]
    (a, b), (x, y) = map(backend.train, cores), map(dense, cores)
    tol = 100 * eps(dtype)
    for train, expected in [
        (a + b, x + y),
        (a - b, x - y),
        (a * b, x * y),
        (np.float64(2) * a / 8, x / 4),
    ]:
        assert error(backend.full(train), expected) < tol
        assert backend.full(train).dtype == dtype
    assert error(backend.full(a * 2j), 2j * x) < tol
    assert a.norm() == pytest.approx(np.linalg.norm(x), rel=tol)
    assert a.dot(b) == pytest.approx(np.vdot(x, y), abs=tol * a.norm() * b.norm())
    assert a[(-1,) * len(shape)] == pytest.approx(x.flat[-1], abs=tol * a.norm())
    assert (a.shape, a.ranks) == (shape, (1, *[2] * (len(shape) - 1), 1))


def test_tt_svd_finds_the_ranks_and_meets_the_tolerance(backend, dtype, rng):
    x = dense(random_cores(rng, (6, 5, 4, 7), 3, dtype))
    noisy = (x + 1e-4 * normal(rng, x.shape, dtype)).astype(dtype)
    train = TensorTrain.from_dense(backend.put(noisy), 1e-3)
    assert train.ranks == (1, 3, 3, 3, 1)
    assert error(backend.full(train), noisy) < 1e-3


def test_the_norm_of_a_small_difference_is_accurate(rng):
    a, b = (TensorTrain(random_cores(rng, (5,) * 4, 3)) for _ in range(2))
    assert ((a + 1e-11 * b) - a).norm() == pytest.approx(1e-11 * b.norm(), rel=1e-3)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_norms_and_rounding_survive_squares_that_overflow(rng, scale):
    cores = random_cores(rng, (4, 4, 4), 2)
    train = TensorTrain([scale * core for core in cores])
    assert train.norm() / scale**3 == pytest.approx(np.linalg.norm(dense(cores)))
    assert (
        error((train + train + 0 * train).round(1e-12).full() / scale**3, 2 * dense(cores)) < 1e-12
    )


@pytest.mark.parametrize("method", ["qr", "randomized"])
def test_hundreds_of_modes(method):
    ones = TensorTrain.rank_one([np.ones(10)] * 400)
    assert ones.norm() == pytest.approx(1e200)
    rounded = (ones + ones).round(1e-10, method=method, seed=0)
    assert max(rounded.ranks) == 1
    assert rounded[(3,) * 400] == pytest.approx(2)
    with pytest.raises(MemoryError, match=r"needs 10\^401 bytes.*Keep it as a train"):
        ones.full()


def test_no_memory_is_shared_with_the_input(rng):
    for shape in [(4,), (4, 3)]:
        cores, array = random_cores(rng, shape, 2), normal(rng, shape)
        train = TensorTrain(cores)
        pairs = [
            (train.cores, cores),
            ([train.full()], train.cores),
            (TensorTrain.from_dense(array).cores, [array]),
        ]
        pairs += [
            (other.cores, train.cores) for other in (train * 1, train.round(0), train.to("cpu"))
        ]
        assert not any(np.shares_memory(a, b) for made, given in pairs for a in made for b in given)


def test_rank_one_takes_lists_integers_columns_and_sparse_rows():
    train = TensorTrain.rank_one(
        [[1, 2], np.array([[True], [False]]), scipy.sparse.csr_matrix([[0, 3]])]
    )
    assert np.array_equal(train.full(), np.einsum("i,j,k", [1, 2], [1, 0], [0, 3]))
    assert train.dtype == np.float64


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TensorTrain([]), "at least one core"),
        (lambda: TensorTrain([np.ones((2, 2))]), r"cores\[0\] has shape"),
        (
            lambda: TensorTrain([np.ones((1, 2, 2)), np.ones((3, 2, 1))]),
            r"cores\[1\] starts with rank 3",
        ),
        (lambda: TensorTrain([np.ones((1, 2, 2))]), "ends with rank 2"),
        (lambda: TensorTrain.rank_one([np.ones((2, 2))]), "must be a vector"),
        (lambda: TensorTrain.rank_one([[1]]) + TensorTrain.rank_one([[1, 2]]), "shapes"),
        (lambda: TensorTrain.rank_one([[1]]).round(-1), "tol must be"),
        (lambda: TensorTrain.rank_one([[1], [np.nan]]).round(0.1), "Core 1 .* NaN"),
        (lambda: TensorTrain.from_dense([[np.inf]]), "a holds NaN or infinity"),
        (lambda: Tucker(np.ones((2, 2)), [np.ones((3, 2)), np.ones((3, 1))]), r"factors\[1\]"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_an_index_out_of_range_is_refused_and_does_not_wrap():
    with pytest.raises(IndexError, match="mode 1, of size 2"):
        TensorTrain.rank_one([[1, 2], [3, 4]])[0, 2]


def test_tucker_matches_einsum(backend, dtype, rng):
    core, factors = (
        normal(rng, (2, 3, 2), dtype),
        [normal(rng, s, dtype) for s in [(5, 2), (2, 3), (4, 2)]],
    )
    tucker = Tucker(backend.put(core), map(backend.put, factors))
    expected = np.einsum("abc,ia,jb,kc", core, *factors)
    assert error(backend.full(tucker), expected) < 100 * eps(dtype)
    assert tucker.norm() == pytest.approx(np.linalg.norm(expected), rel=100 * eps(dtype))
    assert isinstance(tucker.to("cpu").core, np.ndarray)
