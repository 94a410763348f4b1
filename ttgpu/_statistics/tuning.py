"""`tune`: the weight of each penalty, and the rank of a train, chosen from the data."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._backend.api import public, warn
from .._backend.arrays import Array, as_scalar, reshape
from .._backend.caching import cached_property
from .._backend.checks import check_choice, check_count, check_number
from .._backend.random import Seed, generator
from .._backend.scaling import shifted
from .._driver.alignment import check_labels
from .._driver.penalties import Penalty, Posed, as_penalties, own_copy
from .._driver.result import ConvergenceWarning, Deferred, Result, is_slow, lazy_fields
from .._driver.sampled import Sampled
from .._operators.kronecker import KroneckerSum
from .._operators.linear import Linear
from .._tensors.cores import is_capped
from .arguments import Arguments
from .criteria import Criteria, or_identity, scales_of
from .factorization import Factorization
from .linearised import Linearised
from .paths import GridPath, SamplePath, count_of, data_operator
from .plots import path_figure, weights_figure
from .probes import Probed
from .ranks import at_noise_level, least_score
from .search import Choice, by_discrepancy, by_gcv, by_reml
from .variance import Asked

_SEARCHES = {"reml": by_reml, "gcv": by_gcv, "discrepancy": by_discrepancy}
_NAMES = {"reml": "REML", "gcv": "GCV", "discrepancy": "discrepancy", "holdout": "a hold-out"}
_ROOT_BITS = 21
_SLOW = 2e10  # multiplications


@public
def tune(
    terms: Posed,
    F: Any,
    criterion: str | None = None,
    noise: float | None = None,
    weights: Any = None,
    penalties: Iterable[Posed | Penalty] | None = None,
    device: str | None = None,
    seed: Seed = None,
    progress: bool = False,
    *,
    max_rank: int | None = None,
) -> "Tuning":
    """Choose the λₖ with which to minimise the misfit plus Σ λₖ · penaltyₖ, and solve with them.

    With no penalties there is one λ, which is damp². X is dense, unless `max_rank` is given.

    Parameters
    ----------
    terms, F, weights, penalties, device
        As for `solve`.
    criterion
        "reml" maximises the restricted likelihood, and "gcv" minimises the generalised
        cross-validation score. "discrepancy" scales all penalties by one λ, so that the squared
        misfit is noise² times the number of entries that have weight. "holdout" minimises the
        error on samples that are held out. The default is "reml" for a dense X. For a train it is
        "holdout" with `Samples`, and otherwise "gcv".
    noise
        The standard deviation of an entry of weight 1. Unless it is given, it is estimated. The
        discrepancy principle needs it.
    seed
        Fixes the probes that estimate the traces where no factorisation fits, and the samples
        that are held out.
    progress
        Shows a progress bar.
    max_rank
        Makes X a train, whose ranks are chosen too, up to this one.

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
    check_choice("criterion", criterion, [*_SEARCHES, "holdout", None])
    check_count("max_rank", max_rank, 1, optional=True)
    check_number("noise", noise, optional=True)
    if (noise is None and criterion == "discrepancy") or noise == 0:
        raise ValueError(
            "noise must be the standard deviation of an entry of weight 1, and above zero. "
            "criterion='discrepancy' cannot do without it."
        )
    check_labels(terms, {"F": F}, weights, penalties)
    linear = terms if isinstance(terms, Linear) else KroneckerSum(terms)
    arguments = Arguments(
        linear,
        own_copy(F, "F"),
        own_copy(weights, "weights"),
        as_penalties(penalties),
        device,
        noise and float(as_scalar(noise)),
        int(generator(seed).integers(2**63)),
        max_rank and int(as_scalar(max_rank)),
    )
    choose, criterion = _of_train if max_rank else _of_dense, _criterion_for(arguments, criterion)
    with arguments.scope(), contextlib.ExitStack() as stack:
        bar = None
        if progress:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(desc="ttgpu", unit=" fits", leave=False))
        return choose(arguments, criterion, (lambda: None) if bar is None else bar.update)


def _criterion_for(arguments: Arguments, given: str | None) -> str:
    is_train, is_sampled = bool(arguments.max_rank), isinstance(arguments.given, Sampled)
    if given == "holdout" and not (is_train and is_sampled):
        raise ValueError("criterion='holdout' needs Samples as F, and a max_rank.")
    if given == "reml" and is_train:
        raise ValueError("criterion='reml' needs a dense X. Leave off either it or max_rank.")
    return given or ("reml" if not is_train else "holdout" if is_sampled else "gcv")


def _of_dense(arguments: Arguments, criterion: str, on_fit: Callable[[], object]) -> "Tuning":
    criteria = arguments.criteria
    if criteria.fit(np.zeros(len(criteria.scales))) is None:
        raise ValueError(
            "The data and the penalties leave a part of X all but open at any weights. Add a "
            "penalty on X itself."
        )
    criteria.on_fit = on_fit
    choice = _SEARCHES[criterion](criteria)
    criteria.on_fit = lambda: None
    lambdas = _with_short_roots(criteria.scales * np.exp(choice.rho))
    edf, variance = criteria.edf(choice.rho), criteria.noise_variance(choice.rho)
    doubts = _doubts(criterion, choice, criteria, has_penalties=bool(arguments.penalties))
    message = f"Chose lambda by {_NAMES[criterion]}."
    if isinstance(family := criteria.family, Probed):
        message += (
            f" No factorisation fits, so traces are estimated from {family.count} random "
            f"probe{'s' * (family.count > 1)}."
        )
    if doubts:
        warn(" ".join(doubts), ConvergenceWarning)
    result, variance = arguments.solved(lambdas), variance * criteria.unit * criteria.unit
    return Tuning(
        result, lambdas, edf, variance, criterion, " ".join([message, *doubts]), arguments
    )


def _of_train(arguments: Arguments, criterion: str, on_fit: Callable[[], object]) -> "Tuning":
    given, noise, max_rank = arguments.in_double, arguments.noise, arguments.max_rank or 1
    path = (
        SamplePath(given, max_rank, arguments.seed, is_by_gcv=criterion != "holdout")
        if isinstance(given, Sampled)
        else GridPath(given, max_rank, arguments.seed)
    )
    path.on_fit, penalties = on_fit, or_identity(given.penalties, given.linear.input_shape)
    scales = scales_of(data_operator(given), penalties, given.placement.iteration)
    best = least_score(path, scales, is_one_weight=criterion == "discrepancy")
    said = [f"Chose the ranks and lambda by {_NAMES[criterion]}."]
    if criterion == "discrepancy" and noise:
        best, is_reached = at_noise_level(path, best, noise**2)
        if not is_reached:
            said.append(
                _unreached(math.sqrt(best.mean_square), is_under=best.mean_square < noise**2)
            )
            warn(said[-1], ConvergenceWarning)
    lambdas = _with_short_roots(best.lambdas)
    result = arguments.solved(lambdas, best.x)
    if max(result.x.ranks) == max_rank and is_capped(given.linear.input_shape, max_rank):
        said.append("The rank has reached max_rank, so a higher one may fit better.")
    model = arguments.linearised(lambdas, result.x)

    def edf() -> float:
        with arguments.scope():
            return model.edf

    def variance() -> float:
        count = count_of(given)
        return (result.misfit_norm or 0.0) ** 2 / max(count - edf(), 1e-12 * count)

    is_long = model.multiplications > _SLOW
    later: Any = Deferred(edf, is_long), noise**2 if noise else Deferred(variance, is_long)
    visited = np.array([*path.visited, [best.rank, best.score, *lambdas]])
    tuning = Tuning(
        result, lambdas, later[0], later[1], criterion, " ".join(said), arguments, visited
    )
    vars(tuning)["_linearised"] = model
    return tuning


def _unreached(level: float, *, is_under: bool) -> str:
    which = "even the smoothest fit leaves only" if is_under else "the closest fit still leaves"
    return f"The noise level cannot be reached: {which} {level:.3g}. Check noise."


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
        return [_unreached(level, is_under=choice.runaways[0] > 0)]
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


@public
@lazy_fields("edf", "noise_variance")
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
        The effective degrees of freedom. Those of a train take its ranks as given, and are computed
        when first read.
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
    _posed: Arguments
    _visited: np.ndarray | None = None  # by the search for a train

    def std(self, terms: Posed | None = None, scattered: bool = False) -> Array:
        """The standard errors of X, or of B X for the operator B: mgcv's Bayesian ones.

        With `scattered`, row k of each factor belongs to point k, and the answer has the shape that
        `evaluate` gives. Those of a train take its ranks as given.
        """
        noise, posed = math.sqrt(self.noise_variance), self._posed
        if self._visited is None:
            return self._factorization._variance(
                terms, scattered, lambda own, exponent: shifted(noise * own**0.5, exponent)
            )
        with posed.scope():
            place = posed.in_double.placement.iteration
            asked = Asked.checked(terms, self.result.x.shape, place, is_scattered=scattered)
            found = reshape(noise * self._linearised.deviations(asked), *asked.shape)
            return posed.given.placement.home.as_real().put(found)

    def plot(self) -> Any:
        """A matplotlib figure of the criterion along each weight, and for a train by rank."""
        if self._visited is not None:
            return path_figure(self._visited, self.criterion)
        with self._posed.scope():
            return weights_figure(self._posed.criteria, self.criterion, self.lambdas)

    @cached_property
    def _factorization(self) -> Factorization:
        return self._posed.factorization(self.lambdas)

    @cached_property
    def _linearised(self) -> Linearised:
        return self._posed.linearised(self.lambdas, self.result.x)

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"_posed": {f.name: getattr(self._posed, f.name) for f in fields(Arguments)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _posed=Arguments(**state["_posed"]))

    def __repr__(self) -> str:
        edf, variance = (
            "not computed until it is read" if is_slow(self, name) else f"{getattr(self, name):.4g}"
            for name in ("edf", "noise_variance")
        )
        return (
            f"Tuning: {self.message}\n"
            f"  lambdas          {', '.join(f'{own:.4g}' for own in self.lambdas)}\n"
            f"  edf              {edf}\n"
            f"  noise variance   {variance}\n"
            f"{self.result}"
        )
