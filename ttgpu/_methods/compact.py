"""From a dense solution to the train of least rank that is as good, in its small entries too."""

import functools
import math
from collections.abc import Generator, Iterator

from .._backend.arrays import Array, namespace, reshape
from .._backend.scaling import norm
from .._problem.problem import Problem
from .._tensors.cores import Cores, contracted, full_ranks, ranks_of
from .._tensors.truncation import Accuracy, decomposed, may_have_rank, trimmed
from .._transforms.variables import Variables
from .protocol import Claim, Goal, Verdict

_MARGINS = (1e-1, 1e-3, 1e-5)  # of the truncations tried, below rtol
_TINY_RANK = 8  # below which even a small saving is tried
_ENTRYWISE = 100  # times the tolerance: by how much an entry may change, beside its neighbours


def dense_solution(problem: Problem, goal: Goal, variables: Variables, y: Array) -> Cores | Array:
    """Y as an X that max_rank allows."""
    is_cut = goal.cap_binds(problem)
    return variables.to_x(decomposed(y, Accuracy(0.0, goal.max_rank)) if is_cut else y)


def claim_compactly(
    problem: Problem, goal: Goal, variables: Variables, y: Array
) -> Generator[Claim, Verdict, Verdict]:
    """Y is truncated, not X: in its variables the norm is near that of the fit."""
    x, tol, coarsest = variables.to_x(y), max(goal.rtol, 20 * problem.place.eps), None
    for cores in map(variables.to_x, _truncations(problem, goal, y)):
        change = contracted(cores) - x
        coarsest = coarsest or (cores, change)
        if _is_within(change, x, tol):
            verdict = yield Claim(cores)
            if verdict.best is verdict.claimed and verdict.is_done:
                break
    else:
        verdict = yield Claim(
            dense_solution(problem, goal, variables, y) if goal.cap_binds(problem) else x
        )
    # If Y has a low rank and an error, the coarsest truncation has cut only the error.
    is_other = coarsest is not None and coarsest[0] is not verdict.claimed.x
    if coarsest and is_other and goal.rtol and _is_within(coarsest[1], x, 10 * verdict.best.error):
        verdict = yield Claim(coarsest[0])
    return verdict


def _is_within(change: Array, x: Array, tol: float) -> bool:
    """In norm, and in each entry beside the sizes of the slices and the fibres that it lies in."""
    if not norm(change) < tol * norm(x):
        return False
    xp, sizes, modes = namespace(x), abs(x), set(range(x.ndim))
    largest = xp.max(sizes)
    slices = (xp.max(sizes, axis=tuple(modes - {j}), keepdims=True) / largest for j in modes)
    fibres = (xp.max(sizes, axis=j, keepdims=True) for j in modes)
    scales = functools.reduce(xp.minimum, fibres, math.prod(slices, start=largest))
    return bool(xp.all(abs(change) <= _ENTRYWISE * tol * xp.maximum(scales, sizes)))


def _truncations(problem: Problem, goal: Goal, y: Array) -> Iterator[Cores]:
    """Ever finer. The first is so coarse that it suits only a Y of exactly low rank."""
    floor = 10 * problem.place.eps
    tolerances = [max(tol, floor) for tol in (goal.rtol**0.5, *(m * goal.rtol for m in _MARGINS))]
    if goal.is_inner or not (goal.cap_binds(problem) or _may_pay(y, goal.rtol / 2)):
        return
    exact, last = decomposed(y, Accuracy(tolerances[-1] / 2)), None
    for tol in tolerances:
        cores = trimmed(exact, Accuracy(tol).share(y.ndim - 1, y), goal.max_rank, by_gram=False)
        if list(ranks_of(cores)) == full_ranks(y.shape):
            return
        if ranks_of(cores) != last:
            yield cores
        last = ranks_of(cores)


def _may_pay(y: Array, tol: float) -> bool:
    """False if the widest bond needs over half its full rank, which spares an SVD."""
    ranks = full_ranks(y.shape)
    matrix = reshape(y, math.prod(y.shape[: ranks.index(max(ranks))]), -1)
    rank = max(ranks) - 1 if max(ranks) < _TINY_RANK else max(ranks) // 2
    return rank > 0 and may_have_rank(matrix, rank, tol)
