"""REML, GCV and the discrepancy principle, as functions of ρ: the logarithms of the weights.

ρ = 0 gives each penalty the size of the data's operator. REML takes the penalties without a target
as a Gaussian prior of precision S = Σ λₖSₖ, as mgcv does. One with a target is more data, whose
noise has the variance σ² / λₖ. The share of a penalty is the degrees of freedom that it governs:
λₖ tr(S⁺Sₖ − N⁻¹Sₖ), or the number of its rows less λₖ tr(N⁻¹Sₖ).
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array
from .._backend.caching import cached_property
from .._backend.scaling import shifted
from .._driver.inputs import Inputs
from .._driver.penalties import CheckedPenalty
from .._operators.costs import product_entries
from .._operators.normal import Normal
from .._operators.objective import above_each_other
from .._problem.problem import Problem
from .._transforms.rewrites import damping
from .families import EVALUATIONS, Assembled, Fit, InBases, Parts, exact_family
from .probes import Probed

_RIDGE = 1e-12  # of S, which turns its inverse into a pseudo-inverse for all that a trace can tell
_STEPS = 100  # of an iterative solve, as a guess
_PATIENCE, _MOMENT = 10, 5.0  # times the probes' time, and seconds: what exact traces are worth


class Criteria:
    def __init__(self, inputs: Inputs, noise: float | None, rng: np.random.Generator) -> None:
        place = inputs.placement.iteration
        sizes = np.array([penalty.operator(place).typical_value for penalty in inputs.penalties])
        for k in np.flatnonzero(sizes == 0):
            raise ValueError(f"penalties[{k}] is zero, so its weight makes no difference.")
        self.scales = (inputs.operator.typical_value / sizes) ** 2  # λ at ρ = 0
        if not np.all((self.scales > 0) & (self.scales < math.inf)):
            raise ValueError(
                "The squares of terms and penalties differ by more than a float holds. Rescale "
                "them."
            )
        inputs = replace(
            inputs, penalties=list(map(CheckedPenalty.times, inputs.penalties, self.scales))
        )
        self._problem = problem = Problem(inputs.prepared(0.0), inputs.tensor(0), inputs.targets)
        self.unit = problem.residual_in_user_units(1.0, is_whole=True)
        self._noise = None if noise is None else (noise / self.unit) ** 2
        self._rows = np.array(
            [
                math.prod(linear.output_shape) if weights is None else weights.count
                for linear, weights in [
                    (inputs.linear, inputs.shared_weights),
                    *((p.linear, p.weights) for p in inputs.penalties),
                ]
            ],
            float,
        )
        self._is_prior = np.array([False, *(target is None for target in inputs.targets)])
        place.require(
            12 * problem.operator.unknowns + 2 * product_entries(problem.operator),
            "tune, which holds X densely,",
            "Use a coarser problem",
        )
        sides = [
            None if is_prior else rhs.row
            for rhs, is_prior in zip(problem.rhs.parts, self._is_prior)
        ]
        probing = 2 * EVALUATIONS * _STEPS * Normal(problem.operator).seconds
        exact = exact_family(Parts.of(problem.prepared, sides), _PATIENCE * probing + _MOMENT)
        self.family = exact or Probed(inputs, self.unit, rng)
        self._outsides = np.square(problem.outsides) * bool(exact)
        self._fits: dict[bytes, Fit | None] = {}
        self.on_fit: Callable[[], object] = lambda: None

    @property
    def is_probed(self) -> bool:
        return isinstance(self.family, Probed)

    @property
    def leaves_x_open(self) -> bool:
        """Whether N is singular at any weights, which only its factorisation cannot take."""
        return isinstance(self.family, Assembled) and self.family.is_singular(
            np.ones(len(self._rows))
        )

    def fit(self, rho: np.ndarray) -> Fit | None:
        """None where N is singular to working precision."""
        if (key := rho.tobytes()) not in self._fits:
            fit = self.family.at(_lambdas(rho))
            self._fits = {key: fit and fit._replace(squares=fit.squares + self._outsides)}
            self.on_fit()
        return self._fits[key]

    def edf(self, rho: np.ndarray) -> float:
        return math.nan if (fit := self.fit(rho)) is None else float(fit.traces()[0])

    def noise_variance(self, rho: np.ndarray) -> float:
        """Over the square of `unit`."""
        if self._noise is not None or (fit := self.fit(rho)) is None:
            return math.nan if self._noise is None else self._noise
        return float(fit.squares[0]) / self._freedom(fit)

    def gcv(self, rho: np.ndarray) -> float:
        if (fit := self.fit(rho)) is None:
            return math.inf
        return float(self._rows[0] * fit.squares[0] / self._freedom(fit) ** 2)

    def discrepancy(self, rho: np.ndarray) -> float:
        """The squared misfit over what the noise would leave."""
        fit = self.fit(rho)
        return math.nan if fit is None else float(fit.squares[0] / (self._rows[0] * self._noise))

    def shares(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the penalties, and each penalty over the noise variance. The derivative of −2
        times the restricted log-likelihood in ρ is the second less the first."""
        lambdas = _lambdas(rho)
        if (fit := self.fit(rho)) is None:
            return np.nan * rho, np.nan * rho
        shares = self._rows - fit.traces()
        if self._is_prior.any() and isinstance(self.family, Probed) and fit.shares:
            self.family.prior_solve = self._prior_solve
            shares[self._is_prior] = fit.shares()[self._is_prior]
        elif self._is_prior.any():
            shares[self._is_prior] = self._prior_traces(lambdas) - fit.traces()[self._is_prior]
        variance = max(self.noise_variance(rho), np.finfo(float).eps ** 2)
        return shares[1:], lambdas[1:] * fit.squares[1:] / variance

    def _freedom(self, fit: Fit) -> float:
        return max(float(self._rows[0] - fit.traces()[0]), 1e-12 * self._rows[0])

    def _prior_traces(self, lambdas: np.ndarray) -> np.ndarray:
        if isinstance(self.family, InBases):
            return self.family.traces(lambdas * self._is_prior)[self._is_prior]
        return self._prior.traces(self._prior_lambdas(lambdas))[:-1]

    def _prior_solve(self, lambdas: np.ndarray, row: Array) -> Array:
        """S⁺, in the units of the user's X."""
        prior, prepared = self._prior, self._problem.prepared
        shape, slices = prepared.operator.columns, prior.parts.slices
        solved = prior.solve(
            self._prior_lambdas(lambdas), slices.rows_of(row, shape) if slices else row
        )
        return shifted(
            slices.layout(shape).unstacked(solved) if slices else solved, -2 * prepared.exponent
        )

    def _prior_lambdas(self, lambdas: np.ndarray) -> np.ndarray:
        own = lambdas[self._is_prior]
        return np.append(own, 0.0 if isinstance(self._prior, InBases) else _RIDGE * own.sum())

    @cached_property
    def _prior(self) -> InBases | Assembled:
        """With the identity as its last part."""
        prepared = self._problem.prepared
        parts = list(itertools.compress(prepared.operator.parts, self._is_prior))
        operator = above_each_other([*parts, damping(parts[0], parts[0].typical_value)])
        sides: list[Array | None] = [None] * len(operator.parts)
        if family := exact_family(Parts.of(replace(prepared, operator=operator, cache={}), sides)):
            return family
        raise MemoryError(
            "REML needs a factorisation of the penalties alone, and none fits in memory. Use "
            "criterion='gcv' or 'discrepancy'."
        )


def _lambdas(rho: np.ndarray) -> np.ndarray:
    """Of all parts. The data's is one."""
    return np.exp(np.append(0.0, rho))
