"""From a dense solution to the train of least rank that is as good, in its small entries too."""

import functools
import math
from collections.abc import Generator

from .._backend.arrays import Array, namespace, or_one, reshape, squares, to_host
from .._backend.forecast import UNNOTICED, seconds
from .._backend.place import Place
from .._backend.scaling import headroom, log_norm, norm
from .._problem.problem import Problem
from .._tensors.cores import Cores, contracted, full_ranks, ranks_of
from .._tensors.truncation import Accuracy, decomposed, may_have_rank, rank_for, trimmed
from .._transforms.preconditioner import Preconditioner
from .protocol import Claim, Goal, Verdict

_MARGINS = (1e-1, 1e-3, 1e-5)  # of the truncations tried, below rtol
_MOMENT, _SHARE = 0.1, 0.2  # in seconds, and of the solve: what a truncation may cost
_TINY_RANK = 8  # below which even a small saving is tried
_ENTRYWISE = 100  # times the tolerance: by how much an entry may change, beside its neighbours


def dense_solution(
    problem: Problem, goal: Goal, preconditioner: Preconditioner, y: Array
) -> Cores | Array:
    """Y as an X that max_rank allows."""
    is_cut = goal.cap_binds(problem)
    return preconditioner.to_x(decomposed(y, Accuracy(0.0, goal.max_rank)) if is_cut else y)


def claim_compactly(
    problem: Problem,
    goal: Goal,
    preconditioner: Preconditioner,
    y: Array,
    spent: float = math.inf,
    *,
    is_entrywise: bool = False,
) -> Generator[Claim, Verdict, Verdict]:
    """Y is truncated, not X: in its variables the norm is near that of the fit. `spent` is what Y
    has cost, if that may be less than its SVD would. If each entry is accurate by itself, and not
    only beside its neighbours, it stays so."""
    x, floor, is_cut = preconditioner.to_x(y), 10 * problem.place.eps, goal.cap_binds(problem)
    affordable = _MOMENT + _SHARE * spent
    if problem.rhs.is_dense and not problem.prepared.is_square:
        affordable = (
            UNNOTICED  # A fit to dense data is small beside them, and seldom has a low rank.
        )
    if goal.is_inner or not (is_cut or may_compact(y, goal.rtol, affordable)):
        return (yield Claim(dense_solution(problem, goal, preconditioner, y) if is_cut else x))
    tolerances = [max(margin * goal.rtol, floor) for margin in _MARGINS]
    exact, scales = decomposed(y, Accuracy(tolerances[-1] / 2)), _scales_of(x)
    own_scales = namespace(y).abs(x) if is_entrywise else scales
    tried: set[object] = {tuple(full_ranks(y.shape))}

    def truncated(tol: float, allowed: float) -> Cores | None:
        """None unless it is new, and as near to X as is allowed: in norm, and entry by entry."""
        cores = _trimmed(exact, tol, goal.max_rank)
        if ranks_of(cores) in tried:
            return None
        tried.add(ranks_of(cores))
        change = contracted(cores := preconditioner.to_x(cores)) - x
        is_near = norm(change) < allowed * norm(x)
        bounds = _ENTRYWISE * (allowed * own_scales + floor * scales)
        is_near = is_near and bool(namespace(x).all(abs(change) <= bounds))
        return cores if is_near else None

    for tol in tolerances:
        if cores := truncated(tol, max(goal.rtol, 2 * floor)):
            verdict = yield Claim(cores)
            if verdict.best is verdict.claimed and verdict.is_done:
                break
    else:
        verdict = yield Claim(dense_solution(problem, goal, preconditioner, y) if is_cut else x)
    # If Y has a low rank and an error, a coarse truncation cuts only the error.
    if goal.rtol and (allowed := min(10 * verdict.best.error, 1.0)) > tolerances[0]:
        tried = {tuple(full_ranks(y.shape)), cores and ranks_of(cores)}
        if cores := truncated(max(goal.rtol**0.5, floor), allowed):
            verdict = yield Claim(cores)
    return verdict


def _scales_of(x: Array) -> Array:
    """For each entry its size, or that of its slices and fibres if it is small only by chance."""
    xp, sizes, modes = namespace(x), abs(x), set(range(x.ndim))
    largest = or_one(xp.max(sizes))
    slices = (xp.max(sizes, axis=tuple(modes - {j}), keepdims=True) / largest for j in modes)
    fibres = (xp.max(sizes, axis=j, keepdims=True) for j in modes)
    return xp.maximum(sizes, functools.reduce(xp.minimum, fibres, math.prod(slices, start=largest)))


def _trimmed(cores: Cores, tol: float, max_rank: int | None) -> Cores:
    """Of a TT-SVD. With two modes its one bond is in order, so a truncation is a slice."""
    share = Accuracy(tol).share(len(cores) - 1, cores[0])
    if len(cores) != 2:
        return trimmed(cores, share, max_rank, by_gram=False)
    squared_norms = to_host(namespace(cores[1]).sum(squares(cores[1]), axis=(1, 2)))
    rank = rank_for(squared_norms, share * squared_norms.sum(), max_rank)
    return [cores[0][..., :rank], cores[1][:rank, ...]]


def may_compact(y: Array, rtol: float, allowed: float = math.inf) -> bool:
    """False if the widest bond needs over half its full rank, or its SVD over so many seconds."""
    if abs(log_norm(y)) > 1.5 * headroom(y):
        return False  # Its squares would be out of range.
    ranks = full_ranks(y.shape)
    matrix = reshape(y, math.prod(y.shape[: ranks.index(max(ranks))]), -1)
    short, long = sorted(matrix.shape)
    if seconds(Place.of(y), 0, (8 * long + 20 * short) * short**2) > allowed:
        return False
    rank = max(ranks) - 1 if max(ranks) < _TINY_RANK else max(ranks) // 2
    return rank > 0 and may_have_rank(matrix, rank, rtol / 2)
