"""The variables for least squares, in which LᴴL is near a diagonal matrix.

Each mode is rescaled until the partial trace of LᴴL over the other modes is the identity, and then
rotated so that its heaviest term has orthogonal columns. The first step is exact for one term, the
two together for a damped term, and neither depends on the units of the columns.
"""

import math
from collections.abc import Callable, Iterable

from .._backend.arrays import (
    Array,
    adjoint,
    epsilon,
    namespace,
    or_one,
    quotient,
    real,
    reshape,
    to_host,
)
from .._backend.caching import cached
from .._backend.dense.linalg import eigh, right_inverse, svd, trace, triangle
from .._backend.forecast import seconds
from .._backend.place import Place
from .._backend.scaling import exp2, log_norms
from .._operators.modes import Mode
from .._operators.operator import Operator
from .preconditioner import Change, Preconditioner
from .prepared import Prepared
from .rank import numerical_rank

_ROUNDS = 2
_MILD = 3  # After changes that distort less, the weights of the terms have hardly moved.
_LARGEST_DENSE = 2**22  # entries of a sparse factor whose R is still taken


def whitening_seconds(operator: Operator, modes: Iterable[int] | None = None) -> float:
    """Of these modes, or of all. Balancing takes about as long."""
    work, calls = 0, 0
    for j in range(len(operator.columns)) if modes is None else modes:
        rows, columns = operator.rows[j], operator.columns[j]
        work += (10 * (columns + 200) + 4 * operator.terms * rows) * columns**2
        calls += 100
    return seconds(operator.place, calls, work) * min(operator.terms, _ROUNDS)


@cached
def whitened(prepared: Prepared) -> Preconditioner:
    operator = prepared.operator
    # To scale independent slices is all that they need, and keeps them independent.
    are_mixed = [
        not mode.stays_as_it_is and not all(part.modes[j].is_diagonal for part in operator.parts)
        for j, mode in enumerate(operator.modes)
    ]
    modes = [
        mode.dense() if is_mixed else mode for mode, is_mixed in zip(operator.modes, are_mixed)
    ]
    changes, traces = [Change()] * len(modes), [mode.traces() for mode in modes]

    def apply(j: int, step: Change) -> None:
        modes[j], changes[j] = modes[j].between(None, step.right), changes[j].then(step)

    for _ in range(_ROUNDS if operator.terms > 1 else 1):
        for j, weights in enumerate(operator.wiring.weights_in_turn(traces)):
            if modes[j].is_free:
                continue
            mode, weights = modes[j], floored(weights, traces[j])
            apply(
                j,
                whitening(mode.array, weights, prepared.roundoffs[j])
                if are_mixed[j]
                else _unit_columns(mode, weights),
            )
            traces[j] = modes[j].traces()
        if _spread(changes) < _MILD:
            break
    for j, (mode, term) in enumerate(zip(modes, operator.heaviest)):
        if are_mixed[j] and operator.terms > 1:
            heaviest = mode.array[term, ...]
            _, vectors = eigh(adjoint(heaviest) @ heaviest)
            changes[j] = changes[j].then(Change(vectors, adjoint(vectors)))
    return Preconditioner(operator, changes)


def _spread(changes: list[Change]) -> float:
    """One for multiples of rotations, and larger the more the worst change distorts."""
    rights = [change.right for change in changes if change.right is not None]
    sizes = log_norms(rights + [change.undo for change in changes if change.undo is not None])
    pairs = zip(sizes, sizes[len(rights) :], rights)
    return max((exp2(a + b) / p.shape[-1] for a, b, p in pairs), default=1.0)


def floored(weights: Array, traces: Array) -> Array:
    """Weights under which no term vanishes in roundoff, so that no false kernel appears."""
    place = Place.of(weights)
    own = real(place.xp.linalg.diagonal(traces))
    heaviest = place.xp.max(own * real(place.xp.linalg.diagonal(weights)))
    return weights + place.eye(own.shape[0]) * quotient(place.eps**0.5 * heaviest, own)


def partial_trace(factors: Array, weights: Array) -> Array:
    """Σᵢₖ weights[i, k] · factors[i]ᴴ factors[k]."""
    mixed = weights @ reshape(factors, factors.shape[0], -1)
    return adjoint(reshape(factors, -1, factors.shape[2])) @ reshape(mixed, -1, factors.shape[2])


def weighted_stack(factors: Array, weights: Array) -> Array:
    """Combinations of the factors above each other, whose Gram matrix is the partial trace."""
    squared_norms, vectors = eigh(weights)
    root = adjoint(vectors * namespace(squared_norms).sqrt(abs(squared_norms)))
    return reshape(root @ reshape(factors, root.shape[0], -1), -1, factors.shape[2])


def whitening(factors: Array, weights: Array, roundoff: float = 0.0) -> Change:
    """The change that makes the partial trace a multiple of the identity, of the same size.
    `roundoff` is that of the basis in which the factors are."""
    xp, gram = namespace(factors), partial_trace(factors, weights)
    squares = real(xp.linalg.diagonal(gram))
    mean = xp.mean(squares)
    units = xp.sqrt(or_one(quotient(squares, mean)))

    values, vectors, condition = _singular_pairs(
        gram / units / units[:, None], lambda: weighted_stack(factors, weights) / units, roundoff
    )
    scales = or_one(quotient(values, xp.sqrt(mean))) * units[:, None]
    undo = adjoint(vectors * scales)
    if undo.shape[0] < undo.shape[1]:
        return Change(right_inverse(undo), undo, condition=condition)  # Keeps X off the kernel.
    return Change(vectors / scales, undo, condition=condition)


def _singular_pairs(
    gram: Array, matrix: Callable[[], Array], roundoff: float
) -> tuple[Array, Array, float]:
    """The non-zero singular values of a matrix, its right vectors, and their condition number.

    They come from its Gram matrix where that is accurate, and only otherwise from `matrix()`.
    """
    squared_norms, vectors = eigh(gram)
    largest, least = map(float, to_host(squared_norms)[[0, -1]])
    ratio = least / largest if largest else 0.0
    if ratio > epsilon(gram) ** 0.5:
        return namespace(gram).sqrt(squared_norms), vectors, ratio**-0.5
    _, values, right = svd(triangle(matrix()))
    column = math.sqrt(abs(float(real(trace(gram)))) / gram.shape[0])
    rank, condition = numerical_rank(values, gram.shape[0], roundoff * epsilon(gram) * column)
    return values[: max(rank, 1)], adjoint(right[: max(rank, 1), :]), condition


def _unit_columns(mode: Mode, weights: Array) -> Change:
    xp = namespace(weights)
    squares = real(reshape(weights, -1) @ mode.column_products())
    units = xp.sqrt(or_one(quotient(squares, xp.mean(squares))))
    return Change(mode.place.put(1 / units), mode.place.put(units))


def best_triangles(operator: Operator) -> Preconditioner:
    return Preconditioner(operator, [_best_triangle(mode) for mode in operator.modes])


def _best_triangle(mode: Mode) -> Change:
    is_large = mode.rows * mode.columns > _LARGEST_DENSE
    if mode.rows < mode.columns or mode.is_free or (mode.is_sparse and is_large):
        return Change()
    uppers = [triangle(factor) for factor in mode.dense().factors]
    spectra = [svd(upper)[1] for upper in uppers]
    conditioning = [float(quotient(values[-1], values[0])) for values in spectra]
    best = max(range(mode.terms), key=conditioning.__getitem__)
    if conditioning[best] <= mode.place.eps**0.5:
        return Change()  # Every R is singular, or so nearly that its inverse would do harm.
    return Change(mode.place.xp.linalg.inv(uppers[best]), uppers[best])
