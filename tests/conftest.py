import collections
import itertools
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
from ttgpu._backend.sparse import cholmod
from ttgpu._driver import methods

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
def only(monkeypatch):
    """Leaves the plan only the methods whose titles hold one of some words."""

    def restrict(*words):
        kept = tuple(m for m in methods.METHODS if any(word in m.title for word in words))
        assert kept
        monkeypatch.setattr(methods, "METHODS", kept)

    return restrict


@pytest.fixture(autouse=True)
def scipy_alone(monkeypatch):
    """The default factorisations are tested, whether or not CHOLMOD is installed."""
    monkeypatch.setattr(cholmod, "is_installed", lambda: False)


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """NumPy takes each case of a test. Another library repeats them, so for a short run it takes
    every fourth, counted from the last, which is mostly the complex one."""
    seen = collections.Counter()
    for item in reversed(items):
        library = getattr(item, "callspec", None) and item.callspec.params.get("backend")
        if library in ("strict", "torch"):
            if seen[item.function, library] % 4:
                item.add_marker(pytest.mark.long)
            seen[item.function, library] += 1


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as missing:
        pytest.skip(str(missing))


_passed = itertools.count(1)


@pytest.hookimpl(tryfirst=True)
def pytest_report_teststatus(report, config):
    """Under -q, one line of dots for the whole run."""
    if config.get_verbosity() < 0 and (report.skipped or (report.passed and report.when == "call")):
        return report.outcome, "." * (next(_passed) % 40 == 0), report.outcome.upper()
    return None


def pytest_terminal_summary(terminalreporter):
    def need(report):
        if "gpu" in getattr(report, "keywords", ()):
            return "a GPU, or `make test-emulated`"
        reason = report.longrepr[2].removeprefix("Skipped: ")
        return "data sets" if "TTGPU_DATA" in reason or "fashion" in reason else "optional packages"

    counts = collections.Counter(map(need, terminalreporter.stats.get("skipped", [])))
    if counts:
        needs = "; ".join(f"{count} need {what}" for what, count in counts.most_common())
        terminalreporter.line(f"Skipped: {needs}. Pass -rs for the list.")
