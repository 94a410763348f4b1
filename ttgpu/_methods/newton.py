"""Levenberg and Marquardt's method on the cores, at one rank after another.

Where each term is ill-conditioned in directions of its own, neighbouring cores are so strongly
coupled that solving for one at a time hardly gains, even exactly and at the right rank. AMEn takes
that for a lack of rank. Steps on all cores converge quadratically, but only a low rank affords it.
"""

import functools
import math
from collections.abc import Callable, Iterator

from .._backend.arrays import Array, concat, conj, permute, reshape
from .._backend.dense.contract import contract
from .._backend.forecast import Cost, Forecast, seconds
from .._backend.place import Place
from .._certify.certificate import Certificate
from .._operators.blocks import TermBlocks
from .._operators.costs import dense_entries
from .._operators.normal import Normal
from .._operators.tangent import Tangent
from .._problem.equation import Equation
from .._problem.problem import Problem
from .._tensors.cores import (
    Cores,
    added,
    core_shapes,
    full_ranks,
    left_orthogonalised,
    mirrored,
    ranks_of,
    tall,
)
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
    size = sum(map(math.prod, core_shapes(operator.columns, rank)))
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
        free = [reshape(place.eye(tall(core).shape[0]), *core.shape[:2], -1) for core in cores]
        tangent = Tangent(cores, cores, free)
        whole, self._spans = tangent.matrix([TermBlocks(gram.mT) for gram in grams]), tangent.spans
        self._blocks, gradients = place.zeros(*whole.shape), []
        lefts = _rhs_interfaces(image, cores)
        rights = _rhs_interfaces([permute(own, 0, 3, 2, 1) for own in image[::-1]], mirrored(cores))
        for core, own, rhs, left, right in zip(cores, self._spans, image, lefts, reversed(rights)):
            self._blocks[own, own] = block = whole[own, own]
            target = contract("tap,tpnq,tbq->anb", left, rhs, right)
            gradients.append(reshape(target, -1) - block @ reshape(core, -1))
        self._gradient, self._couplings = concat(gradients), whole - self._blocks
        # A direction that X does not use has no weight at all.
        diagonal = abs(place.xp.linalg.diagonal(self._blocks))
        floor = place.eps**0.9 * (diagonal + place.eps * place.xp.max(diagonal))
        self._blocks += place.eye(whole.shape[0]) * floor

    def stepped(self, damping: float) -> Cores:
        """Damping by the blocks is blind to the scale of each core, and fixes the gauge."""
        matrix = self._couplings + (1 + damping) * self._blocks
        change = Place.of(matrix).xp.linalg.solve(matrix, self._gradient[:, None])[:, 0]
        return [c + reshape(change[own], *c.shape) for c, own in zip(self._cores, self._spans)]


def _rhs_interfaces(image: Stack, cores: Cores) -> list[Array]:
    """Before each core."""
    found = [Place.of(cores[0]).ones(image[0].shape[0], 1, 1)]
    for core, rhs in zip(cores[:-1], image):
        found.append(contract("tap,anb,tpnq->tbq", found[-1], conj(core), rhs))
    return found
