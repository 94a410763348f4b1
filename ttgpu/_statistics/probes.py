"""Fits by iterative solves, with traces from fixed random probes (Hutchinson, 1989)."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array, inner, real, reshape, total
from .._backend.random import Gaussians
from .._driver.inputs import Inputs
from .._driver.methods import solution
from .._driver.penalties import CheckedPenalty
from .._driver.run import Run
from .._methods.protocol import Goal, Status
from .._operators.objective import Weighted
from .._problem.problem import Problem
from .._tensors.cores import Cores
from .._tensors.forms import as_row
from .parts import Fit

_PROBED_ENTRIES, _MOST_PROBES = 2**17, 16  # The error of one probe falls with its length.
_RTOL = 1e-5


class Probed:
    """Each solve starts from the last, since the weights change little."""

    def __init__(self, inputs: Inputs, unit: float, rng: np.random.Generator) -> None:
        """Norms are given over `unit`."""
        self._inputs, self._unit, self._rng = inputs, unit, rng
        place = self._place = inputs.placement.iteration
        data, rest = inputs.operator, inputs.objective(0.0).roots
        data = data if rest is None else Weighted(data, reshape(rest, 1, -1))
        self._operators = [data, *(penalty.operator(place) for penalty in inputs.penalties)]
        are_data = [True, *(target is not None for target in inputs.targets)]
        self.count = min(math.ceil(_PROBED_ENTRIES / data.equations), _MOST_PROBES)
        self._probes = [
            [
                place.put(rng.choice([-1.0, 1.0], part.rows)) if is_data else None
                for part, is_data in zip(self._operators, are_data)
            ]
            for _ in range(self.count)
        ]
        self._starts: dict[int | None, Cores] = {}
        self.prior_solve: Callable[[np.ndarray, Array], Array] | None = None
        self.has_converged = True

    def at(self, lambdas: np.ndarray, *, is_quick: bool = False) -> Fit:
        inputs, roots = self._inputs, np.sqrt(lambdas).tolist()
        inputs = replace(
            inputs, penalties=list(map(CheckedPenalty.times, inputs.penalties, lambdas[1:]))
        )
        prepared = inputs.prepared(0.0)
        run = self._run(None, Problem(prepared, inputs.tensor(0), inputs.targets))
        norms = run.problem.norms_of_parts(run.best.r, is_unreduced=False)

        @functools.cache
        def solutions() -> list[Array]:
            runs = (
                self._run(k, Problem(prepared, z, targets))
                for k, (z, *targets) in enumerate(self._probes)
            )
            return [as_row(each.problem.train_for_user(each.best.tensor).cores) for each in runs]

        def traces() -> np.ndarray:
            """Known only for the parts that are data."""
            found = np.full((self.count, len(roots)), np.nan)
            for row, u, probes in zip(found, solutions(), self._probes):
                for k, (part, z) in enumerate(zip(self._operators, probes)):
                    if z is not None:
                        row[k] = roots[k] * float(real(inner(as_row(z), part.apply_dense(u))))
            return found.mean(axis=0)

        def shares() -> np.ndarray:
            """Of the prior: tr(S⁺ λₖSₖ N⁻¹ G), where G holds the data. It varies far less than the
            two large traces whose difference it is."""
            assert self.prior_solve is not None
            found = np.zeros(len(roots))
            for u, probes in zip(solutions(), self._probes):
                each = zip(roots, self._operators, probes)
                v = total(root * p.H.apply_dense(as_row(z)) for root, p, z in each if z is not None)
                v = self.prior_solve(lambdas, v)
                found += lambdas * [
                    float(real(inner(p.apply_dense(v), p.apply_dense(u)))) for p in self._operators
                ]
            return found / self.count

        return Fit(
            (np.array(norms) / self._unit) ** 2 / lambdas, functools.cache(traces), shares=shares
        )

    def _run(self, key: int | None, problem: Problem) -> Run:
        run = solution(
            problem,
            Goal(_RTOL, None, Gaussians(self._place, self._rng), is_rtol_given=False),
            x0=self._starts.get(key),
        )
        self.has_converged &= run.status is Status.CONVERGED
        self._starts[key] = problem.train_for_user(run.best.tensor).cores
        return run
