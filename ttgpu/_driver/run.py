"""The way of every solve: try a method, certify its X, and keep the best until one is accurate."""

import math
from dataclasses import dataclass, replace

from .._certify.certificate import Certificate
from .._certify.condition import may_feign_kernel
from .._certify.criteria import BestFit
from .._methods.protocol import Attempt, Goal, Status
from .._problem.problem import Problem
from .compact import compacted
from .plan import Plan, Stage
from .steps import Meter

_CUT_SHORT = Status.STOPPED, Status.INTERRUPTED
_GAIN = 0.7  # of the distance from the best fit: what a restart must leave, to earn another
_SAFER, _MOMENT = 5, 2.0  # times the work so far, and seconds: what a doubt is worth


@dataclass
class Run:
    """A solve, in the solver's units."""

    best: Certificate
    criterion: BestFit
    plan: Plan
    status: Status = Status.MAXITER
    failure: str = ""  # of a method that ran out of memory

    @property
    def problem(self) -> Problem:
        return self.best.problem

    @property
    def is_unique(self) -> bool:
        """Whether the minimiser is."""
        prepared = self.problem.prepared
        return not self.best.estimator.has_kernel and (prepared.unused is None or prepared.damp > 0)


def solved(plan: Plan, criterion: BestFit, start: Certificate, meter: Meter) -> Run:
    run = Run(start, criterion, plan)
    try:
        for stage in () if _needs_no_step(run) or meter.is_exhausted else plan:
            start = run.best = run.best.on(stage.problem)
            goal: Goal | None = plan.goal
            while goal and (attempt := _attempted(run, stage, goal, start, meter)):
                found = _certified(run, attempt)
                run.best = _better(run, found)
                goal, start = _tightened(run, stage, goal, start, found, meter), found
            if goal is None and (meter.is_exhausted or _is_final(run, stage)):
                break
        _conclude(run)
    except KeyboardInterrupt:
        if meter.observe is None:
            raise
        run.status = Status.INTERRUPTED
    return run


def _needs_no_step(run: Run) -> bool:
    """A start that is plainly poor is not judged further, which can take factorisations."""
    start, problem, plan = run.best, run.problem, run.plan
    if plan.goal.is_of_given_rank(problem) and problem.prepared.reduced.is_put_off:
        return not problem.rhs.norm
    is_poor = start.r.lower_bound > run.criterion.rtol * problem.rhs.norm
    is_slow = not plan.is_named and (problem.prepared.is_square or problem.operator.has_large_mode)
    if is_poor and (is_slow or plan.goal.is_of_given_rank(problem)):
        return problem.is_trivial
    return run.criterion.shortfall(start) <= 1


def _attempted(
    run: Run, stage: Stage, goal: Goal, start: Certificate, meter: Meter
) -> Attempt | None:
    """None if the method breaks down, or runs out of memory where another may not."""
    try:
        attempt = meter.attempt(stage.steps(stage.problem, goal, start), stage, run.plan)
    except MemoryError as error:
        if run.plan.is_named or meter.is_observing:
            raise
        run.failure, run.status = str(error), Status.STALLED
        return None
    run.status = attempt.status if attempt else run.status
    return attempt


def _certified(run: Run, attempt: Attempt) -> Certificate:
    """What earlier steps have shown of L holds for this X too."""
    steps = max(attempt.evidence.steps, run.best.evidence.steps)
    evidence = replace(attempt.evidence, steps=steps, has_kernel=run.plan.goal.has_kernel)
    found = Certificate(run.problem, attempt.x, evidence)
    return (
        found.on(run.problem.reduced) if found.is_long and run.status not in _CUT_SHORT else found
    )


def _better(run: Run, found: Certificate) -> Certificate:
    best, steps = run.best, found.evidence.steps
    # Sweeps before the reduction only ever descend, and Ctrl-C leaves no time for a residual.
    if found.problem is not best.problem or run.status is Status.INTERRUPTED:
        return found
    if 0 < best.evidence.steps < steps and not found.estimator.sees_kernel:
        # The longer search has raised a doubt, which holds for the earlier X too.
        best = Certificate(best.problem, best.x, replace(best.evidence, steps=steps))
    return found if run.criterion.is_better(found, best) else best


def _tightened(
    run: Run, stage: Stage, goal: Goal, start: Certificate, found: Certificate, meter: Meter
) -> Goal | None:
    """For a restart of an iteration whose own test was too hopeful, while restarts gain."""
    has_met_its_test = run.status is Status.CONVERGED and found.problem is stage.problem
    if stage.is_direct or meter.is_exhausted or not has_met_its_test:
        return None
    shortfall = run.criterion.shortfall(found)
    if stage.method.limit is None:  # A factorisation in single precision gives every digit.
        shortfall = max(shortfall, found.fit_error / found.roundoff)
    if not 1 < shortfall < math.inf:
        return None
    if goal is not run.plan.goal and not found.fit_error < _GAIN * start.fit_error:
        return None
    return replace(goal, rtol=goal.rtol / (2 * shortfall), missed=2 * shortfall)


def _is_final(run: Run, stage: Stage) -> bool:
    """Whether no later method can do better. If only some can, the plan is narrowed to those."""
    best, criterion, plan, status = run.best, run.criterion, run.plan, run.status
    if status in _CUT_SHORT or best.is_stationary:
        return True
    if status is Status.MAXITER and plan.is_over_budget:
        return False
    is_converged, is_capped = criterion.is_converged(best), plan.goal.cap_binds(run.problem)
    if stage.is_direct and status is Status.CONVERGED:
        # Nothing beats an exact solution, but the best train of a rank is not its truncation.
        if is_capped and not is_converged:
            plan.narrow(lambda method: method.limit is not None)
        return is_converged or not is_capped
    if (is_converged or criterion.is_beyond_precision(best)) and not criterion.is_lacking(best):
        return True
    if status is Status.RANK_LIMIT and is_capped and not plan.goal.is_of_given_rank(run.problem):
        return True
    if is_converged or best.is_at_roundoff:
        has_kernel = is_converged and best.estimator.has_kernel
        has_kernel = has_kernel and not may_feign_kernel(run.problem.prepared)
        may_iterate = has_kernel and not best.evidence.has_least_norm
        limit = _SAFER * plan.spent + _MOMENT
        plan.narrow(lambda m: m.limit is None or may_iterate, limit, has_kernel=has_kernel)
    return False


def _conclude(run: Run) -> None:
    """The status is the certificate's to give, and no longer the last method's."""
    if run.status is Status.INTERRUPTED:
        return
    if run.status is Status.STOPPED and run.best.sweep:  # The estimate can outlast the sweeps.
        run.status = Status.CONVERGED if run.best.is_stationary else run.status
        return
    if not (run.plan.is_named or run.plan.goal.is_inner or run.status is Status.STOPPED):
        run.best = compacted(run.best, run.plan.goal, run.criterion, run.plan.spent)
    if run.criterion.is_converged(run.best):
        run.status = Status.CONVERGED
    elif run.status is Status.CONVERGED:
        run.status = Status.STALLED
