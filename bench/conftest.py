"""Each benchmark times one contender on one workload. The ratios are printed at the end."""

import warnings

import pytest

from .corpora import MissingData
from .targets import summary


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the peers that take minutes")


@pytest.fixture
def timed(benchmark):
    """Times a call for a contender, after a warm-up unless it runs only once."""

    def run(workload, contender, function, rounds=5):
        benchmark.group, benchmark.extra_info["contender"] = workload, contender
        with warnings.catch_warnings(action="ignore"):
            return benchmark.pedantic(function, rounds=rounds, warmup_rounds=int(rounds > 1))

    return run


@pytest.fixture
def note(benchmark):
    """Records a figure beside the time."""
    return benchmark.extra_info.update


@pytest.fixture
def check(note):
    """Records errors or residuals beside the time, and fails if one is above the limit."""

    def within(limit, **figures):
        note(figures)
        assert all(figure <= limit for figure in figures.values()), figures

    return within


@pytest.fixture
def slow(request):
    def require():
        if not request.config.getoption("--slow"):
            pytest.skip("takes minutes; pass --slow")

    return require


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except (MissingData, ModuleNotFoundError) as missing:
        pytest.skip(str(missing))


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    runs = [run for run in config._benchmarksession.benchmarks if run]
    terminalreporter.write(
        "\n" + summary([(run.group, run.stats.min, run.extra_info) for run in runs])
    )
