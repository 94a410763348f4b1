"""Every method, and the plan that the user's options ask for."""

import math

from .._backend.forecast import seconds
from .._certify.certificate import Certificate
from .._certify.criteria import BestFit, DefaultFit, PapersRule, ResidualOnly
from .._equations.adi.method import ADI
from .._equations.columns.method import Columns
from .._equations.columns.reduced_basis import ReducedBasis
from .._equations.projection.method import Projection
from .._inverses.catalogue import FACTORISATIONS, IN_EITHER_PRECISION, OF_GRAM_BLOCKS
from .._methods.amen.method import GramSweeps, Sweeps
from .._methods.amen.options import AMEn
from .._methods.amen.sweep import sweep_seconds
from .._methods.direct import Direct, OneTerm
from .._methods.krylov.method import Krylov
from .._methods.krylov.products import JACOBI, SEPARABLE
from .._methods.lsqr.method import DenseLSQR, PapersLSQR, TrainLSQR
from .._methods.lsqr.options import LSQR
from .._methods.newton import GaussNewton
from .._methods.normal_cg import NormalCG
from .._methods.protocol import Goal, Method
from .._methods.short_side import ShortSide
from .._problem.problem import Problem
from .._tensors.cores import Cores, core_shapes, is_capped
from .._transforms.reduction import pays_to_reduce
from .inputs import Inputs
from .plan import Plan
from .run import Run, solved
from .settings import Settings
from .steps import Meter, Observer

_SWEEPS = 5  # of a typical fit
_DENSE_WORK = 4  # times the cube of the unknowns: to assemble, factorise and certify
_NEAR_MISS = 3  # times the tolerance of a projected equation, which is good enough
_SMALL_METHODS: tuple[Method, ...] = (Krylov(SEPARABLE, limit=100), Sweeps(on_system=True, limit=6))


def solve_roughly(problem: Problem, goal: Goal, start: Cores | None) -> tuple[Certificate, float]:
    """A projected equation, which is solved often, and the seconds of its counted work."""
    plan, rule = Plan(problem, goal, _SMALL_METHODS), ResidualOnly(_NEAR_MISS * goal.rtol)
    return solved(plan, rule, Certificate(problem, start), Meter()).best, plan.spent


METHODS: tuple[Method, ...] = (
    OneTerm(),
    *map(Direct, FACTORISATIONS),
    Columns(),
    Krylov(JACOBI),
    Krylov(SEPARABLE),
    ReducedBasis(),
    ADI(),
    Projection(on_system=True, solver=solve_roughly),
    Sweeps(on_system=True),
    NormalCG(),
    DenseLSQR(is_preconditioned=True),
    DenseLSQR(is_preconditioned=False),
    ShortSide(),
    Projection(on_system=False, solver=solve_roughly),
    Sweeps(on_system=False),
    GaussNewton(),
    TrainLSQR(),
)
_BEFORE_REDUCTION = {NormalCG.title, *(each.title for each in OF_GRAM_BLOCKS)}
_IN_SINGLE = {NormalCG.title, Krylov(JACOBI).title, Krylov(SEPARABLE).title}
_IN_SINGLE |= {each.title for each in IN_EITHER_PRECISION}


def planned(problem: Problem, goal: Goal, method: str | LSQR | AMEn = "auto") -> Plan:
    if method == "lsqr" or isinstance(method, LSQR):
        options = method if isinstance(method, LSQR) else LSQR()
        return Plan(problem, goal, [PapersLSQR(options)], is_named=True)
    if is_named := method not in ("auto", "direct"):
        forms = (True, False) if problem.prepared.is_square else (False,)
        sweeps = method if isinstance(method, AMEn) else AMEn()
        methods: list[Method] = [Sweeps(on_system, sweeps) for on_system in forms]
    else:
        methods = [each for each in METHODS if method == "auto" or each.limit is None]
    first: list[Method] | None = None
    if problem.prepared.reduced.is_put_off:
        first = [each for each in methods if each.title in _BEFORE_REDUCTION]
        first = [GramSweeps()] if goal.is_of_given_rank(problem) else first
    in_single = [each for each in methods if each.title in _IN_SINGLE]
    return Plan(problem, goal, methods, first, in_single, is_named=is_named)


def criterion_for(goal: Goal, method: str | LSQR | AMEn = "auto") -> BestFit:
    if method == "lsqr" or isinstance(method, LSQR):
        return PapersRule(goal.rtol)
    return (BestFit if goal.is_rtol_given else DefaultFit)(goal.rtol)


def solution(
    problem: Problem,
    goal: Goal,
    method: str | LSQR | AMEn = "auto",
    x0: Cores | None = None,
    observe: Observer | None = None,
    maxiter: int | None = None,
) -> Run:
    """`x0` is in the user's units."""
    start = Certificate(problem, problem.from_user(x0))
    plan = planned(problem, goal.from_start(start), method)
    return solved(plan, criterion_for(goal, method), start, Meter(observe, maxiter))


def begins_unreduced(inputs: Inputs, settings: Settings) -> bool:
    """Whether the normal equations are tried before any tall mode is reduced. A train F is reduced
    for next to nothing, and a batch or a start is certified in the reduced form."""
    if is_of_given_rank(inputs, settings):
        return True
    if is_capped(inputs.linear.input_shape, settings.max_rank) or inputs.has_general_weights:
        return False
    is_one = len(inputs.rhs) == 1 and inputs.starts[0] is None
    is_planned = settings.method in ("auto", "direct") and is_one
    is_here = inputs.placement.reduction == inputs.placement.iteration
    is_dense = is_planned and is_here and not isinstance(inputs.rhs[0], list)
    return is_dense and any(map(pays_to_reduce, inputs.operator.modes))


def is_of_given_rank(inputs: Inputs, settings: Settings) -> bool:
    """Whether sweeps at max_rank come first. Only an X that is quick to find densely is better
    found so, and then truncated. That of a matrix may well be the answer."""
    shape, place, rank = inputs.linear.input_shape, inputs.placement.iteration, settings.max_rank
    is_named = settings.method not in ("auto", "amen") and not isinstance(settings.method, AMEn)
    if is_named or settings.rtol is not None or len(shape) < 3:
        return False
    if rank is None or not is_capped(shape, rank):
        return False
    is_square = shape == inputs.linear.output_shape and not (settings.damp or inputs.penalties)
    if is_square and inputs.shared_weights is None:
        return False
    sweep = sweep_seconds(place, core_shapes(shape, rank), inputs.operator.terms**2, 3)
    return _SWEEPS * sweep < seconds(place, multiplications=_DENSE_WORK * math.prod(shape) ** 3)
