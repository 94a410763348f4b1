"""Time at ten times the size, memory at a million rows, and the time to start."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import ttgpu

from .problems import correlated_terms, planted, random_train

sizes = pytest.mark.parametrize(("contender", "factor"), [("base", 1), ("ten times", 10)])


def tall(rows):
    rng = np.random.default_rng(0)
    terms, F = correlated_terms(3, 4, rows, 8, rng), random_train([rows] * 3, 1, rng)
    return lambda: ttgpu.solve(terms, F, seed=0)


def many_modes(modes):
    terms, F, _ = planted(modes, 3, 1000, 16, 5)
    return lambda: ttgpu.solve(terms, F, seed=0)


def queries(count):
    """Each class is bright on its own third of the pixels."""
    rng, bright = np.random.default_rng(0), np.repeat(np.eye(3), 261, axis=1)
    known, truth = np.repeat(range(3), 60), rng.integers(3, size=count)
    model = ttgpu.TensorLSClassifier().fit(rng.random((180, 783)) + bright[known], known)
    samples = rng.random((count, 783)) + bright[truth]
    return lambda: np.mean(model.predict(samples) != truth)


@sizes
def test_rows(timed, note, contender, factor):
    solve = tall(100_000 * factor)
    assert timed("Growth: 10⁵ rows", contender, solve).converged
    tracemalloc.start()
    solve()
    note(
        **{
            "extra memory over input": tracemalloc.get_traced_memory()[1]
            / (100_000 * factor * 3 * 4 * 8 * 8)
        }
    )
    tracemalloc.stop()


@sizes
def test_modes(timed, contender, factor):
    assert timed("Growth: 8 modes", contender, many_modes(8 * factor), 3).converged


@sizes
def test_queries(timed, check, contender, factor):
    check(0.01, wrong=timed("Growth: 1000 queries", contender, queries(1000 * factor), 2))


@pytest.mark.parametrize(
    "arguments",
    [("-c", "import ttgpu"), ("-c", "from ttgpu import solve"), ("-m", "ttgpu", "--help")],
    ids=" ".join,
)
def test_start_up(timed, arguments):
    command = [sys.executable, *arguments]
    timed(
        "Start-up",
        " ".join(arguments[1:]),
        lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL),
    )
