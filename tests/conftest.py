import os

# Parallel workers and BLAS threads would fight for the same cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("CUPY_PYLOPS", "0")  # It would load cuBLAS, which a CPU machine lacks.
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis
import numpy as np
import pytest

from bench.corpora import MissingData
from tests.backends import BACKENDS, DTYPES

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=[pytest.param(n, marks=[pytest.mark.gpu] * (n == "cuda")) for n in BACKENDS])
def backend(request):
    return BACKENDS[request.param]()


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    """For input that stays on the host, such as SciPy's sparse matrices."""
    BACKENDS["numpy" if request.param == "cpu" else "cuda"]()
    return request.param


@pytest.fixture(params=DTYPES)
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as missing:
        pytest.skip(str(missing))
