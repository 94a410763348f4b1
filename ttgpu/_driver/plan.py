"""The list of methods, and the run that the user's options ask for."""

import math
from collections.abc import Callable

from .._backend.forecast import Cost, best_forecast, seconds
from .._certify.certificate import Certificate
from .._certify.criteria import BestFit, DefaultFit, PapersRule, ResidualOnly, Stationary
from .._certify.estimators import Estimator
from .._inverses.catalogue import FACTORISATIONS, IN_EITHER_PRECISION
from .._methods.adi.method import ADI
from .._methods.amen.method import GramSweeps, Sweeps
from .._methods.amen.options import AMEn
from .._methods.amen.sweep import sweep_seconds
from .._methods.columns.method import Columns
from .._methods.columns.reduced_basis import ReducedBasis
from .._methods.direct import Direct, OneTerm
from .._methods.krylov.method import Krylov
from .._methods.krylov.products import JACOBI, SEPARABLE
from .._methods.lsqr.method import DenseLSQR, PapersLSQR, TrainLSQR
from .._methods.lsqr.options import LSQR
from .._methods.mixed import Mixed
from .._methods.newton import GaussNewton
from .._methods.projection.method import Projection
from .._methods.protocol import Goal, Method
from .._methods.short_side import ShortSide
from .._problem.problem import Problem
from .._tensors.cores import Cores, full_ranks, is_capped
from .inputs import Inputs
from .run import Run
from .schedule import ByCost, InTurn, Roughly
from .settings import Settings

_SWEEPS = 5  # of a typical fit
_DENSE_WORK = 4  # times the cube of the unknowns: to assemble, factorise and certify
# For a projected equation, which is solved roughly and often.
_SMALL_METHODS: tuple[Method, ...] = (Krylov(SEPARABLE, limit=100), Sweeps(on_system=True, limit=6))


def solve_roughly(problem: Problem, goal: Goal, start: Cores | None) -> tuple[Certificate, float]:
    """By the cheapest method, and by the next if that falls well short."""
    costs = {
        method: best_forecast(method.cost(problem, goal), place=problem.place)
        for method in _SMALL_METHODS
    }
    fitting = {
        method: cost.seconds
        for method, cost in costs.items()
        if isinstance(cost, Cost) and problem.place.has_room(cost.bytes)
    }
    run = Run(problem, ResidualOnly(goal.rtol), Roughly(fitting, goal), start)
    run.iterate(None, None)
    return run.best, run.schedule.spent + min(fitting.values(), default=0.0) / 2


METHODS: tuple[Method, ...] = (
    OneTerm(),
    *(
        Mixed(Direct(each)) if each in IN_EITHER_PRECISION else Direct(each)
        for each in FACTORISATIONS
    ),
    Columns(),
    Mixed(Krylov(JACOBI)),
    Mixed(Krylov(SEPARABLE)),
    ReducedBasis(),
    ADI(),
    Projection(on_system=True, solver=solve_roughly),
    Sweeps(on_system=True),
    Mixed(DenseLSQR()),
    ShortSide(),
    Projection(on_system=False, solver=solve_roughly),
    Sweeps(on_system=False),
    GaussNewton(),
    TrainLSQR(),
)


def methods_for(problem: Problem, method: str | LSQR | AMEn) -> list[Method]:
    if method in ("auto", "direct"):
        return [each for each in METHODS if method == "auto" or each.limit is None]
    if method == "lsqr" or isinstance(method, LSQR):
        return [PapersLSQR(method if isinstance(method, LSQR) else LSQR())]
    options = method if isinstance(method, AMEn) else AMEn()
    forms = (True, False) if problem.prepared.is_square else (False,)
    return [Sweeps(on_system, options) for on_system in forms]


def planned(
    problem: Problem,
    goal: Goal,
    method: str | LSQR | AMEn = "auto",
    x0: Cores | None = None,
    estimator: Callable[[], Estimator] | None = None,
) -> Run:
    """A run that has taken no step yet."""
    methods, is_named = methods_for(problem, method), method not in ("auto", "direct")
    schedule = InTurn(methods, goal) if is_named else ByCost(methods, problem, goal)
    fit = BestFit if goal.is_rtol_given else DefaultFit
    criterion = PapersRule if method == "lsqr" or isinstance(method, LSQR) else fit
    return Run(problem, criterion(goal.rtol), schedule, problem.from_user(x0), estimator)


def begins_with_sweeps(inputs: Inputs, settings: Settings) -> bool:
    """Whether a fit of given rank is tried on the Gram blocks before anything is reduced or priced.
    Only an X that is quick to find densely is better found so, and then truncated. That of a matrix
    may well be the answer."""
    shape, place, rank = inputs.linear.input_shape, inputs.placement.iteration, settings.max_rank
    is_named = settings.method not in ("auto", "amen") and not isinstance(settings.method, AMEn)
    if is_named or settings.rtol is not None or len(shape) < 3 or not is_capped(shape, rank):
        return False
    is_square = shape == inputs.linear.output_shape and not (settings.damp or inputs.penalties)
    if is_square and inputs.shared_weights is None:
        return False
    ranks = [min(rank or full, full) for full in full_ranks(shape)]
    sweep = sweep_seconds(place, list(zip(ranks, shape, ranks[1:])), inputs.operator.terms**2, 3)
    return _SWEEPS * sweep < seconds(place, multiplications=_DENSE_WORK * math.prod(shape) ** 3)


def by_sweeps(problem: Problem, goal: Goal, x0: Cores | None) -> Run:
    return Run(problem, Stationary(goal.rtol), InTurn([GramSweeps()], goal), problem.from_user(x0))
