"""Standard test functions for surrogate models, on the unit cube.

The formulas and ranges are those of Surjanovic and Bingham's Virtual Library of Simulation
Experiments. The sweeps were tuned on the first four only.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander


def _within(u, *ranges):
    low, high = np.transpose(ranges)
    return (low + u * (high - low)).T


def borehole(u):
    rw, r, Tu, Hu, Tl, Hl, L, Kw = _within(
        u, (0.05, 0.15), (100, 50000), (63070, 115600), (990, 1110),
        (63.1, 116), (700, 820), (1120, 1680), (9855, 12045),
    )  # fmt: skip
    log = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


def piston(u):
    M, S, V0, k, P0, Ta, T0 = _within(
        u, (30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)
    )
    A, gas = P0 * S + 19.62 * M - k * V0 / S, P0 * V0 * Ta / T0
    V = S / (2 * k) * (np.sqrt(A**2 + 4 * k * gas) - A)
    return 2 * np.pi * np.sqrt(M / (k + S**2 * gas / V**2))


def otl_circuit(u):
    b1, b2, f, c1, c2, gain = _within(
        u, (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
    )
    load = gain * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * load + 11.35 * f + 0.74 * f * load / c1) / (load + f)


def friedman(u):
    a, b, c, d, e = u.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def wing_weight(u):
    Sw, Wfw, A, sweep, q, taper, tc, Nz, Wdg, Wp = _within(
        u, (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45),
        (0.5, 1), (0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08),
    )  # fmt: skip
    cosine = np.cos(np.radians(sweep))
    shape = (A / cosine**2) ** 0.6 * taper**0.04 * (100 * tc / cosine) ** -0.3
    return 0.036 * Sw**0.758 * Wfw**0.0035 * shape * q**0.006 * (Nz * Wdg) ** 0.49 + Sw * Wp


def robot_arm(u):
    return abs(np.sum(u[:, 4:] * np.exp(2j * np.pi * np.cumsum(u[:, :4], axis=1)), axis=1))


def dette_pepelyshev(u):
    a, b, c = u.T[:3]
    curved = 4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2
    sums = np.log1p(np.cumsum(u[:, 2:], axis=1))[:, 1:] @ np.arange(4, 9)
    return curved + 16 * np.sqrt(c + 1) * (2 * c - 1) ** 2 + sums


def ishigami(u):
    a, b, c = np.pi * (2 * u.T - 1)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


class Surrogate(NamedTuple):
    function: object
    modes: int
    polynomials: int
    runs: int
    noise: float = 0.0  # beside the root mean square

    def sampled(self, seed, runs=None):
        """Points in the unit cube, and the noisy values there."""
        rng = np.random.default_rng(seed)
        points = rng.random((runs or self.runs, self.modes))
        values = self.function(points)
        noise = self.noise * np.mean(values**2) ** 0.5 * rng.standard_normal(len(values))
        return points, values + noise

    def terms(self, points):
        return [[chebvander(2 * u - 1, self.polynomials - 1) for u in points.T]]


SURROGATES = {
    "borehole": Surrogate(borehole, 8, 6, 2000),
    "piston": Surrogate(piston, 7, 8, 5000),
    "OTL circuit": Surrogate(otl_circuit, 6, 6, 2000),
    "Friedman": Surrogate(friedman, 10, 6, 4000, noise=0.01),
    "wing weight": Surrogate(wing_weight, 10, 6, 2000),
    "robot arm": Surrogate(robot_arm, 8, 6, 5000),
    "Dette-Pepelyshev": Surrogate(dette_pepelyshev, 8, 6, 3000),
    "Ishigami": Surrogate(ishigami, 3, 12, 1000),
}
