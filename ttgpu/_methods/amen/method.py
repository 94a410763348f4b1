"""AMEn on a square system itself, and on the normal equations."""

import collections
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..._backend.forecast import Cost, Forecast, bounded, seconds
from ..._certify.certificate import Certificate
from ..._certify.condition import full_estimate, full_seconds, quick_estimate, quick_seconds
from ..._operators.costs import dense_entries
from ..._operators.normal import Normal
from ..._operators.normal_blocks import normal_blocks
from ..._problem.problem import Problem
from ..._tensors.cores import core_shapes, full_ranks, ranks_of
from ..._transforms.gram_whitening import whitened_by_gram
from ..._transforms.preconditioner import Preconditioner
from ..._transforms.whitening import whitened, whitening_seconds
from ..protocol import IF_SINGULAR, MOST_SWEEPS, Goal, Steps
from .equations import normal_sites, system_sites
from .given_rank import given_rank_batch, given_rank_steps
from .options import AMEn
from .steps import amen_steps
from .sweep import sweep_seconds
from .system import System, is_within_reach, rank_cap

# Optimistic guesses.
_RANK, _OPERATOR_RANK, _LOCAL_STEPS, _SWEEPS_A_DIGIT = 12, 3, 5, 1.2
_CALLS = 300  # for each core, at least
_OTHER_SWEEPS = 3  # what the start and the certificate cost


@dataclass(frozen=True, eq=False)
class Sweeps:
    on_system: bool
    named: AMEn | None = None  # the options of a user who has asked for it
    limit: int = MOST_SWEEPS

    @property
    def title(self) -> str:
        return "AMEn" if self.on_system else "AMEn on the normal equations"

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        if problem.operator.is_weighted:
            return "it needs weights of rank one"
        if self.on_system and not goal.takes_as_regular(problem):
            return "it is for a regular square system"
        if not self.on_system and goal.takes_as_regular(problem) and not self.named:
            return IF_SINGULAR
        least = seconds(problem.place, _CALLS * len(problem.operator.columns))
        steps = _SWEEPS_A_DIGIT * goal.digits(problem)
        return Cost(0.0, least, steps, refined=functools.partial(self._cost, problem, goal))

    def _cost(self, problem: Problem, goal: Goal) -> Forecast:
        operator, place = problem.operator, problem.place
        shape, bond = operator.columns, min(operator.terms, _OPERATOR_RANK)
        given = max(full_ranks(shape) if problem.rhs.is_dense else ranks_of(problem.rhs.tensor))
        planted = given // (1 if problem.rhs.is_dense else operator.terms)
        noisy = int(given * Normal(operator).terms * goal.noisy_digits(problem) / 2)
        rank = min(max(planted, noisy, _RANK), rank_cap(problem, goal))
        if not self.on_system:  # Only terms that share factors have a lower rank as a train.
            bond = bond**2 if operator.has_large_mode or operator.parts[1:] else operator.rank**2
        sweep = sweep_seconds(place, core_shapes(shape, rank), bond, _LOCAL_STEPS)
        estimates = (quick_seconds if goal.is_inner else full_seconds)(problem.prepared)
        estimates += quick_seconds(problem.prepared)
        setup = (estimates + whitening_seconds(operator)) / 2 / goal.solves
        blocks = operator.terms ** (1 if self.on_system else 2) * bounded(dense_entries(operator))
        needed = (6 * blocks + 16 * bond * max(shape) * rank**2) * place.itemsize
        steps = _SWEEPS_A_DIGIT * goal.digits(problem)
        return Cost(setup + _OTHER_SWEEPS * sweep, sweep, steps, needed)

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        # Unless it is named, a method must not do much before its first step.
        estimate = (full_estimate if self.named or goal.is_singular else quick_estimate)(
            problem.prepared
        )
        preconditioner, spectrum = estimate.preconditioner, estimate.spectrum
        # Galerkin's condition needs a regular system that is, or may be, definite.
        on_system = (
            self.on_system and estimate.has_full_row_rank and preconditioner.keeps_orientation
        )
        is_left_to_next = self.named and self.on_system and not on_system
        if is_left_to_next or (not self.on_system and _is_near(problem, goal, start)):
            return None
        if not on_system and not preconditioner.weights_rows:
            preconditioner = whitened(problem.prepared)
        problem.equation.copy_rhs()  # Their estimates may be read later.
        equation = problem.preconditioned(preconditioner)
        if on_system:
            sites = system_sites(equation.operator, equation.rhs)
        else:
            normal = normal_blocks(equation.operator)
            [sites] = normal_sites(normal, Preconditioner(equation.operator), [equation.rhs])
        is_singular = spectrum.has_kernel or equation.operator.is_wide
        system = System(problem, preconditioner, sites, on_system, is_singular)
        if goal.is_of_given_rank(problem):
            return (yield from given_rank_steps(system, goal, start, is_reduced=True))
        enrichment = (self.named or AMEn()).enrichment
        return (yield from amen_steps(system, goal, start, spectrum, enrichment))


class GramSweeps:
    """The sweeps of a given rank, before any reduction or estimate. They need the Gram blocks and
    LᴴF alone, and take no step where those have lost too many digits."""

    title, limit = "sweeps at the given rank", MOST_SWEEPS

    def cost(self, problem: Problem, goal: Goal) -> Forecast:
        """They have no rival, so a lower bound will do."""
        cost = Sweeps(on_system=False).cost(problem, goal)
        return replace(cost, refined=None) if isinstance(cost, Cost) else cost

    def steps(self, problem: Problem, goal: Goal, start: Certificate) -> Steps:
        if not (systems := _by_gram([problem])):
            return None
        return (yield from given_rank_steps(systems[0], goal, start, is_reduced=False))

    def batch(self, problems: Sequence[Problem], goal: Goal, limit: int) -> list[Steps]:
        """Trains of the same form go together, and a dense F alone."""
        groups, steps = collections.defaultdict(list), dict[Problem, Steps]()
        for problem in problems:
            parts = [] if problem.rhs.is_dense else [own for own in problem.rhs.parts if own.norm]
            form = tuple(core.shape for own in parts for core in own.stack)
            groups[form if problem.rhs.parts[0].norm and form else id(problem)].append(problem)
        for alike in groups.values():
            if alike[1:] and (systems := _by_gram(alike)):
                steps |= dict(zip(alike, given_rank_batch(systems, goal, limit)))
        return [steps.get(own) or self.steps(own, goal, Certificate(own, None)) for own in problems]


def _by_gram(problems: Sequence[Problem]) -> list[System]:
    """Empty if the Gram blocks have lost too many digits."""
    if (found := whitened_by_gram(problems[0].prepared)) is None:
        return []
    variables, normal = found
    for problem in problems:
        problem.equation.copy_rhs()
    sites = normal_sites(normal, variables, [problem.rhs for problem in problems])
    return [
        System(problem, variables, own, on_system=False, is_singular=problem.operator.is_wide)
        for problem, own in zip(problems, sites)
    ]


def _is_near(problem: Problem, goal: Goal, start: Certificate) -> bool:
    """Whether a large square system is within √rtol. Then roundoff or a rank limit has stopped its
    method, and the normal equations cannot do better."""
    is_large = start.evidence.is_regular and not is_within_reach(problem)
    return is_large and start.residual < goal.rtol**0.5 * problem.rhs.norm
