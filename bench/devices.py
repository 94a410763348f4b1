"""Real and synthetic solves on the CPU and on a GPU, beside what the cost model expects."""

import argparse
import contextlib
import itertools
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ttgpu
from ttgpu import gallery
from ttgpu._backend import costs
from ttgpu._backend.forecast import Work
from ttgpu._backend.gpu import cuda
from ttgpu._backend.place import HOST, Place
from ttgpu._driver.inputs import Inputs
from ttgpu._driver.placement import iteration_work, reduction_work
from ttgpu._operators.modes import Mode

from . import problems, real
from .cards import CARDS
from .corpora import MissingData
from .gauntlet import fits
from .tables import markdown, processor
from .timing import best_of

_LONG = 2  # seconds, from which one run is enough
_DECOMPOSITIONS = ("SVD", "QR", "eigh", "LU", "Cholesky")
_COUNTED = [
    "Launches",
    "Waits",
    "Multiplications",
    "In products",
    "In single precision",
    "Largest decompositions",
]

PROBLEMS = {  # with the options of the solve
    "Eight modes": (problems.eight_modes, {}),
    "Convection-diffusion, 50³": (lambda: gallery.convection_diffusion(50), {}),
    "Tall, 10⁵ x 10": (lambda: problems.tall_factors(10**5), {}),
    "Tall, 10⁶ x 10": (lambda: problems.tall_factors(10**6), {}),
    "Tall, 10⁵ x 10, sketched": (lambda: problems.tall_factors(10**5), {"sketch": "srht"}),
    "Planted, rank 16": (lambda: problems.planted(6, 4, 4000, 48, 16)[:2], {}),
    "ISS": (lambda: real.slicot("iss"), {}),
    "Satellite": (real.satellite, {"damp": 0.03}),
    "Sugar": (real.sugar, {}),
    "Rail": (lambda: real.rail_lyapunov(5177), {}),
    "Stochastic diffusion": (lambda: real.sgfem(5, 32), {}),
    "Cascade": (real.cascade, {}),
}


def workloads():
    """Each name, with a function that gives the terms, F and the options."""
    for name, (build, options) in PROBLEMS.items():
        yield name, lambda build=build, options=options: (*build(), {"rtol": 1e-6, **options})
    for build, *sizes in fits.RACES:
        if build in fits.DENSE:
            yield f"{build.__name__}{tuple(sizes)}", lambda b=build, sizes=sizes: b(*sizes).call


def predicted_work(terms, F) -> Work:
    inputs = Inputs.checked(terms, {"F": F}, None, "cpu")
    modes = [Mode(list(factors)) for factors in zip(*inputs.linear.terms)]
    upload = Work(bytes_moved=8 * sum(mode.entries for mode in modes))
    return reduction_work(modes, inputs.rhs) + iteration_work(modes, inputs.rhs, None) + upload


def timed(terms, F, device, options):
    """The best of up to three solves, transfers included, and the last result."""

    def solve():
        result = ttgpu.solve(terms, F, device=device, seed=0, **options)
        result.x.to("cpu")  # Waits for the device.
        return result

    return best_of(solve, 3, _LONG)


def counts(terms, F, options) -> list[str]:
    """What the emulated device was asked. Its arithmetic is that of the library routines."""
    with sys.modules["hostcuda"].counting() as counted:
        ttgpu.solve(terms, F, device="cuda", seed=0, **options)
    work, largest = counted.multiplications, {}
    for kind, *shape in sorted(work, key=lambda key: key[1] * key[2] * min(key[1:])):
        largest[kind] = f"{kind} {max(shape)} x {min(shape)}"
    in_products = sum(count for (kind, *_), count in work.items() if kind == "product")
    return [
        f"{counted.launches.total() + counted.calls.total()}",
        f"{counted.syncs.total()}",
        f"{work.total():.1e}",
        f"{in_products / work.total():.0%}",
        f"{counted.precisions[32] / work.total():.0%}",
        ", ".join(largest[kind] for kind in _DECOMPOSITIONS if kind in largest),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the first three workloads")
    parser.add_argument("--plot", type=Path, default=Path("out/devices.png"))
    arguments = parser.parse_args()
    obstacle, is_emulated = cuda.obstacle(), "hostcuda" in sys.modules
    has_gpu = not obstacle and not is_emulated
    cards = {f"{name} card, assumed": rates for name, rates in CARDS.items()}
    if has_gpu:
        cards = {"GPU": costs.measured(Place.common([], "cuda"))}
    gpu = "emulated, so counted and not timed" if is_emulated else f"missing: {obstacle}"
    print(f"CPU: {processor()}\nGPU: {cuda.describe()[0] if has_gpu else gpu}\n")

    rows, times = [], {"cpu": {}, "cuda": {}, "auto": {}}
    for name, build in itertools.islice(workloads(), 3 if arguments.quick else None):
        with contextlib.suppress(MissingData):
            terms, F, options = build()
            work = predicted_work(terms, F)
            for device in times if has_gpu else ["cpu"]:
                times[device][name], result = timed(terms, F, device, options)
            row = [name, f"{times['cpu'][name]:.3g}", f"{costs.measured(HOST).seconds(work):.2g}"]
            row += [f"{rates.seconds(work):.2g}" for rates in cards.values()]
            row += [f"{work.calls:.0f}"]
            if has_gpu:
                row += [f"{times[device][name]:.3g}" for device in ("cuda", "auto")]
                row += [", ".join(phase for phase, at in result.placement.items() if at != "cpu")]
            rows.append(row + (counts(terms, F, options) if is_emulated else []))
    header = ["Workload", "CPU, s", "Model: CPU, s", *(f"Model: {name}, s" for name in cards)]
    header += ["Model: operations"] + ["GPU, s", "auto, s", "auto on the GPU"] * has_gpu
    print(markdown(header + _COUNTED * is_emulated, rows))
    draw({device: found for device, found in times.items() if found}, arguments.plot)


def draw(times: dict[str, dict[str, float]], path: Path) -> None:
    figure, axis = plt.subplots(figsize=(7, 6), layout="constrained")
    for device, found in times.items():
        axis.semilogx(list(found.values()), np.array(list(found)), "o", label=device)
    axis.set(xlabel="seconds")
    axis.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
