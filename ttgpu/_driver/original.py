"""The original problem behind a sketch, seen by thin passes over its tall factors."""

import functools
from dataclasses import replace

import numpy as np

from .._backend.caching import cached_property
from .._backend.scaling import relative
from .._certify.certificate import Certificate
from .._certify.condition import ConditionEstimate, full_estimate
from .._certify.estimators import BoundingEstimator, Estimator
from .._certify.evidence import Evidence
from .._methods.protocol import Status, Step
from .._operators.normal import Normal
from .._problem.problem import Problem
from .._tensors.cores import Cores, ranks_of, rescaled, zero_cores
from .._tensors.forms import as_cores, norm_of
from .._tensors.rounding import round_by_qr
from .._tensors.sums import as_stack, assembled, norm_of_sum
from .._tensors.train import TensorTrain
from .._tensors.truncation import Accuracy
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared, Reduced, prepare
from .._transforms.reduction import reduction_seconds
from .._transforms.restriction import restricted, restriction_seconds
from .._transforms.whitening import whitened
from .inputs import Inputs
from .methods import criterion_for, planned, solution, solve_roughly
from .run import Run
from .settings import Settings
from .watch import Watch

_BASES = 3  # that a step of refinement spans: of X, of the last X, and of the one proposed
_INNER_RTOL = 0.03  # of the gradient


class Original:
    """Runs on the original problem, from a start in the user's units."""

    def __init__(self, first: Run, inputs: Inputs, settings: Settings) -> None:
        self._sketch, self._goal = first.problem, first.plan.goal.afresh()
        self._inputs, self._settings, self._rhs = inputs, settings, inputs.tensor(0)

    def reduced(self, x: Cores | None, watch: Watch, maxiter: int | None) -> Run:
        """So many steps on the problem with its exact reduction."""
        inputs, method = self._inputs, self._settings.method
        problem = Problem(inputs.prepared(self._settings.damp), self._rhs, inputs.targets)
        if maxiter == 0:
            return self._unstepped(Certificate(problem, problem.from_user(x)))
        return solution(problem, self._goal, method, x, watch.observe, maxiter)

    def by_passes(self, trains: list[Cores], steps_to_come: int) -> Run | None:
        """From the first train, and exact in the span of all. None if these passes and those to
        come would cost more than the reduction."""
        operator, rhs = self._inputs.operator, self._rhs
        if not (isinstance(rhs, list) or rhs.ndim == 1) or self._sketch.place != operator.place:
            return None
        seconds = restriction_seconds(operator, as_cores(rhs), trains)
        if steps_to_come:
            seconds += steps_to_come * restriction_seconds(
                operator, as_cores(rhs), trains[:1] * _BASES
            )
        if seconds >= reduction_seconds(operator.modes):
            return None
        operator, rhs = restricted(operator, as_cores(rhs), trains)
        prepared = prepare(Reduced(operator, skip=True), self._sketch.prepared.objective)
        return self._certified(Problem(prepared, rhs, self._inputs.targets), trains[0])

    def _certified(self, problem: Problem, x: Cores) -> Run:
        estimator = functools.cache(functools.partial(_by_sketch, problem, self._sketch.prepared))
        return self._unstepped(Certificate(problem, problem.from_user(x), Evidence(estimator)))

    def _unstepped(self, best: Certificate) -> Run:
        goal, method = self._goal, self._settings.method
        return Run(best, criterion_for(goal, method), planned(best.problem, goal, method))

    def refined(self, run: Run, steps: int, watch: Watch) -> tuple[Run, int]:
        """With the steps that are left for the exact reduction, if the ranks outgrow the passes.

        Each step solves with the sketch's normal operator for the true gradient (Pilanci and
        Wainwright, 2016). It then takes the best X along that way and the last, as CG would.
        """
        earlier: list[Cores] = []
        status = Status.CONVERGED
        try:
            while steps and run.best.x is not None and run.criterion.shortfall(run.best) > 1:
                x = run.problem.train_for_user(run.best.tensor).cores
                trains = [x, self._proposed(run, x), *earlier]
                if (spanned := self.by_passes(trains, steps - 1)) is None:
                    break
                problem, steps, earlier = spanned.problem, steps - 1, [x]
                stepped = self._certified(problem, self._best_along(spanned, trains[1:]))
                if not stepped.best.residual < spanned.best.residual:
                    steps = 0
                    break
                run, best = stepped, stepped.best
                step = Step(
                    "sketch-preconditioned",
                    functools.partial(as_cores, best.tensor),
                    residual=best.residual,
                    rank=max(ranks_of(as_cores(best.tensor))),
                )
                if watch.observe(problem, step):
                    status, steps = Status.STOPPED, 0
            else:
                steps *= run.best.x is None
        except KeyboardInterrupt:
            status, steps = Status.INTERRUPTED, 0
        run.status = status
        return run, steps

    def _proposed(self, run: Run, x: Cores) -> Cores:
        """X + Ñ⁻¹Lᴴr, solved for as a whole so that max_rank applies to it."""
        sketch, variables, normal = self._sketch, whitened(self._sketch.prepared), self._normal
        gradient = assembled(run.problem.operator.H.apply_train(run.best.r.cores))
        shift = run.problem.normal_exponent - sketch.normal_exponent
        gradient = variables.adjoint_to_y(rescaled(gradient, shift))
        y = variables.to_y(sketch.from_user(x) or zero_cores(sketch.operator.columns, sketch.place))
        summands = [normal.reduced.given.apply_train(y), as_stack(gradient)]
        rtol = min(
            _INNER_RTOL * relative(norm_of(gradient), float(norm_of_sum(summands))), _INNER_RTOL
        )
        inner = Problem(normal, round_by_qr(summands, Accuracy(rtol / 10)))
        found, _ = solve_roughly(
            inner, replace(self._goal, rtol=rtol, is_inner=True), inner.from_user(y)
        )
        y = inner.train_for_user(found.tensor).round(rtol / 10, self._goal.max_rank).cores
        return sketch.train_for_user(variables.to_x(y)).cores

    @cached_property
    def _normal(self) -> Prepared:
        return prepare(Reduced(Normal(whitened(self._sketch.prepared).operator).operator))

    def _best_along(self, run: Run, ends: list[Cores]) -> Cores:
        """On the plane through X and these trains."""
        problem, x = run.problem, TensorTrain(as_cores(run.best.tensor), copy=False)
        ways = [TensorTrain(own, copy=False) - x for end in ends if (own := problem.from_user(end))]
        ways = [way.round(0.0) for way in ways]  # So that the difference has cancelled.
        r = TensorTrain(run.best.r.cores, copy=False)
        images = [
            TensorTrain(assembled(problem.operator.apply_train(way.cores)), copy=False)
            for way in ways
        ]
        table = np.array([[complex(a.dot(b)) for b in (*images, r)] for a in images]).reshape(
            len(ways), -1
        )
        lengths = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=problem.place.eps**0.5)[0]
        lengths = lengths if problem.place.is_complex else lengths.real
        x = sum((way * length for way, length in zip(ways, lengths.tolist())), x)
        return problem.train_for_user(
            x.round(self._goal.rtol / 1000, self._goal.max_rank).cores
        ).cores


def _by_sketch(problem: Problem, sketch: Prepared) -> Estimator:
    """A sketch has nearly the singular values of the operator."""
    preconditioner, spectrum, *_ = full_estimate(sketch)
    scale = 2.0 ** (sketch.exponent - problem.prepared.exponent)
    spectrum = replace(spectrum, typical=scale * spectrum.typical, least=scale * spectrum.least)
    return BoundingEstimator(
        problem,
        ConditionEstimate(Preconditioner(problem.operator, preconditioner.changes), spectrum),
    )
