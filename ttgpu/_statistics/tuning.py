"""`tune`: the weight of each penalty, chosen from the data."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy

from .._backend.api import public, warn
from .._backend.arrays import Array, as_scalar
from .._backend.caching import cached_property
from .._backend.checks import check_choice, check_number
from .._backend.random import Seed, generator
from .._backend.scaling import shifted
from .._driver.alignment import check_labels
from .._driver.fit import fit
from .._driver.fit_exactly import Flat
from .._driver.gradients import learnt_place
from .._driver.inputs import Inputs
from .._driver.penalties import CheckedPenalty, Penalty, Posed, as_penalties, own_copy
from .._driver.pipeline import Pipeline
from .._driver.placement import Placement
from .._driver.plot import pyplot
from .._driver.result import ConvergenceWarning, Result
from .._driver.sampled import Sampled, checked_problem
from .._driver.settings import Settings
from .._operators.kronecker import KroneckerSum
from .._operators.linear import Linear
from .criteria import Criteria
from .factorization import Factorization
from .probes import Probed
from .search import Choice, by_discrepancy, by_gcv, by_reml

_SEARCHES = {"reml": by_reml, "gcv": by_gcv, "discrepancy": by_discrepancy}
_ROOT_BITS = 21
_PLOTTED = np.linspace(-2, 2, 21) * math.log(10)  # about the chosen ρ


@public
def tune(
    terms: Posed,
    F: Any,
    criterion: str = "reml",
    noise: float | None = None,
    weights: Any = None,
    penalties: Iterable[Posed | Penalty] | None = None,
    device: str | None = None,
    seed: Seed = None,
    progress: bool = False,
) -> "Tuning":
    """Choose the λₖ with which to minimise the misfit plus Σ λₖ · penaltyₖ, and solve with them.

    With no penalties there is one λ, which is damp². X must fit in memory as a dense array.

    Parameters
    ----------
    terms, F, weights, penalties, device
        As for `solve`.
    criterion
        "reml" maximises the restricted likelihood, and "gcv" minimises the generalised
        cross-validation score. "discrepancy" scales all penalties by one λ, so that the squared
        misfit is noise² times the number of entries that have weight.
    noise
        The standard deviation of an entry of weight 1. Unless it is given, it is estimated. The
        discrepancy principle needs it.
    seed
        Fixes the probes that estimate the traces where no factorisation fits.
    progress
        Shows a progress bar.

    Warns
    -----
    ConvergenceWarning
        If a weight runs to zero or to infinity, or if the noise level cannot be reached.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> y = np.sin(np.linspace(0, 6, 200)) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> fit = ttgpu.tune([[None]], y, penalties=[[[np.diff(np.eye(200), 2, axis=0)]]])
    >>> round(fit.noise_variance**0.5, 1)
    0.1
    """
    check_choice("criterion", criterion, list(_SEARCHES))
    check_number("noise", noise, optional=True)
    if (noise is None and criterion == "discrepancy") or noise == 0:
        raise ValueError(
            "noise must be the standard deviation of an entry of weight 1, and above zero. "
            "criterion='discrepancy' cannot do without it."
        )
    check_labels(terms, {"F": F}, weights, penalties)
    linear = terms if isinstance(terms, Linear) else KroneckerSum(terms)
    noise, rng = noise and float(as_scalar(noise)), generator(seed)
    posed = _Posed(
        linear,
        own_copy(F, "F"),
        own_copy(weights, "weights"),
        as_penalties(penalties),
        device,
        noise,
        int(rng.integers(2**63)),
    )
    with posed.scope(), contextlib.ExitStack() as stack:
        criteria = posed.criteria
        if criteria.fit(np.zeros(len(criteria.scales))) is None:
            raise ValueError(
                "The data and the penalties leave a part of X all but open at any weights. Add a "
                "penalty on X itself."
            )
        if progress:
            from tqdm.auto import tqdm

            criteria.on_fit = stack.enter_context(
                tqdm(desc="ttgpu", unit=" fits", leave=False)
            ).update
        choice = _SEARCHES[criterion](criteria)
        criteria.on_fit = lambda: None
        lambdas = _with_short_roots(criteria.scales * np.exp(choice.rho))
        edf, variance = criteria.edf(choice.rho), criteria.noise_variance(choice.rho)
    doubts = _doubts(criterion, choice, criteria, has_penalties=bool(posed.penalties))
    message = f"Chose lambda by {criterion if criterion == 'discrepancy' else criterion.upper()}."
    if isinstance(family := criteria.family, Probed):
        message += (
            f" No factorisation fits, so traces are estimated from {family.count} random "
            f"probe{'s' * (family.count > 1)}."
        )
    if doubts:
        warn(" ".join(doubts), ConvergenceWarning)
    result, variance = posed.solved(lambdas, rng), variance * criteria.unit * criteria.unit
    return Tuning(result, lambdas, edf, variance, criterion, " ".join([message, *doubts]), posed)


def _with_short_roots(lambdas: np.ndarray) -> np.ndarray:
    """Small integers times their roots are exact, so that differences still ignore an offset."""
    mantissas, exponents = np.frexp(np.sqrt(lambdas))
    return np.ldexp(np.round(np.ldexp(mantissas, _ROOT_BITS)), exponents - _ROOT_BITS) ** 2


def _doubts(
    criterion: str, choice: Choice, criteria: Criteria, *, has_penalties: bool
) -> list[str]:
    if criterion == "discrepancy" and choice.runaways.any():
        level = (
            math.sqrt(criteria.discrepancy(choice.rho) * criteria.noise_variance(choice.rho))
            * criteria.unit
        )
        which = (
            "even the smoothest fit leaves only"
            if choice.runaways[0] > 0
            else "the closest fit still leaves"
        )
        return [f"The noise level cannot be reached: {which} {level:.3g}. Check noise."]
    said = []
    for k in np.flatnonzero(choice.runaways):
        name = f"The weight of penalties[{k}]" if has_penalties else "The damping"
        why = (
            "infinity: the data show nothing that it penalises"
            if choice.runaways[k] > 0
            else "zero: the criterion has no use for it"
        )
        said.append(f"{name} runs to {why}.")
    if not choice.has_settled:
        said.append("The search has not settled. Look at plot().")
    if isinstance(criteria.family, Probed) and not criteria.family.has_converged:
        said.append("Some solves of the search did not converge, so the weights may be off.")
    return said


def _settings(damp: float) -> Settings:
    return Settings("auto", None, None, None, damp, None, False)


@dataclass(frozen=True)
class _Posed:
    """The arguments, as copies. All the rest follows from them, so a pickle holds only these."""

    terms: Linear
    F: Any
    weights: Any
    penalties: list[Penalty]
    device: str | None
    noise: float | None
    seed: int

    @cached_property
    def _given(self) -> Inputs | Sampled:
        return checked_problem(
            self.terms,
            self.F,
            None,
            self.device,
            self.weights,
            self.penalties,
            _settings(0.0),
            is_sketched=False,
        )

    @cached_property
    def _inputs(self) -> Inputs:
        """A search tells apart more than single precision can."""
        given, placement = self._given, self._given.placement
        if isinstance(given, Inputs) and (learnt_place(given, 0.0) or not given.is_shared):
            raise ValueError(
                "tune needs its inputs in memory, and has no gradient. Load or detach them first."
            )
        placement = Placement(
            *(p.as_double() for p in (placement.home, placement.reduction, placement.iteration))
        )
        given = replace(given, placement=placement)
        return given if isinstance(given, Inputs) else Flat.of(given).inputs(slice(None))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._given.linear.input_shape

    def scope(self) -> contextlib.AbstractContextManager[None]:
        return self._given.placement.scope()

    @cached_property
    def criteria(self) -> Criteria:
        inputs = self._inputs
        if not self.penalties:  # Off the row space, a damping governs nothing.
            inputs = inputs.in_row_space(_settings(inputs.operator.typical_value))
        return Criteria(inputs, self._given.penalties, self.noise, generator(self.seed))

    def solved(self, lambdas: np.ndarray, rng: np.random.Generator) -> Result:
        given, damp = self._given, 0.0 if self.penalties else math.sqrt(lambdas[0])
        given = replace(given, penalties=list(map(CheckedPenalty.times, given.penalties, lambdas)))
        settings = _settings(damp)
        if isinstance(given, Sampled):
            return fit(replace(given, is_completed=False), settings, rng)
        return next(Pipeline(settings, rng, self.device).results(self.terms, given, damp))

    def factorization(self, lambdas: np.ndarray) -> Factorization:
        inputs = self._inputs
        if not self.penalties:
            return Factorization(inputs, math.sqrt(lambdas[0]), self.shape, takes_kernel=True)
        penalties = list(map(CheckedPenalty.times, inputs.penalties, lambdas))
        return Factorization(
            replace(inputs, penalties=penalties), 0.0, self.shape, takes_kernel=True
        )


@public
@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune` has chosen, and the fit with it.

    Attributes
    ----------
    result
        The `Result` of the solve. Its `penalty_norms` are those of √λₖ times each penalty.
    lambdas
        The weight of each penalty, or damp². They are mgcv's `sp`.
    edf
        The effective degrees of freedom.
    noise_variance
        noise² if that was given, and otherwise the squared misfit over the number of entries that
        have weight, less `edf`.
    criterion, message
        What chose the weights, whether probes estimated the traces, and any doubts.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> A, e = np.split(np.random.default_rng(0).standard_normal((50, 4)), [3], axis=1)
    >>> fit = ttgpu.tune([[A]], A @ [1, 2, 3] + e[:, 0])
    >>> round(fit.edf), fit.std().shape
    (3, (3,))
    """

    result: Result
    lambdas: np.ndarray
    edf: float
    noise_variance: float
    criterion: str
    message: str
    _posed: _Posed

    def std(self, terms: Posed | None = None, scattered: bool = False) -> Array:
        """The standard errors of X, or of B X for the operator B: mgcv's Bayesian ones.

        With `scattered`, row k of each factor belongs to point k, and the answer is a vector.
        """
        noise = math.sqrt(self.noise_variance)
        return self._factorization._variance(
            terms, scattered, lambda own, exponent: shifted(noise * own**0.5, exponent)
        )

    def plot(self) -> Any:
        """A matplotlib figure of the criterion about the chosen point, along each weight."""
        is_one = self.criterion == "discrepancy" or len(self.lambdas) == 1
        directions = np.ones((1, len(self.lambdas))) if is_one else np.eye(len(self.lambdas))
        figure, axes = pyplot().subplots(
            1,
            len(directions),
            figsize=(1 + 3.8 * len(directions), 3.4),
            layout="constrained",
            squeeze=False,
        )
        for k, (axis, direction) in enumerate(zip(axes[0], directions)):
            with self._posed.scope():
                label, values = self._along(direction)
            axis.semilogx(self.lambdas[k] * np.exp(_PLOTTED), values)
            axis.plot(self.lambdas[k], values[len(values) // 2], "o", label="chosen")
            axis.set(xlabel="λ" if is_one else f"λ of penalties[{k}]", ylabel=label)
        axes[0, 0].legend()
        return figure

    def _along(self, direction: np.ndarray) -> tuple[str, np.ndarray]:
        criteria = self._posed.criteria
        points = np.log(self.lambdas / criteria.scales) + np.outer(_PLOTTED, direction)
        if self.criterion == "gcv":
            return "GCV score", criteria.unit**2 * np.array(list(map(criteria.gcv_score, points)))
        if self.criterion == "discrepancy":
            return "misfit over the noise", np.sqrt(list(map(criteria.discrepancy, points)))
        slopes = np.array(
            [(own - share) @ direction for share, own in map(criteria.shares, points)]
        )
        half = len(slopes) // 2  # From the chosen point outwards, since N may be singular far off.
        ways = ((slopes[half::sign], sign * (_PLOTTED[1] - _PLOTTED[0])) for sign in (-1, 1))
        down, up = (scipy.integrate.cumulative_trapezoid(own, dx=dx, initial=0) for own, dx in ways)
        return "-2 log restricted likelihood ratio", np.append(down[:0:-1], up)

    @cached_property
    def _factorization(self) -> Factorization:
        return self._posed.factorization(self.lambdas)

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"_posed": {f.name: getattr(self._posed, f.name) for f in fields(_Posed)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _posed=_Posed(**state["_posed"]))

    def __repr__(self) -> str:
        return (
            f"Tuning: {self.message}\n"
            f"  lambdas          {', '.join(f'{own:.4g}' for own in self.lambdas)}\n"
            f"  edf              {self.edf:.4g}\n"
            f"  noise variance   {self.noise_variance:.4g}\n"
            f"{self.result}"
        )
