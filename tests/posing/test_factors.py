"""Factors and right-hand sides in the forms that users have them."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import ttgpu
from tests.backends import needs
from tests.oracles import dense, error, least_squares, matrix, normal, random_cores, random_terms
from ttgpu import LSQR, KroneckerSum, TensorTrain, TensorTrainMatrix

kinds = pytest.mark.parametrize("kind", ["float64", "complex128"])


@pytest.fixture
def sylvester(rng):
    A, B, F = rng.standard_normal((3, 5, 5)) + 4 * np.eye(5)
    return A, B, F, scipy.linalg.solve_sylvester(A, B.T, F)


def solution(*arguments, **options):
    result = ttgpu.solve(*arguments, seed=0, **options)
    assert result.converged
    return np.asarray(result.x)


def test_none_is_the_identity_and_keeps_the_precision(backend, dtype, rng):
    A, B = (normal(rng, (n, n), dtype) + 6 * np.eye(n, dtype=dtype) for n in (5, 4))
    F = normal(rng, (5, 3, 4), dtype)
    terms = [[backend.put(A), None, None], [None, None, backend.put(B)]]
    x = backend.full(ttgpu.solve(terms, backend.put(F)).x)
    expected = least_squares([[A, np.eye(3), np.eye(4)], [np.eye(5), np.eye(3), B]], F)
    assert x.dtype == dtype
    assert error(x, expected) < 1e-4


def test_none_takes_the_kind_of_its_neighbours():
    (_, beside_dense), (beside_sparse, _) = KroneckerSum(
        [[scipy.sparse.eye_array(900), None], [None, np.eye(900)]]
    ).terms
    assert isinstance(beside_dense, np.ndarray)
    assert scipy.sparse.issparse(beside_sparse)


@pytest.mark.parametrize(
    ("terms", "message"),
    [([[np.ones((3, 2))], [None]], "not square"), ([[np.eye(2), None]], "Mode 1.*only None")],
)
def test_an_identity_needs_a_size(terms, message):
    with pytest.raises(ValueError, match=message):
        KroneckerSum(terms).full()


def test_a_flat_f_and_a_bare_list_of_cores(sylvester, rng):
    A, B, F, X = sylvester
    for rhs in (F.ravel(), F.reshape(-1, 1), TensorTrain.from_dense(F).cores):
        assert error(solution([[A, None], [None, B]], rhs), X) < 1e-10
    with pytest.raises(ValueError, match="25 entries, to be reshaped"):
        ttgpu.solve([[A, B]], np.ones(24))
    with pytest.raises(ValueError, match="no TensorTrain"):
        ttgpu.solve([[A, B]], [np.ones((1, 5, 2)), np.ones((3, 5, 1))])
    four = normal(rng, (2, 3, 2, 2))
    assert error(solution([[None] * 4], list(four)), four) < 1e-12


@kinds
def test_a_small_linear_operator_needs_only_its_product(device, rng, kind):
    terms, F = random_terms(rng, (7, 5), (4, 5), dtype=kind), normal(rng, (7, 5), kind)
    wrapped = [[LinearOperator(a.shape, a.dot, dtype=kind) for a in term] for term in terms]
    assert error(solution(wrapped, F, device=device), least_squares(terms, F)) < 1e-9


def circulant(spectrum, calls):
    def times(values):
        def product(x):
            calls.append(x.shape)
            image = scipy.fft.ifft(values * scipy.fft.fft(x))
            return image.real if np.isrealobj(spectrum) and np.isrealobj(x) else image

        return product

    shape = (len(spectrum),) * 2
    return LinearOperator(shape, times(spectrum), times(spectrum.conj()), dtype=spectrum.dtype)


@kinds
@pytest.mark.parametrize("method", ["auto", LSQR("tt")])
@pytest.mark.parametrize("damp", [0, 0.5])
def test_a_large_linear_operator_stays_matrix_free(device, rng, kind, method, damp):
    n, calls = 6000, []
    frequencies = abs(scipy.fft.fftfreq(n))
    spectrum = 1 + np.sqrt(frequencies) * (1 + 0.5j if kind == "complex128" else 1)
    shifts, F = np.array([1.0, 2.0]), normal(rng, (n, 2), kind)
    terms = [[circulant(spectrum, calls), None], [None, np.diag(shifts)]]
    gains = spectrum[:, None] + shifts
    expected = scipy.fft.ifft(
        scipy.fft.fft(F, axis=0) * gains.conj() / (abs(gains) ** 2 + damp**2), axis=0
    )
    assert error(solution(terms, F, method=method, damp=damp, device=device), expected) < 1e-6
    assert len(calls) < n / 4


def test_an_ill_posed_linear_operator_is_not_trusted(rng):
    blur = circulant(np.exp(-300 * abs(scipy.fft.fftfreq(3000)) ** 1.5), [])
    with pytest.warns(ttgpu.ConvergenceWarning, match="far from"):
        ttgpu.solve([[blur]], blur @ rng.standard_normal(3000), rtol=1e-3)


def test_a_large_linear_operator_needs_its_adjoint():
    operator = LinearOperator((3000, 3000), np.cumsum, dtype=float)
    with pytest.raises(TypeError, match=r"terms\[0\]\[0\].*rmatvec"):
        ttgpu.solve([[operator]], np.ones(3000))


def test_an_operator_that_wraps_a_matrix_or_is_banded_becomes_sparse():
    pylops = needs("pylops")
    scattered = scipy.sparse.random_array((5000, 5000), density=1e-3, rng=0, format="csr")
    second = pylops.SecondDerivative(5000)
    wrapped, banded = KroneckerSum([[aslinearoperator(scattered), second]]).terms[0]
    assert (wrapped != scattered).nnz == 0
    assert banded.nnz == 3 * 4998
    assert np.allclose(banded @ np.arange(5000.0) ** 2, second @ np.arange(5000.0) ** 2)


def test_an_attribute_named_a_is_not_believed(sylvester):
    A, B, F, X = sylvester
    operator = LinearOperator(A.shape, A.dot, dtype=float)
    operator.A = B
    assert error(solution([[operator, None], [None, B]], F), X) < 1e-10


@kinds
@pytest.mark.parametrize("is_train", [False, True])
def test_scipy_solvers_take_our_operators(backend, rng, kind, is_train):
    terms = random_terms(rng, (6, 4), (3, 4), count=1 if is_train else 2, dtype=kind)
    F = normal(rng, (6, 4), kind)
    ours = KroneckerSum(backend.terms(terms))
    if is_train:
        ours = TensorTrainMatrix(backend.put(a[None, ..., None]) for a in terms[0])
    operator = aslinearoperator(ours)
    assert error(operator @ np.eye(12), matrix(terms)) < 1e-13
    x = scipy.sparse.linalg.lsqr(operator, F.ravel(), atol=1e-13, btol=1e-13)[0]
    assert error(x, least_squares(terms, F).ravel()) < 1e-9


def test_pandas_frames_with_boolean_and_nullable_columns(rng):
    pandas = needs("pandas")
    frame = pandas.DataFrame(
        {
            "flag": [True, False, True, True],
            "count": pandas.array([1, 5, 2, 7], dtype="Int64"),
            "size": pandas.array([0.5, 0.25, 3, 1], dtype="Float64"),
        }
    )
    plain, F = np.array([[1, 1, 0.5], [0, 5, 0.25], [1, 2, 3], [1, 7, 1]]), normal(rng, (4, 4))
    x = solution([[frame, frame]], pandas.DataFrame(F))
    assert error(x, least_squares([[plain, plain]], F)) < 1e-10
    frame.loc[1, "count"] = None
    with pytest.raises(ValueError, match=r"terms\[0\]\[0\] holds NaN"):
        ttgpu.solve([[frame, plain]], F)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["to_sparse", "to_sparse_csr"])
def test_pytorch_sparse_factors_give_a_pytorch_solution(sylvester, layout):
    torch = needs("torch")
    A, B, F, X = map(torch.tensor, sylvester)
    x = ttgpu.solve([[getattr(A, layout)(), None], [None, B]], F).x.full()
    assert torch.allclose(x, X)

    terms, rhs = ttgpu.gallery.heat_gramian(n=25)
    sparse = [[getattr(torch.tensor(a.toarray()), layout)() for a in term] for term in terms]
    result = ttgpu.solve(sparse, TensorTrain(map(torch.tensor, rhs.cores)), rtol=1e-6)
    (A, E), x = terms[0], result.x.full().numpy()
    assert result.method in ("adi", "projection-square")
    assert error(A @ x @ E + E @ x @ A, rhs.full()) < 1e-6


@pytest.mark.parametrize("kind", ["float32", "complex64"])
@pytest.mark.parametrize(
    "options", [{}, {"method": "amen"}, {"method": LSQR("tt")}, {"sketch": ttgpu.SRHT(12, 50)}]
)
def test_jax_arrays_go_in_and_come_out(rng, kind, options):
    jax = needs("jax")
    shape = (20, 15, 18)
    terms, cores = (
        random_terms(rng, shape, (3, 2, 3), dtype=kind),
        random_cores(rng, shape, 2, kind),
    )
    F = TensorTrain(map(jax.numpy.asarray, cores))
    result = ttgpu.solve(jax.tree.map(jax.numpy.asarray, terms), F, seed=0, **options)
    assert result.device == "cpu"
    for array in (result.x.full(), result.x.round(1e-6).cores[0]):
        assert isinstance(array, jax.Array)
    assert error(result.x.full(), least_squares(terms, dense(cores))) < 5e-3


def test_jax_in_single_precision_says_so_and_refuses_to_be_traced(sylvester):
    jax = needs("jax")
    A, B, F, _ = sylvester
    result = ttgpu.solve([[A, B]], jax.numpy.asarray(F))
    assert "rtol=0.0001" in result.message
    with pytest.raises(TypeError, match="traced by JAX"):
        jax.grad(lambda f: ttgpu.solve([[A, B]], f).x.norm())(F)
