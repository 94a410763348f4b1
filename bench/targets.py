"""The ratios that the benchmarks are held to, and their table."""

import statistics
from fnmatch import fnmatchcase
from typing import NamedTuple

from .tables import markdown, processor


class Target(NamedTuple):
    """`least` ≤ the time of the fastest contender matching `theirs` / the time of `ours`."""

    workloads: str
    ours: str
    theirs: str
    least: float | None


TARGETS = [
    Target("Medline query*", "ttgpu", "NumPy by hand", 2),
    Target("Medline query*", "ttgpu", "torchTT", 2000),
    Target("Medline query*", "ttgpu tt", "torchTT", 600),
    Target("Medline, 1000 queries", "ttgpu", "ten matrix products", 1 / 2.5),
    Target("ISS", "ttgpu", "SciPy", 1),
    Target("Sylvester*", "ttgpu", "SciPy", 2),
    Target("Small: Sylvester", "ttgpu", "SciPy", 1 / 5),
    Target("Small: building", "ttgpu", "SciPy", 1 / 2),
    Target("Many*", "solve_many", "a loop", 1),
    Target("Satellite", "ttgpu", "CG with FFT", 1),
    Target("Satellite", "ttgpu", "SciPy lsqr", 5),
    Target("One term*", "ttgpu", "pinv", 1 / 1.5),
    Target("Release: Lindblad", "today", "release", 2),
    Target("Release*", "today", "release", 1),
    Target("Rail", "ttgpu", "pyMOR", 3),
    Target("Sweep of low rank*", "ttgpu", "obvious", 10),
    Target("Sweep of full rank*, 1 thread", "ttgpu", "obvious", 1 / 1.5),
    Target("Sweep of full rank*, 2 threads", "ttgpu", "obvious", 1),
    Target("Loads*", "ttgpu", "obvious", 1 / 1.5),
    Target("Gramian*", "ttgpu", "pyMOR", 1),
    Target("Closed loop*", "A - B K", "A", 1 / 2),
    Target("Scale*", "ttgpu", "obvious", None),
    Target("Lyapunov*", "ttgpu", "pyMOR", None),
    Target("Bilinear*", "ttgpu", "dense CG", 1),
    Target("Stochastic*", "ttgpu", "dense CG", 3),
    Target("Stochastic*", "ttgpu on 128 x 128", "ttgpu", 1 / 4),
    Target("Cookies", "ttgpu", "spsolve", 2),
    Target("Convective*", "ttgpu", "spsolve", 1),
    Target("Rounding*", "ttgpu", "t[oe]*", 25),
    Target("Rounding*", "ttgpu", "quimb", None),
    Target("Grid*", "ttgpu", "QR", 1 / 1.3),
    Target("Grid*", "ttgpu", "torchTT", None),  # 20, where the rank falls to under a fifth
    Target("Chain*", "ttgpu", "torchTT", 3),
    Target("Chain*", "ttgpu from terms", "torchTT", None),
    Target("Steps*", "warm", "cold", 2),
    Target("Cascade", "ttgpu", "torchTT*", 5),
    Target("Quantized*", "ttgpu", "torchTT*", None),
    Target("Sugar", "ttgpu", "CG by hand", 1 / 2),
    Target("TT-LSQR*", "randomized", "qr", 8),
    Target("Trains*", "ttgpu", "torchTT", 10),
    Target("Planted*", "auto", "torchTT*", 3),
    Target("Planted*", "auto", "torchTT Python", None),
    Target("PDE*", "auto", "torchTT*", 2),
    Target("PDE*", "auto", "SciPy lsqr", 20),
    Target("*", "auto", "method=*", 1 / 2),
    Target("SRHT*", "ttgpu", "SciPy dct*", 1),
    Target("Growth*", "ten times", "base", 1 / 13),
    Target("Cores*", "two", "one", None),
    Target("Sketch*ℓ=4*m=200", "sketch", "exact", 1),
    Target("Sketch*ℓ=4*m=500", "sketch", "exact", 2),
    Target("Sketch*", "refined twice", "exact", None),
    Target("Precision, *", "mixed", "double", 1.4),
    Target("Precision at*", "float64", "float32", 1 / 1.2),
    Target("Product*", "ttgpu", "GEMM", 0.7),
    Target("Condition*", "mixed", "double", 1 / 1.3),
]
MEANS = [
    Target("Planted*", "auto", "torchTT*", 6),
    Target("Quantized*", "ttgpu", "torchTT*", 5),
    Target("Planted*", "auto", "torchTT Python", None),
]
MEDIANS = [Target("Cores*", "two", "one", 1.5)]


def summary(runs: list[tuple[str, float, dict]]) -> str:
    times: dict[str, dict[str, float]] = {}
    details = []
    for workload, seconds, info in runs:
        times.setdefault(workload, {})[info["contender"]] = seconds
        notes = ", ".join(f"{key} {value:.3g}" for key, value in info.items() if key != "contender")
        details.append([workload, info["contender"], f"{seconds:.3g}", notes])
    rows = [
        [workload, f"{target.ours} / {peer}", *_verdict(ratio, target.least)]
        for target in TARGETS
        for workload, peer, ratio in _ratios(times, target)
    ]
    averages = [(target, "geometric mean", statistics.geometric_mean) for target in MEANS]
    for target, name, average in averages + [(t, "median", statistics.median) for t in MEDIANS]:
        if ratios := [ratio for *_, ratio in _ratios(times, target)]:
            verdict = _verdict(average(ratios), target.least)
            rows.append(
                [f"{target.workloads}, {name}", f"{target.ours} / {target.theirs}", *verdict]
            )
    timings = markdown(["Workload", "Contender", "Seconds", "Notes"], details)
    ratios_table = markdown(["Workload", "Ours / beside", "Result", "Target", ""], rows)
    return f"{processor()}\n\n{timings}\n{ratios_table}"


def _ratios(times: dict[str, dict[str, float]], target: Target):
    for workload, contenders in times.items():
        peers = [name for name in contenders if fnmatchcase(name, target.theirs)]
        if fnmatchcase(workload, target.workloads) and target.ours in contenders and peers:
            peer = min(peers, key=contenders.get)
            yield workload, peer, contenders[peer] / contenders[target.ours]


def _verdict(ratio: float, least: float | None) -> list[str]:
    def spoken(value: float) -> str:
        return (
            f"{value:,.{0 if value >= 100 else 2}f}x faster"
            if value >= 1
            else f"{1 / value:.2f}x the time"
        )

    if least is None:
        return [spoken(ratio), "", ""]
    return [spoken(ratio), spoken(least), "met" if ratio >= least else "missed"]
