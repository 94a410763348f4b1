"""From a dense solution to the train of least rank that is as good, in its small entries too."""

import functools
import math
from dataclasses import replace

from .._backend.arrays import Array, namespace, or_one, reshape, squares, to_host
from .._backend.forecast import UNNOTICED, seconds
from .._backend.place import Place
from .._backend.scaling import headroom, log_norm, norm
from .._certify.certificate import Certificate
from .._certify.criteria import BestFit, wanted_error
from .._methods.protocol import Goal
from .._tensors.cores import Cores, contracted, full_ranks, ranks_of
from .._tensors.truncation import Accuracy, decomposed, may_have_rank, rank_for, trimmed
from .._tensors.tucker import Tucker

_MARGINS = (0.2, 1e-3, 1e-5)  # of the truncations tried, below what may be lost
_MOMENT, _SHARE = 0.1, 0.2  # in seconds, and of the solve: what a truncation may cost
_TINY_RANK = 8  # below which even a small saving is tried
_ENTRYWISE = 100  # times the tolerance: by how much an entry may change, beside its neighbours
_OF_ERROR = 10  # times the estimated error of X: a change that may be that error alone
_OFFSET = 0.01  # of F: what varies, where the rest is an offset


def compacted(best: Certificate, goal: Goal, criterion: BestFit, spent: float) -> Certificate:
    """`best`, or a train as good. With no rtol, nothing is cut from X but its own error.

    X is truncated in its estimator's variables, where the norm is near that of the fit. If each
    entry is accurate by itself, and not only beside its neighbours, it stays so.
    """
    x, problem = best.x, best.problem
    if x is None or isinstance(x, list | Tucker) or not goal.rtol:
        return best
    affordable = math.inf if best.evidence.is_exact else _MOMENT + _SHARE * spent
    if problem.rhs.is_dense and not problem.prepared.is_square:
        affordable = UNNOTICED  # A fit to dense data is small beside them, and seldom of low rank.
    if not _may_compact(x, goal.rtol, affordable):
        return best
    floor, tolerance = 4 * problem.place.eps, goal.tolerance(problem)
    own_error = min(_OF_ERROR * best.error, 1.0)
    allowed = max(tolerance if goal.is_rtol_given else min(tolerance, own_error), 4 * floor)
    if (
        share := goal.share(problem)
    ) < _OFFSET:  # Roundoff in an offset is no small part of the rest.
        own_error, allowed = (
            min(own, share * wanted_error(goal.rtol)) for own in (own_error, allowed)
        )
    trials = [(max(margin * allowed, floor), allowed) for margin in _MARGINS]
    if own_error > trials[0][0]:  # If X has a low rank, a coarse truncation cuts only its error.
        trials.insert(0, (max(tolerance / goal.rtol**0.5, floor), own_error))

    variables, xp = best.estimator.preconditioner, namespace(x)
    exact, scales = decomposed(variables.to_y(x), Accuracy(trials[-1][0] / 2)), _scales_of(x)
    own_scales = xp.abs(x) if best.estimator.is_entrywise else scales
    tried: set[object] = {tuple(full_ranks(x.shape))}
    for tol, most in trials:
        if (ranks := ranks_of(cores := _trimmed(exact, tol))) in tried:
            continue
        change = abs(contracted(cores := variables.to_x(cores)) - x)
        bounds = _ENTRYWISE * (max(most, tolerance) * own_scales + 2 * floor * scales)
        if norm(change) < most * norm(x) and bool(xp.all(change <= bounds)):
            if criterion.is_better(
                found := Certificate(problem, cores, replace(best.evidence, bounds=None)), best
            ):
                return found
            tried.add(ranks)
    return best


def _scales_of(x: Array) -> Array:
    """For each entry its size, or that of its slices and fibres if it is small only by chance."""
    xp, sizes, modes = namespace(x), abs(x), set(range(x.ndim))
    largest = or_one(xp.max(sizes))
    slices = (xp.max(sizes, axis=tuple(modes - {j}), keepdims=True) / largest for j in modes)
    fibres = (xp.max(sizes, axis=j, keepdims=True) for j in modes)
    return xp.maximum(sizes, functools.reduce(xp.minimum, fibres, math.prod(slices, start=largest)))


def _trimmed(cores: Cores, tol: float) -> Cores:
    """Of a TT-SVD. With two modes its one bond is in order, so a truncation is a slice."""
    share = Accuracy(tol).share(len(cores) - 1, cores[0])
    if len(cores) != 2:
        return trimmed(cores, share, None, by_gram=False)
    squared_norms = to_host(namespace(cores[1]).sum(squares(cores[1]), axis=(1, 2)))
    rank = rank_for(squared_norms, share * squared_norms.sum(), None)
    return [cores[0][..., :rank], cores[1][:rank, ...]]


def _may_compact(y: Array, rtol: float, allowed: float) -> bool:
    """False if the widest bond needs over half its full rank, or its SVD over so many seconds."""
    ranks = full_ranks(y.shape)
    matrix = reshape(y, math.prod(y.shape[: ranks.index(max(ranks))]), -1)
    short, long = sorted(matrix.shape)
    if seconds(Place.of(y), 0, (8 * long + 20 * short) * short**2) > allowed:
        return False
    if abs(log_norm(y)) > 1.5 * headroom(y):
        return False  # Its squares would be out of range.
    rank = max(ranks) - 1 if max(ranks) < _TINY_RANK else max(ranks) // 2
    return rank > 0 and may_have_rank(matrix, rank, rtol / 2)
