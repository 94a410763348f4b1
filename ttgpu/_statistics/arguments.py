"""The arguments of `tune`, and what follows from them."""

import contextlib
import math
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from .._backend.caching import cached_property
from .._backend.forecast import bounded
from .._backend.random import generator
from .._driver.fit import by_sweeps, fit
from .._driver.fit_exactly import flat_entries
from .._driver.flat import Flat
from .._driver.gradients import learnt_place
from .._driver.inputs import Inputs
from .._driver.penalties import Penalty
from .._driver.pipeline import Pipeline
from .._driver.placement import Placement
from .._driver.result import Result
from .._driver.sampled import Sampled, checked_problem
from .._operators.costs import product_entries
from .._operators.linear import Linear
from .._tensors.cores import Cores, ranks_of
from .._tensors.train import TensorTrain
from .criteria import Criteria
from .factorization import Factorization
from .linearised import Linearised
from .paths import prepared_at, settings_at, weighed

_VECTORS = 12  # of the size of X


@dataclass(frozen=True)
class Arguments:
    """As copies. All the rest follows from them, so a pickle holds only these."""

    terms: Linear
    F: Any
    weights: Any
    penalties: list[Penalty]
    device: str | None
    noise: float | None
    seed: int
    max_rank: int | None = None

    @cached_property
    def given(self) -> Inputs | Sampled:
        settings = settings_at(0.0, self.max_rank)
        return checked_problem(
            self.terms,
            self.F,
            None,
            self.device,
            self.weights,
            self.penalties,
            settings,
            is_sketched=False,
        )

    @cached_property
    def in_double(self) -> Inputs | Sampled:
        """A search tells apart more than single precision can."""
        given, placement = self.given, self.given.placement
        if isinstance(given, Inputs) and (learnt_place(given, 0.0) or not given.is_shared):
            raise ValueError(
                "tune needs its inputs in memory, and has no gradient. Load or detach them first."
            )
        places = placement.home, placement.reduction, placement.iteration
        return replace(given, placement=Placement(*(place.as_double() for place in places)))

    @cached_property
    def _dense(self) -> Inputs:
        given, shape = self.in_double, self.given.linear.input_shape
        entries = _VECTORS * bounded(math.prod(shape))
        entries += (
            2 * product_entries(given.operator)
            if isinstance(given, Inputs)
            else flat_entries(given)
        )
        what = (
            f"Without max_rank X is dense, with {Decimal(math.prod(shape)):.3g} entries, and tune"
        )
        given.placement.iteration.require(int(entries), what, "Set max_rank, for X as a train")
        return given if isinstance(given, Inputs) else Flat.of(given).inputs(slice(None))

    def scope(self) -> contextlib.AbstractContextManager[None]:
        return self.given.placement.scope()

    @cached_property
    def criteria(self) -> Criteria:
        inputs = self._dense
        if not self.penalties:  # Off the row space, a damping governs nothing.
            inputs = inputs.in_row_space(settings_at(inputs.operator.typical_value))
        return Criteria(inputs, self.given.penalties, self.noise, generator(self.seed))

    def solved(self, lambdas: np.ndarray, start: Cores | None = None) -> Result:
        """At the rank of the start, if there is one. The seed holds out the search's samples."""
        penalties, damp = weighed(self.given, lambdas)
        given, rng = replace(self.given, penalties=penalties), generator(self.seed)
        settings = settings_at(damp, max(ranks_of(start)) if start else None)
        if isinstance(given, Sampled) and start:
            return by_sweeps(
                replace(given, x0=start), given.split(rng), settings, rng, is_tuned=True
            )
        if isinstance(given, Sampled):
            return fit(replace(given, is_completed=False), settings, rng)
        pipeline = Pipeline(settings, rng, self.device)
        return next(pipeline.results(self.terms, replace(given, starts=[start]), damp))

    def factorization(self, lambdas: np.ndarray) -> Factorization:
        penalties, damp = weighed(self._dense, lambdas)
        inputs, shape = replace(self._dense, penalties=penalties), self.given.linear.input_shape
        return Factorization(inputs, damp, shape, takes_kernel=True)

    def linearised(self, lambdas: np.ndarray, x: TensorTrain) -> Linearised:
        given = self.in_double
        sampled = given if isinstance(given, Sampled) else None
        with self.scope():
            return Linearised(prepared_at(given, lambdas), x.cores, sampled)
