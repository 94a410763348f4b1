"""Small jobs that between them use every library and kernel that a GPU is asked for."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.gpu import cuda_kernels
from .._driver.solve import solve, solve_many
from .._fitting.samples import Samples
from .._methods.lsqr.options import LSQR
from .._operators.kronecker import KroneckerSum
from .._tensors.train import TensorTrain, round_sum
from .._transforms.sketch import SRHT

TYPES = "float32", "float64", "complex64", "complex128"


def verdicts(device: str) -> Iterator[tuple[str, list[str]]]:
    """The name of each job, and what has gone wrong in it."""
    for name, job in _JOBS.items():
        faults = ((dtype, _fault(job, np.dtype(dtype), device)) for dtype in TYPES)
        yield name, [f"{dtype}: {fault}" for dtype, fault in faults if fault]
    index = int(device.partition(":")[2])
    checked = cuda_kernels.verdicts.items()
    yield (
        "fused kernels",
        [
            f"{dtype}: {name}"
            for (name, at, dtype), is_sound in checked
            if at == index and not is_sound
        ],
    )


class _Inputs:
    """Two well-conditioned terms in four modes."""

    def __init__(self, dtype: np.dtype) -> None:
        self._rng, self.dtype = np.random.default_rng(0), dtype
        self.terms = self.normal(2, 4, 40, 4) / 8
        self.terms[0] += np.eye(40, 4)

    def normal(self, *shape: int) -> np.ndarray:
        parts = self._rng.standard_normal((*shape, 2))
        return (parts @ [1, 1j if self.dtype.kind == "c" else 0]).astype(self.dtype)

    def train(self) -> TensorTrain:
        return TensorTrain(self.normal(a, 4, b) for a, b in [(1, 2), (2, 2), (2, 2), (2, 1)])

    def image(self) -> TensorTrain:
        return KroneckerSum(self.terms) @ self.train()


_Job = Callable[[_Inputs, str], list[TensorTrain]]


def _fault(job: _Job, dtype: np.dtype, device: str) -> str | None:
    expected = job(_Inputs(dtype), "cpu")
    try:
        found = job(_Inputs(dtype), device)
        if any(isinstance(x.cores[0], np.ndarray) for x in found):
            return "it ran on the CPU"
        error = max((x.to("cpu") - own).norm() / own.norm() for x, own in zip(found, expected))
    except Exception as failure:  # The driver, the libraries and CuPy each have types of their own.
        return f"{type(failure).__name__}: {failure}"
    return None if error < np.finfo(dtype).eps ** 0.35 else f"{error:.1e} from the CPU's answer"


def _solving(**options: Any) -> _Job:
    return lambda given, device: [
        solve(given.terms, given.image(), device=device, seed=0, **options).x
    ]


def _rounding(given: _Inputs, device: str) -> list[TensorTrain]:
    trains = [given.train().to(device)] * 3
    return [round_sum(trains, 1e-4, method=method, seed=0) for method in ("qr", "randomized")]


def _sparse(given: _Inputs, device: str) -> list[TensorTrain]:
    band = scipy.sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(500, 500))
    terms = [[band.astype(given.dtype), given.terms[0, 0]]]
    return [solve(terms, given.normal(500, 40), method=LSQR("dense"), device=device).x]


def _batch(given: _Inputs, device: str) -> list[TensorTrain]:
    Fs = [given.image() for _ in range(3)]
    return [own.x for own in solve_many(given.terms, Fs, max_rank=2, device=device, seed=0)]


def _samples(given: _Inputs, device: str) -> list[TensorTrain]:
    bases = 1 + given.normal(4, 200, 3) / 2
    samples = Samples(bases[:, :, 0].prod(axis=0))
    return [solve([bases], samples, max_rank=1, device=device, seed=0).x]


_JOBS: dict[str, _Job] = {
    "direct": _solving(method="direct"),
    "LSQR": _solving(method=LSQR("dense", preconditioner="auto")),
    "AMEn": _solving(method="amen"),
    "sketch": _solving(sketch=SRHT(size=24)),
    "rounding": _rounding,
    "sparse factors": _sparse,
    "a batch of sweeps": _batch,
    "samples": _samples,
}
