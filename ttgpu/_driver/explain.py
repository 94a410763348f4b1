"""The plan of a solve, without the solve."""

import collections
import inspect
import itertools
from dataclasses import dataclass, replace
from typing import Any

from .._backend.forecast import Cost, best_forecast
from .._backend.foreign import pytorch
from .._backend.memory import in_bytes
from .._backend.random import generator
from .._problem.problem import Problem
from .._tensors.cores import ranks_of
from .._transforms.sketch import checked_sketch
from .bounded import check_for_bounds, checked_bounds
from .fit_exactly import may_determine
from .inputs import Inputs
from .methods import is_of_given_rank
from .penalties import Posed
from .pipeline import Pipeline
from .plan import Plan
from .sampled import Sampled, checked_problem
from .settings import Settings
from .solve import solve

_WORTH_A_LOOK = 10.0  # seconds. A method that needs more by its lower bound is analysed no further.
_MODES_SHOWN = 6


@dataclass(frozen=True, repr=False)
class Explanation:
    """It prints as a short table."""

    text: str

    def __repr__(self) -> str:
        return self.text


def explain(terms: Posed, F: Any, **options: Any) -> Explanation:
    """What `solve` would do with the same arguments, for printing.

    The table gives the structure that was found. Then it lists each method with its forecast of
    time and memory, or with the reason why it does not apply. An arrow marks the one that would
    start. Times are counted for a reference machine, and only their ratios matter. The time of an
    iterative method is a guess, so it may spend no more than a factorisation would cost.

    Tall factors may be reduced and a sparse matrix may be assembled, but nothing is factorised.

    Parameters
    ----------
    terms, F, **options
        As for `solve`.

    Examples
    --------
    >>> import ttgpu
    >>> terms, F = ttgpu.gallery.convection_diffusion(n=8)
    >>> print(ttgpu.explain(terms, F))
    A square system in 8 x 8 x 8 unknowns...
    """
    bound = inspect.signature(solve).bind(terms, F, **options)
    bound.apply_defaults()
    given = bound.arguments
    settings = Settings(**{name: given[name] for name in Settings.__dataclass_fields__})
    srht, rng, device = checked_sketch(given["sketch"]), generator(given["seed"]), given["device"]
    others = given["x0"], device, given["weights"], given["penalties"]
    inputs = checked_problem(
        terms, F, *others, settings, is_sketched=srht is not None, bounds=given["bounds"]
    )
    if checked_bounds(given["bounds"], inputs.linear.input_shape) is not None:
        check_for_bounds(inputs, settings, given["damp"], is_sketched=srht is not None)
        return Explanation(
            f"Least squares within bounds in {_shape(inputs.linear.input_shape)} unknowns.\n\n"
            "-> An active set method, which solves for the free entries by CG or by a "
            "factorisation."
        )
    if isinstance(inputs, Sampled):
        return Explanation(_fit_plan(inputs, settings))
    pipeline = Pipeline(settings, rng, device, srht)
    with pytorch.no_graph(), inputs.placement.scope():
        group = next(pipeline.groups(replace(inputs, starts=[None]), is_plain=srht is None))
        if srht is None and is_of_given_rank(group, settings):
            return Explanation(_given_rank_plan(group, settings))
        [(plan, _)] = next(pipeline.batches(group))
        return Explanation("\n".join([*_structure(plan.problem, group), "", *_table(plan)]))


def _given_rank_plan(inputs: Inputs, settings: Settings) -> str:
    place = inputs.placement.iteration
    return (
        f"Least squares at rank {settings.max_rank} in {_shape(inputs.linear.input_shape)} "
        f"unknowns, {place.precision}, on {place.name}.\n\n-> AMEn's sweeps at that rank, on the "
        "Gram blocks. If those are ill-conditioned or the residual vanishes, the whole plan "
        "follows."
    )


def _fit_plan(sampled: Sampled, settings: Settings) -> str:
    place = sampled.placement.iteration
    sweeps = "Sweeps find the ranks from samples that they hold out."
    exact = "-> Exact least squares, if the samples determine X. Otherwise:\n  " * may_determine(
        sampled, settings
    )
    return (
        f"A fit of {_shape(sampled.linear.input_shape)} unknowns to {len(sampled):,} samples, "
        f"{place.precision}, on {place.name}.\n\n{exact or '->'} {sweeps}"
    )


def _structure(problem: Problem, inputs: Inputs) -> list[str]:
    prepared, operator, rhs = problem.prepared, problem.operator, problem.rhs
    kind = "A square system" if prepared.is_square else "Least squares"
    form = f"{operator.terms} term{'s' * (operator.terms > 1)}"
    form = form if operator.is_sum else f"a train of rank {operator.terms}"
    extras = ", with general weights" * operator.is_weighted
    lines = [
        f"{kind} in {_shape(operator.columns)} unknowns, {problem.place.precision}, on "
        f"{problem.place.name}. L is {form}{extras}.",
        f"F is {'dense' if rhs.is_dense else f'a train of rank {max(ranks_of(rhs.tensor))}'}.",
    ]
    for j, mode in enumerate(operator.modes[:_MODES_SHOWN]):
        counts = collections.Counter(factor.kind for factor in mode.kinds)
        facts = [", ".join(f"{count} {kind}" for kind, count in counts.items())]
        if mode.rows < inputs.linear.output_shape[j]:
            facts.append(f"shortened from {inputs.linear.output_shape[j]:,} rows")
        if prepared.is_square:
            facts += ["Hermitian"] * mode.is_hermitian + ["a pencil"] * (mode.span == 2)
        lines.append(f"  mode {j}, {mode.rows:,} x {mode.columns:,}: {'; '.join(facts)}")
    hidden = len(operator.modes) - _MODES_SHOWN
    return lines + [f"  and {hidden} more"] * (hidden > 0)


def _table(plan: Plan) -> list[str]:
    problem, goal, methods = plan.problem, plan.goal, plan.methods
    first = next(iter(plan), None)
    forecasts = {
        m: best_forecast(m.cost(problem, goal), _WORTH_A_LOOK, problem.place) for m in methods
    }
    costs = {method: cost for method, cost in forecasts.items() if isinstance(cost, Cost)}
    width = max(len(method.title) for method in methods)
    lines = [f"   {'method':{width}}  {'kind':9}  {'time':>11}  {'memory':>14}"]
    for method, cost in sorted(
        costs.items(), key=lambda pair: (not problem.place.has_room(pair[1].bytes), pair[1].seconds)
    ):
        is_first = first is not None and method == first.method
        mark = "->" if is_first else "  "
        kind, bound = "direct" if method.limit is None else "iterative", ">= " * bool(cost.refined)
        has_room = problem.place.has_room(cost.bytes)
        time = bound + _in_seconds(cost.seconds) if has_room else "no room"
        precision = "  in mixed precision" * bool(first and is_first and first.is_mixed)
        memory = bound + in_bytes(cost.bytes)
        lines.append(
            f"{mark} {method.title:{width}}  {kind:9}  {time:>11}  {memory:>14}{precision}"
        )
    reasons = ((m, why) for m, why in forecasts.items() if isinstance(why, str))
    return lines + [f"   {method.title:{width}}  no: {why}" for method, why in reasons]


def _shape(sizes: tuple[int, ...]) -> str:
    runs = [(size, len(list(same))) for size, same in itertools.groupby(sizes)]
    parts = ([f"{size:,}^{count}"] if count > 3 else [f"{size:,}"] * count for size, count in runs)
    return " x ".join(itertools.chain(*parts))


def _in_seconds(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= 2 * length:
            return (
                f"{seconds / length:.2g} {unit}"
                if seconds < 99 * length
                else f"{seconds / length:.0f} {unit}"
            )
    return f"{seconds:.2g} s" if seconds >= 0.0995 else f"{1000 * seconds:.2g} ms"
