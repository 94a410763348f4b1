import numpy as np
import pytest

import ttgpu
from tests.oracles import dense, error, random_cores
from ttgpu import TensorTrain, Tucker

SHAPE = (4, 3, 5, 2)
s = np.s_
SLICES = [s[1], s[:, 1], s[..., -1], s[1:3, ::-1, 2], s[0, ..., ::2, 1], s[:, 2, 3, :], s[...]]
ARRAYS = [
    s[[0, 2, -1]],
    s[:, [2, 0]],
    s[[0, 1], [2, 1], [4, 4], [0, 1]],
    s[:, [2, 0], [1, 3]],
    s[1, :, [0, 4]],
    s[[[0], [3]], 1:, [1, 2, 3]],
    s[:, 1, np.array([True, False, True, False, False])],
    np.ix_([0, 1], [2], [1, 3], [0]),
]


@pytest.mark.parametrize("kind", ["float64", "complex128"])
def test_indexing_and_sums_are_numpys(backend, rng, kind):
    cores = random_cores(rng, SHAPE, 3, kind)
    x, whole = backend.train(cores), dense(cores)
    for index in SLICES:
        assert error(backend.full(x[index]), whole[index]) < 1e-13
    for index in ARRAYS:
        assert error(backend.get(x[index]), whole[index]) < 1e-13
    for axis in (0, -1, (1, 2), (0, 1, 3)):
        assert error(backend.full(x.sum(axis)), whole.sum(axis)) < 1e-13
    assert x.sum() == pytest.approx(whole.sum()) == np.sum(x)
    for converted in (np.asarray(x), np.array(list(x))):
        assert error(converted, whole) < 1e-13
    assert error(sum(x), sum(whole)) < 1e-13


def test_parts_of_a_tensor_that_could_never_be_dense():
    x = TensorTrain.rank_one([[1e-9, 2e-9]] * 30 + [[1e9, 3e9]] * 30)
    assert x.sum() == pytest.approx(12.0**30)
    assert x[(np.array([0, 1]),) * 60] == pytest.approx([1, 6.0**30])
    assert x[(0,) * 59].full() == pytest.approx([1, 3])
    with pytest.raises(MemoryError, match="Keep it as a train"):
        np.asarray(x)


def test_a_tucker_tensor_converts_too():
    assert np.asarray(Tucker([[2.0]], [[[1], [2]], [[3]]])).tolist() == [[6], [12]]


@pytest.mark.parametrize(
    "index", [s[0, 0, 0], s[:, 3], s[2:1], s[0.5], s[None], s[[0, 9]], s[[0, 1], [0, 1, 2]], "a"]
)
def test_a_bad_index_is_an_index_error(index):
    with pytest.raises(IndexError):
        TensorTrain.rank_one([[1, 2], [3, 4, 5]])[index]


def test_one_train_is_not_taken_for_a_list_of_its_slices():
    with pytest.raises(TypeError, match="round method"):
        ttgpu.round_sum(TensorTrain.rank_one([[1, 2], [3, 4]]), 0.1)
