import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import ttgpu
from tests.oracles import dense, eps, error, matrix, normal, random_cores, random_terms
from ttgpu import KroneckerSum, TensorTrain


@given(
    sizes=st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=1, max_size=5),
    count=st.integers(1, 4),
    dtype=st.sampled_from([np.float64, np.complex128]),
    seed=st.integers(0, 2**31),
)
def test_the_adjoint_identity(sizes, count, dtype, seed):
    rng, (rows, columns) = np.random.default_rng(seed), zip(*sizes)
    op = KroneckerSum(random_terms(rng, rows, columns, count, dtype))
    x, y = (TensorTrain(random_cores(rng, shape, 2, dtype)) for shape in (columns, rows))
    assert abs(y.dot(op @ x) - (op.H @ y).dot(x)) <= 1e-12 * y.norm() * (op @ x).norm()


def test_products_match_the_kronecker_matrix(backend, dtype, rng):
    terms, cores = (
        random_terms(rng, (5, 2, 4), (3, 4, 2), 3, dtype),
        random_cores(rng, (3, 4, 2), 2, dtype),
    )
    op, x = KroneckerSum(backend.terms(terms)), backend.train(cores)
    expected = (matrix(terms) @ dense(cores).ravel()).reshape(5, 2, 4)
    assert error(backend.full(op @ x), expected) < 100 * eps(dtype)
    assert error(backend.get(op @ x.full()), expected) < 100 * eps(dtype)


def test_large_sparse_factors_beside_dense_ones(rng):
    terms = [
        [scipy.sparse.random(400, 300, 0.01, rng=rng), normal(rng, (3, 2), complex)]
        for _ in range(2)
    ]
    terms[1][0] = terms[1][0].toarray()
    cores = random_cores(rng, (400, 3), 2)
    expected = (matrix(terms).conj().T @ dense(cores).ravel()).reshape(300, 2)
    assert error((KroneckerSum(terms).H @ TensorTrain(cores)).full(), expected) < 1e-13
    assert error(KroneckerSum(terms).H @ dense(cores), expected) < 1e-13


def test_the_operator_keeps_its_own_copy_and_pickles_after_a_solve():
    factor = np.eye(2)
    op = KroneckerSum([[factor]])
    factor[:] = 0
    ttgpu.solve(op, [1, 2])
    assert np.array_equal(pickle.loads(pickle.dumps(op)) @ [1, 2], [1, 2])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([], "at least one term"),
        ([np.eye(2), np.eye(2)], r"terms\[0\]\[0\] has shape \(2,\).*term i in mode j"),
        ([[np.eye(2)], [np.eye(2), np.eye(2)]], r"terms\[1\] has 2 factors"),
        (
            [[np.eye(2)], [np.ones((3, 2))]],
            r"terms\[1\]\[0\] has 3 rows, but terms\[0\]\[0\] has 2",
        ),
        ([[[[1, 2], [3]]]], "not a rectangular array"),
        ([[[["a"]]]], "must hold numbers"),
        ([[np.ma.masked_equal([[1, 2]], 2)]], "masked"),
        (3, "list of lists"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        KroneckerSum(terms)
