"""Several threads in one solve, several solves with one operator, and Ctrl-C."""

import gc
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import scipy.sparse
import threadpoolctl

import ttgpu
from bench.gauntlet.race import apply, band, eye, laplacian
from tests.oracles import error, normal, random_terms
from ttgpu._backend import threads
from ttgpu._backend.caching import cached_property
from ttgpu._methods.krylov import method as krylov


@pytest.fixture
def two_cores():
    with threadpoolctl.threadpool_limits(2):
        yield


def shared_operators(rng):
    shifts = scipy.sparse.diags_array(np.linspace(1, 2, 6))
    return {
        "dense LU": (random_terms(rng, (22, 22), (22, 22), 3), "direct"),
        "banded LU": ([[band(900, -1, 3, -1.5), None], [None, shifts]], "direct"),
        "SuperLU": ([[laplacian(45), None], [None, shifts]], "direct"),
        "least squares": (random_terms(rng, (40, 30), (6, 5), 3), "auto"),
        "iterations": (random_terms(rng, (9, 8, 7), (9, 8, 7), 2), "lsqr"),
    }


@pytest.mark.parametrize("name", shared_operators(np.random.default_rng(0)))
def test_threads_can_solve_with_one_operator_from_its_first_use(rng, two_cores, name):
    terms, method = shared_operators(rng)[name]
    operator, interval = ttgpu.KroneckerSum(terms), sys.getswitchinterval()
    planted = normal(rng, (12 if method == "lsqr" else 60, *operator.input_shape))

    def error_for(k):
        damp = 1e-9 * (k % 3) * (name == "least squares")  # Each replaces the last in the cache.
        result = ttgpu.solve(operator, apply(terms, planted[k]), method=method, damp=damp)
        return error(result.x.full(), planted[k])

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert max(pool.map(error_for, range(len(planted)))) < 1e-4
    finally:
        sys.setswitchinterval(interval)


def test_a_cached_value_of_one_object_does_not_wait_for_that_of_another():
    meeting = threading.Barrier(2, timeout=10)

    class Waiting:
        @cached_property
        def number(self):
            return meeting.wait()

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda each: each.number, [Waiting(), Waiting()])) == [0, 1]


@pytest.mark.parametrize("caller", ["main thread", "worker"])
def test_sparse_factorisations_are_freed_whichever_thread_made_them(rng, two_cores, caller):
    terms = [[laplacian(70), None], [None, np.diag(np.linspace(1, 2, 12))]]
    F, sizes, before = normal(rng, (4900, 12)), [], threading.active_count()
    for _ in range(6):
        operator = ttgpu.KroneckerSum(terms)
        if caller == "worker":
            with ThreadPoolExecutor(1) as pool:
                assert pool.submit(ttgpu.solve, operator, F, method="direct").result().converged
        else:
            assert ttgpu.solve(operator, F, method="direct").converged
        del operator
        gc.collect()
        for thread in threading.enumerate():
            if thread.name == "ttgpu":
                thread.join(1)
        sizes.append(psutil.Process().memory_info().rss >> 20)
    assert min(sizes[-2:]) < sizes[1] + 45  # Each round factorises 25 MB.
    assert threading.active_count() <= before


def test_a_program_that_still_holds_a_sparse_factorisation_exits_cleanly():
    program = (
        "import numpy as np, scipy.sparse as sp, ttgpu\n"
        "T = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))\n"
        "L = ttgpu.KroneckerSum([[sp.kronsum(T, T), None], [None, np.diag([1, 2])]])\n"
        "print(ttgpu.solve(L, np.ones((3600, 2)), method='direct').converged)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "True\n", "")


def test_nested_maps_share_one_budget_of_cores(two_cores):
    def workers(depth):
        return (
            set().union(*threads.parallel_map(workers, [depth - 1] * 2))
            if depth
            else {threading.current_thread()}
        )

    with ThreadPoolExecutor(1) as pool:
        assert len(workers(5)) <= 2 and len(pool.submit(workers, 5).result()) <= 2


@pytest.mark.parametrize(
    ("pools", "asked", "cores"),
    [([("pthreads", 3), ("disabled", 1)], "", 3), ([], "", 8), ([("disabled", 1)], "2", 2)],
)
def test_a_serial_or_invisible_blas_does_not_turn_threads_off(monkeypatch, pools, asked, cores):
    class Controller:
        def info(self):
            return [{"threading_layer": layer, "num_threads": count} for layer, count in pools]

    monkeypatch.setattr(threads, "_blas", Controller)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", asked)
    assert threads._cores() == cores


@pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals.")
def test_ctrl_c_ends_the_work_of_other_threads(two_cores):
    done = []

    def work(k):
        if k == 4:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        done.append(time.sleep(0.01))
        return k

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threads.parallel_sum(work, range(1000), np.inf)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert len(done) < 500


def test_ctrl_c_in_an_inner_solve_ends_the_outer_one(monkeypatch, only):
    def ctrl_c(*_):
        raise KeyboardInterrupt

    only("projection")
    monkeypatch.setattr(krylov, "cg_while_definite", ctrl_c)
    A, b = laplacian(25), np.ones(625)
    with pytest.raises(ttgpu.Interrupted) as stop:
        ttgpu.solve([[A, eye(625)], [eye(625), A]], ttgpu.TensorTrain.rank_one([b, b]), seed=0)
    assert stop.value.result.status is ttgpu.Status.INTERRUPTED
