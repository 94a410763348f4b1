"""The members that a train shares with NumPy's arrays."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.backends import DTYPES, needs
from tests.oracles import dense, eps, error, normal, random_cores
from ttgpu import TensorTrain


@pytest.mark.parametrize("shape", [(5,), (3, 4, 2)])
def test_parts_conjugates_and_means(backend, dtype, rng, shape):
    cores = random_cores(rng, shape, 2, dtype)
    x, X, tol = backend.train(cores), dense(cores), 100 * eps(dtype)
    assert (x.ndim, x.size) == (X.ndim, X.size)
    assert error(backend.full(x.conj()), X.conj()) < tol
    real, imag = backend.full(x.real), backend.full(x.imag)
    assert real.dtype == imag.dtype == np.finfo(dtype).dtype
    assert error(real + 1j * imag, X) < tol
    assert x.mean() == np.mean(x) == pytest.approx(X.mean(), abs=tol)
    if len(shape) > 1:
        assert error(backend.full(x.mean((0, -1))), X.mean((0, -1))) < tol


def test_the_mean_of_more_entries_than_a_float_can_count():
    x = TensorTrain.rank_one([np.array([0.5, 1.5, 1])] * 700)
    assert x.size == 3**700 and x.mean() == pytest.approx(1)


@pytest.mark.parametrize("target", DTYPES)
def test_casts(backend, dtype, rng, recwarn, target):
    cores = random_cores(rng, (3, 4), 2, dtype)
    loses_part = dtype.kind == "c" and "float" in target
    with np.testing.suppress_warnings() as caught:
        warned = caught.record(np.exceptions.ComplexWarning)
        found = backend.full(backend.train(cores).astype(target))
    assert (found.dtype, len(warned)) == (target, loses_part)
    assert error(found, dense(cores).real if loses_part else dense(cores)) < 1e-5


def test_a_cast_takes_any_name_of_a_type_and_cores_beyond_its_range(backend):
    x = backend.train([np.full((1, 2, 1), 1e60), np.full((1, 2, 1), 3e-60)])
    assert np.allclose(backend.full(x.astype(np.float32)), 3)
    assert x.astype(complex).dtype == x.astype(np.dtype("c16")).dtype != x.astype(x.dtype).dtype
    with pytest.raises(TypeError, match="not int64"):
        x.astype(int)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=6),
    st.sampled_from(DTYPES),
    st.integers(0, 2**31),
)
def test_a_reshape_is_numpys(backend, factors, kind, seed):
    rng = np.random.default_rng(seed)
    old, new = (
        [
            int(np.prod(part))
            for part in np.split(rng.permutation(factors), np.sort(rng.integers(0, 6, count)))
        ]
        for count in rng.integers(0, 4, 2)
    )
    cores = random_cores(rng, old, 3, kind)
    for shape in (new, [tuple(new)], [-1, *new[1:]]):
        assert error(
            backend.full(backend.train(cores).reshape(*shape)), dense(cores).reshape(new)
        ) < 300 * eps(kind)


def test_quantizing_finds_the_ranks_and_is_undone():
    wave = np.sin(np.linspace(0, 9, 2**12))
    x = TensorTrain.rank_one([1e-200 * wave, 1e200 * wave]).reshape([2] * 24)
    assert max(x.ranks) == 2 and x.ranks[12] == 1
    assert error(x.reshape(2**12, -1)[77, :].full(), wave[77] * wave) < 1e-12


@pytest.mark.parametrize("shape", [(5, -1), (-1, -1), (), (0, -1), (-3, -4), (13,)])
def test_a_shape_of_another_size_is_refused(shape):
    with pytest.raises(ValueError, match="12 entries"):
        TensorTrain.rank_one([np.ones(3), np.ones(4)]).reshape(shape)


def test_they_keep_pytorchs_graph(rng):
    torch = needs("torch")
    cores = [
        torch.tensor(normal(rng, s, complex), requires_grad=True) for s in ((1, 4, 2), (2, 3, 1))
    ]

    def built(*cores):
        x = TensorTrain(cores).conj().reshape(2, 3, 2)
        return (x.real + 2 * x.imag).astype(torch.complex128).mean(1).full()

    assert torch.autograd.gradcheck(built, cores)
