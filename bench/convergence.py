"""The paper's three convergence plots, with true residuals."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import ttgpu
from ttgpu import LSQR, gallery

_POINTS = 40


def draw(axis, label, problem, method, max_rank, steps):
    op, F = ttgpu.KroneckerSum(problem[0]), problem[1]
    dense, points = F.full(), [(0, 1.0)]

    def record(progress):
        if progress.iteration % (steps // _POINTS) == 0:
            residual = dense - op @ progress.x.full()
            points.append((progress.iteration, (residual**2).sum() ** 0.5 / F.norm()))

    ttgpu.solve(
        op, F, method=method, max_rank=max_rank, rtol=0, maxiter=steps, callback=record, seed=0
    )
    axis.semilogy(*zip(*points), label=label)
    print(f"{label}: {points[-1][1]:.1e} after {points[-1][0]} steps", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=24, help="grid points a side; the paper has 50")
    parser.add_argument("--plot", type=Path, default=Path("out/convergence.png"))
    arguments = parser.parse_args()
    n = arguments.n
    first, second = gallery.convection_diffusion(n), gallery.variable_diffusion(n)
    steps = n * n + _POINTS  # LSQR's steps grow with the condition number, which grows as n².

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
    for tol in (1e-5, 1e-7, 1e-9):
        draw(axes[0], f"round_tol={tol:g}", first, LSQR("tt", tol), None, steps)
    for rank in (n // 2, 5 * n // 6, n):
        draw(axes[1], f"max_rank={rank}", first, LSQR("tt", 1e-9), rank, steps)
    for format in ("tt", "matrix"):
        draw(
            axes[2],
            f"format={format}",
            second,
            LSQR(format, 1e-9, preconditioner="qr"),
            n,
            2 * steps,
        )
    for axis, title in zip(
        axes, ("Equation 1: tolerance", "Equation 1: rank cap", "Equation 2: train and matrix")
    ):
        axis.set(title=f"{title}, n={n}", xlabel="iteration")
        axis.legend()
    axes[0].set_ylabel("true relative residual")
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.plot, dpi=100)


if __name__ == "__main__":
    main()
