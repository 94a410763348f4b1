"""REML, GCV and the discrepancy principle, as functions of ρ: the logarithms of the weights.

ρ = 0 gives each penalty about the size of the data's operator. REML takes the penalties without a
target as a Gaussian prior of precision S = Σ λₖSₖ, as mgcv does. One with a target is more data,
whose noise has the variance σ² / λₖ. The share of a penalty is the degrees of freedom that it
governs: λₖ tr(S⁺Sₖ − N⁻¹Sₖ), or the number of its rows less λₖ tr(N⁻¹Sₖ).
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, inner, read, squared_norm, to_host, total
from .._backend.caching import cached_property
from .._backend.place import Place
from .._backend.scaling import norm
from .._driver.inputs import Inputs
from .._driver.penalties import CheckedPenalty
from .._operators.kronecker import as_linear
from .._operators.linear import sized
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._problem.problem import Problem
from .._transforms.rank import is_clear
from .families import exact_family
from .parts import EVALUATIONS, Fit, Parts
from .prior import Prior
from .probes import Probed

_STEPS = 100  # of an iterative solve, as a guess
_PATIENCE, _MOMENT = 10, 10.0  # times the probes' time, and seconds: what exact traces are worth
_ROUNDOFF = 10  # times eps, of F: the least misfit
_LEAST_FREEDOM = 1e-3


class Value(NamedTuple):
    """A criterion in the units of −2 log-likelihood, as a part that rises with each weight and a
    part that falls. Between two points it is thus at least the sum of the two least."""

    rising: float
    falling: float


class Criteria:
    def __init__(
        self,
        inputs: Inputs,
        given: list[CheckedPenalty],
        noise: float | None,
        rng: np.random.Generator,
    ) -> None:
        """`given` are the penalties in their own modes, which a fit to samples has flattened. With
        none, the one weight is damp²."""
        place, shape = inputs.placement.iteration, inputs.linear.input_shape
        penalties = or_identity(inputs.penalties, shape)
        self.scales = scales_of(inputs.operator, penalties, place)  # λ at ρ = 0
        scaled = replace(inputs, penalties=list(map(CheckedPenalty.times, penalties, self.scales)))
        posed, damp = (scaled, 0.0) if inputs.penalties else (inputs, math.sqrt(self.scales[0]))
        problem = Problem(posed.prepared(damp), posed.tensor(0), posed.targets)
        self.unit = problem.residual_in_user_units(1.0, is_whole=True)
        self._noise = None if noise is None else (noise / self.unit) ** 2
        sets = [(inputs.linear, inputs.shared_weights), *((p.linear, p.weights) for p in penalties)]
        counts = (math.prod(L.output_shape) if own is None else own.count for L, own in sets)
        self._rows = np.array(list(counts), float)
        self._is_prior = np.array([False, *(penalty.target is None for penalty in penalties)])
        probing = EVALUATIONS * _STEPS * Normal(problem.operator).seconds
        parts = Parts.of(problem.prepared, _centred(problem, self._is_prior))
        exact = exact_family(parts, _PATIENCE * probing + _MOMENT)
        self.family = exact or Probed(scaled, self.unit, rng)
        priors = itertools.compress(
            map(CheckedPenalty.times, given or penalties, self.scales), self._is_prior[1:]
        )
        self._prior = Prior([each.operator(place) for each in priors], self._is_prior, self.family)
        self._outsides = np.zeros(len(self._rows))
        self._outsides[: len(problem.outsides)] = np.square(problem.outsides) * bool(exact)
        self._floor = (_ROUNDOFF * place.eps * (problem.rhs.norm or 1.0)) ** 2
        self._outsides[0] += self._floor
        self._fits: dict[bytes, Fit] = {}
        self.on_fit: Callable[[], object] = lambda: None

    @property
    def is_probed(self) -> bool:
        return isinstance(self.family, Probed)

    def fit(self, rho: np.ndarray, *, is_quick: bool = False) -> Fit | None:
        """None where N is singular to working precision. A quick one takes no dearer way round."""
        if (key := rho.tobytes()) not in self._fits:
            fit = self.family.at(_lambdas(rho), is_quick=is_quick)
            self.on_fit()
            if fit is None:
                return None
            self._fits = {key: fit._replace(squares=fit.squares + self._outsides)}
        return self._fits[key]

    def edf(self, rho: np.ndarray) -> float:
        return math.nan if (fit := self.fit(rho)) is None else float(fit.traces()[0])

    def noise_variance(self, rho: np.ndarray) -> float:
        """Over the square of `unit`."""
        if self._noise is not None or (fit := self.fit(rho)) is None:
            return math.nan if self._noise is None else self._noise
        return float(fit.squares[0]) / self._freedom(fit)

    def interpolates(self, rho: np.ndarray) -> bool:
        """Whether the fit leaves only roundoff, or no freedom from which to tell the noise."""
        if (fit := self.fit(rho)) is None or self._noise is not None:
            return False
        return self._freedom(fit) < 10 * _LEAST_FREEDOM or not is_clear(fit.squares[0], self._floor)

    def reml(self, rho: np.ndarray, fit: Fit) -> Value:
        """With the noise variance at its best, unless that is given."""
        assert fit.log_determinant and not isinstance(self.family, Probed)
        lambdas, rows = _lambdas(rho), self._rows * ~self._is_prior
        falling, rank = fit.log_determinant() - rows[1:] @ rho, 0
        if self._is_prior.any():
            falling, rank = falling - self._prior.log_determinant(lambdas), self._prior.rank
        objective = float(lambdas @ fit.squares)
        if self._noise is not None:
            return Value(objective / self._noise, falling)
        return Value((rows.sum() - self.family.rank + rank) * math.log(objective), falling)

    def gcv(self, rho: np.ndarray, fit: Fit) -> Value:
        """The logarithm of the score, times the number of rows."""
        count, freedom = self._rows[0], self._freedom(fit)
        is_known = freedom > _LEAST_FREEDOM and is_clear(freedom, 10 * fit.roundoff)
        falling = -2 * count * math.log(freedom) if is_known else math.nan
        return Value(count * math.log(count * fit.squares[0]), falling)

    def gcv_score(self, rho: np.ndarray) -> float:
        fit = self.fit(rho)
        return math.nan if fit is None else math.exp(sum(self.gcv(rho, fit)) / self._rows[0])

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
            self.family.prior_solve = self._prior.solve
            shares[self._is_prior] = fit.shares()[self._is_prior]
        elif self._is_prior.any():
            shares[self._is_prior] = (self._prior.traces(lambdas) - fit.traces())[self._is_prior]
        return shares[1:], lambdas[1:] * fit.squares[1:] / self.noise_variance(rho)

    def reach(self, rho: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """The steps along a direction of ones and zeros, between which the fit can change."""
        if isinstance(self.family, Probed):
            return 0.0, 0.0
        lambdas, moves = _lambdas(rho), np.append(0.0, direction)
        fixed, moving = np.array([lambdas * (1 - moves), lambdas * moves]) @ self._diagonals
        are_both = (fixed > 0) & (moving > 0)
        ratios = fixed[are_both] / moving[are_both] if are_both.any() else np.ones(1)
        margin = self.family.margin
        return math.log(ratios.min() / margin), math.log(ratios.max() * margin)

    @cached_property
    def _diagonals(self) -> np.ndarray:
        assert not isinstance(self.family, Probed)
        return to_host(self.family.diagonals)

    def _freedom(self, fit: Fit) -> float:
        return max(float(self._rows[0] - fit.traces()[0]), 1e-12 * self._rows[0])


def or_identity(penalties: list[CheckedPenalty], shape: tuple[int, ...]) -> list[CheckedPenalty]:
    return penalties or [CheckedPenalty(sized(as_linear([[None] * len(shape)]), shape))]


def scales_of(data: Operator, penalties: list[CheckedPenalty], place: Place) -> np.ndarray:
    """The λ at which each is as large as the data's operator. They are powers of four, so that
    differences stay exact."""
    sizes = np.array([p.operator(place).typical_value for p in penalties])
    for k in np.flatnonzero(sizes == 0):
        raise ValueError(f"penalties[{k}] is zero, so its weight makes no difference.")
    with np.errstate(over="ignore", divide="ignore"):
        scales = 4.0 ** np.round(np.log2(data.typical_value / sizes))
    if not np.all((scales > 0) & (scales < math.inf)):
        raise ValueError(
            "The squares of terms and penalties differ by more than a float holds. Rescale them."
        )
    return scales


def _centred(problem: Problem, is_prior: np.ndarray) -> list[Array | None]:
    """F and the targets, less the image of the constant X that fits them best, if the prior ignores
    that. No criterion changes, and no large weight meets the roundoff of an offset."""
    operator, place = problem.operator, problem.place
    sides = [None if prior else rhs.row for rhs, prior in zip(problem.rhs.parts, is_prior)]
    images, ones = list[Array](), place.ones(1, operator.unknowns)
    for part, side in reversed(list(zip(operator.parts, sides))):
        images.insert(0, part.apply_dense(ones))
        if side is None and norm(images[0]) > place.eps * part.typical_value * norm(ones):
            return sides
    pairs = [(image, side) for image, side in zip(images, sides) if side is not None]
    [size] = read([total(squared_norm(image) for image, _ in pairs)])
    if not is_clear(size, place.eps * operator.typical_value**2 * operator.unknowns):
        return sides
    level = total(inner(image, side) for image, side in pairs) / size
    return [None if side is None else side - level * image for side, image in zip(sides, images)]


def _lambdas(rho: np.ndarray) -> np.ndarray:
    """Of all parts. The data's is one."""
    return np.exp(np.append(0.0, rho))
