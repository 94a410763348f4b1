"""Which solvers run on a problem. Each starts from the best X of those before it."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from .._operator.operator import Operator
from .._solvers.amen.options import AMEn
from .._solvers.amen.steps import DEFAULT_MAX_RANK, amen_steps
from .._solvers.direct import one_term_steps, refinement_steps
from .._solvers.gcr import gcr_steps
from .._solvers.lsqr.options import LSQR
from .._solvers.lsqr.steps import MOST_STEPS, batch_steps, lsqr_steps
from .._solvers.projection.forms import Form, least_norm_equations, normal_equations, the_system
from .._solvers.projection.steps import projection_steps
from .._solvers.task import Step, Steps, Task

_MOST_SWEEPS = 100
_MOST_FILL, _SMALL_GRAM = 300, 2**24  # of the normal equations: times the factors, or in entries
_CHEAP_STEP = 5e7  # multiplications: a dense solve then ends before AMEn has found its ranks


@dataclass(frozen=True)
class Solver:
    name: str
    steps: Callable[[Task], Steps]
    limit: int  # iterations, where the user sets none
    batch: Callable[..., list[list[Step]]] | None = None


def solvers_for(task: Task, method: str | LSQR | AMEn) -> Iterator[Solver]:
    """Lazily, so that a solver's set-up is paid only when its turn comes."""
    if method == "auto":
        families = next(families for applies, families in RULES if applies(task))
        for family in families:
            yield from family(task)
    elif method == "amen" or isinstance(method, AMEn):
        yield from _amen(task, method if isinstance(method, AMEn) else AMEn())
    else:
        yield from _lsqr(task, method if isinstance(method, LSQR) else LSQR())


def has_general_weights(task: Task) -> bool:
    return task.problem.operator.is_weighted and not is_quick_to_invert(task)


def has_large_sparse_mode_and_low_rank_f(task: Task) -> bool:
    return task.system.may_project and not task.problem.rhs.is_dense


def has_one_term(task: Task) -> bool:
    operator = task.problem.operator
    return operator.terms == 1 and not operator.is_weighted and task.system.may_densify


def is_quick_to_invert(task: Task) -> bool:
    return task.system.quick_inverse is not None


def has_structure_and_no_low_rank_to_gain(task: Task) -> bool:
    return _is_dense_anyway(task) and task.system.structured is not None


def has_mode_too_large_to_make_dense(task: Task) -> bool:
    return not task.system.may_densify


def has_cheap_dense_steps(task: Task) -> bool:
    operator = task.problem.operator
    if task.cap_binds or not task.system.fits_densely:
        return False
    is_cheap = min(operator.gram_work, operator.round_trip_work) <= _CHEAP_STEP
    return task.problem.rhs.is_dense or (is_cheap and not task.system.is_square)


def may_have_low_rank(task: Task) -> bool:
    return True


def _is_dense_anyway(task: Task) -> bool:
    return task.problem.rhs.is_dense or len(task.problem.operator.modes) <= 2


def _is_near(task: Task) -> bool:
    """Whether the residual is within √rtol. Then roundoff or a rank limit has stopped the solver
    of a square system, and the normal equations cannot do better."""
    return task.best.residual < task.rtol**0.5 * task.problem.rhs.norm


def _projection(name: str, pose: Callable[[Task], Form]) -> Solver:
    return Solver(name, functools.partial(projection_steps, pose=pose), _MOST_SWEEPS)


def _project_system(task: Task) -> Iterator[Solver]:
    operator = task.problem.operator
    if task.system.is_square:
        yield _projection("projection-square", the_system)
        yield from _direct(task)
    elif operator.is_wide and _has_sparse_gram(operator.H):
        yield _projection("projection", least_norm_equations)


def _project_least_squares(task: Task) -> Iterator[Solver]:
    if task.system.is_square and task.best.x is not None and (_is_near(task) or task.cap_binds):
        return
    operator = task.problem.operator
    is_sparse = _has_sparse_gram(operator)
    if is_sparse:
        yield _projection("projection", normal_equations)
    if not task.system.is_square:
        yield from _direct(task)
    if not is_sparse or operator.round_trip_work <= _CHEAP_STEP:
        yield from _dense(task)
    if not is_sparse:
        yield from _truncated_lsqr(task)


def _has_sparse_gram(operator: Operator) -> bool:
    return all(m.gram_entries <= max(_MOST_FILL * m.entries, _SMALL_GRAM) for m in operator.modes)


def _one_term(task: Task) -> Iterator[Solver]:
    yield Solver("direct", one_term_steps, _MOST_SWEEPS)


def _direct(task: Task) -> Iterator[Solver]:
    if task.system.inverse:
        yield Solver("direct", refinement_steps, _MOST_SWEEPS)


def _dense(task: Task) -> Iterator[Solver]:
    system = task.system
    if task.cap_binds or not system.fits_densely:
        return
    if system.is_square and system.triangular is not None:
        yield Solver("gcr", gcr_steps, MOST_STEPS)
    # A preconditioner would change which minimiser has the least norm.
    is_unique = not system.gains.has_kernel and not system.frame.operator.is_wide
    yield from _lsqr(task, LSQR("dense", preconditioner="auto" if is_unique else None))
    if system.normal_frame.weights_rows and task.best.x is None:
        yield from _lsqr(task, LSQR("dense"))  # The weighted residual fell, and the true one rose.


def _amen_under_cap(task: Task) -> Iterator[Solver]:
    """The best train of a given rank is not the truncation of the best tensor."""
    if task.cap_binds:
        yield from _amen(task)


def _amen_if_many_modes(task: Task) -> Iterator[Solver]:
    if len(task.problem.operator.modes) > 2:
        yield from _amen(task)


def _truncated_lsqr(task: Task) -> Iterator[Solver]:
    if task.cap_binds or not task.system.fits_densely:
        task.max_rank = task.max_rank or DEFAULT_MAX_RANK
        yield from _lsqr(task, LSQR("tt"))


def _amen(task: Task, options: AMEn | None = None) -> Iterator[Solver]:
    steps = functools.partial(amen_steps, options=options or AMEn())
    system = task.system
    if system.is_square and system.is_onto and system.frame.keeps_orientation:
        yield Solver("amen-square", functools.partial(steps, on_system=True), _MOST_SWEEPS)
        if _is_near(task) and not system.fits_densely:
            return
    yield Solver("amen", functools.partial(steps, on_system=False), _MOST_SWEEPS)


def _lsqr(task: Task, options: LSQR) -> Iterator[Solver]:
    system = task.system
    if options.format == "auto":
        is_dense = system.fits_densely and not task.cap_binds
        options = replace(options, format="dense" if is_dense else "tt")
    if options.round_tol is None:
        options = replace(options, round_tol=max(task.rtol / 1000, 10 * task.problem.place.eps))
    name = f"lsqr-{options.format}"
    if options.format != "dense":
        yield Solver(name, functools.partial(lsqr_steps, options=options), MOST_STEPS)
        return
    # LᴴL is faster but gives out sooner. Then the operator itself finishes, if there is room.
    ways = (
        [True, False][: 1 + system.residual_fits_densely]
        if system.operator.prefers_gram
        else [False]
    )
    for by_gram in ways:
        steps = functools.partial(lsqr_steps, options=options, by_gram=by_gram)
        batch = functools.partial(batch_steps, options=options, by_gram=by_gram)
        yield Solver(name, steps, MOST_STEPS, batch)


# The first rule that applies decides.
RULES: list[tuple[Callable[[Task], bool], list[Callable[[Task], Iterator[Solver]]]]] = [
    (has_general_weights, [_dense, _direct]),
    (has_large_sparse_mode_and_low_rank_f, [_project_system, _project_least_squares]),
    (has_one_term, [_one_term, _amen_under_cap]),
    (is_quick_to_invert, [_direct, _amen_under_cap]),
    (has_structure_and_no_low_rank_to_gain, [_direct, _amen_under_cap]),
    (has_mode_too_large_to_make_dense, [_dense, _truncated_lsqr]),
    (has_cheap_dense_steps, [_dense, _direct, _amen_if_many_modes]),
    (may_have_low_rank, [_amen, _direct, _dense]),
]
