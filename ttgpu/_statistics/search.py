"""The search for the weights, by each criterion."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from .criteria import Criteria, Value
from .parts import Fit
from .scan import DECADE, SLACK, basins

_FARTHEST = 40 * DECADE  # of ρ. Beyond, a penalty or the data are lost in the other's roundoff.
_NO_FREEDOM = 1e-2  # degrees of freedom, which are as good as none
_MOST_STEPS, _LONGEST_STEP = 100, 2 * DECADE
_MOST_ROUNDS, _MOST_HALVINGS = 3, 4
_NEARLY = 20  # above the best: a line that may pass by a lower valley
_APART = 3 * DECADE  # by which one weight is ahead of the others
_TILT = 1e-4  # for each unit of ρ, so that no weight runs on where the criterion is flat


class Choice(NamedTuple):
    rho: np.ndarray
    runaways: np.ndarray  # −1 for a weight that runs to zero, 1 to infinity, and otherwise 0
    has_settled: bool = True


class _Landscape:
    """A criterion, with the values that have been seen."""

    def __init__(self, criteria: Criteria, of_fit: Callable[[np.ndarray, Fit], Value]) -> None:
        self.criteria, self._of_fit = criteria, of_fit
        self._seen: dict[tuple[float, ...], Value] = {}

    def at(self, rho: np.ndarray, *, is_quick: bool = False) -> Value | None:
        if (key := tuple(rho)) not in self._seen and abs(rho).max() <= _FARTHEST:
            if (fit := self.criteria.fit(rho, is_quick=is_quick)) is None:
                return None
            rising, falling = self._of_fit(rho, fit)
            if not math.isnan(rising + falling):
                above, below = np.maximum(rho, 0).sum(), np.maximum(-rho, 0).sum()
                self._seen[key] = Value(rising + _TILT * above, falling + _TILT * below)
        return self._seen.get(key)

    def height(self, rho: np.ndarray) -> float:
        """Infinite where it is not known."""
        return sum(self.at(rho) or [math.inf])

    def starts(self, origin: np.ndarray, direction: np.ndarray, least: float) -> list[np.ndarray]:
        """Along a line, from which a descent may get below `least`. A point is not evaluated if
        those around it show that it lies above."""

        def value(t: float) -> Value | None:
            bound = self._bound(rho := origin + t * direction)
            return bound if sum(bound) > least else self.at(rho, is_quick=True)

        steps = basins(value, *self.criteria.reach(origin, direction), least)
        return [rho for t in steps if tuple(rho := origin + t * direction) in self._seen]

    def _bound(self, rho: np.ndarray) -> Value:
        if not self._seen:
            return Value(-math.inf, -math.inf)
        points, values = np.array(list(self._seen)), np.array(list(self._seen.values()))
        sides = (points <= rho).all(axis=1), (points >= rho).all(axis=1)
        return Value(*(own[side].max(initial=-math.inf) for own, side in zip(values.T, sides)))


def by_reml(criteria: Criteria) -> Choice:
    landscape = _Landscape(criteria, criteria.reml)

    def refined(start: np.ndarray) -> Choice:
        found = _fixed_point(criteria, start)
        if criteria.is_probed:  # Probes give slopes, but no determinant.
            return found
        is_lower = landscape.height(found.rho) < landscape.height(start) + SLACK
        # Without noise there is no update, but the ratios of the weights still matter.
        is_cut_off = len(start) > 1 and criteria.interpolates(found.rho)
        return (
            found
            if is_lower and found.has_settled and not is_cut_off
            else _descended(landscape, start)
        )

    return _least(landscape, refined)


def by_gcv(criteria: Criteria) -> Choice:
    landscape = _Landscape(criteria, criteria.gcv)
    return _least(landscape, functools.partial(_descended, landscape))


def _least(landscape: _Landscape, refined: Callable[[np.ndarray], Choice]) -> Choice:
    """The whole spectrum is scanned with all weights together. Several are also scanned with one
    of them ahead, and then each by itself from the best point."""
    ones = np.ones(count := len(landscape.criteria.scales))
    if landscape.criteria.is_probed:
        return refined(0 * ones)

    def height(choice: Choice) -> float:
        return landscape.height(choice.rho)

    def improved(best: Choice, origin: np.ndarray, direction: np.ndarray, near: float) -> Choice:
        for start in landscape.starts(origin, direction, height(best) + _NEARLY):
            if abs(start - best.rho).max() > near or landscape.height(start) < height(best) - SLACK:
                found = refined(start)
                best = found if height(found) < height(best) - SLACK else best
        return best

    best = min(map(refined, landscape.starts(0 * ones, ones, math.inf) or [0 * ones]), key=height)
    if count == 1:
        return best
    for ahead in np.eye(count):
        best = improved(best, _APART * ahead, ones, _APART)
    for _ in range(_MOST_ROUNDS):
        before = best
        for direction in np.eye(count):
            best = improved(best, best.rho, direction, DECADE)
        if best is before:
            break
    return best


def _fixed_point(criteria: Criteria, rho: np.ndarray) -> Choice:
    """The update of Fellner and Schall (Wood and Fasiolo, 2017) multiplies each weight by its share
    over its penalty. That converges slowly, so Broyden's method seeks its fixed point."""
    jacobian = -np.eye(count := len(rho))
    pull, runaways = _pull(criteria, rho)
    for _ in range(_MOST_STEPS * bool(np.isfinite(pull).all())):
        step, own = np.zeros(count), np.flatnonzero(runaways == 0)
        step[own] = np.linalg.lstsq(-jacobian[np.ix_(own, own)], pull[own])[0]
        if step @ pull <= 0:  # Far from the fixed point the slopes mislead.
            jacobian, step = -np.eye(count), pull * (runaways == 0) * (2 if own.size else 0)
        if (longest := abs(step).max()) < _tolerance(criteria):
            return Choice(rho, runaways)
        step *= min(1, _LONGEST_STEP / longest)
        for _ in range(_MOST_HALVINGS):
            new, new_runaways = _pull(criteria, rho + step)
            if np.isfinite(new).all():
                break
            step /= 2  # N is singular there.
        else:
            break
        jacobian += np.outer(new - pull - jacobian @ step, step) / (step @ step)
        rho, pull, runaways = rho + step, new, new_runaways
    return Choice(rho, runaways, has_settled=False)


def _pull(criteria: Criteria, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of that update, and which weights have run away along it."""
    shares, penalties = criteria.shares(rho)
    pull = np.log(np.maximum(shares, _NO_FREEDOM**3) / np.maximum(penalties, _NO_FREEDOM**6))
    is_spent = (shares < _NO_FREEDOM) & ((pull * rho > 0) | (shares < _NO_FREEDOM**2))
    is_lost = (abs(rho) > _FARTHEST - _LONGEST_STEP) & (pull * rho > 0)
    is_lost |= criteria.interpolates(rho) & (rho < 0) & ((pull < 0) | (shares >= _NO_FREEDOM))
    return pull, np.sign(rho) * (is_spent | is_lost)


def _descended(landscape: _Landscape, start: np.ndarray) -> Choice:
    """By values alone. All weights go together, downhill to the first minimum. Then each by
    itself."""
    criteria, ones = landscape.criteria, np.ones(len(start))

    def along(t: float) -> float:
        return min(landscape.height(start + t * ones), 1e100)

    here, step = 0.0, DECADE if along(0.0) <= along(-DECADE) else -DECADE
    while along(here + step) < along(here):
        here += step
    options: dict[str, Any] = {"xatol": 3 * _tolerance(criteria)}
    found = scipy.optimize.minimize_scalar(
        along, bounds=(here - DECADE, here + DECADE), options=options
    )
    rho = start + min(found.x, here, key=along) * ones
    if len(ones) > 1:
        options = {"xatol": _tolerance(criteria), "fatol": math.inf, "adaptive": len(ones) > 2}
        options["initial_simplex"] = rho + np.vstack([0 * ones, DECADE * np.diag(ones)])
        options["maxfev"] = 400 * len(ones)
        found = scipy.optimize.minimize(
            lambda own: min(landscape.height(own), 1e100),
            rho,
            method="Nelder-Mead",
            options=options,
        )
        rho = found.x
    return _judged(landscape, rho)


def _judged(landscape: _Landscape, rho: np.ndarray) -> Choice:
    """A weight has run away if ten times as much of it would change nothing. The search has not
    settled if roundoff has stopped it on its way down."""
    criteria, height = landscape.criteria, landscape.height(rho)
    edf, interpolates = criteria.edf(rho), criteria.interpolates(rho)
    runaways, has_settled = 0 * rho, True
    for k, outward in enumerate(DECADE * np.diag(np.sign(rho))):
        if interpolates and rho[k] < 0:
            runaways[k] = -1
        elif (rise := landscape.height(rho + outward) - height) == math.inf:
            is_flat = landscape.height(rho - outward) - height < SLACK
            runaways[k] = np.sign(rho[k]) * is_flat
            has_settled &= is_flat or landscape.height(rho + outward / 10) < math.inf
        elif rise < 10 * _TILT and abs(criteria.edf(rho + outward) - edf) < _NO_FREEDOM:
            runaways[k] = np.sign(rho[k])
    return Choice(rho, runaways, has_settled)


def by_discrepancy(criteria: Criteria) -> Choice:
    """The misfit grows with the one factor that all the weights share."""
    apart = np.log(criteria.scales).mean() - np.log(criteria.scales)
    low, high = criteria.reach(apart, np.ones(len(apart)))

    @functools.cache
    def excess(t: float) -> float:
        return math.log(max(criteria.discrepancy(t + apart), 1e-300))

    here, step = 0.0, -math.copysign(_LONGEST_STEP, excess(0.0))
    while excess(here) * excess(here + step) > 0 and abs(here) < _FARTHEST:
        is_flat = abs(excess(here + step) - excess(here)) < 1e-6 * abs(excess(here))
        if is_flat and not low <= here <= high:
            break
        here += step
    if not excess(here) * excess(here + step) <= 0:
        return Choice(here + apart, np.full(len(apart), np.sign(step)))
    t = scipy.optimize.brentq(excess, here, here + step, xtol=_tolerance(criteria) / 10)
    return Choice(t + apart, 0 * apart)


def _tolerance(criteria: Criteria) -> float:
    """In ρ. Probes leave the criterion itself unsure."""
    return 3e-2 if criteria.is_probed else 1e-3
