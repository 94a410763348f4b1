"""8 GB of lazily generated factors on two workers of 1 GB, with and without one being killed."""

import os
import signal
import threading
import time

import dask.array as da
import numpy as np
from dask.distributed import Client, LocalCluster

import ttgpu

ROWS, COLUMNS, CHUNK = 17_000_000, 10, 100_000


def problem():
    """Three modes and two terms. Both X and F = L(X) have rank one."""
    rng = da.random.default_rng(0)
    factors = [rng.standard_normal((ROWS, COLUMNS), chunks=(CHUNK, -1)) for _ in range(6)]
    terms, u = [factors[:3], factors[3:]], np.random.default_rng(0).standard_normal((3, COLUMNS))
    for j in (1, 2):  # Make both terms act alike on u[j], and independently on the rest.
        along = np.outer(u[j], u[j]) / (u[j] @ u[j])
        terms[1][j] = terms[1][j] @ (np.eye(COLUMNS) - along) + terms[0][j] @ along
    vectors = [(terms[0][0] + terms[1][0]) @ u[0], terms[0][1] @ u[1], terms[0][2] @ u[2]]
    return terms, ttgpu.TensorTrain.rank_one(vectors), ttgpu.TensorTrain.rank_one(u)


def main():
    terms, F, x = problem()
    print(f"factors: {sum(a.nbytes for term in terms for a in term) / 1e9:.2f} GB")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **loopback) as cluster,
        Client(cluster) as client,
    ):
        delay = None
        for case in ("undisturbed", "one worker killed"):
            before = set(client.run(os.getpid).values())
            if delay:
                threading.Timer(delay, os.kill, (min(before), signal.SIGKILL)).start()
            start = time.perf_counter()
            result = ttgpu.solve(terms, F)
            seconds = time.perf_counter() - start
            delay, replaced = seconds / 2, len(before - set(client.run(os.getpid).values()))
            error = (result.x - x).norm() / x.norm()
            print(f"{case}: {seconds:.0f} s, {result.status.value}, error {error:.1e}")
            print(f"  workers replaced: {replaced}")


if __name__ == "__main__":
    main()
