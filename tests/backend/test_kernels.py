import numpy as np
import pytest

from tests.backend import host_kernels
from tests.backends import DTYPES, needs
from tests.oracles import eps, error, normal, sampled_dct
from ttgpu._backend import cuda
from ttgpu._backend.cosine import SampledCosine
from ttgpu._backend.place import Place


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_every_kernel_compiles_through_nvrtc(architecture):
    needs("cupy")
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(cuda.kernel_source(), "srht.cu", [], [])
    nvrtc.compileProgram(program, ["--std=c++17", "-ftz=true", f"-arch=sm_{architecture}"])
    assert not nvrtc.getProgramLog(program)
    binary = nvrtc.getCUBIN(program)
    assert all(
        f"{name}_{dtype}\0".encode() in binary
        for name in ("scramble", "sample")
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

    monkeypatch.setattr(cuda, "launch", launch)
    block, signs, sampled = (
        normal(rng, (rows, 3), dtype),
        rng.choice([-1.0, 1.0], rows),
        rng.permutation(length),
    )
    transform = SampledCosine(signs, sampled, length, Place.of(block))
    fused = transform.fused(block)
    assert error(fused, transform.portable(block)) < 10 * eps(dtype)
    assert error(fused, sampled_dct(block, signs, sampled, length)) < 20 * eps(dtype)
