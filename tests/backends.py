"""The array libraries that the numerical tests run on."""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass

import array_api_compat
import array_api_strict
import numpy as np
import pytest

from ttgpu import TensorTrain
from ttgpu._backend.gpu import cuda

DTYPES = ("float32", "float64", "complex64", "complex128")
DEVICE1 = array_api_strict.Device("device1")


@dataclass
class Backend:
    put: Callable
    get: Callable

    def terms(self, terms):
        return [[self.put(factor) for factor in term] for term in terms]

    def train(self, cores):
        return TensorTrain(map(self.put, cores))

    def full(self, tensor):
        """The dense tensor on the host, after checking that it had stayed on this backend."""
        dense, probe = tensor.full(), self.put(np.ones(1))
        assert type(dense) is type(probe)
        assert array_api_compat.device(dense) == array_api_compat.device(probe)
        return self.get(dense)


def needs(module):
    """An optional module. CI must have it, so that no test is skipped unnoticed."""
    return (importlib.import_module if os.environ.get("TTGPU_TEST_ALL") else pytest.importorskip)(
        module
    )


def strict():
    cpu = array_api_strict.Device("CPU_DEVICE")
    return Backend(
        lambda a: array_api_strict.asarray(a, device=DEVICE1),
        lambda a: np.asarray(a.to_device(cpu)),
    )


def _torch():
    return Backend(needs("torch").tensor, lambda a: a.resolve_conj().numpy())


def _cuda():
    if obstacle := cuda.obstacle():
        (pytest.fail if os.environ.get("TTGPU_REQUIRE_GPU") == "1" else pytest.skip)(obstacle)
    import cupy

    return Backend(cupy.asarray, cupy.asnumpy)


BACKENDS = {
    "numpy": lambda: Backend(np.asarray, np.asarray),
    "strict": strict,
    "torch": _torch,
    "cuda": _cuda,
}
