"""What the package calls, checked against the real CuPy, which imports without a driver."""

import ast
import functools
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import ttgpu
from tests.backends import needs
from ttgpu._backend import cuda
from ttgpu._backend.place import Place

PACKAGE = Path(ttgpu.__file__).parent
NAMESPACE = r"(?:[\w.]*\b_?xp|namespace\(.*\))"


@pytest.fixture(autouse=True)
def cupy():
    return needs("cupy")


def assert_uses_fit(paths, root_pattern, module):
    """Every attribute chain from a root exists in `module`, and takes the arguments it is given."""
    checked = set()
    for path in paths:
        tree = ast.parse(path.read_text(encoding="utf-8"))
        calls = {node.func: node for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            match = isinstance(node, ast.Attribute) and re.fullmatch(
                rf"{root_pattern}((?:\.\w+)+)", ast.unparse(node)
            )
            if match:
                target = functools.reduce(getattr, match[1][1:].split("."), module)
                checked.add(match[1][1:])
                if node in calls:
                    assert_binds(target, calls[node])
    return checked


def assert_binds(function, call):
    keywords = {keyword.arg: None for keyword in call.keywords}
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Compiled: the docstring starts with the signature.
        assert all(keyword in function.__doc__ for keyword in keywords)
        return
    signature.bind(*call.args, **keywords)


def test_the_names_and_signatures_of_the_cuda_module(cupy):
    import cupyx.scipy.sparse

    source = [PACKAGE / "_backend" / "cuda.py"]
    assert {"RawModule", "cuda.memory.OutOfMemoryError"} < assert_uses_fit(source, "cupy", cupy)
    assert "errstate" in assert_uses_fit(source, "cupyx", cupyx)
    assert len(assert_uses_fit(source, "runtime", cupy.cuda.runtime)) == 2
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    for owner, names in [
        (cupy.cuda.Device, "id mem_info __enter__ __exit__"),
        (cupy.cuda.MemoryPool, "free_bytes"),
        (cupy.RawModule, "get_function"),
        (cupy.ndarray, "get mT T base device size"),
        (
            cupyx.scipy.sparse.csr_matrix,
            "get toarray conj tocsc tocsr astype multiply sum copy T nnz format "
            "has_canonical_format",
        ),
    ]:
        assert all(hasattr(owner, name) for name in names.split()), owner


def test_every_array_function_in_the_package_exists_for_cupy():
    import array_api_compat.cupy
    import cupyx.scipy.sparse

    sources = list(PACKAGE.rglob("*.py"))
    assert {"vecdot", "linalg.qr", "linalg.eigh"} < assert_uses_fit(
        sources, NAMESPACE, array_api_compat.cupy
    )
    assert {"hstack", "diags", "eye", "csr_matrix"} == assert_uses_fit(
        sources, r"(?:cuda\.)?sparse_module\(.*\)", cupyx.scipy.sparse
    )
    assert callable(array_api_compat.cupy.fft.rfft)


def test_a_place_on_a_real_device_has_a_name_and_can_key_a_cache(cupy):
    place, same, other = (Place(np, cupy.cuda.Device(k), "float32") for k in (1, 1, 0))
    assert (place.is_cuda, place.name) == (True, "cuda:1")
    assert {place: 1, other: 0}[same] == 1


def test_only_the_cuda_module_imports_cupy():
    importers = [
        p.name
        for p in PACKAGE.rglob("*.py")
        if re.search(r"(import|from) cupy", p.read_text(encoding="utf-8"))
    ]
    assert importers == ["cuda.py"]


def test_without_a_driver_the_warning_names_the_cause(cupy, monkeypatch):
    if cupy.is_available():
        pytest.skip("this machine has a GPU")
    monkeypatch.delenv("TTGPU_REQUIRE_GPU", raising=False)
    cuda.obstacle.cache_clear()
    with pytest.warns(ttgpu.DeviceFallbackWarning, match=r"cudaError\w+.*NVIDIA driver"):
        assert ttgpu.solve([[np.eye(2)]], [1, 2], device="cuda").device == "cpu"
