"""Which axes of the arguments run over the same things, and so must have the same labels."""

import collections
import itertools
from typing import Any

from .._backend.foreign.labels import Axis, are_in_use, axes_of, check_alike, check_order
from .._fitting.samples import Samples, labels_of


def check_labels(
    terms: Any,
    data: dict[str, Any],
    weights: Any,
    penalties: Any = None,
    unknowns: dict[str, Any] | None = None,
) -> None:
    """`data` holds each F by its name, and `unknowns` whatever is shaped as X."""
    if not are_in_use():
        return
    of_terms, of_weights = _factors(terms, "terms"), axes_of(weights, "weights")
    for name, F in data.items() or [("F", None)]:
        own = labels_of(F) if isinstance(F, Samples) else axes_of(F, name)
        check_alike(own[: len(of_weights)] if isinstance(F, Samples) else own, of_weights)
        if not isinstance(F, Samples):
            _check_along(0, [own, of_weights], [of_terms])
        elif F.indices is None:  # Each factor has a row for each sample.
            variables = of_terms[: len(of_terms) + 1 - len(F.values.shape)]
            _check_along(0, [own[:1], of_weights[:1]], [[list(itertools.chain(*variables))]])
    given = penalties if isinstance(penalties, list | tuple) else []
    others = [_factors(penalty, f"penalties[{k}]") for k, penalty in enumerate(given)]
    for modes in others:
        _check_along(0, [], [modes])
    shaped = [axes_of(value, name) for name, value in (unknowns or {}).items()]
    for first, second in itertools.combinations(shaped, 2):
        check_alike(first, second)
    _check_along(1, shaped, [of_terms, *others])


def _factors(terms: Any, name: str) -> list[list[list[Axis]]]:
    """For each mode, the axes of its factors that carry labels."""
    if not isinstance(terms, list | tuple) or not all(isinstance(t, list | tuple) for t in terms):
        return []
    return [
        [own for i, factor in enumerate(mode) if (own := axes_of(factor, f"{name}[{i}][{j}]"))]
        for j, mode in enumerate(zip(*terms))
    ]


def _check_along(
    side: int, tensors: list[list[Axis]], operators: list[list[list[list[Axis]]]]
) -> None:
    """The rows or the columns of the factors of each mode, and that axis of the tensors."""
    by_mode: dict[int, list[Axis]] = collections.defaultdict(list)
    for modes in operators:
        for j, factors in enumerate(modes):
            by_mode[j] += [axes[side] for axes in factors if len(axes) == 2]
    for j, axes in by_mode.items():
        axes = [own[j] for own in tensors if len(own) == len(by_mode)] + axes
        for first, second in itertools.combinations(axes, 2):
            check_order(first, second)
