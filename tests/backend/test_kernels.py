import numpy as np
import pytest

from tests.backend import host_kernels
from tests.backends import DTYPES, needs
from tests.oracles import eps, error, normal, sampled_dct
from ttgpu._backend.dense.cosine import SampledCosine
from ttgpu._backend.gpu import cuda_kernels, updates
from ttgpu._backend.place import Place


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_every_kernel_compiles_through_nvrtc(architecture):
    needs("cupy")
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(cuda_kernels.source(), "kernels.cu", [], [])
    nvrtc.compileProgram(program, ["--std=c++17", "-ftz=true", f"-arch=sm_{architecture}"])
    assert not nvrtc.getProgramLog(program)
    binary = nvrtc.getCUBIN(program)
    assert all(
        f"{name}_{dtype}\0".encode() in binary
        for name in ("scramble", "sample", "inner", "descend", "redirect", "combine")
        for dtype in DTYPES
    )


@pytest.mark.parametrize(
    ("rows", "length"), [(1, 1), (32, 32), (45, 45), (31, 31), (37, 40), (41, 45)]
)
@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (2, 256)])
def test_the_source_run_on_the_host_matches_the_portable_sketch(
    monkeypatch, rng, dtype, rows, length, shape
):
    def launch(name, *arguments):
        packed = [np.int64(a) if isinstance(a, int) else np.ascontiguousarray(a) for a in arguments]
        host_kernels.launch(f"{name}_{dtype}", *shape, packed)

    monkeypatch.setattr(cuda_kernels, "launch", launch)
    block, signs, sampled = (
        normal(rng, (rows, 3), dtype),
        rng.choice([-1.0, 1.0], rows),
        rng.permutation(length),
    )
    transform = SampledCosine(signs, sampled, length, Place.of(block))
    fused = transform.fused(block)
    assert error(fused, transform.portable(block)) < 10 * eps(dtype)
    assert error(fused, sampled_dct(block, signs, sampled, length)) < 20 * eps(dtype)


@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (2, 256)])
@pytest.mark.parametrize(("above", "below", "step"), [(3, 2, 1.5), (1e-9, 2, 0), (3, -1, 0)])
def test_the_vector_updates_run_on_the_host(monkeypatch, rng, dtype, shape, above, below, step):
    def launch(name, *arguments):
        packed = [np.int64(a) if isinstance(a, int) else a for a in arguments]
        host_kernels.launch(f"{name}_{dtype}", *shape, packed)

    monkeypatch.setattr(cuda_kernels, "launch", launch)
    monkeypatch.setattr(cuda_kernels, "is_trusted", lambda *_: True)
    (x, r, d, w, m), real = normal(rng, (5, 601), dtype), np.finfo(dtype).dtype
    ratio = updates.Ratio(*(np.array(value, real) for value in (above, below, 1e-6)))
    state, c = np.stack([x, r, r]), normal(rng, (3, 1), real)
    updates.descend(state, d, w, m, ratio)
    assert error(state, [x + step * d, r - step * w, m * (r - step * w)]) < 4 * eps(dtype)
    assert error(updates.redirected(x, d, ratio), x + step * d) < 4 * eps(dtype)
    assert error(updates.combined(state, c, 2 * state), state + 2 * c * state) < 4 * eps(dtype)


@pytest.mark.parametrize("blocks", [1, 7])
def test_the_inner_product_run_on_the_host_stays_within_its_arrays(rng, dtype, blocks):
    a, b, sums = (
        normal(rng, (3, 4, 5), dtype),
        normal(rng, (5, 3, 4), dtype),
        np.empty(blocks, dtype),
    )
    sizes = map(np.int64, (60, 4, 5, 20, 5, 1, 4, 1, 12))
    host_kernels.launch(f"inner_{dtype}", blocks, 1, [sums, a, b, *sizes])
    assert sums.sum() == pytest.approx(np.vdot(a, b.transpose(1, 2, 0)), abs=200 * eps(dtype))
