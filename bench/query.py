"""The paper's query on 20 Newsgroups in 12 and in 20 modes, through `solve` and the command.

python -m bench.query [REFERENCE_RANK]

Under tests/hostcuda/run it counts launches and waits in place of times.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.io

import ttgpu
from ttgpu._backend.gpu import cuda

from .gauntlet import trains
from .problems import relative_error
from .tables import markdown, processor
from .timing import best_of

CASES = [(d, options) for d in (12, 20) for options in ({}, {"max_rank": 10})]


def by_command(terms, F, options, device):
    """The seconds that it takes, with its start and every figure of the result, and its summary."""
    cells, vectors = np.empty((len(terms), F.ndim), object), np.empty(F.ndim, object)
    for (i, j), _ in np.ndenumerate(cells):
        cells[i, j], vectors[j] = terms[i][j], F.cores[j][0]
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.savemat(path := Path(folder, "query.mat"), {"terms": cells, "rhs": vectors})
        command = [sys.executable, "-m", "ttgpu", "solve", path, "--json", "--seed=0", *flags]
        start = time.perf_counter()
        done = subprocess.run([*command, f"--device={device}"], capture_output=True)
        return time.perf_counter() - start, json.loads(done.stdout)


def timed(reference_rank):
    references = {}
    for d, options in CASES:
        terms, F, _ = trains.newsgroups(d, 6, 10, 10).call
        if d not in references:
            references[d] = ttgpu.TensorTrain(trains.alternating(terms, F.cores, reference_rank))
        seconds, result = best_of(lambda: ttgpu.solve(terms, F, seed=0, **options))  # noqa: B023
        whole, summary = by_command(terms, F, options, "cpu")
        assert summary["status"] == result.status.value
        figures = result.error_estimate, relative_error(result.x, references[d])
        times = (f"{each:.2g} s" for each in (seconds, whole))
        yield [*_label(d, options, result), *times, *(f"{each:.1%}" for each in figures)]


def counted(hostcuda):
    for d, options in CASES:
        terms, F, _ = trains.newsgroups(d, 6, 10, 10).call
        on_host = ttgpu.solve(terms, F, seed=0, **options)
        with hostcuda.counting() as counts:
            result = ttgpu.solve(terms, F, device="cuda", seed=0, **options)
        launches, waits = counts.launches.total() + counts.calls.total(), counts.syncs.total()
        assert by_command(terms, F, options, "cuda")[1]["device"] == result.device
        apart = relative_error(result.x.to("cpu"), on_host.x)
        yield [*_label(d, options, result), f"{launches:,}", waits, f"{apart:.1g}"]


def _label(d, options, result):
    return d, options.get("max_rank", "none"), result.status.name, max(result.x.ranks)


def main() -> None:
    warnings.simplefilter("ignore")
    heads = ["Modes", "max_rank", "Status", "Rank"]
    if not cuda.obstacle() and (hostcuda := sys.modules.get("hostcuda")):
        print(markdown([*heads, "Launches", "Waits", "From the CPU's X"], list(counted(hostcuda))))
        return
    rank = int(sys.argv[1]) if sys.argv[1:] else 80
    heads += ["solve", "ttgpu solve", "Estimate", f"From plain sweeps at rank {rank}"]
    print(processor(), markdown(heads, list(timed(rank))), sep="\n")


if __name__ == "__main__":
    main()
