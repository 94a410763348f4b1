"""What is particular to CuPy, on a GPU or on the emulated ones of tests/hostcuda."""

import itertools
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits

import ttgpu
from bench.gauntlet.trains import planted
from bench.gpu_work import queries
from bench.problems import sum_with_tail
from tests.backends import BACKENDS
from tests.oracles import eps, error, least_squares, normal, random_cores, random_terms
from ttgpu import LSQR, KroneckerSum, TensorTrain
from ttgpu._backend import place
from ttgpu._backend.arrays import inner, matmul, quotient
from ttgpu._backend.dense import linalg
from ttgpu._backend.gpu import cuda, cuda_kernels, cuda_products
from ttgpu._backend.scaling import norm
from ttgpu._cli import self_test
from ttgpu._cli.main import main

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True)
def cupy():
    BACKENDS["cuda"]()
    return pytest.importorskip("cupy")


@pytest.fixture
def last(cupy):
    """Not the current device, if there are several."""
    return f"cuda:{cupy.cuda.runtime.getDeviceCount() - 1}"


@pytest.fixture
def problem(rng):
    return random_terms(rng, (53, 40, 4), (2, 3, 2)), TensorTrain(random_cores(rng, (53, 40, 4), 2))


@pytest.fixture
def peak_bytes(cupy):
    """Of the work of a function, in a pool of its own."""

    def measure(function):
        pool, used = cupy.cuda.MemoryPool(), []

        def allocate(size):
            memory = pool.malloc(size)
            used.append(pool.used_bytes())
            return memory

        with cupy.cuda.using_allocator(allocate):
            kept = function()
        return max(used), pool.used_bytes(), kept

    return measure


def assert_as_on_the_cpu(terms, F, device="cuda:0", tolerance=1e-7, **options):
    result, expected = (ttgpu.solve(terms, F, device=d, seed=0, **options) for d in (device, "cpu"))
    assert result.device == f"cuda:{result.x.full().device.id}" == device
    assert error(result.x.to("cpu").full(), expected.x.full()) < tolerance
    return result


@pytest.mark.parametrize(
    "method",
    ["auto", "amen", LSQR("tt", rounding="randomized"), LSQR("tucker", preconditioner="qr")],
    ids=str,
)
def test_a_solve_stays_on_the_gpu_named(cupy, last, problem, method, tmp_path):
    result = assert_as_on_the_cpu(*problem, last, method=method)
    assert cupy.cuda.Device().id == 0
    ttgpu.save(tmp_path / "x.npz", result)
    assert ttgpu.load(tmp_path / "x.npz").x.norm() == pytest.approx(result.x.norm())


def test_tensors_on_another_gpu_work_outside_a_solve(last, problem):
    terms, F = problem
    there, adjoint = F.to(last), KroneckerSum(terms).H
    assert (2j * there - there * there).round(1e-9).norm() == pytest.approx((2j * F - F * F).norm())
    assert (there.dot(there), there[1, 2, 3]) == pytest.approx((F.dot(F), F[1, 2, 3]))
    assert (adjoint @ there).norm() == pytest.approx((adjoint @ F).norm())
    assert ttgpu.solve(terms, there).device == last
    if last != "cuda:0":
        with pytest.raises(ValueError, match=f"on {last} and cuda:0"):
            there + F.to("cuda")


def test_the_sketch_runs_the_fused_kernels(rng, dtype, monkeypatch):
    launched, launch = set(), cuda_kernels.launch
    monkeypatch.setattr(
        cuda_kernels, "launch", lambda name, *a: launched.add(name) or launch(name, *a)
    )
    terms, F = random_terms(rng, (53, 45), (2, 3), 2, dtype), normal(rng, (53, 45), dtype)
    assert_as_on_the_cpu(terms, F, tolerance=10 * eps(dtype) ** 0.5, sketch="srht")
    assert launched >= {"scramble", "sample"}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("- position) - 1", "- position) - 2", "sketch kernels gave a wrong result"),
        ("- image[i]", "+ image[i]", "vector kernels gave a wrong result"),
        ("half > 0", "half > 1", "inner products gave a wrong result"),
        ("Index rows,", "Index", "could not be built"),
    ],
)
def test_broken_kernels_give_way_to_portable_code(monkeypatch, request, rng, old, new, cause):
    source = cuda_kernels.source().replace(old, new)
    monkeypatch.setattr(cuda_kernels, "source", lambda: source)
    monkeypatch.setattr(cuda_kernels, "verdicts", {})
    cuda_kernels._module.cache_clear()
    request.addfinalizer(cuda_kernels._module.cache_clear)
    terms, F = random_terms(rng, (80, 40), (2, 3)), normal(rng, (80, 40))
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert_as_on_the_cpu(terms, F, sketch="srht", method="lsqr")
    messages = [str(warning.message) for warning in caught if "GPU" in str(warning.message)]
    assert len(messages) == len(set(messages))


def test_triangular_solves_that_go_wrong_give_way_to_householder(monkeypatch):
    terms, Fs = queries(3)
    expected = ttgpu.solve_many(terms, Fs, max_rank=6, seed=0)
    monkeypatch.setattr(cuda_products, "cholesky_division", lambda *_: lambda: None)
    monkeypatch.setattr(cuda_kernels, "verdicts", {})
    with pytest.warns(RuntimeWarning, match="triangular solves gave a wrong result"):
        found = ttgpu.solve_many(terms, Fs, max_rank=6, seed=0, device="cuda")
    for own, other in zip(found, expected):
        assert own.converged and (own.x.to("cpu") - other.x).norm() < 0.05 * other.x.norm()


def test_strided_products_that_go_wrong_give_way_to_cupys(monkeypatch, problem):
    layout = cuda_products._layout
    monkeypatch.setattr(cuda_products, "_layout", lambda m: (*layout(m)[:2], 0))
    monkeypatch.setattr(cuda_kernels, "verdicts", {})
    with pytest.warns(RuntimeWarning, match="strided products gave a wrong result"):
        assert_as_on_the_cpu(*problem, method="amen")


VIEWS = [
    lambda a: a,
    lambda a: a.swapaxes(-1, -2),
    lambda a: a[::-1],
    lambda a: a[..., ::-1],
    lambda a: a[0],
    lambda a: a[:1],
    lambda a: a.transpose(2, 0, 1),
]


def test_products_and_inner_products_read_any_strides(cupy, rng, dtype):
    big = normal(rng, (2, 6, 7, 9), dtype)
    (a, b), (p, q) = big[:, 1:, 2:, 3:8], cupy.asarray(big)[:, 1:, 2:, 3:8]
    for f, g in itertools.product(VIEWS, VIEWS):
        assert error(matmul(f(p), g(q)).get(), f(a) @ g(b)) < 10 * eps(dtype)
        if f(a).shape == g(b).shape:
            expected = pytest.approx(np.vdot(f(a), g(b)), abs=500 * eps(dtype))
            assert inner(f(p), g(q)).item() == expected
    assert norm(cupy.asarray(big)[:, 1:, 1:, 1:]) == pytest.approx(
        np.linalg.norm(big[:, 1:, 1:, 1:]), rel=1e-5
    )


def test_cusparse_never_gets_a_very_large_dense_operand(cupy, rng, monkeypatch):
    kind = cuda.sparse_module().csr_matrix
    multiply = kind.__matmul__
    monkeypatch.setattr(kind, "__matmul__", lambda a, b: multiply(a, b) * (b.size <= 6000))
    monkeypatch.setattr(cuda_products, "_SPARSE_OPERAND_ENTRIES", 6000)
    A = scipy.sparse.random_array((500, 500), density=0.01, rng=rng)
    x = np.asfortranarray(normal(rng, (500, 40)))
    assert error((KroneckerSum([[A, np.eye(40)]]) @ cupy.asarray(x)).get(), A @ x) < 1e-14


@pytest.mark.parametrize("garbage", [np.nan, 0.3])
@pytest.mark.parametrize("name", ["svd", "eigh"])
@pytest.mark.parametrize("job", ["system", "given rank", "samples"])
def test_a_decomposition_that_fails_unnoticed_is_made_again(monkeypatch, rng, job, name, garbage):
    BACKENDS["cuda"]()
    linalg, failures = place.Place.common([], "cuda").xp.linalg, []
    decompose = getattr(linalg, name)

    def fail(matrix, **options):
        parts = decompose(matrix, **options)
        if not cuda.is_unchecked(matrix):
            return parts
        failures.append(matrix.shape)
        return [0 * part + garbage for part in parts]

    def refusing(decompose):
        """As cuSOLVER is reported to do, with the NaN of an earlier failure."""

        def checked(matrix, **options):
            if not np.isfinite(matrix.get()).all():
                raise RuntimeError("CUSOLVER_STATUS_EXECUTION_FAILED")
            return decompose(matrix, **options)

        return checked

    (terms, F), options = ttgpu.gallery.convection_diffusion(12), {"method": "amen"}
    if job == "given rank":
        terms, F, options = planted(5, 2, 20, 6, 2).call
    elif job == "samples":
        bases, options = 1 + normal(rng, (6, 300, 3)) / 2, {"max_rank": 2}
        terms, F = [bases], ttgpu.Samples(bases[:, :, 0].prod(axis=0))

    def solved():
        result = ttgpu.solve(terms, F, device="cuda", seed=0, **options)
        assert result.converged
        return np.asarray(result.x)

    expected = solved()
    monkeypatch.setattr(linalg, name, fail)
    for each in ("svd", "eigh"):
        monkeypatch.setattr(linalg, each, refusing(getattr(linalg, each)))
    assert error(solved(), expected) < 1e-3
    assert failures or (job, name) == ("samples", "eigh")


def test_input_stays_on_its_gpu_unless_another_is_named(cupy, last, problem):
    terms, F = problem
    F = TensorTrain.from_dense(np.asarray(F)).to(last)
    for device in ("cuda", "auto"):
        assert ttgpu.solve(terms, F, device=device).device == last
    assert ttgpu.solve(terms, F, device="cuda:0").device == "cuda:0"


def test_a_launch_widens_a_real_array_and_refuses_what_it_would_misread(cupy, rng):
    x, y = normal(rng, (2, 3, 5), "complex128")
    c, out = rng.random((3, 1)), cupy.empty((3, 5), complex)

    def launch(output, *arrays):
        cuda_kernels.launch("combine", output, *map(cupy.asarray, arrays), 15, 5)

    launch(out, x, c, y.real)
    assert error(out.get(), x + c * y.real) < 1e-15
    for arrays in [(x, 1j * c, y), (x, c), (x, c, y, y)]:
        with pytest.raises(TypeError, match="kernel combine takes"):
            launch(out, *arrays)
    with pytest.raises(ValueError, match="contiguous"):
        launch(cupy.empty((5, 3), complex).T, x, c, y)


def test_qr_rounding_takes_little_more_memory_than_on_the_host(peak_bytes):
    pytest.importorskip("hostcuda", reason="a real library adds its own workspace")
    trains = sum_with_tail(6, 60, 1e-6, "flat", count=8, rank=10)
    moved = [train.to("cuda") for train in trains]
    ttgpu.round_sum(trains, 1e-3, method="qr")  # Imports take memory too.
    tracemalloc.start()
    ttgpu.round_sum(trains, 1e-3, method="qr")
    on_host = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes(lambda: ttgpu.round_sum(moved, 1e-3, method="qr"))[0] < 1.5 * on_host


@pytest.mark.parametrize("options", [{}, {"damp": 1}, {"sketch": "srht"}], ids=str)
def test_sparse_factors_never_meet_in_cusparse(rng, monkeypatch, options):
    """Its products of two sparse matrices come out as zeros when they are large."""
    sparse = cuda.sparse_module()
    for kind in (sparse.csr_matrix, sparse.csc_matrix):

        def checked(a, b, multiply=kind.__matmul__):
            assert not cuda.owns_sparse(b)
            return multiply(a, b)

        monkeypatch.setattr(kind, "__matmul__", checked)
    monkeypatch.setattr(place, "_DENSE_ON_GPU", 0)
    dense = random_terms(rng, (60, 3), (2, 3), 2, complex)
    terms = [list(map(scipy.sparse.coo_array, term)) for term in dense]
    assert_as_on_the_cpu(terms, normal(rng, (60, 3)), **options)


def test_cupys_own_sparse_matrices_are_taken_where_they_are(cupy, problem):
    terms, F = problem
    sparse = [[cuda.sparse_module().csr_matrix(cupy.asarray(a)) for a in term] for term in terms]
    assert ttgpu.solve(sparse, F).device == "cuda:0"
    assert_as_on_the_cpu(sparse, F)


def test_the_classifier(cupy, last):
    x, y = load_digits(n_class=3, return_X_y=True)
    there, here = (
        ttgpu.TensorLSClassifier(2, 6, sketch=ttgpu.SRHT(refine=1), seed=0, device=device)
        .fit(x, y)
        .decision_function(cupy.asarray(x[:5]))
        for device in (last, "cpu")
    )
    assert there == pytest.approx(here)


@pytest.mark.parametrize("kinds", ["DD", "Dd", "dD", "dd"])
def test_a_quotient_is_zero_where_its_denominator_vanishes(cupy, kinds):
    above, below = cupy.asarray([3, 3, 3], kinds[0]), cupy.asarray([2, 0, 1e-20], kinds[1])
    assert quotient(above, below).get() == pytest.approx([1.5, 0, 3e20])
    assert quotient(above, below, cupy.asarray(1e-10)).get() == pytest.approx([1.5, 0, 0])


@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.parametrize("rows", [(9, 8), (2, 8)])
def test_complex_amen_divides_by_no_zero(rng, rows):
    terms, F = random_terms(rng, rows, (3, 3), 2, complex), normal(rng, rows, complex)
    for term in terms:
        term[1][:, 2] = term[1][:, 0]
    result = ttgpu.solve(terms, F, method="amen", device="cuda", seed=0)
    best = KroneckerSum(terms) @ least_squares(terms, F)
    assert error(KroneckerSum(terms) @ result.x.to("cpu").full(), best) < 1e-6


@pytest.mark.parametrize(("of_factor", "of_f"), [(1, 1e-39), (1e-39, 1e-39), (1e-39, 1e-30)])
def test_subnormal_input_is_not_taken_for_zero(rng, of_factor, of_f):
    terms, F = random_terms(rng, (9, 8), (3, 2), 2, "f4"), normal(rng, (9, 8), "f4")
    terms, F = [[a * np.float32(of_factor), b] for a, b in terms], F * np.float32(of_f)
    cores = ttgpu.solve(terms, F, device="cuda").x.to("cpu").cores
    x = TensorTrain(core.astype(float) for core in cores).full()
    assert error(x, least_squares(terms, F)) < 1e-4


def test_arrays_without_axes_are_scalars(cupy, problem):
    terms, F = problem
    x, two = F.to("cuda"), cupy.ones(2).sum()
    assert (x / x.full().max()).full().max().item() == pytest.approx(1)
    assert (two * x * two).round(two * 1e-9).norm() == pytest.approx(4 * F.norm())
    assert x[cupy.arange(3).argmax(), 0, 1] == pytest.approx(F[2, 0, 1])
    damped = ttgpu.solve(terms, x, damp=two, maxiter=cupy.asarray(9)).x.to("cpu").full()
    assert error(damped, least_squares(terms, F.full(), 2)) < 1e-7


@pytest.mark.parametrize("name", ["svd", "eigh"])
def test_a_cusolver_failure_is_retried_on_the_host(problem, monkeypatch, name):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("did not converge")

    monkeypatch.setattr(place.Place.common([], "cuda").xp.linalg, name, fail)
    assert_as_on_the_cpu(*problem, method="amen")


def test_a_norm_makes_no_temporary(cupy, peak_bytes, dtype):
    array = cupy.ones((300, 400), dtype)[:, ::2].T
    norm(array)  # At its first use, the kernel is compared with portable code.
    peak, _, found = peak_bytes(lambda: norm(array))
    assert found == pytest.approx(60000**0.5)
    assert peak < array.nbytes / 20


def test_a_triangle_builds_no_q_and_keeps_no_work_array(cupy, peak_bytes, rng):
    pytest.importorskip("hostcuda", reason="a real library adds its own workspace")
    matrix = cupy.asarray(normal(rng, (4000, 20)))
    peak, kept, upper = peak_bytes(lambda: linalg.triangle(matrix))
    assert error((upper.T @ upper).get(), (matrix.T @ matrix).get()) < 1e-14
    assert peak < 1.5 * matrix.nbytes
    assert kept < matrix.nbytes / 20


def test_running_out_of_memory_names_what_to_lower(cupy, problem):
    with pytest.raises(MemoryError, match=r"cuda:0 has .* GB free"):
        TensorTrain.rank_one([np.ones(10_000)] * 3).to("cuda").full()
    with pytest.raises(MemoryError, match=r"GPU 0 ran out of memory.*Lower max_rank"):
        ttgpu.solve(*problem, device="cuda", callback=lambda _: cupy.empty(2**42))


def test_the_limit_of_the_pool_bounds_the_free_memory(cupy, request):
    pool = cupy.get_default_memory_pool()
    request.addfinalizer(lambda: pool.set_limit(size=0))
    pool.set_limit(size=pool.used_bytes() + 2**27)
    assert 2**26 < place.Place.of(cupy.empty(0)).free_bytes() <= 2**27


def test_tf32_is_off_inside_a_solve_alone(cupy, request):
    products, seen = cupy._core._routines_linalg, set()
    request.addfinalizer(lambda: products.set_compute_type("f", products.COMPUTE_TYPE_DEFAULT))
    products.set_compute_type("f", products.COMPUTE_TYPE_TF32)
    A = cupy.eye(3, dtype="f")
    ttgpu.solve([[2 * A]], A[0], callback=lambda _: seen.add(products.get_compute_type("f")))
    assert seen == {products.COMPUTE_TYPE_DEFAULT}
    assert products.get_compute_type("f") == products.COMPUTE_TYPE_TF32


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_a_check_that_is_cut_short_is_made_again(cupy, monkeypatch, failure):
    def cut_short(_):
        raise failure

    monkeypatch.setattr(cuda_kernels, "verdicts", {})
    with pytest.raises(failure):
        cuda_kernels.is_trusted("kernel", cupy.ones(1), cut_short)
    assert cuda_kernels.is_trusted("kernel", cupy.ones(1), lambda like: (like, like))


def test_a_gpu_that_was_missing_is_looked_for_again(cupy, monkeypatch):
    counts = iter([0, 1])
    monkeypatch.setattr(cuda, "_PASSED", set())
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: next(counts))
    assert "no GPU 0" in cuda.absence(0)
    assert cuda.absence(0) is cuda.absence(0) is None  # A third look would exhaust the counts.


def test_info_is_quiet_on_a_healthy_gpu(cupy, capsys, monkeypatch):
    monkeypatch.setattr(cuda, "describe", lambda: ["one card"])
    assert main(["info"]) == 0
    out, err = capsys.readouterr()
    assert out.count(" ok\n") == 9 and not err


@pytest.mark.parametrize("broken", ["kernels", "library"])
def test_info_fails_on_a_broken_gpu(cupy, capsys, monkeypatch, broken):
    def fail(*_, **__):
        raise OSError("broken")

    monkeypatch.setattr(self_test, "TYPES", ["float64"])
    monkeypatch.setattr(self_test, "_JOBS", {"AMEn": self_test._JOBS["AMEn"]})
    monkeypatch.setattr(cuda_kernels, "verdicts", {})
    cuda.obstacle()
    linalg = place.Place.common([], "cuda").xp.linalg
    monkeypatch.setattr(*((cuda_kernels, "_run") if broken == "kernels" else (linalg, "qr")), fail)
    with warnings.catch_warnings(action="ignore"):
        assert main(["info"]) == 3
    assert "FAILED\n    float64: " in capsys.readouterr().out


def test_a_stack_of_large_matrices_is_not_inverted_by_the_routine_for_small_ones(cupy, rng):
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    matrices = normal(rng, (2, 300, 300))
    with hostcuda.counting() as counts:
        inverses = linalg.inverse_or_none(cupy.asarray(matrices))
    assert error(inverses.get(), np.linalg.inv(matrices)) < 1e-9
    assert not any("Batched" in name for name in counts.calls)
