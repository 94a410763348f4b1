"""A stand-in for CuPy, made of array-api-strict's two devices and the host build of the kernels.

It is as unforgiving as CuPy where that matters: devices do not mix, new memory must be on the
current device, and sparse matrices take only two-dimensional operands.
"""

import contextlib
import sys
from types import SimpleNamespace

import array_api_compat
import array_api_strict as strict
import numpy as np
import scipy.sparse

from tests.backend import host_kernels
from ttgpu._backend import arrays, cosine, cuda

Array, StrictDevice = type(strict.ones(1)), strict.Device
GPUS = [StrictDevice("device1"), StrictDevice("device2")]


class OutOfMemoryError(MemoryError):
    pass


def install(monkeypatch):
    """Returns the state, which tests read and change."""
    state = SimpleNamespace(current=[0], errstate=[], launches=[], source=None, count=2)

    class DeviceType(type):
        def __instancecheck__(cls, device):
            return isinstance(device, StrictDevice) and device in GPUS

        def __call__(cls, index):
            return GPUS[index]

    def here(values):
        return strict.asarray(values, device=GPUS[state.current[-1]])

    def new(values, device):
        if device in GPUS and getattr(values, "base", None) is None:
            assert device == GPUS[state.current[-1]], (
                "memory was allocated outside the device's scope"
            )
        return original_new(values, device=device)

    @contextlib.contextmanager
    def errstate(*, linalg):
        state.errstate.append(linalg)
        yield
        state.errstate.pop()

    def raw_module(*, code, options):
        def kernel(name, grid, block, arguments):
            assert {a.device for a in arguments if isinstance(a, Array)} == {
                GPUS[state.current[-1]]
            }
            state.launches.append(name)
            raw = [a._array if isinstance(a, Array) else a for a in arguments]
            host_kernels.launch(name, *grid, *block, raw, state.source or code)

        assert options == ("--std=c++17",)
        return SimpleNamespace(get_function=lambda name: lambda *launch: kernel(name, *launch))

    Sparse = _sparse_type(here)
    runtime = SimpleNamespace(
        getDeviceCount=lambda: state.count,
        getDeviceProperties=lambda index: {"name": b"Stand-in", "totalGlobalMem": 2**33},
    )
    state.cupy = SimpleNamespace(
        ndarray=Array,
        cuda=SimpleNamespace(
            Device=DeviceType("Device", (), {}), runtime=runtime, memory=sys.modules[__name__]
        ),
        eye=lambda n: here(np.eye(n)),
        empty=lambda n: here(np.empty(n)),
        fft=strict.fft,
        linalg=strict.linalg,
        ascontiguousarray=lambda a: here(np.ascontiguousarray(a._array)),
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 2**20),
        RawModule=raw_module,
    )
    sparse = SimpleNamespace(
        issparse=lambda matrix: isinstance(matrix, Sparse),
        csr_matrix=lambda matrix: Sparse(
            scipy.sparse.csr_matrix(getattr(matrix, "_array", matrix))
        ),
        hstack=lambda blocks, format: Sparse(
            scipy.sparse.hstack([b.get() for b in blocks], format=format)
        ),
        eye=lambda m, n, k, dtype, format: Sparse(
            scipy.sparse.eye(m, n, k, dtype._np_dtype, format)
        ),
    )
    cupyx = SimpleNamespace(errstate=errstate, scipy=SimpleNamespace(sparse=sparse))

    # Both libraries remember what they concluded about a type, and must conclude "strict".
    arrays.namespace(strict.ones(1))
    array_api_compat.is_array_api_obj(strict.ones(1))
    array_api_compat.is_cupy_array(strict.ones(1))
    modules = {
        "cupy": state.cupy,
        "cupyx": cupyx,
        "cupyx.scipy": cupyx.scipy,
        "cupyx.scipy.sparse": sparse,
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    original_new = Array._new
    additions = [
        (Array, "_new", staticmethod(new)),
        (Array, "get", lambda array: np.array(array._array)),
        (StrictDevice, "id", property(GPUS.index)),
        (StrictDevice, "mem_info", (2**30, 2**33)),
        (StrictDevice, "__enter__", lambda device: state.current.append(device.id)),
        (StrictDevice, "__exit__", lambda *_: state.current.pop() and None),
    ]
    for owner, name, value in additions:
        monkeypatch.setattr(owner, name, value, raising=False)
    return state


def forget():
    for cached in (cuda.obstacle, cuda._module, cosine._kernels_work):
        cached.cache_clear()


def _sparse_type(here):
    class Sparse:
        def __init__(self, matrix):
            assert matrix.dtype.kind in "fc"
            self._matrix, self.data = matrix, here(matrix.data)
            self.dtype, self.shape, self.ndim = self.data.dtype, matrix.shape, 2
            self.nnz, self.format = matrix.nnz, matrix.format

        T = property(lambda self: Sparse(self._matrix.T))

        def get(self):
            return self._matrix

        def toarray(self):
            return here(self._matrix.toarray())

        def conj(self):
            return Sparse(self._matrix.conj())

        def tocsc(self):
            return Sparse(self._matrix.tocsc())

        def tocsr(self):
            return Sparse(self._matrix.tocsr())

        def __getitem__(self, index):
            return Sparse(self._matrix[index])

        def __mul__(self, scalar):
            return Sparse(self._matrix * scalar)

        def __matmul__(self, other):
            if isinstance(other, Sparse):
                return Sparse(self._matrix @ other._matrix)
            assert other.ndim == 2
            assert other.device == self.data.device
            return here(np.asfortranarray(self._matrix @ other._array))

    return Sparse
