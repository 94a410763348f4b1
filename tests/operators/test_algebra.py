"""Sums, multiples, products and transposes of operators, against np.kron."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import ttgpu
from tests.backends import DTYPES, needs
from tests.oracles import dense, eps, error, matrix, normal, random_cores
from ttgpu import KroneckerSum, LowRankUpdate, TensorTrain, TensorTrainMatrix

KINDS = st.sampled_from(["terms", "terms with None", "sparse terms", "train"])
SIZES = st.lists(st.tuples(*[st.integers(1, 3)] * 3), min_size=1, max_size=3)
TYPES = st.sampled_from(DTYPES)
on_backends = settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])


def operator(backend, rng, kind, rows, columns, dtype):
    """A random one, and its matrix."""
    if kind == "train":
        flat = random_cores(rng, np.multiply(rows, columns), 2, dtype)
        cores = [c.reshape(len(c), n, m, -1) for c, n, m in zip(flat, rows, columns)]
        entries = dense(flat).reshape(np.ravel([rows, columns], "F"))
        order = [*range(0, entries.ndim, 2), *range(1, entries.ndim, 2)]
        return TensorTrainMatrix(map(backend.put, cores)), entries.transpose(order).reshape(
            np.prod(rows), -1
        )
    terms = [[normal(rng, shape, dtype) for shape in zip(rows, columns)] for _ in range(4)]
    given = backend.terms(terms)
    for i, j in np.ndindex(4, len(rows)):
        if kind == "terms with None" and rows[j] == columns[j] and i and rng.random() < 0.7:
            terms[i][j], given[i][j] = np.eye(rows[j]), None
        elif kind == "sparse terms" and i and rng.random() < 0.7:
            given[i][j] = sp.csr_array(terms[i][j])
    return KroneckerSum(given), matrix(terms)


@on_backends
@given(KINDS, KINDS, SIZES, st.booleans(), TYPES, TYPES, st.integers(0, 2**31))
def test_the_algebra_is_that_of_the_matrices(backend, first, second, sizes, square, a, b, seed):
    rng, (rows, columns, others) = np.random.default_rng(seed), zip(*sizes)
    columns, others = (rows, rows) if square else (columns, others)
    P, p = operator(backend, rng, first, rows, columns, a)
    Q, q = operator(backend, rng, second, rows, columns, b)
    R, r = operator(backend, rng, second, columns, others, b)
    pairs = [(P + Q, p + q), (2 * P - Q / 4, 2 * p - q / 4), (sum([P, Q, Q]), p + 2 * q)]
    pairs += [(P @ R, p @ r), (P @ Q.T, p @ q.T), ((-1j * P).H @ Q, 1j * p.conj().T @ q)]
    for ours, theirs in pairs:
        assert isinstance(ours, TensorTrainMatrix if "train" in (first, second) else KroneckerSum)
        assert error(backend.full(ours), theirs) < 200 * max(eps(a), eps(b))
    assert (P + Q).dtype == (P @ R).dtype == np.result_type(a, b)
    assert (np.float64(3) * P).dtype == a
    cores = random_cores(rng, columns, 2, a)
    image = backend.full((P - Q) @ backend.train(cores))
    assert error(image.ravel(), (p - q) @ dense(cores).ravel()) < 2000 * max(eps(a), eps(b))


def test_rounding_finds_the_rank_of_an_operator(backend, dtype, rng):
    M, m = operator(backend, rng, "train", (3, 2, 4), (2, 2, 3), dtype)
    rounded = (M + M + M).round(100 * eps(dtype))
    assert rounded.ranks == M.ranks and error(backend.full(rounded), 3 * m) < 200 * eps(dtype)
    assert M.round(0, max_rank=1).ranks == (1, 1, 1, 1)


def test_a_mode_of_identities_takes_the_size_that_it_meets(rng):
    (A, B, F), one = normal(rng, (3, 4, 4), "f4"), np.eye(4)
    left, right, eye = (KroneckerSum([t]) for t in ([A, None], [None, B], [None, None]))
    whole = pickle.loads(pickle.dumps(left @ right - 9j * eye.H)) + left
    assert whole.dtype == np.complex64
    assert error(whole.full(), matrix([[A, B], [A - 9j * one, one]])) < 1e-6
    assert error(left @ F, A @ F) < 1e-6 and (left @ F[:, :2]).shape == (4, 2)
    x = ttgpu.solve(left + 9 * eye, F, penalties=[right]).x.full()
    expected = np.linalg.lstsq(
        np.vstack([np.kron(A + 9 * one, one), np.kron(one, B)]), np.pad(F.ravel(), (0, 16))
    )[0]
    assert error(x.ravel(), expected) < 1e-4
    train = TensorTrainMatrix([A[None, ..., None], B[None, ..., None]])
    assert error((eye @ train - 2 * eye).full(), np.kron(A, B) - 2 * np.eye(16)) < 1e-6
    assert repr(left) == "KroneckerSum(1 terms, (4, None) -> (4, None))"


def test_sparse_factors_stay_sparse_and_identities_stay():
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(10**5, 10**5))
    L = KroneckerSum([[A, None], [None, A]])
    terms = (3 * L @ L.T - L / 2).terms
    assert all(sp.issparse(factor) for term in terms for factor in term)
    assert abs(terms[0][0] - 3 * A @ A).max() == 0 == abs(terms[-1][0] - sp.eye_array(10**5)).max()


def test_updates_and_linear_operators_in_a_product(rng):
    n = 2100
    A, (U, V), x = (
        sp.random_array((n, n), density=1e-3, rng=rng),
        normal(rng, (2, n, 2), complex),
        normal(rng, n),
    )
    update, reverse = LowRankUpdate(A, U, V), LinearOperator((n, n), np.flip, np.flip, dtype=float)
    P, Q, S = (KroneckerSum([[factor]]) for factor in (update, reverse, A))
    assert isinstance((P @ S @ P.T).terms[0][0], LowRankUpdate)
    assert error((P @ S @ P.T) @ x, update @ (A @ (update.T @ x))) < 1e-13
    assert error((2 * Q @ P.H - S @ Q) @ x, 2 * (update.H @ x)[::-1] - A @ x[::-1]) < 1e-13


def test_many_local_terms_multiply_the_rank_by_few(rng):
    a, b = normal(rng, (2, 2, 2))
    terms = [[a if k == j else b if k == j + 1 else None for k in range(10)] for j in range(9)]
    cores = random_cores(rng, [2] * 10, 4)
    image = KroneckerSum(terms) @ TensorTrain(cores)
    explicit = [[np.eye(2) if factor is None else factor for factor in term] for term in terms]
    assert max(image.ranks) == 3 * 4
    assert error(image.full().ravel(), matrix(explicit) @ dense(cores).ravel()) < 1e-13


def test_the_algebra_keeps_pytorchs_graph(rng):
    torch = needs("torch")
    A, c = (torch.tensor(normal(rng, shape), requires_grad=True) for shape in ((2, 2), ()))

    def built(A, c):
        L, M = KroneckerSum([[A, None], [None, A]]), TensorTrainMatrix([A[None, ..., None]] * 2)
        return (c * L @ L.T - c * M @ L + L / c).full()

    assert torch.autograd.gradcheck(built, (A, c))


@pytest.mark.parametrize(
    ("combine", "kind", "message"),
    [
        (lambda P: P + P.T, ValueError, r"Mode 1 .* \(2, 3\) and \(3, 2\).*added"),
        (lambda P: P @ P, ValueError, "Mode 1 .*multiplied"),
        (lambda P: P - KroneckerSum([[None, None]]), ValueError, "Mode 1"),
        (lambda P: P + KroneckerSum([[np.eye(2)]]), ValueError, "2 and 1 modes"),
        (lambda P: P * P, TypeError, "unsupported"),
        (lambda P: P + 1, TypeError, "unsupported"),
        (lambda P: np.ones(2) * P, TypeError, None),
    ],
)
def test_operators_that_do_not_fit_are_refused(combine, kind, message):
    factors = [np.eye(2), np.ones((2, 3))]
    for P in KroneckerSum([factors]), TensorTrainMatrix(a[None, ..., None] for a in factors):
        with pytest.raises(kind, match=message):
            combine(P)


def test_a_dense_matrix_that_would_not_fit_is_refused():
    with pytest.raises(MemoryError, match="40 modes"):
        KroneckerSum([[np.eye(2)] * 40]).full()
