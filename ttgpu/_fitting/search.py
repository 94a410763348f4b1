"""Which sweep comes next, as the samples that are held out decide."""

import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from .._backend.random import Gaussians
from .._tensors.cores import Cores
from .data import Data
from .penalty import CorePenalty
from .starts import starts, strong_additive_fit
from .sweep import Fit, FitSweeper

_GROWING, _LEAN, _FINAL = 8, 3, 3  # the least sweeps of a phase
_BRISK, _STEADY = 0.7, 0.9  # of the error: what two sweeps must bring it under, for a phase to last
_GAIN, _PATIENCE = 0.95, 2  # So many rounds in a row that leave more of the error end the search.
_UNCERTAIN = 2  # times the excess of the squared error over the squared residual
_NEGLIGIBLE = 10  # times the aim: what a fit that has reached it is tried without
_LEARNT = 0.8  # of the error of the mean. A start that gets no further gives way to the next.
_HARMLESS = 1.005  # times the least error
_AHEAD = 0.5  # of the error of an additive fit. Sweeps that leave more may have missed summands.


class Search:
    """Rounds of growth, each followed by the trial of a leaner fit.

    Spare rank finds what is missing, but it also fits single samples, and then slows the sweeps.
    So the trial cuts each direction that is no larger than the uncertainty of the fit, and takes
    over if that leads to a lower error.
    """

    def __init__(
        self,
        data: Data,
        penalties: list[CorePenalty],
        split: tuple[np.ndarray, np.ndarray],
        start: Cores | None,
        max_rank: int,
        gaussians: Gaussians,
    ) -> None:
        self._data, (self._fitted, self._held) = data, map(data.part, split)
        self._penalties, self._max_rank, self._gaussians = penalties, max_rank, gaussians
        self.size = self._held.spread_about(0.0) or 1.0
        self.error_of_mean = self._held.spread_about(self._fitted.means)
        self._steps: dict[int, int] = {}
        self._others = starts(self._fitted, max_rank, gaussians)
        first = start or next(self._others)
        self.best = Fit(first, self._fitted.error(first), self._held.error(first))
        self.has_settled, self._is_shrunk, self._aim = True, True, 0.0

    def steps(self, rtol: float, most: int) -> Generator[Fit, None, None]:
        """The fit after each sweep. The last few take all the samples, with the noise and the
        ranks that the others have found."""
        final, self.has_settled = min(_FINAL, most // 2), False
        yield from itertools.islice(
            itertools.chain(self.trials(rtol), self._unshrunk()), most - final
        )
        yield from self.final_steps(final)

    def final_steps(self, count: int = _FINAL) -> Generator[Fit, None, None]:
        sweeper = self._sweeper(self._data, self.best.cores)
        for _ in range(count):
            last = sweeper.sweep(self.best.error * self._is_shrunk, self._held, spare=0)
            self.best = replace(self.best, cores=last.cores)
            yield self.best

    def settled(self) -> Fit:
        """The start after a few sweeps, in which its ranks do not grow."""
        self._noise, sweeper = self.best.error, self._sweeper(self._fitted, self.best.cores)
        *_, last = self._phase(sweeper, _LEAN, _STEADY)
        return last

    def trials(self, rtol: float) -> Iterator[Fit]:
        """Until the error is within the aim, or has stopped falling."""
        self._aim = rtol * self.size
        self._to_beat = math.inf  # A start is not kept as it is, since it may ignore the penalties.
        for start in self._starts():
            for fit in self._rounds(start):
                if fit.error <= max(self._to_beat, self._aim):
                    self.best, self._to_beat = fit, fit.error
                    self.has_settled = fit.error <= self._aim
                yield fit
        self.has_settled = True

    def _unshrunk(self) -> Iterator[Fit]:
        """Penalties may regularise enough by themselves. So their objective is minimised without
        the sweeps' own ridge, at growing rank, while that does the held-out samples no harm."""
        if not self._penalties or self.best.error <= self._aim:
            return
        sweeper, allowed = self._sweeper(self._fitted, self.best.cores), _HARMLESS * self.best.error
        for count in range(_GROWING):
            yield (fit := sweeper.sweep(0.0, self._held, spare=1))
            if fit.error > allowed:
                return
            has_moved = abs(fit.residual - self.best.residual) > (_HARMLESS - 1) * fit.residual
            self.best, self._is_shrunk = fit, False
            if count >= _LEAN and not has_moved:
                return

    def _starts(self) -> Iterator[Cores]:
        """Each of the later ones only if the fit so far leaves a doubt that it may remove."""
        yield self.best.cores
        additive = self._to_beat > self._aim and strong_additive_fit(self._fitted)
        if additive and self._to_beat > _AHEAD * self._held.error(additive):
            yield additive
        while self._to_beat > max(_LEARNT * self.error_of_mean, self._aim):
            if (start := next(self._others, None)) is None:
                return
            yield start

    def _rounds(self, start: Cores) -> Iterator[Fit]:
        sweeper, idle = self._sweeper(self._fitted, start), 0
        mark = self._noise = min(self._held.error(start), self.size)
        outputs = len(self._data.values)
        spare = min(outputs, 2)
        if outputs == 1:  # Several would give up weak directions for the rank that they lack.
            yield from self._phase(sweeper, _LEAN, _STEADY)
        while idle < _PATIENCE and self._noise > self._aim:
            grown = yield from self._phase(sweeper, _GROWING // spare, _BRISK, spare=spare)
            cut = _UNCERTAIN * max(self._noise**2 - grown.residual**2, 0.0) / outputs
            cut = cut if grown.error > self._aim else (_NEGLIGIBLE * self._aim) ** 2
            lean = yield from self._phase(trial := sweeper.forked(), _LEAN, _STEADY, cut=cut)
            sweeper = trial if lean.error <= grown.error else sweeper
            idle, mark = (idle + 1, mark) if self._noise >= _GAIN * mark else (0, self._noise)

    def _phase(
        self, sweeper: FitSweeper, least: int, pace: float, spare: int = 0, cut: float = 0.0
    ) -> Generator[Fit, None, Fit]:
        errors: list[float] = []
        while True:
            fit = sweeper.sweep(self._noise, self._held, spare=spare, cut=0.0 if errors else cut)
            errors.append(error := fit.error)
            self._noise = min(self._noise, error)
            yield fit
            if error <= self._aim or (len(errors) >= least and not error < pace * errors[-3]):
                return fit

    def _sweeper(self, data: Data, cores: Cores) -> FitSweeper:
        return FitSweeper(
            data, self._penalties, cores, self._max_rank, self._gaussians, self._steps
        )
