"""ttgpu info"""

import importlib.metadata
import platform
from argparse import Namespace
from typing import Any

import numpy as np
import threadpoolctl

from .. import __version__
from .._backend.gpu import cuda
from .._driver.solve import solve
from .._methods.lsqr.options import LSQR
from .._tensors.train import TensorTrain
from .._transforms.sketch import SRHT
from .arguments import FAILED

_PACKAGES = (
    "numpy",
    "scipy",
    "array-api-compat",
    "opt-einsum",
    "scikit-learn",
    "dask",
    "matplotlib",
)
_BACKENDS = ("cupy", "torch")
_CHECKS: dict[str, dict[str, Any]] = {
    "dense LSQR": {"method": LSQR("dense", preconditioner="auto")},
    "TT-LSQR": {"method": LSQR("tt", rounding="randomized", preconditioner="qr")},
    "AMEn": {"method": "amen"},
    "sketch": {"sketch": SRHT(size=24)},
}


def run(arguments: Namespace) -> int:
    print(f"ttgpu {__version__} on Python {platform.python_version()}, {platform.platform()}")
    versions = {
        d.name.lower().replace("_", "-"): d.version
        for d in importlib.metadata.distributions()
        if d.name
    }
    for name in _PACKAGES:
        print(f"  {name:18}{versions.get(name, 'not installed')}")
    backends = [f"{n} {v}" for n, v in versions.items() if n.partition("-cuda")[0] in _BACKENDS]
    print(f"backends: {', '.join(['numpy', *sorted(backends)])}")
    pools = {
        f"{p['internal_api']} with {p['num_threads']} threads"
        for p in threadpoolctl.threadpool_info()
    }
    print(f"cpu: {', '.join(sorted(pools)) or 'ready'}")
    if obstacle := cuda.obstacle():
        print(f"cuda: unusable: {obstacle}.")
        return 0
    verdicts = []
    for index, card in enumerate(cuda.describe()):
        print(f"cuda:{index}: {card}")
        verdicts.append(_agrees_with_cpu(f"cuda:{index}"))
    return 0 if all(verdicts) else FAILED


def _agrees_with_cpu(device: str) -> bool:
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((2, 3, 50, 3))
    F = TensorTrain.rank_one(rng.standard_normal((3, 50)))
    verdicts = []
    for name, options in _CHECKS.items():
        here, there = (
            solve(terms, F, device=where, seed=0, **options) for where in ("cpu", device)
        )
        expected = here.x.full()
        error = np.linalg.norm(there.x.to("cpu").full() - expected) / np.linalg.norm(expected)
        verdicts.append(there.device == device and error < 1e-6)
        print(
            f"  {name:18}{'ok' if verdicts[-1] else 'FAILED'}, {error:.1e} from the CPU's solution"
        )
    return all(verdicts)
