"""ttgpu info"""

import importlib.metadata
import platform
from argparse import Namespace

import threadpoolctl

from .. import __version__
from .._backend.gpu import cuda
from .._backend.place import is_gpu_required
from .arguments import FAILED
from .self_test import TYPES, verdicts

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
        return FAILED if is_gpu_required() else 0
    code = 0
    for index, card in enumerate(cuda.describe()):
        print(f"cuda:{index}: {card}, beside the CPU in {', '.join(TYPES)}")
        for name, faults in verdicts(f"cuda:{index}"):
            print(f"  {name:18}{'FAILED' if faults else 'ok'}", *faults, sep="\n    ", flush=True)
            code = FAILED if faults else code
    return code
