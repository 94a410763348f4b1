"""The norms and the error estimate of a finished run. Those that take long wait until read."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._backend.caching import cached_property
from .._backend.place import Place
from .._certify.certificate import Certificate
from .._certify.evidence import Evidence
from .._methods.protocol import Status
from .._problem.equation import QUICK
from .result import Deferred
from .run import Run
from .watch import Norms

_SLOW = 2e10  # multiplications


def figures_of(run: Run) -> "Figures":
    is_unreduced = run.problem.prepared.reduced.is_put_off and isinstance(run.best.x, list)
    return (
        _Unreduced if is_unreduced and run.plan.goal.is_of_given_rank(run.problem) else Figures
    )(run.best, run.status)


class Figures:
    """All wait after Ctrl-C, and after sweeps that were stopped without knowing their residual."""

    def __init__(self, best: Certificate, status: Status) -> None:
        self._best, self._problem = best, best.problem
        is_unknown = best.sweep is not None and not best.known_residual
        is_cut_short = status is Status.INTERRUPTED or (status is Status.STOPPED and is_unknown)
        self._may_work = not is_cut_short
        if status in (Status.STOPPED, Status.INTERRUPTED):
            self._problem.equation.copy_rhs()

    @property
    def norms(self) -> Norms:
        problem, best = self._problem, self._best
        # A check on the user's own arrays cannot wait, since they may be overwritten.
        has_parts = self._may_work and not (
            best.known_residual and problem.operator.parts[1:] and best.unreduced is None
        )
        return Norms(
            self._timely(lambda: self._residual(problem.residual_in_user_units), self._may_work),
            self._timely(lambda: self._residual(problem.relative_residual), self._may_work),
            self._timely(lambda: self._parts[0], has_parts),
            self._timely(lambda: tuple(self._parts[1:]), has_parts),
            *self._normal_norms(),
        )

    @property
    def later_error(self) -> Deferred:
        return _deferred(self._error, self._problem.place, is_slow=self._best.is_held_by_rank)

    def _timely(self, compute: Callable[[], Any], is_now: bool) -> Any:
        return compute() if is_now else _deferred(compute, self._problem.place)

    def _error(self) -> float:
        return self._best.error

    def _residual(self, in_units: Callable[..., float]) -> float:
        whole = self._best.unreduced
        return in_units(self._best.residual) if whole is None else in_units(whole, is_whole=True)

    @cached_property
    def _parts(self) -> list[float]:
        """The misfit, and the norm of each penalty."""
        if not self._problem.operator.parts[1:]:
            return [self._residual(self._problem.residual_in_user_units)]
        return self._several_parts()

    def _several_parts(self) -> list[float]:
        best = self._best
        return self._problem.norms_of_parts(best.r, is_unreduced=best.unreduced is not None)

    def _normal_norms(self) -> list[float | Deferred]:
        problem, best = self._problem, self._best
        if best.known_residual:  # Nothing has formed r, and even to price that takes a while.
            later = functools.cache(functools.partial(problem.equation.residual, best.tensor))
            return [Deferred(norm, is_slow=True) for norm in problem.normal_norms(later)]
        if best.evidence.bounds:  # No gradient was needed, and it can do without r and F.
            return [
                Deferred(norm, is_slow=False) for norm in problem.expanded_normal_norms(best.tensor)
            ]
        r = best.r
        works = r.normal_work, r.normal_work + problem.equation.zero.normal_work
        quick = QUICK if self._may_work and best.sweep is None else 0
        if max(works) >= quick:
            problem.equation.copy_rhs()
        return [
            norm() if work < quick else Deferred(norm, work > _SLOW)
            for norm, work in zip(problem.normal_norms(lambda: r), works)
        ]


class _Unreduced(Figures):
    """Of sweeps on the Gram blocks. Whatever needs r has the tall factors reduced first, since each
    core of r would be as long as they are."""

    @cached_property
    def _reduced(self) -> Certificate:
        problem, sweep = self._problem.reduced_copy(), self._best.sweep
        x = problem.from_user(self._best.tensor)
        own = sweep and replace(sweep, residual=None)
        return Certificate(problem, x, Evidence(sweep=own))

    def _error(self) -> float:
        return self._reduced.error

    def _residual(self, in_units: Callable[..., float]) -> float:
        if known := self._best.known_residual:
            return in_units(known)
        return in_units(self._reduced.problem.residual_in_user_units(self._reduced.residual))

    def _several_parts(self) -> list[float]:
        norms = self._reduced.problem.norms_of_parts(self._reduced.r, is_unreduced=False)
        in_units = functools.partial(self._problem.residual_in_user_units, is_whole=True)
        return list(map(in_units, norms[: len(self._problem.prepared.reductions)]))

    def _normal_norms(self) -> list[float | Deferred]:
        def absolute() -> float:
            in_own_units = self._reduced.problem.normal_in_user_units(self._reduced.normal)
            return self._problem.normal_in_user_units(in_own_units)

        def over_the_first() -> float:
            return self._reduced.problem.relative_normal(self._reduced.normal)

        place = self._problem.place
        return [_deferred(norm, place, is_slow=True) for norm in (absolute, over_the_first)]


def _deferred(value: Callable[[], Any], place: Place, *, is_slow: bool = False) -> Deferred:
    def compute() -> Any:
        with place.scope():
            return value()

    return Deferred(compute, is_slow)
