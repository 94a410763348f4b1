"""Work of a GPU's size, on all the CPU's cores and on a GPU.

Under tests/hostcuda/run, what the device is asked is counted, and not timed.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import ttgpu
from ttgpu._backend.gpu import cuda

from .corpora import MissingData
from .gpu_work import FAMILIES, SMALL_SOLVES, apart
from .tables import markdown, processor
from .timing import best_of

_LONG = 2  # seconds, from which one timed run is enough
_AGREEMENT = 1e-2  # Fits of given rank end within about 3e-3 of a minimum.
_GROWTH = 10  # of the time from one size to the next, at most


def workloads(*, is_quick: bool):
    """(family, size, build). The least sizes come first, so that time runs out on the largest."""
    yield from ((name, None, build) for name, build in SMALL_SOLVES.items())
    for k in range(1 if is_quick else 3):
        for name, (build, sizes) in FAMILIES.items():
            yield name, sizes[k], lambda build=build, size=sizes[k]: build(size)


def timed(job, device: str):
    """The best of up to three runs, transfers included. A GPU compiles in a run before those."""
    if device == "cuda":
        job(device)
    return best_of(lambda: job(device), 3, _LONG)


def counted(job) -> list[str]:
    """The arithmetic is that of the library routines, by textbook formulas."""
    with sys.modules["hostcuda"].counting() as counts:
        job("cuda")
    return [
        f"{counts.launches.total() + counts.calls.total():,}",
        f"{counts.syncs.total():,}",
        f"{counts.precisions[32] / counts.precisions.total():.0%}",
    ]


def measured(job, *, has_gpu: bool, is_emulated: bool) -> tuple[list[str], float, float | None]:
    """The cells of a row, the distance between the answers, and the gain."""
    on_cpu, expected = timed(job, "cpu")
    if is_emulated:
        distance = apart(job("cuda"), expected)
        return [f"{on_cpu:.3g}", *counted(job), f"{distance:.0e}"], distance, None
    if not has_gpu:
        return [f"{on_cpu:.3g}"], 0.0, None
    (on_gpu, found), (by_auto, chosen) = (timed(job, device) for device in ("cuda", "auto"))
    distance, best = max(apart(own, expected) for own in (found, chosen)), min(on_cpu, on_gpu)
    figures = on_cpu, on_gpu, on_cpu / on_gpu, by_auto / best
    return [*(f"{own:.3g}" for own in figures), f"{distance:.0e}"], distance, on_cpu / on_gpu


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the workloads whose names hold one")
    parser.add_argument("--quick", action="store_true", help="only the least size of each")
    parser.add_argument("--minutes", type=float, default=9, help="skip what would end later")
    parser.add_argument("--plot", type=Path, default=Path("out/devices.png"))
    arguments, start = parser.parse_args(), time.perf_counter()
    warnings.filterwarnings("ignore", "The sketch leaves", ttgpu.ConvergenceWarning)
    obstacle, is_emulated = cuda.obstacle(), "hostcuda" in sys.modules
    has_gpu = not obstacle and not is_emulated
    gpu = "emulated, so counted and not timed" if is_emulated else f"missing: {obstacle}"
    print(f"CPU: {processor()}\nGPU: {cuda.describe()[0] if has_gpu else gpu}\n")
    header = ["Workload", "CPU, s", *["GPU, s", "Gain", "auto / the better"] * has_gpu]
    header += ["Launches", "Waits", "In single precision"] * is_emulated
    print(markdown(header + ["Answers apart"] * (not obstacle), []), end="", flush=True)

    gains, spent, notes, code = {}, {}, [], 0
    for family, size, build in workloads(is_quick=arguments.quick):
        name, began = family.format(size), time.perf_counter()
        if arguments.words and not any(word in name for word in arguments.words):
            continue
        if began - start + _GROWTH * spent.get(family, 0) > 60 * arguments.minutes:
            notes.append(f"Skipped {name}: it might end after {arguments.minutes:g} minutes.")
            continue
        try:
            cells, distance, gain = measured(build(), has_gpu=has_gpu, is_emulated=is_emulated)
        except (MissingData, MemoryError) as reason:
            notes.append(f"Skipped {name}: {reason}")
            continue
        print(f"| {' | '.join([name, *cells])} |", flush=True)
        spent[family] = time.perf_counter() - began
        if not distance < _AGREEMENT:
            code, notes = 1, [*notes, f"FAILED {name}: the answers disagree."]
        if size and gain:
            gains.setdefault(family, {})[size] = gain
    notes += [draw(gains, arguments.plot)] if gains else ["Skipped the plot: no GPU was timed."]
    print("", *notes, sep="\n")
    return code


def draw(gains: dict[str, dict[int, float]], path: Path) -> str:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        return "Skipped the plot: it needs Matplotlib."
    size = 2.6 * len(gains), 3
    figure, axes = plt.subplots(
        1, len(gains), figsize=size, sharey=True, layout="constrained", squeeze=False
    )
    for axis, (family, found) in zip(axes[0], gains.items()):
        axis.loglog(list(found), list(found.values()), "o-")
        axis.axhline(1, color="grey", linewidth=1)
        axis.set(xlabel=family.format(0).replace("0", "n"))
    axes[0, 0].set(ylabel="the CPU's time over the GPU's")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    return f"The gains are plotted in {path}."


if __name__ == "__main__":
    sys.exit(main())
