"""Descents on one operator and at the same ranks, whose sweeps are taken together."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._backend.arrays import Array, reshape, stack
from ..._backend.place import Place
from ..._backend.random import Gaussians
from ..._tensors.cores import Cores
from ..._tensors.forms import put_tensor
from .solver import LocalSolver
from .sweep import Kind, Sweep, Sweeper
from .system import System, joined, widened


class Swept(NamedTuple):
    sweep: Sweep
    cores: Cores
    solution: Callable[[], Cores]  # the same in the variables of X
    carries: list[Array]  # on the host, with the singular values of X at each bond
    place: Place | None  # where it ran, if it may move


class Cohort:
    """A cohort of one has no axis for its members."""

    def __init__(self, systems: Sequence[System], sweeper: Sweeper) -> None:
        self._systems, self._sweeper = list(systems), sweeper

    @classmethod
    def of(
        cls,
        systems: Sequence[System],
        starts: Sequence[Cores],
        rank: int,
        solver: LocalSolver,
        place: Place,
        gaussians: Gaussians,
    ) -> "Cohort":
        y = list(map(stack, map(list, zip(*starts)))) if systems[1:] else starts[0]
        y = put_tensor(widened(put_tensor(y, systems[0].problem.place), rank, gaussians), place)
        return cls(systems, Sweeper(joined(systems).moved(place), y, copy.deepcopy(solver)))

    @property
    def solver(self) -> LocalSolver:
        return self._sweeper.solver

    def only(self, systems: Sequence[System]) -> "Cohort":
        """Of these members. If others have left, this one stays as it is, for them to return to."""
        if len(systems) == len(self._systems):
            return self
        numbers = {id(own): k for k, own in enumerate(self._systems)}
        return Cohort(systems, self._sweeper.only([numbers[id(own)] for own in systems]))

    def sweep(self, spare: Place | None) -> list[Swept]:
        sweeper = self._sweeper
        place = spare and sweeper.move_if_cheaper(spare)
        sweeps, cores = sweeper.sweeps(0.0, Kind.POLISHING), sweeper.cores
        solutions = functools.cache(functools.partial(_solutions, self._systems[0], cores))
        if len(sweeps) == 1:
            return [Swept(sweeps[0], cores, solutions, sweeper.carries, place)]

        def member(k: int) -> Swept:
            own, carries = [a[k, ...] for a in cores], [a[k] for a in sweeper.carries]
            return Swept(sweeps[k], own, lambda: [a[k, ...] for a in solutions()], carries, place)

        return list(map(member, range(len(sweeps))))


def _solutions(system: System, cores: Cores) -> Cores:
    """X of a batch of Y."""
    fibres = [reshape(y, -1, *y.shape[-2:]) for y in put_tensor(cores, system.problem.place)]
    pairs = zip(system.variables.to_x(fibres), cores)
    return [reshape(x, *y.shape[:-2], *x.shape[1:]) for x, y in pairs]
