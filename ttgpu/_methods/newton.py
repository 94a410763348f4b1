"""Levenberg and Marquardt's method on the cores, at one rank after another.

Where each term is ill-conditioned in directions of its own, neighbouring cores are so strongly
coupled that solving for one at a time hardly gains, even exactly and at the right rank. AMEn takes
that for a lack of rank. Steps on all cores converge quadratically, but only a low rank affords it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

from .._backend.arrays import Array, adjoint, concat, conj, permute, reshape
from .._backend.dense.contract import contract
from .._backend.forecast import Cost, Forecast, seconds
from .._backend.place import Place
from .._certify.certificate import Certificate
from .._operators.blocks import TermBlocks
from .._operators.costs import dense_entries
from .._operators.interfaces import advanced
from .._operators.normal import Normal
from .._problem.equation import Equation
from .._problem.problem import Problem
from .._tensors.cores import Cores, added, full_ranks, left_orthogonalised, ranks_of
from .._tensors.forms import norm_of
from .._tensors.rounding import round_by_qr
from .._tensors.sums import Stack, as_stack
from .._tensors.truncation import Accuracy
from .._transforms.whitening import whitened, whitening_seconds
from .protocol import IF_SINGULAR, Goal, Status, Step, Steps, stalled

_STEPS_A_DIGIT = 5  # a guess, with the steps at a higher rank
_LONGEST_STEP = 0.5  # seconds. It is a long shot, which must not hold up an honest refusal.
_NEAR = 1e-3  # of F
_REMOVABLE = 0.1  # of the residual
_TRIALS = 8  # dampings for one step
_WINDOW, _IDLE = 8, 0.9  # So many steps that leave so much of the residual end the work at a rank.
_WORTH_MORE_RANK = 0.5  # of the residual: what the last rank must have brought it under


class GaussNewton:
    title, limit = "Gauss-Newton on the cores", 300

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        operator = problem.operator
        if not (operator.is_sum and operator.has_small_factors) or operator.is_weighted:
            return "it needs terms with dense factors"
        if goal.takes_as_regular(problem):
            return IF_SINGULAR
        if problem.rhs.is_dense or len(operator.columns) < 3 or goal.cap_binds(problem):
            return "it needs three modes or more, F of low rank, and no max_rank that binds"
        step = _step_cost(problem, _first_rank(problem))
        if step.seconds > _LONGEST_STEP:
            return "the cores would have too many entries"
        steps = (
            _STEPS_A_DIGIT
            * (goal.digits(problem) + goal.head_start)
            * (1 + goal.noisy_digits(problem))
        )
        return Cost(whitening_seconds(operator), step.seconds, steps, step.bytes)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        if start.fit_error < _REMOVABLE * start.residual:  # A fit to noise has no low rank.
            return None
        preconditioner, rank = whitened(problem.prepared), _first_rank(problem)
        equation, best = problem.preconditioned(preconditioner), None
        aim = goal.tolerance(problem) * problem.rhs.norm
        image = equation.operator.H.apply_train(equation.rhs.cores)
        grams = [mode.array for mode in Normal(equation.operator).operator.modes]
        model_at = functools.partial(QuadraticModel, grams, image)
        y, before = round_by_qr([image], Accuracy(0.0, rank)), math.inf
        while True:
            work, residual = _step_cost(problem, rank).seconds, equation.rhs.norm
            for y, residual, solves in _descent(equation, model_at, y):  # noqa: B020
                solution = functools.partial(preconditioner.to_x, y)
                step = Step(
                    "gauss-newton",
                    solution,
                    solves * work,
                    residual / aim,
                    residual,
                    rank=max(ranks_of(y)),
                )
                best = step if best is None or step.shortfall < best.shortfall else best
                yield step
                if residual < aim:
                    return step.attempt(Status.CONVERGED)
            if best is None or residual == equation.rhs.norm:
                return stalled(best)
            is_capped = rank >= max(full_ranks(problem.operator.columns))
            is_dear = _step_cost(problem, rank + 1).seconds > 2 * _LONGEST_STEP
            if is_capped or is_dear or residual > _WORTH_MORE_RANK * before:
                return best.attempt(Status.RANK_LIMIT)
            y, before, rank = _widened(y, residual / equation.rhs.norm, goal), residual, rank + 1


def _descent(
    equation: Equation, model_at: Callable[[Cores], "QuadraticModel"], y: Cores
) -> Iterator[tuple[Cores, float, int]]:
    """Each iterate, its residual, and the solves that it took."""
    damping, residuals, solves = 1.0, [equation.residual(y).norm], 0
    model = model_at(y)
    while (solves := solves + 1) <= _TRIALS:
        if not (residual := equation.residual(y := model.stepped(damping)).norm) < residuals[-1]:
            damping = max(5 * damping, 1e-5)
            continue
        damping = max(damping / 4, equation.operator.place.eps**0.75)
        # Spare rank leads out of local minima, but near the solution it slows the steps.
        if (share := residual / equation.rhs.norm) < _NEAR:
            leaner = round_by_qr([as_stack(y)], Accuracy(share**0.5))
            if ranks_of(leaner) != ranks_of(y):
                leaner = model_at(leaner).stepped(damping)
                if (own := equation.residual(leaner).norm) < residual:
                    y, residual = leaner, own
        residuals.append(residual)
        yield y, residual, solves
        if len(residuals) > _WINDOW and residual > _IDLE * residuals[-1 - _WINDOW]:
            return
        model, solves = model_at(y), 0


def _widened(y: Cores, share: float, goal: Goal) -> Cores:
    """By a random tensor of rank one, well under the residual."""
    noise = [goal.gaussians.draw(core.shape[1], 1)[None, ...] / core.shape[1] ** 0.5 for core in y]
    scale = 0.1 * share * norm_of(y) / norm_of(noise)
    return round_by_qr([as_stack(added(y, [scale * noise[0], *noise[1:]]))], Accuracy(0.0))


def _first_rank(problem: Problem) -> int:
    """One more than the least with which L(X) can equal F."""
    return 1 + math.ceil(max(ranks_of(problem.rhs.tensor)) / problem.operator.terms)


def _step_cost(problem: Problem, rank: int) -> Cost:
    operator, place = problem.operator, problem.place
    ranks = [min(rank, full) for full in full_ranks(operator.columns)]
    size = sum(a * n * b for a, n, b in zip(ranks, operator.columns, ranks[1:]))
    terms, d = Normal(operator).terms, len(operator.columns)
    products = size**3 / 2 + terms * size * (rank * size + d * rank**4)
    held = 6 * size**2 + terms * (3 * size * rank**2 + dense_entries(operator))
    return Cost(seconds(place, 300 * d, products, 12 * size**2), bytes=held * place.itemsize)


class QuadraticModel:
    """With J the derivative of L(X): JᴴJ, its blocks of one core each, and Jᴴr.

    `grams` holds the terms of LᴴL in each mode, and `image` is LᴴF.
    """

    def __init__(self, grams: list[Array], image: Stack, cores: Cores) -> None:
        self._cores = cores = left_orthogonalised(cores)
        place = Place.of(cores[0])
        self._edges = [0, *itertools.accumulate(math.prod(core.shape) for core in cores)]
        upper, self._blocks = (place.zeros(self._edges[-1], self._edges[-1]) for _ in range(2))
        rights = _right_interfaces(grams, image, cores)
        left, left_rhs = (place.ones(part[0].shape[0], 1, 1) for part in (grams, image))
        gradients, opened = [], None  # the left interface, with one core left out of its test side
        for k, (core, gram, rhs) in enumerate(zip(cores, grams, image)):
            own, (right, right_rhs) = slice(*self._edges[k : k + 2]), rights[k]
            size, (terms, following) = own.stop - own.start, right.shape[:2]
            block = reshape(contract("tac,tnm,tbd->anbcmd", left, gram, right), size, size)
            self._blocks[own, own] = block
            target = contract("tap,tpnq,tbq->anb", left_rhs, rhs, right_rhs)
            gradients.append(reshape(target, -1) - block @ reshape(core, -1))

            tested = contract("anb,tnm->tamb", conj(core), gram)
            half = contract("tac,tnm,cmd->tand", left, gram, core)
            new = half[:, :, :, None, None, :] * place.eye(following)[:, :, None]
            parts = [reshape(new, terms, size, following, following)]
            if opened is not None:
                coupling = contract("tpac,tamb,tbd->pcmd", opened, tested, right)
                upper[: own.start, own] = reshape(coupling, own.start, size)
                parts.insert(0, contract("tpac,tamb,cmd->tpbd", opened, tested, core))
            opened = concat(parts, axis=1)
            left = advanced(left.mT, TermBlocks(gram.mT), core).mT
            left_rhs = contract("tap,anb,tpnq->tbq", left_rhs, conj(core), rhs)
        self._gradient, self._couplings = concat(gradients), upper + adjoint(upper)
        # A direction that X does not use has no weight at all.
        diagonal = abs(place.xp.linalg.diagonal(self._blocks))
        floor = place.eps**0.9 * (diagonal + place.eps * place.xp.max(diagonal))
        self._blocks += place.eye(self._edges[-1]) * floor

    def stepped(self, damping: float) -> Cores:
        """Damping by the blocks is blind to the scale of each core, and fixes the gauge."""
        matrix = self._couplings + (1 + damping) * self._blocks
        change = Place.of(matrix).xp.linalg.solve(matrix, self._gradient[:, None])[:, 0]
        spans = itertools.pairwise(self._edges)
        return [c + reshape(change[a:b], *c.shape) for c, (a, b) in zip(self._cores, spans)]


def _right_interfaces(grams: list[Array], image: Stack, cores: Cores) -> list[tuple[Array, Array]]:
    place = Place.of(cores[0])
    found = [(place.ones(grams[0].shape[0], 1, 1), place.ones(image[0].shape[0], 1, 1))]
    for core, gram, rhs in reversed(list(zip(cores, grams, image))[1:]):
        right, right_rhs = found[-1]
        right = advanced(right.mT, TermBlocks(gram.mT), permute(core, 2, 1, 0)).mT
        found.append((right, contract("anb,tpnq,tbq->tap", conj(core), rhs, right_rhs)))
    return found[::-1]
