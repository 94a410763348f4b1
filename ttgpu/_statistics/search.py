"""The search for the weights, by each criterion."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from .criteria import Criteria

_FARTHEST = math.log(1e13)  # of ρ. Beyond, a penalty or the data are lost in the other's roundoff.
_DECADE = math.log(10)
_NO_FREEDOM = 1e-2  # degrees of freedom, which are as good as none
_MOST_STEPS, _LONGEST_STEP = 100, 2 * _DECADE


class Choice(NamedTuple):
    rho: np.ndarray
    runaways: np.ndarray  # −1 for a weight that runs to zero, 1 to infinity, and otherwise 0
    has_settled: bool = True


def by_reml(criteria: Criteria) -> Choice:
    """The update of Fellner and Schall (Wood and Fasiolo, 2017) multiplies each weight by its share
    over its penalty. That converges slowly, so Broyden's method seeks its fixed point."""
    rho, jacobian = np.zeros(count := len(criteria.scales)), -np.eye(count)
    pull, runaways = _pull(criteria, rho)
    for _ in range(_MOST_STEPS):
        step, own = np.zeros(count), np.flatnonzero(runaways == 0)
        step[own] = np.linalg.lstsq(-jacobian[np.ix_(own, own)], pull[own])[0]
        if step @ pull <= 0:  # Far from the fixed point the slopes mislead.
            jacobian, step = -np.eye(count), pull * (runaways == 0) * (2 if own.size else 0)
        if (longest := abs(step).max()) < _tolerance(criteria):
            return Choice(rho, runaways)
        step *= min(1, _LONGEST_STEP / longest)
        new, new_runaways = _pull(criteria, rho + step)
        if np.isnan(new).any():  # N is singular there.
            return Choice(rho, np.where(abs(step) == abs(step).max(), np.sign(step), runaways))
        jacobian += np.outer(new - pull - jacobian @ step, step) / (step @ step)
        rho, pull, runaways = rho + step, new, new_runaways
    return Choice(rho, runaways, has_settled=False)


def _pull(criteria: Criteria, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of that update, and which weights have run away along it."""
    shares, penalties = criteria.shares(rho)
    pull = np.log(np.maximum(shares, _NO_FREEDOM**3) / np.maximum(penalties, _NO_FREEDOM**6))
    is_spent = (shares < _NO_FREEDOM) & ((pull * rho > 0) | (shares < _NO_FREEDOM**2))
    is_lost = (abs(rho) > _FARTHEST) & (pull * rho > 0)
    return pull, np.sign(rho) * (is_spent | is_lost)


def by_gcv(criteria: Criteria) -> Choice:
    """All weights together, downhill to the first minimum. Then each by itself."""
    ones, edfs = np.ones(len(criteria.scales)), {}

    @functools.cache
    def along(t: float) -> float:
        edfs[t] = criteria.edf(t * ones)
        return criteria.gcv(t * ones)

    here, step = 0.0, _DECADE if along(0.0) <= along(-_DECADE) else -_DECADE
    while along(here + step) < along(here):
        is_idle = abs(edfs[here + step] - edfs[here]) < _NO_FREEDOM
        if abs(here := here + step) > _FARTHEST or is_idle:
            rho, runaways = here * ones, np.sign(step) * ones
            break
    else:
        options: dict[str, Any] = {"xatol": 3 * _tolerance(criteria)}
        found = scipy.optimize.minimize_scalar(
            along, bounds=(here - _DECADE, here + _DECADE), options=options
        )
        rho, runaways = found.x * ones, np.sign(step) * ones * (along(here + step) == math.inf)
    if len(ones) == 1:
        return Choice(rho, runaways)
    start = np.clip(rho, -_FARTHEST / 2, _FARTHEST / 2)
    options = {"xatol": _tolerance(criteria), "fatol": math.inf, "adaptive": len(ones) > 2}
    options["initial_simplex"] = start + np.vstack([0 * ones, _DECADE * np.diag(ones)])
    bounds = [(-_FARTHEST, _FARTHEST)] * len(ones)
    found = scipy.optimize.minimize(
        criteria.gcv, start, method="Nelder-Mead", bounds=bounds, options=options
    )
    rho, edf = found.x, criteria.edf(found.x)
    are_idle = [
        not abs(criteria.edf(rho + np.sign(rho) * step) - edf) > _NO_FREEDOM
        for step in _DECADE * np.diag(ones)
    ]
    return Choice(rho, np.sign(rho) * (are_idle | (abs(rho) > _FARTHEST - 1)), found.success)


def by_discrepancy(criteria: Criteria) -> Choice:
    """The misfit grows with the one factor that all the weights share."""
    apart = np.log(criteria.scales).mean() - np.log(criteria.scales)

    @functools.cache
    def excess(t: float) -> float:
        return math.log(max(criteria.discrepancy(t + apart), 1e-300))

    here, step = 0.0, -math.copysign(_LONGEST_STEP, excess(0.0))
    while excess(here) * excess(here + step) > 0 and abs(here) < _FARTHEST:
        if abs(excess(here + step) - excess(here)) < 1e-6 * abs(excess(here)) and here:
            break
        here += step
    if not excess(here) * excess(here + step) <= 0:
        return Choice(here + apart, np.full(len(apart), np.sign(step)))
    t = scipy.optimize.brentq(excess, here, here + step, xtol=_tolerance(criteria) / 10)
    return Choice(t + apart, 0 * apart)


def _tolerance(criteria: Criteria) -> float:
    """In ρ. Probes leave the criterion itself unsure."""
    return 3e-2 if criteria.is_probed else 1e-3
