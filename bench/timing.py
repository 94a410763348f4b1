"""Solves that are ready to be timed, and the clock."""

import functools
import time

import ttgpu


def best_of(work, rounds=7, budget=1.0):
    """The least time of so many rounds, or of those that start within the budget, and an answer."""
    times = []
    while sum(times) < budget and len(times) < rounds:
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return min(times), answer


def posed(build, *sizes, **options):
    """A call that builds the problem, and returns one that solves it and lists the result."""

    def prepare():
        terms, F, *_ = build(*sizes)

        def solve(**more):
            is_train = isinstance(terms, ttgpu.TensorTrainMatrix)
            fresh = ttgpu.TensorTrainMatrix(terms.cores) if is_train else terms  # with no cache
            return [ttgpu.solve(fresh, F, seed=0, **options, **more)]

        return solve

    return prepare


def raced(family, *sizes, **options):
    """The same for ttgpu's side of a race."""
    return lambda: functools.partial(family(*sizes).ours, seed=0, **options)
