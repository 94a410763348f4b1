"""The figures of `Tuning.plot`."""

import math
from typing import Any

import numpy as np
import scipy

from .._driver.plot import pyplot
from .criteria import Criteria

_PLOTTED = np.linspace(-2, 2, 21) * math.log(10)  # about the chosen ρ


def weights_figure(criteria: Criteria, criterion: str, lambdas: np.ndarray) -> Any:
    """The criterion about the chosen point, along each weight."""
    is_one = criterion == "discrepancy" or len(lambdas) == 1
    directions = np.ones((1, len(lambdas))) if is_one else np.eye(len(lambdas))
    figure, axes = _panels(len(directions))
    for k, (axis, direction) in enumerate(zip(axes, directions)):
        points = np.log(lambdas / criteria.scales) + np.outer(_PLOTTED, direction)
        label, values = _along(criteria, criterion, points, direction)
        axis.semilogx(lambdas[k] * np.exp(_PLOTTED), values)
        axis.plot(lambdas[k], values[len(values) // 2], "o", label="chosen")
        axis.set(xlabel="λ" if is_one else f"λ of penalties[{k}]", ylabel=label)
    axes[0].legend()
    return figure


def path_figure(visited: np.ndarray, criterion: str) -> Any:
    """The score of each fit of a train, by its rank and by each weight. The last row is the chosen
    one. Each is drawn as its excess over the least, since they may agree to many digits."""
    ranks, scores, *weights = visited.T
    excess = scores / (scores.min() or 1.0) - 1
    figure, axes = _panels(1 + len(weights))
    names = ["λ"] if len(weights) == 1 else [f"λ of penalties[{k}]" for k in range(len(weights))]
    for axis, name, values in zip(axes, ["rank", *names], [ranks, *weights]):
        dots = axis.scatter(values[:-1], excess[:-1], c=ranks[:-1], s=18)
        axis.plot(values[-1], excess[-1], "ro", fillstyle="none", markersize=10, label="chosen")
        axis.set(xlabel=name, xscale="linear" if name == "rank" else "log")
        axis.set_yscale("symlog", linthresh=1e-4)
    score = "squared held-out error" if criterion == "holdout" else "GCV score"
    axes[0].set(ylabel=f"{score}, relative excess")
    axes[0].xaxis.get_major_locator().set_params(integer=True)
    axes[0].legend()
    figure.colorbar(dots, label="rank")
    return figure


def _panels(count: int) -> tuple[Any, Any]:
    size = 1 + 3.8 * count, 3.4
    figure, axes = pyplot().subplots(1, count, figsize=size, layout="constrained", squeeze=False)
    return figure, axes[0]


def _along(
    criteria: Criteria, criterion: str, points: np.ndarray, direction: np.ndarray
) -> tuple[str, np.ndarray]:
    if criterion == "gcv":
        return "GCV score", criteria.unit**2 * np.array(list(map(criteria.gcv_score, points)))
    if criterion == "discrepancy":
        return "misfit over the noise", np.sqrt(list(map(criteria.discrepancy, points)))
    slopes = np.array([(own - share) @ direction for share, own in map(criteria.shares, points)])
    half = len(slopes) // 2  # From the chosen point outwards, since N may be singular far off.
    ways = ((slopes[half::sign], sign * (_PLOTTED[1] - _PLOTTED[0])) for sign in (-1, 1))
    down, up = (scipy.integrate.cumulative_trapezoid(own, dx=dx, initial=0) for own, dx in ways)
    return "-2 log restricted likelihood ratio", np.append(down[:0:-1], up)
