"""Asking for a GPU where none can be used."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

import ttgpu
from tests.backends import needs
from ttgpu._backend.gpu import cuda

PROBLEM = [[np.eye(2)]], np.ones(2)


def test_only_the_cuda_modules_import_cupy():
    sources = Path(ttgpu.__file__).parent.rglob("*.py")
    importers = [p.name for p in sources if re.search(r"(import|from) cupy", p.read_text("utf-8"))]
    assert sorted(importers) == ["cuda.py", "cuda_kernels.py", "cuda_products.py"]


@pytest.mark.parametrize(
    "cause", ["cannot be imported.*cuda12.*V100", "NVIDIA driver", "no GPU 0", "libcublas"]
)
def test_the_cpu_takes_over_and_the_warning_names_the_cause(monkeypatch, recwarn, cause):
    def fail(*_):
        raise RuntimeError(cause)

    if "imported" in cause:
        monkeypatch.setitem(sys.modules, "cupy", None)
    else:
        cupy = needs("cupy")
        count = {"no GPU 0": lambda: 0, "libcublas": lambda: 1}.get(cause, fail)
        monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", count)
        monkeypatch.setattr(cupy.cuda, "Device", fail if cause == "libcublas" else None)
        monkeypatch.setattr(cuda, "is_device", lambda _: False)
    monkeypatch.delenv("TTGPU_REQUIRE_GPU", raising=False)
    monkeypatch.setattr(cuda, "_PASSED", set())
    recwarn.clear()
    assert ttgpu.solve(*PROBLEM, device="auto").device == "cpu"
    assert not recwarn
    with pytest.warns(ttgpu.DeviceFallbackWarning, match=cause) as caught:
        assert ttgpu.solve(*PROBLEM, device="cuda").device == "cpu"
    assert [warning.filename for warning in caught] == [__file__]
    monkeypatch.setenv("TTGPU_REQUIRE_GPU", "1")
    with pytest.raises(RuntimeError, match=cause):
        ttgpu.solve(*PROBLEM, device="cuda")
