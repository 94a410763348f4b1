"""Every line of the CuPy-specific code, run without a GPU."""

import sys

import array_api_strict as strict
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits

import ttgpu
from tests.backend import host_kernels, stand_in
from tests.oracles import eps, error, normal, random_cores, random_terms
from ttgpu import LSQR, DeviceFallbackWarning, KroneckerSum, TensorTrain
from ttgpu._backend import cuda, place
from ttgpu._cli.main import main


@pytest.fixture
def gpu(monkeypatch):
    host_kernels.compiler()
    monkeypatch.delenv("TTGPU_REQUIRE_GPU", raising=False)
    stand_in.forget()
    yield stand_in.install(monkeypatch)
    stand_in.forget()


@pytest.fixture
def problem(rng):
    return random_terms(rng, (53, 40, 4), (2, 3, 2)), TensorTrain(random_cores(rng, (53, 40, 4), 2))


def assert_as_on_the_cpu(terms, F, tolerance=1e-7, **options):
    result, expected = (
        ttgpu.solve(terms, F, device=d, seed=0, **options) for d in ("cuda:1", "cpu")
    )
    assert result.device == "cuda:1"
    assert result.x.full().device == stand_in.GPUS[1]
    assert error(result.x.to("cpu").full(), expected.x.full()) < tolerance
    return result


@pytest.mark.parametrize(
    "method",
    ["auto", "amen", LSQR("tt", rounding="randomized"), LSQR("tucker", preconditioner="qr")],
    ids=str,
)
def test_a_solve_stays_on_the_second_gpu_with_cusolver_errors_raised(
    gpu, problem, method, tmp_path
):
    modes = []
    result = assert_as_on_the_cpu(
        *problem, method=method, callback=lambda _: modes.append(gpu.errstate[:])
    )
    assert modes[0] == ["raise"]
    assert (gpu.current, gpu.errstate) == ([0], [])
    ttgpu.save(tmp_path / "x.npz", result)
    assert ttgpu.load(tmp_path / "x.npz").x.norm() == pytest.approx(result.x.norm())


def test_tensors_on_the_second_gpu_work_outside_a_solve(gpu, problem):
    terms, F = problem
    there = F.to("cuda:1")
    assert (2j * there - there * there).round(1e-9).norm() == pytest.approx((2j * F - F * F).norm())
    assert (there.dot(there), there[1, 2, 3]) == pytest.approx((F.dot(F), F[1, 2, 3]))
    assert (KroneckerSum(terms).H @ there).norm() == pytest.approx(
        (KroneckerSum(terms).H @ F).norm()
    )
    assert ttgpu.solve(terms, there).device == "cuda:1"
    with pytest.raises(ValueError, match="on cuda:1 and cuda:0"):
        there + F.to("cuda")


def test_the_sketch_runs_the_fused_kernels(gpu, rng, dtype):
    terms, F = random_terms(rng, (53, 45), (2, 3), 2, dtype), normal(rng, (53, 45), dtype)
    assert_as_on_the_cpu(terms, F, 10 * eps(dtype) ** 0.5, sketch="srht")
    assert set(gpu.launches) == {f"scramble_{dtype}", f"sample_{dtype}"}
    assert len(gpu.launches) > 2  # The first two are the self-check.


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("- position) - 1", "- position) - 2", "wrong result"),
        ("Index rows,", "Index", "not be built"),
    ],
)
def test_broken_kernels_warn_once_and_give_way_to_the_portable_sketch(
    gpu, problem, old, new, cause
):
    gpu.source = cuda.kernel_source().replace(old, new)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert_as_on_the_cpu(*problem, sketch="srht")
    assert len([w for w in caught if w.category is RuntimeWarning]) == 1
    assert len(gpu.launches) <= 2


@pytest.mark.parametrize("options", [{}, {"damp": 1}, {"sketch": "srht"}], ids=str)
def test_large_sparse_factors_stay_sparse_on_the_device(gpu, rng, monkeypatch, options):
    monkeypatch.setattr(place, "_DENSE_ON_GPU", 0)
    terms = [
        list(map(scipy.sparse.coo_array, term))
        for term in random_terms(rng, (60, 3), (2, 3), 2, complex)
    ]
    assert_as_on_the_cpu(terms, normal(rng, (60, 3)), **options)


def test_cupys_own_sparse_matrices_are_taken_where_they_are(gpu, problem):
    terms, F = problem
    with stand_in.GPUS[1]:
        sparse = [[cuda.sparse_module().csr_matrix(a) for a in term] for term in terms]
    assert ttgpu.solve(sparse, F).device == "cuda:1"
    assert_as_on_the_cpu(sparse, F)


def test_the_classifier(gpu):
    x, y = load_digits(n_class=3, return_X_y=True)
    there, here = (
        ttgpu.TensorLSClassifier(2, 6, sketch=ttgpu.SRHT(refine=1), seed=0, device=device)
        .fit(x, y)
        .decision_function(strict.asarray(x[:5], device=stand_in.GPUS[0]))
        for device in ("cuda:1", "cpu")
    )
    assert gpu.launches
    assert there == pytest.approx(here)


def test_running_out_of_memory_names_what_to_lower(gpu, problem, monkeypatch):
    with pytest.raises(MemoryError, match=r"cuda:0 has 1\.07 GB free"):
        TensorTrain.rank_one([np.ones(1000)] * 3).to("cuda").full()

    def exhausted(_):
        raise stand_in.OutOfMemoryError("allocating 9 bytes")

    with pytest.raises(MemoryError, match=r"GPU 1 ran out of memory.*Lower max_rank"):
        ttgpu.solve(*problem, device="cuda:1", callback=exhausted)


def test_a_cusolver_failure_is_retried_on_the_host(gpu, problem, monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("gesvd did not converge")

    monkeypatch.setattr(strict.linalg, "svd", fail)
    assert_as_on_the_cpu(*problem)


def test_info_checks_each_gpu_against_the_cpu(gpu, capsys):
    assert main(["info"]) == 0
    printed = capsys.readouterr().out
    assert "cuda:1: Stand-in, 8 GiB" in printed
    assert printed.count(" ok, ") == 8


@pytest.mark.parametrize("cause", ["cannot be imported", "driver", "no GPU 0", "libcublas"])
def test_without_a_usable_gpu_the_cpu_takes_over(gpu, problem, monkeypatch, recwarn, cause):
    def fail(*_):
        raise RuntimeError(cause)

    if cause == "cannot be imported":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif cause == "driver":
        gpu.cupy.cuda.runtime.getDeviceCount = fail
    elif cause == "libcublas":
        gpu.cupy.eye = fail
    else:
        gpu.count = 0
    assert ttgpu.solve(*problem, device="auto").device == "cpu"
    assert not recwarn
    with pytest.warns(DeviceFallbackWarning, match=cause) as caught:
        assert ttgpu.solve(*problem, device="cuda", sketch="srht").device == "cpu"
    assert [warning.filename for warning in caught[:1]] == [__file__]
    monkeypatch.setenv("TTGPU_REQUIRE_GPU", "1")
    with pytest.raises(RuntimeError, match=cause):
        ttgpu.solve(*problem, device="cuda")
