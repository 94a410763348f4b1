"""Where along a line a criterion may have its least value, by branch and bound."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from .criteria import Value

DECADE = math.log(10)
SLACK = 0.05  # a gain that is not worth seeking
_FIRST, _FINEST, _AT_EDGE = 6 * DECADE, 1.5 * DECADE, 3 * DECADE  # widths of intervals
_BEYOND = 20 * DECADE  # how far the criterion may go on falling past the last point
_MOST_BASINS = 3


def basins(
    value: Callable[[float], Value | None], low: float, high: float, least: float
) -> list[float]:
    """The points from which to descend, with the most promising first. Zero is always tried.
    `least` is the least value that is known elsewhere."""
    points: dict[float, Value] = {}
    tried: set[float] = set()
    new = {0.0, *np.linspace(low, high, math.ceil((high - low) / _FIRST) + 1).tolist()}
    while new:
        tried |= new
        points |= {t: own for t in sorted(new) if (own := value(t))}
        least = min([least, *map(sum, points.values())])
        pairs = itertools.pairwise(sorted(tried))
        new = {
            (a + b) / 2 for a, b in pairs if _is_open(b - a, points.get(a), points.get(b), least)
        }
    steps = sorted(points)
    values = [sum(points[t]) for t in steps]

    def hope(k: int) -> float:
        """The least that the criterion can be about this point. It may fall on beyond an end."""
        if not 0 < k < len(steps) - 1:
            inner = min(1, len(steps) - 1) if k == 0 else k - 1
            slope = (values[inner] - values[k]) / (abs(steps[inner] - steps[k]) or 1)
            return values[k] - slope * _BEYOND
        around = [points[t] for t in steps[k - 1 : k + 2]]
        return min(a.rising + b.falling for a, b in itertools.pairwise(around))

    minima = (k for k, own in enumerate(values) if own <= min(values[max(k - 1, 0) : k + 2]))
    ranked = sorted(minima, key=values.__getitem__)
    hopeful = [k for k in ranked if values[k] <= least or hope(k) < least - SLACK]
    return [steps[k] for k in hopeful[:_MOST_BASINS]]


def _is_open(width: float, left: Value | None, right: Value | None, least: float) -> bool:
    if left and right:
        return width > _FINEST and left.rising + right.falling < least - SLACK
    return bool(left or right) and width > _AT_EDGE
