"""The loop that steps the methods, certifies their claims, and keeps the best solution."""

import math
from collections.abc import Callable
from dataclasses import replace

from .._certify.certificate import Certificate, Findings, cheapest_estimator
from .._certify.criteria import BestFit, Stationary
from .._certify.estimators import Estimator
from .._methods.protocol import Claim, Method, Status, Step, Verdict
from .._problem.problem import Problem, Solution
from .contender import Contender
from .schedule import ByCost, InTurn

Observer = Callable[[Problem, Step], bool]  # True stops the solve.


class Run:
    def __init__(
        self,
        problem: Problem,
        criterion: BestFit,
        schedule: InTurn,
        start: Solution | None,
        estimator: Callable[[], Estimator] | None = None,
    ) -> None:
        self.problem, self.criterion, self.schedule = problem, criterion, schedule
        self._estimator = estimator or cheapest_estimator(problem)
        is_regular = isinstance(schedule, ByCost) and problem.prepared.is_square
        self.best = Certificate(problem, start, Findings(self._estimator, is_regular))
        self.status, self.count = Status.MAXITER, 0
        self.last_method: Method | None = None  # that has taken a step
        self._unchecked: Step | None = None
        self._krylov_steps = 0  # What they have shown of L also holds for the methods after them.
        schedule.begin(self.best)

    def iterate(self, observe: Observer | None, maxiter: int | None) -> None:
        """For `maxiter` steps in all, or each method up to its own limit. Ctrl-C ends a run that
        is observed, and passes through one that only serves another."""
        try:
            if not self.needs_no_step:
                self._step_in_turn(observe, math.inf if maxiter is None else maxiter)
            is_stopped = self.status is Status.STOPPED
            if is_stopped and self._unchecked is not None and self._unchecked.evidence:
                self._trust_last_step()
                self.status = Status.CONVERGED if self.best.is_stationary else self.status
                return
            self._check_last_step()
            if self.criterion.is_converged(self.best):
                self.status = Status.CONVERGED
        except KeyboardInterrupt:
            if observe is None:
                raise
            self.status = Status.INTERRUPTED
            self._trust_last_step()

    @property
    def is_unique(self) -> bool:
        """Whether the minimiser is."""
        prepared = self.problem.prepared
        return not self.best.estimator.has_kernel and (prepared.unused is None or prepared.damp > 0)

    @property
    def needs_no_step(self) -> bool:
        """A start that is plainly poor is not judged further, which can take factorisations."""
        if isinstance(self.criterion, Stationary):
            return not self.problem.rhs.norm
        is_poor = self.best.r.lower_bound > self.criterion.rtol * self.problem.rhs.norm
        is_dear = self.problem.operator.has_large_mode and isinstance(self.schedule, ByCost)
        is_dear = is_dear or self.schedule.goal.is_of_given_rank(self.problem)
        if is_poor and (is_dear or self.best.findings.is_regular):
            return self.problem.is_trivial
        return self.criterion.shortfall(self.best) <= 1

    def _step_in_turn(self, observe: Observer | None, maxiter: float) -> None:
        schedule, running = self.schedule, None
        while self.count < maxiter and (contender := schedule.next()) is not None:
            if contender is not running:
                self._check_last_step()
            running, limit = contender, contender.method.limit
            try:
                outcome = self._advance(contender)
            except MemoryError as error:
                schedule.ran_out_of_memory(contender, error)
                self.status, contender.steps = Status.STALLED, None
                continue
            if isinstance(outcome, Step):
                self._unchecked, self.count = outcome, self.count + 1
                self.last_method = contender.method
                contender.note(outcome)
                if observe and observe(self.problem, outcome):
                    self.status = Status.STOPPED
                    return
                if not schedule.charge(contender, outcome):
                    outcome = Status.STALLED
                elif maxiter == math.inf and contender.count == limit:
                    outcome = Status.MAXITER
            if isinstance(outcome, Status):
                self._check_last_step()
                contender.steps = None
                if contender.count:
                    self.status = Status.STALLED if outcome is Status.CONVERGED else outcome
                schedule.ended(contender, outcome, self.best, self.criterion)
        if self.count >= maxiter:
            self.status = Status.MAXITER

    def _advance(self, contender: Contender) -> Step | Status:
        """Its next step or its end. Its claims are answered on the way."""
        if contender.steps is None:
            contender.steps = contender.method.steps(self.problem, self.schedule.goal, self.best)
        try:
            said = next(contender.steps)
            while isinstance(said, Claim) and contender.last is not None:
                contender.note_claim()
                verdict = self._offer(said, contender.last)
                self.schedule.note_verdict(self.best, self.criterion)
                said = contender.steps.send(verdict)
        except StopIteration as ending:
            return ending.value
        assert isinstance(said, Step), "A method steps before it claims."
        return said

    def _offer(self, claim: Claim, step: Step) -> Verdict:
        estimator = step.estimator or self._estimator
        self._krylov_steps = max(self._krylov_steps, step.steps)
        findings = Findings(
            estimator,
            step.is_regular,
            step.has_least_norm,
            step.is_exact,
            self._krylov_steps,
            self.schedule.goal.has_kernel,
            claim.evidence,
        )
        claimed = Certificate(self.problem, claim.x, findings)
        if 0 < self.best.findings.steps < step.steps and not claimed.estimator.sees_kernel:
            # The longer search has raised a doubt, which holds for the earlier X too.
            doubted = replace(self.best.findings, steps=step.steps)
            self.best = Certificate(self.problem, self.best.x, doubted)
        if self.criterion.is_better(claimed, self.best):
            self.best = claimed
        self._unchecked = None
        return Verdict(claimed, self.best, self.criterion.shortfall)

    def _check_last_step(self) -> None:
        if (step := self._unchecked) is not None:
            self._offer(Claim(step.solution(), step.evidence), step)

    def _trust_last_step(self) -> None:
        """After Ctrl-C or stopped sweeps, since even one true residual can take seconds."""
        if (step := self._unchecked) is None:
            return
        is_descent = step.evidence is not None and step.evidence.is_descent
        if is_descent or (step.residual or 0.0) <= self.best.residual:
            findings = Findings(self._estimator, evidence=step.evidence)
            self.best = Certificate(self.problem, step.solution(), findings)
