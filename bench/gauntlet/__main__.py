"""Runs each race in a process of its own, on one thread.

A race holds if ttgpu is accurate, and takes at most twice the obvious way's time plus 3 ms a solve.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from ..tables import processor
from .trial import PATIENCE, races

PARTS = ("trains", "grids", "chains", "literature", "shifted", "gramians", "fits", "regressions")


@dataclass(frozen=True)
class Row:
    name: str
    failure: str
    obvious: float = math.nan
    is_square: bool = False
    ours: float = math.inf
    solves: int = 1
    miss: float = math.inf
    how: str = ""
    best: float | None = None  # of the single methods
    by: str = ""
    memory: tuple[float, float] | None = None  # the peaks of the obvious way and of ttgpu, in MB

    @property
    def ratio(self) -> float:
        return self.ours / self.obvious if self.miss <= 1 else math.inf

    @property
    def holds(self) -> bool:
        return self.miss <= 1 and self.ours <= 2 * self.obvious + 0.003 * self.solves

    def __str__(self) -> str:
        verdict = "holds" if self.holds else "SLOW " if self.miss <= 1 else "FAILS"
        line = f"{verdict} {self.name:44} obvious {self.obvious:8.4f} s"
        if not self.how:
            return f"{line}  {self.failure[:110]}"
        line += f"  ttgpu {self.ours:8.4f} s {self.ours / self.obvious:7.2f}x  {self.how}"
        if self.miss > 1:
            line += f", {self.miss:.2g} times the tolerance"
        if self.memory:
            line += "; {:.3g} MB and {:.3g} MB".format(*self.memory)
        return line + (f"; {self.ours / self.best:.2f}x {self.by}" if self.best else "")


def run(name: str, flags: list[str]) -> Row:
    command = [sys.executable, "-m", f"{__package__}.trial", name, *flags]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    limit = (3 + 5 * len(flags)) * PATIENCE + 10
    try:
        done = subprocess.run(command, env=os.environ | threads, capture_output=True, timeout=limit)
        output, failure = done.stdout, done.stderr.decode().strip().rpartition("\n")[2]
    except subprocess.TimeoutExpired as late:
        output, failure = late.stdout or b"", "no answer"
    lines = [json.loads(line) for line in output.splitlines() if line.startswith(b"{")]
    return Row(name, failure, **{key: value for line in lines for key, value in line.items()})


def summary(rows: list[Row]) -> str:
    ratios = [row.ratio for row in rows]
    text = (
        f"{sum(row.holds for row in rows)} of {len(rows)} hold, {ratios.count(math.inf)} have no "
        f"accurate answer, {sum(ratio < 1 for ratio in ratios)} beat the obvious way, "
        f"{sum(ratio < 0.2 for ratio in ratios)} of them fivefold; "
        f"median time {statistics.median(ratios):.2g}x"
    )
    if regrets := [row.ours / row.best for row in rows if row.best]:
        median, worst = statistics.median(regrets), max(regrets)
        text += f"\nBeside the best single method: median {median:.2f}x, worst {worst:.2f}x"
    return text


def by_kind(rows: list[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {"Many modes": [], "Least squares": [], "Square systems": []}
    for row in rows:
        dense = "Square systems" if row.is_square else "Least squares"
        groups["Many modes" if row.name.startswith("trains.") else dense].append(row)
    return {name: group for name, group in groups.items() if group}


def draw(kinds: dict[str, list[Row]], path: Path) -> None:
    """The performance profiles of Dolan and Moré."""
    size, factors = (0.6 + 4.2 * len(kinds), 3.4), np.geomspace(1, 100, 400)
    figure, axes = plt.subplots(1, len(kinds), figsize=size, layout="constrained", squeeze=False)
    for axis, (kind, rows) in zip(axes[0], kinds.items()):
        ratios = np.array([row.ratio for row in rows])
        for label, behind in (("ttgpu.solve", ratios), ("ten lines by hand", 1 / ratios)):
            axis.semilogx(factors, 100 * np.mean(behind <= factors[:, None], axis=1), label=label)
        axis.set(
            title=kind,
            xlabel="time, over that of the faster of the two",
            ylabel=f"% of {len(rows)} problems solved",
            xlim=(1, 100),
            ylim=(0, 102),
        )
        axis.set_xticks(ticks := [1, 2, 5, 10, 20, 50, 100], map(str, ticks))
        axis.legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.gauntlet", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the races whose names hold one of these")
    parser.add_argument("--ladders", action="store_true", help="a few families at many sizes")
    parser.add_argument("--tenfold", action="store_true", help="fits at ten times their size")
    parser.add_argument("--jobs", action="store_true", help="tune, factorize, fusion and bounds")
    parser.add_argument("--hindsight", action="store_true", help="also time each method alone")
    parser.add_argument("--memory", action="store_true", help="also trace the peak of memory")
    parser.add_argument("--plot", type=Path, default=Path("out/gauntlet.png"))
    arguments = parser.parse_args()
    parts = [part for part in ("ladders", "tenfold", "jobs") if vars(arguments)[part]] or PARTS
    names = [name for part in parts for name in races(part)]
    names = [name for name in names if any(word in name for word in arguments.words or [""])]
    if not names:
        parser.error("no race has such a name")
    print(processor())
    rows, flags = [], [f"--{flag}" for flag in ("hindsight", "memory") if vars(arguments)[flag]]
    for name in names:
        rows.append(run(name, flags))
        print(rows[-1], flush=True)
    for kind, group in (kinds := by_kind(rows)).items():
        print(f"{kind}: {summary(group)}")
    draw(kinds, arguments.plot)


if __name__ == "__main__":
    main()
